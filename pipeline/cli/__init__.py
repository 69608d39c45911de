"""The `hawkes` command. Commands import their work when they run, so that --help is quick."""

import atexit
import gc
import logging
import os
import re
import sys
from itertools import pairwise

import typer

from pipeline.cli import files, learning, notify, services, storage
from pipeline.errors import UserError

app = typer.Typer(
    help="Know how far a post will spread, minutes after it appears.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (*services.COMMANDS, notify.notify, *files.COMMANDS, *learning.COMMANDS):
    app.command()(_command)
app.add_typer(learning.models, name="models")
app.add_typer(storage.state, name="state")
_NEED_POSIX = {command.__name__ for command in (*services.COMMANDS, notify.notify)}


def main() -> None:
    """Run the command line, showing a user's mistake as one message."""
    # Imports and fetches make objects by the thousand, and every 700 would start a collection.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # A stray argument is repeated in the usage error, and so would its password be.
    for before, argument in pairwise(sys.argv):
        if not before.startswith("--") and re.match(r"rediss?://.*@", argument):
            sys.exit("error: a Redis URL goes after --redis")
    if sys.platform == "win32" and _NEED_POSIX.intersection(sys.argv[1:2]):
        sys.exit(f"error: `hawkes {sys.argv[1]}` needs Linux or macOS; on Windows, use WSL")
    try:
        app(prog_name="hawkes")
    except UserError as error:
        from pipeline.cli.running import logs_json

        if logs_json():
            logging.error("%s", error)
            sys.exit(1)
        sys.exit(f"error: {error}")
    except BrokenPipeError:
        # The reader left (`| head`). Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

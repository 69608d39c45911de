"""The `hawkes` command. Commands import their work when they run, so that --help is quick."""

import atexit
import gc
import io
import logging
import os
import re
import sys
from itertools import pairwise
from typing import Annotated

import typer

from pipeline.cli import files, learning, notify, receivers, report, rules, services, storage
from pipeline.cli.options import PlainGroupHelp, PlainHelp
from pipeline.errors import UserError

app = typer.Typer(
    help="Know how far a post will spread, minutes after it appears.",
    cls=PlainGroupHelp,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"hawkes-stream {version('hawkes-stream')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command("compile", cls=PlainHelp)
def _compile() -> None:
    """Compile the model now, so that forecasts start at once."""
    from pipeline.jobs.compiling import compile_all

    compile_all()


for _command in (
    *services.COMMANDS,
    notify.notify,
    *files.COMMANDS,
    report.report,
    *learning.COMMANDS,
):
    app.command(cls=PlainHelp)(_command)
for _name, _group in (
    ("rules", rules.rules),
    ("watchlists", rules.watchlists),
    ("models", learning.models),
    ("receivers", receivers.receivers),
    ("state", storage.state),
):
    app.add_typer(_group, name=_name, cls=PlainGroupHelp)
    for _info in _group.registered_commands:
        _info.cls = PlainHelp
_NEED_POSIX = {command.__name__ for command in (*services.COMMANDS, notify.notify)}


class _NoPandas:
    """Hides pandas. Arrow imports it if it can, which is slow, and no command has a use for it."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the command line does not load pandas", name=name)


def main() -> None:
    """Run the command line, showing a user's mistake as one message."""
    # Imports and fetches make objects by the thousand, and every 700 would start a collection.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    sys.meta_path.insert(0, _NoPandas())
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names may be in any script, and locales are not.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    # A stray argument is repeated in the usage error, and so would its password be.
    for before, argument in pairwise(sys.argv):
        if not before.startswith("--") and re.match(r"rediss?(\+\w+)?://.*@", argument):
            sys.exit("error: a Redis URL goes after --redis")
    if sys.platform == "win32" and _NEED_POSIX.intersection(sys.argv[1:2]):
        sys.exit(f"error: `hawkes {sys.argv[1]}` needs Linux or macOS; on Windows, use WSL")
    try:
        app(prog_name="hawkes")
    except UserError as error:
        from pipeline.jobs.running import logs_json

        if logs_json():
            logging.error("%s", error)
            sys.exit(1)
        sys.exit(f"error: {error}")
    except BrokenPipeError:
        # The reader left (`| head`). Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

"""Hands settings of any size to a child process."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.infra.local_servers.children import scratch_folder
from pipeline.settings.declared import Settings
from pipeline.settings.loading import as_variables

_LONGEST_VARIABLE = 4096  # Linux starts no program with one of 128 KB, nor macOS with 1 MB in all.


@contextmanager
def child_environment(settings: Settings) -> Iterator[dict[str, str]]:
    """Yield the environment that gives a child these settings, for the length of the block.

    Long values go into a settings file that only this user can read.
    """
    variables = as_variables(settings)
    long = {name: text for name, text in variables.items() if len(text) > _LONGEST_VARIABLE}
    if not long:
        yield os.environ | variables
        return
    with scratch_folder() as folder:
        # A JSON string is one of TOML too, except that TOML allows no bare DEL.
        lines = (
            f"{name.removeprefix('HAWKES_')} = {json.dumps(text, ensure_ascii=False)}\n"
            for name, text in long.items()
        )
        path = folder / "hawkes.toml"
        path.write_text("".join(lines).replace("\x7f", r"\u007f"), encoding="utf-8")
        yield os.environ | variables | dict.fromkeys(long, "") | {"HAWKES_CONFIG": str(path)}

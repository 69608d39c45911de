"""How soon the command answers: with compiled code in the cache, and with none."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from benchmarks.measuring import HAWKES, Row, compared, seconds

_LOG = b"time,followers\n" + b"".join(b"%d,%d\n" % (n * n, 900 // n) for n in range(1, 9))


def run() -> Iterator[Row]:
    def timed(*command: str) -> float:
        return seconds(
            lambda: subprocess.run(command, input=_LOG, capture_output=True, check=True), 7
        )

    typer, numba = (timed(sys.executable, "-c", f"import {name}") for name in ("typer", "numba"))
    yield compared("`hawkes --help`, against importing Typer", timed(*HAWKES, "--help"), typer, "s")
    for name in ("replay", "fit"):
        what = f"The first forecast of `{name}`, whole process, against importing Numba"
        yield compared(what, timed(*HAWKES, name, "-"), numba, "s")
    with tempfile.TemporaryDirectory() as folder:
        cold = os.environ | {"NUMBA_CACHE_DIR": folder}
        command = partial(subprocess.run, input=_LOG, capture_output=True, check=True, env=cold)
        first = seconds(lambda: command([*HAWKES, "replay", "-"]), 1)
    yield compared("That of `replay` when it must compile, against the same", first, numba, "s")

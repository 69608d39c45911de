"""Whole logs through `replay` and through a worker, with default settings."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks.measuring import HAWKES, Row, real_log, seconds, spell
from benchmarks.workers import send, services, watch, worker
from pipeline.sources.log import read_log

_CSV_PASS = """
import csv, gzip, sys
with gzip.open(sys.argv[1], "rt", newline="") as file:
    rows = csv.reader(file)
    next(rows)
    for cascade, time, followers in rows:
        float(time), float(followers)
"""


def run() -> Iterator[Row]:
    viral = real_log("viral.csv.gz")
    _quietly(*HAWKES, "replay", viral, "--complete")
    ours = seconds(lambda: _quietly(*HAWKES, "replay", viral, "--complete"), 3)
    theirs = seconds(lambda: _quietly(sys.executable, "-c", _CSV_PASS, viral), 3)
    what = "`replay` of viral, whole process, against one pass of `csv`"
    yield Row(what, spell(ours), spell(theirs), f"{ours / theirs:.1f}")
    with tempfile.TemporaryDirectory() as folder:
        simulated = Path(folder, "simulated.csv")
        _quietly(*HAWKES, "simulate", "--posts=150000", "--duration=1d", "--output", simulated)
        for path in (viral, simulated):
            yield from _through_kafka(path)
            yield _cost_of_learning(path)


def _quietly(*command: str | Path) -> None:
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)


def _through_kafka(path: Path) -> Iterator[Row]:
    """Each consumer starts on the same backlog, and is timed from its first message."""
    with services() as settings, read_log([str(path)]) as log:
        messages = send(settings, log, complete=True)
        with worker(settings) as process:
            ours = messages / watch(settings, process, messages).seconds
        for name, title in (("faust", "a Faust agent that only decodes"), ("bare", "aiokafka")):
            command = [sys.executable, "-m", "benchmarks.consumers", name, settings.kafka]
            theirs = float(subprocess.check_output([*command, str(len(log))]))
            what = f"A worker on {path.name.partition('.')[0]}, against {title}"
            yield Row(what, f"{ours:,.0f}/s", f"{theirs:,.0f}/s", f"{ours / theirs:.2f}")


def _cost_of_learning(path: Path) -> Row:
    rates: dict[bool, list[float]] = {True: [], False: []}
    with services() as settings, read_log([str(path)]) as log:
        for run, learn in enumerate([True, False] * 3):
            own = replace(settings, prefix=f"run{run}", learn=learn)
            messages = send(own, log, complete=True)
            with worker(own) as process:
                rates[learn].append(messages / watch(own, process, messages).seconds)
    on, off = median(rates[True]), median(rates[False])
    what = f"A worker on {path.name.partition('.')[0]}, against one with `--learn off`"
    return Row(what, f"{on:,.0f}/s", f"{off:,.0f}/s", f"{on / off:.2f}")

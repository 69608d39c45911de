"""Whole logs through `replay` and through a worker, with default settings."""

import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.measuring import HAWKES, Row, paired, real_log, seconds, summed_up
from benchmarks.workers import send, services, watch, worker
from pipeline.connectors.files.log import read_log
from pipeline.infra.redis.connection import connect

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
    quietly(*HAWKES, "replay", viral, "--complete")
    yield paired(
        "`replay` of viral, whole process, against one pass of `csv`",
        lambda: seconds(lambda: quietly(*HAWKES, "replay", viral, "--complete"), 1),
        lambda: seconds(lambda: quietly(sys.executable, "-c", _CSV_PASS, viral), 1),
        "s",
    )
    with tempfile.TemporaryDirectory() as folder:
        simulated = Path(folder, "simulated.csv")
        quietly(*HAWKES, "simulate", "--posts=150000", "--duration=1d", "--output", simulated)
        for path in (viral, simulated):
            yield from _through_kafka(path)


def quietly(*command: str | Path) -> None:
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)


def _through_kafka(path: Path) -> Iterator[Row]:
    """Each consumer starts on the same backlog, and is timed from its first message."""
    folder = Path(__file__).parent
    peers: dict[str, list[str | Path]] = {
        "bare aiokafka": [sys.executable, "-m", "benchmarks.consumers", "bare"],
        "a Faust agent that only decodes": [sys.executable, "-m", "benchmarks.consumers", "faust"],
        "Quix Streams counting by key": [quix_python(), folder / "quix_count.py"],
    }
    pairs: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    with services() as settings, read_log([str(path)]) as log:
        messages = send(settings, log, complete=True)

        def rate(learn: bool) -> float:
            with connect(settings) as client:
                client.flushall()
            with worker(replace(settings, learn=learn)) as process:
                run = watch(settings, process, messages)
                process.terminate()  # It leaves the group, so that the next need not wait.
                process.wait()
            return messages / run.seconds

        for _ in range(3):
            ours = rate(learn=True)
            pairs["one with `--learn off`"].append((ours, rate(learn=False)))
            for title, command in peers.items():
                said = subprocess.check_output([*command, settings.kafka, str(len(log))])
                pairs[title].append((ours, float(said)))
    for title, own in pairs.items():
        yield summed_up(f"A worker on {path.name.partition('.')[0]}, against {title}", own, "/s")


def quix_python() -> Path:
    """Its dependencies clash with ours, so `make bench` gives it an environment of its own."""
    return Path(sys.prefix, "quix/bin/python")

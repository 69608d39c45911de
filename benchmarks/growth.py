"""What a further open cascade adds to the resident memory of a worker and of Redis.

Stories and groups are off, as their memory is bounded. HAWKES_BENCH_TREE names the folder of
another checkout, whose worker is then measured in place of this one's.
"""

import asyncio
import os
import subprocess
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.measuring import Row
from benchmarks.week import POSTS_A_SECOND, send_step, steps, steps_a_day
from benchmarks.workers import cpu_seconds, megabytes, mostly_quiet, send, services, watch, worker
from hawkes_core.internal import Floats
from pipeline.infra.redis.connection import connect
from pipeline.runtime.storage.reader import StateReader
from pipeline.settings.declared import Settings

_TREE = Path(folder) if (folder := os.environ.get("HAWKES_BENCH_TREE")) else None
_SHARE = float(os.environ.get("HAWKES_BENCH_SHARE", "0.1"))
_OFF = {"HAWKES_STORIES": "off", "HAWKES_GROUPS": "off", "HAWKES_IDLE_TICKS": "off"}


def run() -> Iterator[Row]:
    yield from bare()
    yield from week()


def bare() -> Iterator[Row]:
    held = []
    for cascades in (200_000, 1_200_000):
        with services() as settings, mostly_quiet(cascades) as log:
            messages = send(settings, log)
            with worker(settings, tree=_TREE, variables=_OFF) as process:
                held.append(_held(settings, process, messages))
    further = (held[1] - held[0]) / 1e6
    yield Row("A further bare cascade, between 0.2 and 1.2 million", _spelled(further, "bytes"))


def week() -> Iterator[Row]:
    """Extend the growth from the second day to the eighth, when cascades have begun to close."""
    days, sent, a_day = [], 0, steps_a_day(_SHARE)
    with services() as settings, worker(settings, tree=_TREE, variables=_OFF) as process:
        stream, state = steps(settings, _SHARE), StateReader(settings)
        for day in range(1, 9):
            for messages in islice(stream, a_day):
                asyncio.run(send_step(settings, messages))
                sent += sum(map(len, messages.values()))
            held = _held(settings, process, sent)
            days.append((cascades := sum(one.open for one in state.standings()), held))
            what = f"Day {day}: {sent:,} events, {cascades:,} open cascades"
            yield Row(what, _spelled(held / 1e6, "MB"))
    (few, less), (many, more) = days[1], days[-1]
    further = (more - less) / (many - few)
    yield Row("A further cascade of the Bluesky-like stream", _spelled(further, "bytes"))
    whole = more + further * (POSTS_A_SECOND * settings.horizon - many)
    yield Row("A week of the whole stream, calculated from that", _spelled(whole / 1e9, "GB", 1))


def _held(settings: Settings, process: subprocess.Popen[bytes], messages: int) -> Floats:
    """The bytes of the worker and of Redis, once every stage has come to rest."""
    watch(settings, process, messages)
    before = 0.0
    while (spent := cpu_seconds(process.pid)) > before + 0.3:
        before = spent
        time.sleep(3)
    time.sleep(15)  # Both give freed memory back to the system within this time.
    with connect(settings) as client:
        ids = process.pid, client.info()["process_id"]
    return np.array([megabytes(pid, "VmRSS") * 2**20 for pid in ids])


def _spelled(both: Floats, unit: str, digits: int = 0) -> str:
    total, own, redis = (f"{one:,.{digits}f}" for one in (both.sum(), *both))
    return f"{total} {unit}: {own} in the worker, {redis} in Redis"

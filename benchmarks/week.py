"""Days of a Bluesky-like stream, sped up, through `hawkes up --data` with all its parts on.

The whole stream is taken to have 50 posts and about 100 reposts a second. One post in five is
reposted, with a heavy tail, after a median hour. HAWKES_BENCH_SHARE is the share of it to run.
"""

import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import HAWKES, Row
from benchmarks.workers import megabytes, post_id, send, watch
from pipeline.events import Events
from pipeline.posts import About, Post
from pipeline.servers.children import child, scratch_folder
from pipeline.servers.server import free_port
from pipeline.settings import Settings
from pipeline.sources.log import EventLog
from pipeline.sources.report import Report
from pipeline.sources.simulated import START
from pipeline.tables.connection import connect
from pipeline.tables.read_only import StateReader

_SHARE = float(os.environ.get("HAWKES_BENCH_SHARE", "0.05"))
_DAYS, _STEPS, _DAY = 10, 12, 86_400.0


def run() -> Iterator[Row]:
    settings = Settings(f"127.0.0.1:{free_port()}", redis=f"redis://127.0.0.1:{free_port()}")
    flags = ["--kafka", settings.kafka, "--redis", settings.redis, "--port", "0"]
    with (
        scratch_folder() as folder,
        child([*HAWKES, "up", "--data", str(folder), *flags], stdout=subprocess.PIPE) as up,
    ):
        assert up.stdout and up.stdout.readline()
        messages, started, state = 0, time.perf_counter(), StateReader(settings)
        for step, log in enumerate(_logs(), 1):
            messages += send(settings, log)
            watch(settings, up, messages)
            if step % _STEPS == 0:
                cascades = sum(one.open for one in state.standings())
                what = f"Day {step // _STEPS}, after {time.perf_counter() - started:.0f} s"
                what += f": {messages:,} events, {cascades:,} open cascades"
                yield Row(what, _sizes(settings, up.pid, folder))


def _sizes(settings: Settings, up: int, folder: Path) -> str:
    with connect(settings) as client:
        memory = {"dashboard": up, "Redis": client.info()["process_id"]}
    for process in Path("/proc").glob("[0-9]*"):
        try:
            line, known = ((process / name).read_bytes() for name in ("cmdline", "environ"))
            is_worker = line.endswith(b"pipeline\0worker\0") and not line.startswith(b"/bin/sh")
            if is_worker and settings.kafka.encode() in known:
                memory["worker"] = int(process.name)
        except OSError:
            continue
    parts = [f"{name} {megabytes(pid, 'VmRSS'):,.0f}" for name, pid in memory.items()]
    said = subprocess.run(["du", "-sm", *folder.iterdir()], capture_output=True, text=True).stdout
    files = [line.split("\t") for line in said.splitlines()]
    disk = [f"{Path(path).name} {int(size):,}" for size, path in files if int(size) > 1]
    return f"MB of memory: {', '.join(parts)}; of disk: {', '.join(disk)}"


def _logs() -> Iterator[EventLog]:
    rng, span = np.random.default_rng(0), _DAY / _STEPS
    posts = int(50 * _SHARE * span)
    later = np.zeros((0, 3))  # Each repost's post, its time, and that of its post.
    for step in range(_DAYS * _STEPS):
        numbers, posted = step * posts + np.arange(posts), (step + rng.random(posts)) * span
        reposts = (rng.random(posts) < 0.2) * np.minimum(1 + rng.pareto(1.0, posts), 20_000)
        of = np.repeat(np.arange(posts), reposts.astype(int))
        delays = rng.lognormal(np.log(3600), 2.0, len(of)) + 1
        coming = np.column_stack([numbers[of], posted[of] + delays, posted[of]])
        later = np.concatenate([later, coming, np.column_stack([numbers, posted, posted])])
        now = later[:, 1] < (step + 1) * span
        yield _log(later[now], rng)
        later = later[~now]


def _log(rows: np.ndarray, rng: np.random.Generator) -> EventLog:
    numbers, cascade = np.unique(rows[:, 0].astype(int), return_inverse=True)
    original, count = rows[:, 1] == rows[:, 2], len(rows)
    authors = (f"user{n}.example.com" for n in rng.integers(10**6, size=count).tolist())
    words = iter((50_000 ** rng.random((original.sum(), 20))).astype(int).tolist())
    about = [
        About(Post(" ".join(f"w{word}" for word in next(words)) if own else None, author))
        for own, author in zip(original.tolist(), authors, strict=True)
    ]
    events = Events(
        list(map(post_id, numbers.tolist())),
        cascade.astype(np.int32),
        np.round(START + rows[:, 1], 6),
        np.full(count, np.nan),
        np.arange(count),
        list(map(post_id, rng.integers(10**12, size=count).tolist())),
        original=original.astype(float),
        about=about,
    )
    return EventLog([events], Report())

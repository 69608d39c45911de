"""Days of a Bluesky-like stream, sped up, through `hawkes up --data` with all its parts on.

The whole stream is taken to have 50 posts and about 110 reposts a second. One post in five is
reposted, with a heavy tail, after a median hour. HAWKES_BENCH_SHARE is the share of it to run, and
HAWKES_BENCH_DAYS for how long. In the end the worker is killed, and every event must be counted.
"""

import asyncio
import json
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.request import urlopen

import numpy as np

from benchmarks.measuring import HAWKES, Row, seconds, spell
from benchmarks.workers import megabytes, post_id, until_at_rest
from pipeline.connectors.files.simulated import START
from pipeline.infra.kafka.partitioners import partitions_of
from pipeline.infra.kafka.producer import Pair, Place, open_producer, send
from pipeline.infra.kafka.topics import EVENTS, topic_name
from pipeline.infra.local_servers.children import child, scratch_folder
from pipeline.infra.local_servers.server import free_port
from pipeline.infra.redis.connection import connect
from pipeline.runtime.storage.reader import StateReader
from pipeline.settings.declared import Settings

_SHARE = float(os.environ.get("HAWKES_BENCH_SHARE", "0.02"))
_DAYS = int(os.environ.get("HAWKES_BENCH_DAYS", "16"))
POSTS_A_SECOND, _DAY = 50, 86_400.0
_EVENT = (
    b'{"cascade_id":"%b","time":%.6f,"event_id":"at://did:plc:%024x/app.bsky.feed.repost/%013d",'
    b'"author":"user%d.example.com","original":%b}'
)


def run() -> Iterator[Row]:
    settings = Settings(f"127.0.0.1:{free_port()}", redis=f"redis://127.0.0.1:{free_port()}")
    url = f"http://127.0.0.1:{(port := free_port())}/api"
    # These two go by the wall clock, on which a day of the whole stream takes some minutes.
    retention = max(600 * _SHARE, 30)
    flags = ["--kafka", settings.kafka, "--redis", settings.redis, f"--port={port}"]
    flags += [f"--retention={retention}s", f"--history={4 * retention}s"]
    with (
        scratch_folder() as folder,
        child([*HAWKES, "up", "--data", str(folder), *flags], stdout=subprocess.PIPE) as up,
    ):
        assert up.stdout and up.stdout.readline()
        state, sent, started = StateReader(settings), 0, time.perf_counter()

        def wait_for(events: int) -> None:
            while sum(one.offset for one in state.standings()) < events:
                if up.poll() is not None:
                    raise SystemExit("`hawkes up` stopped")
                time.sleep(0.2)

        def wait_for_all(events: int) -> None:
            """The stories and the history are slower, and must not fall behind the retention."""
            wait_for(events)
            until_at_rest([_worker(settings), up.pid], calm=0.6)

        for step, messages in enumerate(steps(settings), 1):
            if step > _DAYS * steps_a_day():
                break
            if sent:
                wait_for_all(sent)
            asyncio.run(send_step(settings, messages))
            sent += sum(map(len, messages.values()))
            if step % steps_a_day() == 0:
                wait_for_all(sent)
                cascades = sum(one.open for one in state.standings())
                what = f"Day {step // steps_a_day()}, after {time.perf_counter() - started:.0f} s"
                what += f": {sent:,} events, {cascades:,} open cascades"
                yield Row(what, f"{_sizes(settings, up.pid, folder)}; {_dashboard(url)}")
        os.kill(_worker(settings), signal.SIGKILL)
        killed, last = time.perf_counter(), {place: own[:9] for place, own in messages.items()}
        asyncio.run(send_step(settings, last))
        wait_for(sent := sent + sum(map(len, last.values())))
        what = "From killing the worker until it commits on every partition"
        yield Row(what, spell(time.perf_counter() - killed), _sizes(settings, up.pid, folder))
        if (counted := sum(one.counted for one in state.standings())) != sent:
            raise SystemExit(f"{sent:,} events were sent, and {counted:,} counted")
        yield Row("Events counted, against those sent", f"{counted:,}", f"{sent:,}", "1")


async def send_step(settings: Settings, messages: dict[Place, list[Pair]]) -> None:
    async with open_producer(settings) as producer:
        await send(producer, messages)


def _worker(settings: Settings) -> int:
    """The process id of the one that `hawkes up` started."""
    for process in Path("/proc").glob("[0-9]*"):
        try:
            line, known = ((process / name).read_bytes() for name in ("cmdline", "environ"))
        except OSError:
            continue
        is_worker = line.endswith(b"pipeline\0worker\0") and not line.startswith(b"/bin/sh")
        if is_worker and f"={settings.kafka}\0".encode() in known:
            return int(process.name)
    raise SystemExit("the worker is gone")


def _sizes(settings: Settings, up: int, folder: Path) -> str:
    with connect(settings) as client:
        ids = {"worker": _worker(settings), "Redis": client.info()["process_id"], "dashboard": up}
    parts = [f"{name} {megabytes(pid, 'VmRSS'):,.0f}" for name, pid in ids.items()]
    said = subprocess.run(["du", "-sm", *folder.iterdir()], capture_output=True, text=True).stdout
    files = [line.split("\t") for line in said.splitlines()]
    disk = [f"{Path(path).name} {int(size):,}" for size, path in files if int(size) > 1]
    return f"MB of memory: {', '.join(parts)}; of disk: {', '.join(sorted(disk))}"


def _dashboard(url: str) -> str:
    status = json.load(urlopen(f"{url}/status"))
    page = spell(seconds(lambda: urlopen(f"{url}/cascades").read(), 3))
    return (
        f"the dashboard has {status['records']:,} records of {status['open']:,} open and "
        f"{status['closed']:,} closed cascades, and "
        f"{status['alerts']:,} alerts; a page takes {page}"
    )


def steps_a_day(share: float = _SHARE) -> int:
    return max(round(48 * share), 4)


def steps(settings: Settings, share: float = _SHARE) -> Iterator[dict[Place, list[Pair]]]:
    """Each step's messages, without end."""
    rng, span, step = np.random.default_rng(0), _DAY / steps_a_day(share), 0
    words = (50_000 ** rng.random((100_000, 20))).astype(int).tolist()
    texts = [b'true,"text":"%b"' % b" ".join(b"w%d" % word for word in row) for row in words]
    posts = int(POSTS_A_SECOND * share * span)
    later = np.zeros((0, 3))  # Each event's post, its time, and whether it is that post.
    while True:
        numbers, posted = step * posts + np.arange(posts), (step + rng.random(posts)) * span
        reposts = (rng.random(posts) < 0.2) * np.minimum(1 + rng.pareto(1.0, posts), 20_000)
        of = np.repeat(np.arange(posts), reposts.astype(int))
        delays = np.minimum(rng.lognormal(np.log(3600), 2.0, len(of)) + 1, settings.horizon - 1)
        coming = np.column_stack([numbers[of], posted[of] + delays, np.zeros(len(of))])
        later = np.concatenate([later, coming, np.column_stack([numbers, posted, np.ones(posts)])])
        now = later[:, 1] < (step := step + 1) * span
        rows, later = later[now], later[~now]
        yield _messages(settings, rows[np.argsort(rows[:, 1])], texts, rng)


def _messages(
    settings: Settings, rows: np.ndarray, texts: list[bytes], rng: np.random.Generator
) -> dict[Place, list[Pair]]:
    """Written out directly, as the product's encoder would take a third of the machine."""
    numbers, cascade = np.unique(rows[:, 0].astype(int), return_inverse=True)
    ids = [post_id(number).encode() for number in numbers.tolist()]
    places, found = partitions_of(ids, settings.partitions)[cascade], {}
    for place in range(settings.partitions):
        own = np.flatnonzero(places == place)
        drawn = rng.integers([2**62, 10**13, 10**6, len(texts)], size=(len(own), 4)).T.tolist()
        keys = list(map(ids.__getitem__, cascade[own].tolist()))
        columns = (keys, (START + rows[own, 1]).tolist(), rows[own, 2].tolist(), *drawn)
        found[topic_name(settings, EVENTS), place] = [
            (key, _EVENT % (key, time, did, serial, user, texts[text] if original else b"false"))
            for key, time, original, did, serial, user, text in zip(*columns, strict=True)
        ]
    return found

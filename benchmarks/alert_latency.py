"""From producing a post's deciding event until a webhook has its alert, on a live stream.

The stream has 2,000 events a second with words and authors, dated now. The rule is about one post.
The warm-up outlasts the lateness, so that stories and groups are at work while it is timed.
"""

import asyncio
import json
import os
import subprocess
import time
from collections.abc import Iterator

import numpy as np
from aiohttp import web

from benchmarks.measuring import HAWKES, Row, spell
from benchmarks.workers import cpu_seconds, services, worker
from pipeline.infra.kafka.partitioners import partitions_of
from pipeline.infra.kafka.producer import Pair, Place, open_producer, send
from pipeline.infra.kafka.topics import ALL_TOPICS, EVENTS, create_topics, topic_name
from pipeline.infra.local_servers.children import child
from pipeline.infra.local_servers.server import free_port
from pipeline.rules.parsing import parse_rules
from pipeline.settings.declared import Settings
from pipeline.settings.loading import as_variables

_RATE, _EVERY, _WARM_UP, _SECONDS, _DECIDING = 2000, 0.05, 40.0, 45.0, 8


def run() -> Iterator[Row]:
    for partitions in (Settings().partitions, 1):
        yield from _rows(partitions)


def _rows(partitions: int) -> Iterator[Row]:
    rules, port = parse_rules(f"observed >= {_DECIDING}"), free_port()
    with services(partitions=partitions, alerts=rules) as settings:
        asyncio.run(create_topics(settings, ALL_TOPICS))
        notify = [*HAWKES, "notify", "--webhook", f"http://127.0.0.1:{port}/"]
        own = os.environ | as_variables(settings)
        with worker(settings) as process, child(notify, env=own, stderr=subprocess.DEVNULL):
            delays, share = asyncio.run(_measure(settings, port, process.pid))
    what = f"From a deciding event to its webhook, over {len(delays):,} alerts: median; p99"
    yield Row(what, "; ".join(map(spell, np.quantile(delays, [0.5, 0.99]))))
    yield Row(
        f"The worker's share of a core meanwhile, with --partitions {partitions}", f"{share:.0%}"
    )


async def _measure(settings: Settings, port: int, pid: int) -> tuple[list[float], float]:
    """Each send has one post that reaches the deciding count, among posts that stay small."""
    due, arrived, rng = dict[str, float](), dict[str, float](), np.random.default_rng(0)

    async def receive(request: web.BaseRequest) -> web.Response:
        arrived.setdefault((await request.json())["cascade_id"], time.time())
        return web.Response()

    await (runner := web.ServerRunner(web.Server(receive))).setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    async with open_producer(settings) as producer:
        began, used = time.time(), 0.0
        for number in range(int((_WARM_UP + _SECONDS) / _EVERY)):
            await asyncio.sleep((now := began + number * _EVERY) - time.time())
            small = int(_RATE * _EVERY) - _DECIDING
            ids = [f"big{number}"] * _DECIDING + [f"{number}/{n // 3}" for n in range(small)]
            if now >= began + _WARM_UP:
                due[ids[0]], used = now, used or cpu_seconds(pid)
            await send(producer, _messages(settings, ids, now, rng))
        share = (cpu_seconds(pid) - used) / _SECONDS
    await asyncio.sleep(5)
    await runner.cleanup()
    if missing := due.keys() - arrived.keys():
        raise SystemExit(f"{len(missing):,} alerts had not come five seconds after the last event")
    return [arrived[name] - sent for name, sent in due.items()], share


def _messages(
    settings: Settings, ids: list[str], now: float, rng: np.random.Generator
) -> dict[Place, list[Pair]]:
    found, keys = dict[Place, list[Pair]](), [name.encode() for name in ids]
    for row, place in enumerate(partitions_of(keys, settings.partitions).tolist()):
        event = {"cascade_id": ids[row], "time": now, "author": f"user{rng.integers(10**6)}"}
        if row == 0 or ids[row] != ids[row - 1]:
            event["text"] = " ".join(f"w{word:.0f}" for word in 50_000 ** rng.random(20))
        pair = keys[row], json.dumps(event).encode()
        found.setdefault((topic_name(settings, EVENTS), place), []).append(pair)
    return found

"""The Bluesky-like stream of `week`, with ids, authors and words, through Apache Kafka and Redis.

Learning, the starter rule, stories and groups are on, unless a row says otherwise. Each turn takes
the same backlog, and is timed from its first commit until its processes have nothing left to do.
HAWKES_BENCH_BASELINE may name a folder in which commit 9f048a5 is unpacked already.
"""

import asyncio
import json
import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.measuring import HAWKES, Row, paired, seconds, summed_up
from benchmarks.throughput import quietly, quix_python
from benchmarks.week import send_step, steps
from benchmarks.workers import megabytes, services, until_at_rest, watch, worker
from pipeline.infra.kafka.producer import Pair
from pipeline.infra.kafka.topics import EVENTS, create_topics, topic_name
from pipeline.infra.local_servers.children import child, scratch_folder
from pipeline.infra.local_servers.server import free_port
from pipeline.infra.redis.connection import connect
from pipeline.settings.declared import Settings
from pipeline.settings.loading import as_variables

_BASELINE = "9f048a5"
_STEPS = int(os.environ.get("HAWKES_BENCH_STEPS", "6"))
_RUNS = int(os.environ.get("HAWKES_BENCH_RUNS", "3"))
_CHECKOUT = Path(__file__).resolve().parents[1]
_RULES = "viral: p_pass(1000) >= 0.7; top: top 20 a day"

Stream = list[dict[int, list[Pair]]]


class _Turn(NamedTuple):
    forecasting: float
    """Events a second, until the last forecast was published."""
    in_all: float
    """Events a second, until all was done."""
    megabytes: float
    """The worker's peak, and what Redis holds."""


def run() -> Iterator[Row]:
    with scratch_folder() as folder, services() as servers:
        baseline = Path(os.environ.get("HAWKES_BENCH_BASELINE") or _unpacked(folder)).resolve()
        steps_ = islice(steps(servers), _STEPS)
        worded = [{number: own for (_, number), own in step.items()} for step in steps_]
        bare = [
            {n: [(key, _bare(value)) for key, value in own] for n, own in s.items()} for s in worded
        ]
        on, off = {"ALERTS": f"{_RULES} once a story"}, {"ALERTS": _RULES, "STORIES": "off"}
        kinds: dict[str, tuple[Path, Stream, dict[str, str], bool]] = {
            "stack": (_CHECKOUT, worded, on, True),
            "stack without stories": (_CHECKOUT, worded, off, True),
            "old stack": (baseline, worded, {"ALERTS": _RULES}, True),
            "worker": (_CHECKOUT, worded, on, False),
            "worker without stories": (_CHECKOUT, worded, off, False),
            "worker without both": (_CHECKOUT, worded, off | {"GROUPS": "off"}, False),
            "bare": (_CHECKOUT, bare, on, False),
        }
        prefixes, turns = (f"turn{n}" for n in count()), defaultdict[str, list[_Turn]](list)
        for name in [*kinds] * _RUNS:
            turns[name].append(_turn(replace(servers, prefix=next(prefixes)), *kinds[name]))
        messages = _send(servers, worded)
        quix = [
            *map(
                str,
                (quix_python(), _CHECKOUT / "benchmarks/quix_count.py", servers.kafka, messages),
            )
        ]
        if quix_python().exists():
            pairs = [(one.in_all, float(subprocess.check_output(quix))) for one in turns["worker"]]
            yield summed_up("A worker, against Quix Streams counting by key", pairs, "/s")
        yield from _replays(folder, worded, bare)
    for what, ours, theirs, field in (
        (f"The whole stack, against {_BASELINE}", "stack", "old stack", 1),
        ("The same with `--stories off`", "stack without stories", "old stack", 1),
        ("Memory of the worker and Redis", "stack", "old stack", 2),
        ("A worker, against the same events bare", "worker", "bare", 1),
        ("The same, until its last forecast", "worker", "bare", 0),
        ("The same with `--stories off`", "worker without stories", "bare", 1),
        ("The same with `--groups off` too", "worker without both", "bare", 1),
    ):
        pairs = [(a[field], b[field]) for a, b in zip(turns[ours], turns[theirs], strict=True)]
        yield summed_up(what, pairs, " MB" if field == 2 else "/s")


def _bare(value: Any) -> bytes:
    return b'%b,"original":%b}' % (
        value.partition(b',"event_id"')[0],
        json.dumps(b'"original":true' in value).encode(),
    )


def _unpacked(folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", _BASELINE], cwd=_CHECKOUT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def _replays(folder: Path, *streams: Stream) -> Iterator[Row]:
    paths = [folder / "worded.jsonl", folder / "bare.jsonl"]
    for path, stream in zip(paths, streams, strict=True):
        pairs = (pair for step in stream for own in step.values() for pair in own)
        path.write_bytes(b"".join(value + b"\n" for _, value in pairs))
    yield paired(
        "`replay`'s time, against the same events bare",
        lambda: seconds(lambda: quietly(*HAWKES, "replay", paths[0]), 1),
        lambda: seconds(lambda: quietly(*HAWKES, "replay", paths[1]), 1),
        "s",
        _RUNS,
    )


def _send(settings: Settings, stream: Stream) -> int:
    asyncio.run(create_topics(settings))
    for step in stream:
        topic = topic_name(settings, EVENTS)
        asyncio.run(send_step(settings, {(topic, n): [*own] for n, own in step.items()}))
    return sum(len(own) for step in stream for own in step.values())


def _turn(
    settings: Settings, tree: Path, stream: Stream, changed: dict[str, str], serves: bool
) -> _Turn:
    events, variables = _send(settings, stream), {f"HAWKES_{n}": v for n, v in changed.items()}
    with ExitStack() as stack:
        processes = [stack.enter_context(worker(settings, tree=tree, variables=variables))]
        if serves:
            own = os.environ | as_variables(settings) | {"PYTHONPATH": str(tree)}
            serve = [sys.executable, "-m", "pipeline", "serve", f"--port={free_port()}"]
            processes.append(
                stack.enter_context(child(serve, env=own, cwd=tree, stderr=subprocess.DEVNULL))
            )
        forecasting = watch(settings, processes[0], events).seconds
        later = until_at_rest([process.pid for process in processes])
        client = stack.enter_context(connect(settings))
        memory = megabytes(processes[0].pid, "VmHWM") + client.info("memory")["used_memory"] / 2**20
    with connect(settings) as client:
        client.flushall()
    return _Turn(events / forecasting, events / (forecasting + later), memory)

"""A real worker on Apache Kafka and Redis, for the benchmarks that watch one."""

import asyncio
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.measuring import HAWKES
from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.report import Report
from pipeline.connectors.files.sending import LogSender
from pipeline.connectors.files.simulated import START
from pipeline.infra.local_servers.children import child, scratch_folder
from pipeline.infra.local_servers.kafka import kafka_server
from pipeline.infra.local_servers.programs import find_kafka, find_redis
from pipeline.infra.local_servers.redis import redis_server
from pipeline.infra.redis.connection import connect
from pipeline.schema.events import Events
from pipeline.settings.declared import Settings
from pipeline.settings.loading import as_variables


class Run(NamedTuple):
    seconds: float
    """From the first claim of a partition until the last record is published."""
    peak_megabytes: float
    redis_megabytes: float


@contextmanager
def services(**changed: Any) -> Iterator[Settings]:
    with (
        scratch_folder() as folder,
        kafka_server(find_kafka(), folder) as kafka,
        redis_server(find_redis(), folder) as redis,
    ):
        yield replace(Settings(kafka=kafka.address, redis=redis.address), **changed)


def post_id(number: int) -> str:
    """As long as Bluesky's: 70 characters."""
    account = number * 0x9E3779B97F4A7C15F39CC061 % 2**96
    return f"at://did:plc:{account:024x}/app.bsky.feed.post/{number:013}"


def mostly_quiet(cascades: int) -> EventLog:
    """Within one hour. Six in ten have one event, three have two, and one has eight."""
    rng = np.random.default_rng(0)
    cascade = np.repeat(np.arange(cascades), rng.choice([1, 2, 8], cascades, p=[0.6, 0.3, 0.1]))
    return made_log(cascade, 3000 * cascade / cascades + rng.uniform(0, 600, len(cascade)))


def made_log(cascade: NDArray[np.int64], ages: NDArray[np.float64]) -> EventLog:
    numbers, cascade = np.unique(cascade, return_inverse=True)
    ids = list(map(post_id, numbers.tolist()))
    followers = np.random.default_rng(0).lognormal(5.5, 1.7, len(ages)).round()
    times = np.round(START + ages, 3)
    events = Events(ids, cascade.astype(np.int32), times, followers, np.arange(len(ages)))
    return EventLog([events], Report())


def send(settings: Settings, log: EventLog, complete: bool = False) -> int:
    """Returns the number of messages."""
    asyncio.run(LogSender(settings, log, complete=complete).run())
    return len(log) + settings.partitions


@contextmanager
def worker(
    settings: Settings,
    log: Any = subprocess.DEVNULL,
    tree: Path | None = None,
    variables: dict[str, str] | None = None,
) -> Iterator[subprocess.Popen[bytes]]:
    """Run this checkout's worker, or that of the source in the folder `tree`."""
    environment = os.environ | as_variables(settings) | ({"PYTHONPATH": str(tree)} if tree else {})
    with child(
        [*HAWKES, "worker"], env=environment | (variables or {}), stderr=log, cwd=tree
    ) as process:
        yield process


def watch(settings: Settings, process: subprocess.Popen[bytes], messages: int) -> Run:
    """Until the worker has taken so many messages in all."""
    tags = [f"{{{settings.prefix}:{n}}}" for n in range(settings.partitions)]
    started = None
    with connect(settings) as connection:
        client: Any = connection
        while process.poll() is None:
            offsets, now = (
                [client.hget(f"{tag}:meta", "offset") for tag in tags],
                time.perf_counter(),
            )
            done = sum(int(offset or 0) for offset in offsets)
            started = started or (now if any(offsets) else None)
            if started and done >= messages and not client.exists(*(f"{t}:outbox" for t in tags)):
                stored = client.info("memory")["used_memory"] / 2**20
                return Run(now - started, megabytes(process.pid, "VmHWM"), stored)
            time.sleep(0.01)
    raise SystemExit("the worker stopped")


def megabytes(pid: int, field: str) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0]) / 1024


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def through_worker(log: EventLog, **changed: Any) -> Run:
    with services(**changed) as settings:
        messages = send(settings, log)
        with worker(settings) as process:
            return watch(settings, process, messages)


def until_at_rest(pids: list[int], calm: float = 1.5) -> float:
    """Wait until the processes have been idle for `calm` seconds. Say how long they were busy."""
    began = busy_until = time.perf_counter()
    while time.perf_counter() < busy_until + calm:
        used = sum(map(cpu_seconds, pids))
        time.sleep(0.2)
        if sum(map(cpu_seconds, pids)) > used + 0.06:
            busy_until = time.perf_counter()
    return busy_until - began

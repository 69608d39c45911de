"""The broker, Redis and a worker together: what `hawkes up` and `hawkes demo` run."""

import asyncio
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NoReturn
from urllib.parse import urlsplit

from pipeline.errors import UserError
from pipeline.learning.model_file import load_model
from pipeline.servers.children import child
from pipeline.servers.server import HOST
from pipeline.settings import Settings, as_variables, without_security
from pipeline.streaming.topics import create_topics
from pipeline.tables.connection import connect
from pipeline.tables.partition import PartitionTables


@dataclass(frozen=True, slots=True)
class Stack:
    """Running services. `settings` holds their addresses."""

    settings: Settings
    processes: dict[str, subprocess.Popen[bytes]]

    async def ready(self) -> None:
        """Return once the worker owns every partition."""
        with connect(self.settings) as client:
            for number in range(self.settings.partitions):
                tables = PartitionTables(client, self.settings.prefix, number)
                while not tables.claimed():
                    await asyncio.sleep(0.1)

    async def watch(self) -> NoReturn:
        """Raise when a service ends."""
        while True:
            for name, process in self.processes.items():
                if (status := process.poll()) is not None:
                    raise UserError(f"the {name} stopped unexpectedly (status {status})")
            await asyncio.sleep(0.2)


@contextmanager
def run_stack(settings: Settings, kafka_port: int = 0, redis_port: int = 0) -> Iterator[Stack]:
    """Start everything empty, with the topics in place. Port 0 picks a free one."""
    # A mistake in these is reported once, here, and not by the worker.
    load_model(settings.model, settings.engine())
    with broker(kafka_port) as kafka, redis_server(redis_port) as redis:
        settings = replace(without_security(settings), kafka=kafka.address, redis=redis.address)
        asyncio.run(create_topics(settings))
        # -P, or a pipeline.py in the user's folder would be run instead.
        command = [sys.executable, "-P", "-m", "pipeline", "worker"]
        with child(command, env=os.environ | as_variables(settings)) as worker:
            yield Stack(
                settings, {"broker": kafka.process, "Redis server": redis.process, "worker": worker}
            )


def local_ports(settings: Settings) -> tuple[int, int]:
    """The ports that --kafka and --redis name, which must be plain addresses on this machine."""
    return (
        _local_port(f"kafka://{settings.kafka}", "kafka", 9092, f"--kafka {HOST}:PORT"),
        _local_port(settings.redis, "redis", 6379, f"--redis redis://{HOST}:PORT"),
    )


def _local_port(address: str, scheme: str, default: int, form: str) -> int:
    try:
        url = urlsplit(address)
        plain = url.scheme == scheme and "@" not in url.netloc and url.path in ("", "/", "/0")
        if plain and url.hostname in (HOST, "localhost"):
            return default if url.port is None else url.port
    except ValueError:
        pass
    raise UserError(
        f"`hawkes up` starts its own servers, so it needs the form {form}; "
        "for servers that already run, use `hawkes worker`"
    )

"""Kafka, Redis and the pipeline's own processes together: what `up` and `demo` run."""

import ipaddress
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pipeline.errors import UserError
from pipeline.infra.child_settings import child_environment
from pipeline.infra.local_servers.children import Child, scratch_folder
from pipeline.infra.local_servers.choice import Programs, choose_programs
from pipeline.infra.local_servers.embedded import tansu_server
from pipeline.infra.local_servers.folder import Disk, data_folder, note_servers
from pipeline.infra.local_servers.kafka import kafka_server
from pipeline.infra.local_servers.programs import Kafka
from pipeline.infra.local_servers.redis import redis_server
from pipeline.infra.local_servers.server import HOST, Server
from pipeline.infra.local_servers.supervisor import Supervisor
from pipeline.settings.declared import Settings, without_security

log = logging.getLogger(__name__)

Place = tuple[str, int]
_ANYWHERE = ((HOST, 0), (HOST, 0))
_GRACE_SECONDS = 20.0
# Neither server answers a write before the disk has it, so a power cut cannot put one ahead.
_DURABLE_KAFKA = {"log.flush.interval.messages": 1}
_DURABLE_REDIS = (
    *("--appendonly", "yes", "--appendfsync", "always"),
    *("--aof-use-rdb-preamble", "no"),  # Valkey and Redis cannot read each other's snapshots.
)


@dataclass(frozen=True, slots=True)
class Stack:
    """Running servers. `settings` holds their addresses."""

    settings: Settings
    folder: Path
    supervisor: Supervisor
    _stopping: ExitStack

    def run(self, name: str, *arguments: str, must_start: bool = False, **changed: Any) -> Child:
        """Keep a `hawkes` command running on these servers, with some settings `changed`."""
        # -P, or a pipeline.py in the user's folder would be run instead.
        command = [sys.executable, "-P", "-m", "pipeline", *arguments]
        variables = self._stopping.enter_context(
            child_environment(replace(self.settings, **changed))
        )
        part = Child(name, command, grace=_GRACE_SECONDS * bool(self.settings.data), env=variables)
        self._stopping.callback(part.stop)
        part.start()
        self.supervisor.add(part, must_start=must_start)
        return part


@contextmanager
def run_servers(settings: Settings, places: tuple[Place, Place] = _ANYWHERE) -> Iterator[Stack]:
    """Start Kafka and Redis: in `settings.data`, or else empty. Port 0 picks a free one."""
    with ExitStack() as stack:
        programs = choose_programs(settings.servers, keeping=bool(settings.data))
        if programs.notice:
            log.warning("%s", programs.notice)
        if settings.data:
            folder, lock = stack.enter_context(data_folder(settings.data))
        else:
            folder, lock = stack.enter_context(scratch_folder()), None
        supervisor = Supervisor(disk := Disk(folder))
        try:
            redis, kafka = servers = _servers(programs, folder, places, lock)
            for server in servers:
                stack.callback(server.stop)
                server.start()
            for server in servers:
                server.wait()
            note_servers(folder, redis.address, settings.prefix)
        except (UserError, OSError) as error:
            raise UserError(disk.problem() or str(error)) from None
        supervisor.add(redis)  # Should it come back empty, the workers rebuild it from Kafka.
        supervisor.add(kafka, replaceable=isinstance(programs.broker, Kafka))
        settings = replace(without_security(settings), kafka=kafka.address, redis=redis.address)
        yield Stack(settings, folder, supervisor, stack)


def _servers(
    programs: Programs, folder: Path, places: tuple[Place, Place], lock: int | None
) -> tuple[Server, Server]:
    keeping = lock is not None
    options: dict[str, Any] = {"grace": _GRACE_SECONDS, "pass_fds": [lock]} if keeping else {}
    redis = redis_server(programs.redis, folder, places[1], _DURABLE_REDIS * keeping, **options)
    if not isinstance(programs.broker, Kafka):
        return redis, tansu_server(programs.broker, folder, places[0])
    log.info("Starting Apache Kafka %s and %s.", programs.broker.version, Path(programs.redis).name)
    properties = _DURABLE_KAFKA if keeping else {}
    return redis, kafka_server(programs.broker, folder, places[0], properties, **options)


def local_places(settings: Settings) -> tuple[Place, Place]:
    """Return where --kafka and --redis say to listen, which must be plain loopback addresses."""
    return (
        _local_place(f"kafka://{settings.kafka}", "kafka", 9092, f"--kafka {HOST}:PORT"),
        _local_place(settings.redis, "redis", 6379, f"--redis redis://{HOST}:PORT"),
    )


def _local_place(address: str, scheme: str, default: int, form: str) -> Place:
    with suppress(ValueError):
        url = urlsplit(address)
        plain = url.scheme == scheme and "@" not in url.netloc and url.path in ("", "/", "/0")
        host = HOST if url.hostname == "localhost" else url.hostname or ""
        if plain and ipaddress.IPv4Address(host).is_loopback:
            return host, default if url.port is None else url.port
    raise UserError(
        f"`hawkes up` starts its own servers, which ask for no login, so it needs a loopback "
        f"address of the form {form}; for servers that already run, use `hawkes worker`"
    )

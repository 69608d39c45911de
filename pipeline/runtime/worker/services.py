"""What a worker's partitions share, and how they call on it."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from aiokafka.errors import KafkaError
from redis import Redis

from pipeline.errors import UserError
from pipeline.infra.kafka.partitioners import partitions_of
from pipeline.infra.kafka.producer import Pair, Producer, send
from pipeline.infra.kafka.rights import failure
from pipeline.infra.kafka.topics import EVENTS, topic_name
from pipeline.infra.retries import persist, quiet_at_first
from pipeline.runtime.storage.partition import OutboxPage
from pipeline.runtime.worker.learner import Learner
from pipeline.runtime.worker.live_rules import LiveRules
from pipeline.runtime.worker.rekeying import Rekeying
from pipeline.settings.declared import Settings

T = TypeVar("T")


@dataclass(slots=True)
class Services:
    """The stages work on `threads`, each partition on one at a time."""

    settings: Settings
    redis: Redis
    producer: Producer
    partition_counts: dict[str, int]
    threads: Executor
    learner: Learner
    homes: Rekeying
    rules: LiveRules
    stopping: bool = False
    loading: asyncio.Lock = field(default_factory=asyncio.Lock, init=False)
    """Held while a partition's state is read, which for a moment takes twice its memory."""
    _quiet_until: dict[str, float] = field(default_factory=quiet_at_first, init=False)

    def call(self, function: Callable[..., T], *arguments: Any) -> Awaitable[T]:
        return asyncio.get_running_loop().run_in_executor(self.threads, function, *arguments)

    def call_redis(self, function: Callable[..., T], *arguments: Any) -> Awaitable[T]:
        return self.persist(lambda: asyncio.to_thread(function, *arguments))

    def persist(self, attempt: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        return persist(attempt, lambda: self.stopping, self._quiet_until)

    async def publish(self, outbox: list[OutboxPage]) -> None:
        """Return once the broker has acknowledged them all."""
        messages: defaultdict[tuple[str, int], list[Pair]] = defaultdict(list)
        for page in outbox:
            if page.topic == EVENTS:
                places = self.homes.of_keys(page.keys)
            else:
                places = partitions_of(page.keys, self.partition_counts[page.topic])
            pairs = list(zip(page.keys, page.values or page.lines.split(b"\n"), strict=False))
            for place in np.unique(places).tolist():
                own = map(pairs.__getitem__, np.flatnonzero(places == place).tolist())
                messages[topic_name(self.settings, page.topic), place] += own
        try:
            await send(self.producer, messages, lambda: self.stopping)
        except KafkaError as error:
            raise UserError(f"{failure(error)}; a new start goes on from the last commit") from None

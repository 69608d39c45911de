"""The partitions that a worker owns: it takes over, gives way, and does one thing at a time."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from aiokafka.errors import KafkaConnectionError, KafkaError, UnknownTopicOrPartitionError

from pipeline.errors import Interrupted
from pipeline.kafka.topics import EVENTS, topic_name
from pipeline.tables.partition import Fenced
from pipeline.worker.batch import Batch
from pipeline.worker.commit_steps import Partition
from pipeline.worker.services import Services

log = logging.getLogger(__name__)
T = TypeVar("T")

_FENCED_PAUSE = 2.0  # Two heartbeats: long enough to hear of the rebalance that caused it.


class Partitions:
    """Its first failure ends its work and is set on `failed`: the state in memory may then be
    ahead of Redis, and only a new start puts that right."""

    def __init__(self, services: Services) -> None:
        self.failed: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self.busy_since = math.inf
        self._services = services
        self._owned: dict[int, Partition] = {}
        self._assigned: set[int] | None = None
        self._turn = asyncio.Lock()

    async def recover(self, partitions: set[int]) -> dict[int, int]:
        """Own exactly these partitions, and say at which offset each goes on."""
        return await self._in_turn(lambda: self._recover(partitions), otherwise={})

    async def process(self, batch: Batch) -> bool:
        """Take a batch. False asks for `recover`, and for the messages from there again."""
        return await self._in_turn(lambda: self._process(batch), otherwise=True)

    async def tend(self) -> bool:
        """Look after the idle partitions. False asks for `recover`."""
        return await self._in_turn(self._tend, otherwise=True)

    @property
    def owned(self) -> dict[int, Partition]:
        return dict(self._owned)

    @property
    def joined(self) -> bool:
        return self._assigned is not None

    def stored_offset(self, partition: int) -> int | None:
        """The partition's offset in Redis, if it is owned."""
        owned = self._owned.get(partition)
        return owned.claim.offset if owned else None

    async def drain(self) -> None:
        """Finish the batch in hand, and take no more."""
        self._services.stopping = True
        async with self._turn:
            try:
                await self._finish(list(self._owned))
            except Interrupted:
                pass
            except Exception as error:
                if not self.failed.done():
                    self.failed.set_result(error)

    async def _finish(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            with suppress(Fenced):
                await self._owned[number].finish()

    async def _in_turn(self, work: Callable[[], Awaitable[T]], otherwise: T) -> T:
        async def run() -> T:
            async with self._turn:
                if not self._services.stopping and not self.failed.done():
                    self.busy_since = time.monotonic()
                    try:
                        return await work()
                    except Interrupted:
                        pass
                    except Exception as error:
                        self.failed.set_result(error)
                    finally:
                        self.busy_since = math.inf
                return otherwise

        # Faust cancels its callers on a rebalance, which must not cut the steps short.
        return await asyncio.shield(run())

    async def _process(self, batch: Batch) -> bool:
        partition = self._owned.get(batch.partition)
        if partition is None:  # Either it is another worker's now, or we were fenced.
            return batch.partition not in (self._assigned or ())
        try:
            return await partition.process(batch)
        except Fenced:
            await self._give_way(batch.partition)
            return False

    async def _tend(self) -> bool:
        for number, partition in self._owned.items():
            try:
                await partition.tend()
            except Fenced:
                await self._give_way(number)
                break
        return self._owned.keys() >= (self._assigned or set())

    async def _recover(self, numbers: set[int]) -> dict[int, int]:
        services = self._services
        await self._finish(self._owned.keys() - numbers)
        for number in self._owned.keys() - numbers:
            del self._owned[number]
        topic = topic_name(services.settings, EVENTS)
        count = await services.persist(lambda: self._count_partitions(topic))
        await services.call_redis(services.homes.join, topic, count)
        for number in sorted(numbers):
            partition = self._owned.pop(number, None) or Partition(services, number)
            try:
                await partition.recover()
                self._owned[number] = partition
            except Fenced:
                await self._give_way(number)
        if numbers != self._assigned:
            log.info(
                "Owning partitions %s, with %s open cascades.",
                ", ".join(map(str, sorted(numbers))) or "(none)",
                f"{sum(owned.open_cascades for owned in self._owned.values()):,}",
            )
        self._assigned = numbers
        # A fenced partition is read from 0 only until another recovery is asked for.
        return {number: self.stored_offset(number) or 0 for number in numbers}

    async def _count_partitions(self, topic: str) -> int:
        try:
            cluster = await self._services.producer.client.fetch_all_metadata()
        except KafkaError as error:  # aiokafka does not mark this one as worth a retry.
            raise KafkaConnectionError("no broker answers") from error
        if not (partitions := cluster.partitions_for_topic(topic)):
            raise UnknownTopicOrPartitionError(topic)
        return len(partitions)

    async def _give_way(self, number: int) -> None:
        self._owned.pop(number, None)
        log.warning("Partition %d was taken over or reset in Redis; dropping our copy.", number)
        await asyncio.sleep(_FENCED_PAUSE)

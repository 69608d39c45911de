"""Reading a topic as its consumers should: every partition, and each id once."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncGenerator
from itertools import chain

import msgspec
import xxhash
from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError

from pipeline.errors import UserError
from pipeline.infra.kafka.consumer import open_consumer
from pipeline.infra.kafka.rights import failure
from pipeline.infra.kafka.topics import (
    EVENTS,
    count_partitions,
    topic_name,
    wait_for_topic,
)
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_PATIENCE = 30.0  # Seconds past the idle time in which Kafka must show that nothing is left.


class RecentIds:
    """A set of at least the last `size` distinct ids, and at most twice as many."""

    def __init__(self, size: int = 500_000) -> None:
        self._size = size
        self._newer: set[int] = set()
        self._older: set[int] = set()

    def add(self, record_id: str) -> bool:
        """Note the id, and say whether it is new."""
        digest = xxhash.xxh3_128_intdigest(record_id.encode())
        if digest in self._newer or digest in self._older:
            return False
        if len(self._newer) == self._size:
            self._older, self._newer = self._newer, set()
        self._newer.add(digest)
        return True


class _Identified(msgspec.Struct):
    id: object = None


_identify = msgspec.json.Decoder(_Identified).decode


async def follow(
    settings: Settings, topic: str, from_start: bool, idle_seconds: float = math.inf
) -> AsyncGenerator[list[bytes], None]:
    """Yield the topic's JSON objects in batches, until it is read and idle for `idle_seconds`."""
    name = topic_name(settings, topic)
    partitions = await count_partitions(settings, topic)
    if not partitions:
        try:
            await asyncio.wait_for(wait_for_topic(settings, topic), min(idle_seconds, 1e9))
        except TimeoutError:
            raise UserError(
                f"there is no topic {name}; start a worker, or check --prefix"
            ) from None
        from_start, partitions = True, await count_partitions(settings, topic)
    seen = None if topic == EVENTS else RecentIds()  # An event's `id` is not ours to interpret.
    try:
        async with open_consumer(settings, "earliest" if from_start else "latest") as consumer:
            consumer.assign([TopicPartition(name, number) for number in range(partitions)])
            deadline = time.monotonic() + idle_seconds
            while True:
                if fetched := await consumer.getmany(timeout_ms=200, max_records=10_000):
                    yield [one.value for one in chain(*fetched.values()) if _is_new(one, seen)]
                    deadline = time.monotonic() + idle_seconds
                elif (late := time.monotonic() - deadline) > 0:
                    async with asyncio.timeout(_PATIENCE - late):
                        if await _has_read_all(consumer):
                            return
    except TimeoutError:
        raise UserError(
            f"Kafka has stopped answering, so {name} may hold more than was read"
        ) from None
    except KafkaError as error:
        raise UserError(f"cannot read {name}: {failure(error)}") from None


async def _has_read_all(consumer: AIOKafkaConsumer) -> bool:
    """A silence may also be that of a broker that is slow or gone."""
    ends = await consumer.end_offsets(list(consumer.assignment()))
    return all([await consumer.position(place) >= end for place, end in ends.items()])


def _is_new(record: ConsumerRecord, seen: RecentIds | None) -> bool:
    try:
        record_id = _identify(record.value or b"").id
        record.value.decode()  # The decoder does not check the text of fields that it skips.
    except (msgspec.DecodeError, ValueError, RecursionError):
        log.warning(
            "Skipped offset %d of partition %d: not a JSON object.", record.offset, record.partition
        )
        return False
    return seen is None or not isinstance(record_id, str) or seen.add(record_id)

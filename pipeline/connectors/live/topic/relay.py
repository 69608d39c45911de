"""Relaying another topic to the events topic: normalised, in time order, and keyed by cascade.

Each round:
1. Ask where the source's partitions end, then fetch.
2. Send the dead letters, and the events that no partition can still precede.
3. Once Kafka has acknowledged them, commit each partition up to its first event still held.

After a crash some events are sent again. Each has an id, by which the workers drop the repeat.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError, KafkaTimeoutError

from pipeline.connectors.events_topic import EventsWriter, SendProgress, open_writer
from pipeline.connectors.files.report import LISTED, counted
from pipeline.connectors.live.sources import SourceRequest
from pipeline.connectors.live.topic.address import check_origin, parse_origin
from pipeline.connectors.live.topic.merging import Merge
from pipeline.connectors.live.topic.normalising import Message, Normalised, Normaliser
from pipeline.connectors.other_streams import OtherStreams
from pipeline.errors import UserError
from pipeline.infra.kafka.consumer import open_consumer
from pipeline.infra.kafka.dead_letters import dead_letter
from pipeline.infra.kafka.offsets import Log
from pipeline.infra.kafka.outages import outages_explained
from pipeline.infra.kafka.partitioners import partitions_of
from pipeline.infra.kafka.producer import Pair, Producer, send
from pipeline.infra.kafka.rights import failure
from pipeline.infra.kafka.topics import (
    DEAD_LETTERS,
    EVENTS,
    create_topics,
    topic_name,
)
from pipeline.infra.retries import persist
from pipeline.infra.tasks import finishing
from pipeline.schema.events import Events
from pipeline.schema.messages import Control, encode_control
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)
T = TypeVar("T")

_PAUSE = 0.1  # Seconds between rounds once caught up. Each makes batches for the broker to store.
_SAMPLE = 5000  # Messages of a partition that show the source's latest time, and its cascades.
_FINISH_SECONDS = 2.0  # For a send under way at a stop, so that the next run repeats less.
_SILENCE = 1.0  # Seconds with no message that show a partition had none at the start.
_METADATA_MS = 10_000  # How soon a partition that is added to the source is found.


class TopicRelay:
    """The live source that reads another Kafka topic, from the offsets of its consumer group."""

    def __init__(self, settings: Settings, request: SourceRequest) -> None:
        if len(request.names) > 1:
            raise UserError("a Kafka topic must be the only source; run one `ingest` for each")
        if request.speed is not None:
            raise UserError("--speed is for files; a topic is relayed as fast as it comes")
        self._settings, self._request = settings, request
        self._origin = parse_origin(request.names[0], settings)
        self._normalise = Normaliser(request.reading)
        self.sent, self._started = SendProgress(), False
        self._messages = self._skipped = self._dead_letters = 0
        self._latest = 0.0  # The time of the source's latest event that is known.

    def summary(self) -> str | None:
        """Describe the counts. Events and dead letters count once Kafka has acknowledged them."""
        if not self._started:
            return None
        return (
            f"Read {counted(self._messages, 'message')}; sent {counted(self.sent.events, 'event')} "
            f"and {counted(self._dead_letters, 'dead letter')}; "
            f"skipped {self._skipped:,} with no event."
        )

    async def run(self) -> None:
        """Relay until cancelled, or until caught up if the request is complete."""
        settings, origin = self._settings, self._origin
        self._counts = await create_topics(settings)
        partitions = await check_origin(origin, settings)
        # Partitions are assigned, not shared out by a group: one reader must see all to merge them.
        group = {"group_id": f"{settings.prefix}.relay", "metadata_max_age_ms": _METADATA_MS}
        reading = open_consumer(origin.cluster, "earliest", enable_auto_commit=False, **group)
        writing = open_writer(settings, self._counts[EVENTS], self.sent)
        try:
            with outages_explained(origin.cluster.kafka):
                async with reading as consumer, writing as writer:
                    await self._relay(_SourceReader(consumer, origin.topic), partitions, writer)
        except (KafkaError, TimeoutError) as error:
            raise UserError(f"{failure(error)}; a new run goes on from the last commit") from None

    async def _relay(self, reader: "_SourceReader", partitions: int, writer: EventsWriter) -> None:
        await reader.start(partitions)
        own: set[str] = set()
        others = OtherStreams(writer, own.intersection, newest=_SAMPLE // 50)
        if self._request.complete:
            async for number, records in reader.samples():
                own.update(self._read(number, records).events.cascade_ids)
            await others.check(self._latest, complete=True)
        log.info("Relaying %s to %s.", reader.topic, writer.topic)
        self._started = True
        while not await self._rounds(reader, writer):
            await reader.start(reader.listed())
        await others.complete(self._latest)
        self.sent.ended = True

    async def _rounds(self, reader: "_SourceReader", writer: EventsWriter) -> bool:
        """Return True once a complete request has caught up, or False if partitions are added."""
        merge = Merge(reader.places)

        async def send_and_commit(
            events: Events, deleted: list[Control], letters: list[Pair]
        ) -> None:
            await writer.write(writer.place(events), list(map(encode_control, deleted)))
            await self._send_dead_letters(writer.producer, letters)
            await reader.commit(merge.first_offset)

        while reader.listed() <= len(reader.places):
            # Whatever was written before these events lies below the ends that are asked for next.
            up_to = merge.latest()
            letters: list[Pair] = []
            deleted: list[Control] = []
            for number, records in (await reader.fetch(merge.wanted(reader.drained))).items():
                events, skipped, faults, gone = self._read(number, records)
                deleted += gone
                merge.add(number, events)
                self._messages += len(records)
                self._skipped += skipped
                for record in (one for one in records if one.offset in faults):
                    cause = "; ".join(faults[record.offset])
                    letters.append(self._dead_letter(record, cause, len(letters)))
            caught_up = len(reader.drained) == len(reader.places)
            ending = caught_up and self._request.complete
            events = merge.release(reader.drained, math.inf if ending else up_to)
            await finishing(send_and_commit(events, deleted, letters), _FINISH_SECONDS)
            if ending:
                return True
            if caught_up:
                await asyncio.sleep(_PAUSE)
        return False

    def _read(self, partition: int, records: list[Any]) -> Normalised:
        messages = [Message(one.offset, one.key, one.value) for one in records]
        found = self._normalise(self._origin.topic, partition, messages)
        self._latest = float(found.events.time.max(initial=self._latest))
        return found

    def _dead_letter(self, record: ConsumerRecord, cause: str, unsent: int) -> Pair:
        place = record.topic, record.partition, record.offset
        said = "{}, partition {}, offset {}: {}".format(*place, cause)
        if self._request.reading.strict:
            raise UserError(f"{said} (stopped by --strict)")
        if self._dead_letters + unsent < LISTED:
            log.warning("%s", said)
        return dead_letter(*place, record.key, record.value, cause)

    async def _send_dead_letters(self, producer: Producer, letters: list[Pair]) -> None:
        name, outgoing = topic_name(self._settings, DEAD_LETTERS), defaultdict(list)
        places = partitions_of([key or b"" for key, _ in letters], self._counts[DEAD_LETTERS])
        for place, letter in zip(places.tolist(), letters, strict=True):
            outgoing[name, place].append(letter)
        await send(producer, outgoing)
        self._dead_letters += len(letters)


class _SourceReader:
    """Reads every partition of the source topic, and commits the offsets of the relay's group."""

    def __init__(self, consumer: AIOKafkaConsumer, topic: str) -> None:
        self.topic = topic
        self.places: dict[int, TopicPartition] = {}
        self.drained: set[int] = set()
        """The partitions of which all was read that had been written before the last fetch."""
        self._consumer = consumer
        self._committed: dict[TopicPartition, int] = {}
        self._unheard: set[int] = set()
        self._silent = 0.0

    async def start(self, partitions: int) -> None:
        """Assign every partition, and go to the group's offsets in them."""
        consumer, numbers = self._consumer, range(partitions)
        self.places = {number: TopicPartition(self.topic, number) for number in numbers}
        self._unheard = set(numbers)
        consumer.assign(list(self.places.values()))
        for place, first in (await consumer.beginning_offsets(self.places.values())).items():
            committed = await consumer.committed(place)
            if committed is not None and committed < first:
                log.warning(
                    "Kafka deleted %s of partition %d before they were read.",
                    counted(first - committed, "message"),
                    place.partition,
                )
            self._committed[place] = max(committed or 0, first)
            consumer.seek(place, self._committed[place])

    async def samples(self) -> AsyncIterator[tuple[int, list[Any]]]:
        """Yield the last messages of each partition, and the last that the group has relayed."""
        for number, place in self.places.items():
            partition = Log(self._consumer._client, *place)
            for end in {self._committed[place], await persist(partition.end_offset)}:
                yield number, await persist(partial(partition.messages, end - _SAMPLE, end))

    def listed(self) -> int:
        """Count the partitions that the topic has by now."""
        return len(self._consumer.partitions_for_topic(self.topic) or ())

    async def fetch(self, numbers: list[int]) -> dict[int, list[ConsumerRecord]]:
        consumer, places = self._consumer, self.places
        ends = await _patiently(lambda: consumer.end_offsets(list(places.values())))
        started = time.monotonic()
        found = await consumer.getmany(*map(places.__getitem__, numbers), timeout_ms=100)
        fetched = {place.partition: records for place, records in found.items()}
        # Tansu's end is the start of its last batch plus one. A fetch brings whole batches, so that
        # misleads only where a run starts inside that batch: there, only silence is proof.
        self._unheard -= fetched.keys()
        self._silent = 0.0 if fetched else self._silent + time.monotonic() - started
        if self._silent >= _SILENCE:
            self._unheard = {n for n in self._unheard if consumer.highwater(places[n]) is None}
        self.drained = {
            number
            for number, place in places.items()
            if await consumer.position(place) >= ends[place]
            and not (number in self._unheard and ends[place])
        }
        return fetched

    async def commit(self, first_held: Callable[[int], int | None]) -> None:
        offsets = {}
        for number, place in self.places.items():
            held = first_held(number)
            offsets[place] = await self._consumer.position(place) if held is None else held
        if offsets != self._committed:
            await _patiently(lambda: self._consumer.commit(offsets))
            self._committed = offsets


async def _patiently(attempt: Callable[[], Awaitable[T]]) -> T:
    """Repeat a consumer's request for as long as its broker is away."""

    async def timed() -> T:
        try:
            return await attempt()
        except KafkaTimeoutError:  # aiokafka does not mark this one as worth another try.
            raise TimeoutError from None

    return await persist(timed)

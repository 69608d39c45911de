"""Reading topics from given marks for as long as a process lives, through outages and remakes."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack
from functools import partial
from typing import Literal, NamedTuple, NoReturn

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, TopicPartition
from aiokafka.errors import (
    KafkaError,
    NotLeaderForPartitionError,
    OffsetOutOfRangeError,
    TopicAuthorizationFailedError,
    UnknownTopicOrPartitionError,
)

from pipeline.errors import UserError
from pipeline.infra.kafka.consumer import open_consumer
from pipeline.infra.kafka.offsets import Log, fingerprint
from pipeline.infra.kafka.rights import check_visible, failure
from pipeline.infra.kafka.security import client_options, explain_failure
from pipeline.infra.kafka.topics import EVENTS, open_client, topic_name
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

State = Literal["connecting", "away", "no-topics", "catching-up", "live"]
Marks = dict[TopicPartition, tuple[int, int]]
"""Marks hold each partition's next offset, and the fingerprint of the message before it."""

_CHECK_SECONDS, _RETRY_SECONDS, _ANSWER_SECONDS = 2.0, 0.5, 10.0
_NOT_YET_LED = (NotLeaderForPartitionError, UnknownTopicOrPartitionError)
_BATCH = 2000  # Whoever takes them answers nothing else meanwhile.


class Reader(NamedTuple):
    """What is done with one topic's messages."""

    add: Callable[..., None]
    """This takes a list of messages' values."""
    clear: Callable[[], None]
    """This forgets what was added, when the topic is gone or was made anew."""
    optional: bool = False
    """While an optional topic is missing or forbidden, the others are still read."""
    timed: bool = False
    """Whether `add` also takes a list of Kafka's timestamps, in epoch seconds."""


class Subscription:
    """Feeds topics to their readers. It joins no group and commits nothing, so any number can run.

    Each call to a reader is made by `commit`, which also gets the marks to go on from after it.
    """

    def __init__(
        self,
        settings: Settings,
        readers: Mapping[str, Reader],
        commit: Callable[[Callable[[], None], Marks], Awaitable[None]],
        marks: Marks,
    ) -> None:
        self.state: State = "connecting"
        self.problem: str | None = None
        self.progress = 0.0
        """This share has been read of what the topics held on connecting."""
        self.event_ends: list[int] = []
        """The end of each partition of the events topic; empty while that is unknown."""
        self.unread: dict[str, str] = {}
        """The optional topics that cannot be read, each with the cause."""
        self._settings, self._commit = settings, commit
        client_options(settings)  # A mistake in the logins is reported now, and not waited out.
        self._topics = {topic_name(settings, topic): one for topic, one in readers.items()}
        self._marks = {place: mark for place, mark in marks.items() if place.topic in self._topics}
        self._checked: Marks = {}
        self._excused = False

    async def run(self) -> NoReturn:
        while True:
            try:
                await self._connect_and_read()
            except* OffsetOutOfRangeError:
                pass  # Connecting again finds out why.
            except* (UserError, TopicAuthorizationFailedError) as refused:
                error = refused.exceptions[0]
                problem = str(error) if isinstance(error, UserError) else failure(error)
                if problem != self.problem:
                    log.warning("Waiting for Kafka: %s.", problem)
                self.state, self.problem, self.event_ends = "away", problem, []
                await asyncio.sleep(_CHECK_SECONDS)
            except* (KafkaError, OSError) as failures:
                # A new topic is listed a moment before its leader serves it, which is no outage.
                if self._excused or failures.split(_NOT_YET_LED)[1]:
                    await self._note_outage()
                self._excused = True
            await asyncio.sleep(_RETRY_SECONDS)

    async def _note_outage(self) -> None:
        was, self.state, self.event_ends = self.state, "away", []
        if was != "away":  # Finding the cause can take seconds.
            self.problem = f"no answer from {self._settings.kafka}"
        self.problem = await explain_failure(self._settings)
        if was != "away":
            log.warning("Waiting for Kafka: %s.", self.problem)

    async def _connect_and_read(self) -> None:
        """Read until the topics change."""
        async with AsyncExitStack() as stack:
            client = await stack.enter_async_context(open_client(self._settings))
            while not (places := self._places(counts := await self._counts(client))):
                self.state, self.event_ends = "no-topics", []
                self.problem = f"there are no topics {self._settings.prefix}.* yet"
                await asyncio.sleep(_RETRY_SECONDS)
            await client.force_metadata_update()
            await self._forget_remade(client, places)
            async with asyncio.timeout(_ANSWER_SECONDS):
                consumer = await stack.enter_async_context(open_consumer(self._settings, "none"))
            await Log(client, topic_name(self._settings, EVENTS), 0).end_offset()  # It needs Read.
            spans = {}
            for place in places:
                partition = Log(client, *place)
                start = max(await partition.first_offset(), self._marks.get(place, (0, 0))[0])
                spans[place] = start, await partition.end_offset()
            consumer.assign(places)
            for place, (start, _) in spans.items():
                consumer.seek(place, start)
            if self.state == "away":
                log.info("Kafka answers again.")
            self.state, self.problem, self.progress = "catching-up", None, 0.0
            async with asyncio.TaskGroup() as group:
                reading = group.create_task(self._read(consumer, spans))
                await self._until_changed(client, counts)
                reading.cancel()

    async def _read(
        self, consumer: AIOKafkaConsumer, spans: dict[TopicPartition, tuple[int, int]]
    ) -> None:
        whole = sum(max(end - start, 0) for start, end in spans.values())
        while True:
            fetched = await consumer.getmany(timeout_ms=200, max_records=_BATCH)
            for place, records in fetched.items():
                last = records[-1]
                mark = last.offset + 1, fingerprint(last.timestamp, last.key, last.value)
                # First, as the batch is taken even if the wait for that is cancelled.
                self._marks[place] = mark
                self._checked.setdefault(place, mark)
                reader = self._topics[place.topic]
                add = partial(reader.add, [one.value or b"" for one in records])
                if reader.timed:
                    add = partial(add, [one.timestamp / 1000 for one in records])
                await asyncio.shield(self._commit(add, {**self._marks}))
            if self.state == "catching-up":
                left = [max(end - await consumer.position(p), 0) for p, (_, end) in spans.items()]
                self.progress = 1 - sum(left) / max(whole, 1)
                if not any(left):
                    self.state = "live"

    async def _until_changed(self, client: AIOKafkaClient, counts: dict[str, int]) -> None:
        events = topic_name(self._settings, EVENTS)
        while await self._counts(client) == counts:
            # An older mark is checked, as the newest may already be from a topic made anew.
            marks = dict(self._marks)
            if await self._remade(client, dict(self._checked)):
                return
            self._checked |= marks
            self.event_ends = [
                await Log(client, events, number).end_offset() for number in range(counts[events])
            ]
            await asyncio.sleep(_CHECK_SECONDS)

    async def _forget_remade(self, client: AIOKafkaClient, places: list[TopicPartition]) -> None:
        names = {place.topic for place in self._marks.keys() - set(places)}
        for marks in (self._checked, self._marks):
            names |= await self._remade(client, {p: marks[p] for p in places if p in marks})
        for name in sorted(names):
            log.warning("The topic %s is gone or was made anew; forgetting what it held.", name)
            self._marks = {p: mark for p, mark in self._marks.items() if p.topic != name}
            await asyncio.shield(self._commit(self._topics[name].clear, {**self._marks}))
        self._checked = dict(self._marks)

    @staticmethod
    async def _remade(client: AIOKafkaClient, marks: Marks) -> set[str]:
        names = set()
        for place, (offset, last) in marks.items():
            partition = Log(client, *place)
            # What retention has deleted says nothing against what was read.
            comparable = place.topic not in names and await partition.first_offset() < offset
            if comparable and await partition.fault(offset, last):
                names.add(place.topic)
        return names

    async def _counts(self, client: AIOKafkaClient) -> dict[str, int]:
        """Count the partitions of the events topic, and of each topic that is to be read."""
        # Asking after a topic by name would let the broker create it.
        async with asyncio.timeout(_ANSWER_SECONDS):
            cluster = await client.fetch_all_metadata()
        names = (topic_name(self._settings, EVENTS), *self._topics)
        counts = {name: len(cluster.partitions_for_topic(name) or ()) for name in names}
        needed = [name for name, reader in self._topics.items() if not reader.optional]
        if unlisted := [name for name in needed if not counts[name]]:
            await check_visible(client, unlisted)
        for name in self._topics.keys() - needed:
            if unlisted == needed or not await self._is_readable(client, name, counts[name]):
                counts[name] = 0
        return counts

    async def _is_readable(self, client: AIOKafkaClient, name: str, partitions: int) -> bool:
        """Say whether an optional topic can be read, and log the cause once if it cannot."""
        try:
            if not partitions:
                await check_visible(client, [name])
                raise UserError("it does not exist yet; a worker creates it")
            await Log(client, name, 0).end_offset()
        except (UserError, TopicAuthorizationFailedError) as error:
            problem = str(error) if isinstance(error, UserError) else failure(error)
            if self.unread.get(name) != problem:
                log.warning("Going on without the topic %s: %s.", name, problem)
            self.unread[name] = problem
            return False
        if self.unread.pop(name, None):
            log.info("The topic %s can be read now.", name)
        return True

    def _places(self, counts: dict[str, int]) -> list[TopicPartition]:
        return [TopicPartition(name, n) for name in self._topics for n in range(counts[name])]

"""Writing to the events topic: every source keys, places and sends its messages through here."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from aiokafka import errors
from numpy.typing import NDArray

from pipeline.errors import UserError
from pipeline.infra.http.pauses import Backoff
from pipeline.infra.kafka.partitioners import partitions_of
from pipeline.infra.kafka.producer import Producer, open_producer, send
from pipeline.infra.kafka.topics import EVENTS, create_topics, topic_name
from pipeline.schema.events import Events
from pipeline.schema.messages import encode_events
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_RECOVERED_AFTER = 60.0
_LASTING = (
    errors.TopicAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
)


@dataclass(slots=True)
class SendProgress:
    """How far a source has got. Its events count once Kafka has acknowledged them."""

    events: int = 0
    time: float | None = None
    """The event time that a paced log or a live source has reached."""
    next_in: float = 0.0
    """The seconds of wall time until a paced log's next event is due."""
    ended: bool = False


@dataclass(frozen=True, slots=True)
class PlacedEvents:
    """Events as Kafka messages, with the partition of each."""

    messages: list[Any]
    places: NDArray[np.int64]

    def __getitem__(self, rows: slice) -> "PlacedEvents":
        return PlacedEvents(self.messages[rows], self.places[rows])


NOTHING_PLACED = PlacedEvents([], np.empty(0, np.int64))


@dataclass(slots=True)
class EventsWriter:
    """Sends each event to its cascade's partition, and each control to every partition."""

    settings: Settings
    producer: Producer
    partitions: int
    sent: SendProgress
    homes: int | None = None
    """If given, events go to only so many partitions, as they did before the topic was widened."""

    @property
    def topic(self) -> str:
        return topic_name(self.settings, EVENTS)

    def places_of(self, events: Events) -> NDArray[np.int64]:
        """Return each event's partition. An id is hashed once, however many events have it."""
        keys = [cascade_id.encode() for cascade_id in events.cascade_ids]
        return partitions_of(keys, self.homes or self.partitions)[events.cascade]

    def place(self, events: Events, headers: Sequence[tuple[str, bytes]] = ()) -> PlacedEvents:
        """Encode the events as messages that are keyed by cascade."""
        keys = [cascade_id.encode() for cascade_id in events.cascade_ids]
        values = encode_events(events, self.settings.keep_text)
        columns = [map(keys.__getitem__, events.cascade.tolist()), values]
        messages = list(zip(*columns, *[repeat(headers)] * bool(headers), strict=False))
        return PlacedEvents(messages, self.places_of(events))

    async def write(
        self, events: PlacedEvents, after: Sequence[bytes] = (), before: Sequence[bytes] = ()
    ) -> None:
        """Send the events, between the controls `before` and `after` them, and count them."""
        first, last = ([(None, control) for control in own] for own in (before, after))
        outgoing = {}
        for number in range(self.partitions):
            rows = np.flatnonzero(events.places == number).tolist()
            if own := [*first, *map(events.messages.__getitem__, rows), *last]:
                outgoing[self.topic, number] = own
        await send(self.producer, outgoing)
        self.sent.events += len(events.messages)

    async def write_once(self, control: bytes) -> None:
        """Send a control that concerns no cascade. The first partition takes those."""
        await send(self.producer, {(self.topic, 0): [(None, control)]})


@asynccontextmanager
async def open_writer(
    settings: Settings, partitions: int, sent: SendProgress
) -> AsyncIterator[EventsWriter]:
    """Open a writer for an events topic that exists, and has so many partitions."""
    async with open_producer(settings) as producer:
        yield EventsWriter(settings, producer, partitions, sent)


async def keep_writing(
    settings: Settings,
    partitions: int | None,
    sent: SendProgress,
    work: Callable[[EventsWriter], Awaitable[None]],
) -> None:
    """Run `work` with a writer until it ends, and again with a new one whenever Kafka fails."""
    backoff = Backoff()
    while True:
        began = time.monotonic()
        try:
            # `send` waits out an outage, but a broker may come back without the topics.
            partitions = partitions or (await create_topics(settings))[EVENTS]
            async with open_writer(settings, partitions, sent) as writer:
                return await work(writer)
        except _LASTING as error:
            topic = topic_name(settings, EVENTS)
            raise UserError(f"Kafka refuses the events for {topic}: {error}") from None
        except (errors.KafkaError, TimeoutError, UserError) as error:
            if time.monotonic() - began > _RECOVERED_AFTER:
                backoff.reset()
            partitions, pause = None, backoff.next()
            cause = str(error).rstrip(".") or "no answer"
            log.warning("Kafka failed: %s. Trying again in %.1f s.", cause, pause)
        await asyncio.sleep(pause)

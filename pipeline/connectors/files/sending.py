"""Sending a log to the events topic, at full speed or paced like a live source."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from aiokafka.errors import KafkaError
from numpy.typing import NDArray

from pipeline.connectors.events_topic import (
    NOTHING_PLACED,
    EventsWriter,
    PlacedEvents,
    SendProgress,
    open_writer,
)
from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.repeats import Repeats
from pipeline.connectors.files.resuming import Resumption
from pipeline.connectors.other_streams import OtherStreams
from pipeline.errors import UserError
from pipeline.infra.kafka.topics import EVENTS, create_topics
from pipeline.schema.batches import select
from pipeline.schema.messages import Control, encode_control, encode_deletions, encode_removals
from pipeline.settings.declared import Settings
from pipeline.stages.cascades.clock import log_end

_STEP_SECONDS = 0.25  # Between a paced log's sends. Each is a batch that the broker must store.
_BATCH, _PACED_BATCH = 65536, 8192  # Events encoded at a time: when paced, too few to delay a step.


class KafkaFailed(UserError):
    """Kafka failed while a log was sent, so the topic holds only part of it."""


@dataclass(slots=True)
class LogSender:
    """Sends a log and then an end marker, and keeps `sent` up to date."""

    settings: Settings
    log: EventLog
    speed: float | None = None
    """If given, event time runs so many times faster than the wall clock."""
    complete: bool = False
    resumption: Resumption | None = None
    """If given, what the topic already has of the log is left out."""
    paced_from: float | None = None
    """The event time at which pacing begins. Earlier events are sent at once."""
    sent: SendProgress = field(default_factory=SendProgress)
    repeats: Repeats = field(default_factory=Repeats)

    async def run(self) -> None:
        partitions = (await create_topics(self.settings))[EVENTS]
        try:
            async with open_writer(self.settings, partitions, self.sent) as writer:
                if self.resumption:
                    await self.resumption.follow(writer.producer.client, writer.topic, partitions)
                    self.sent.events = sum(self.resumption.sent)
                    writer.homes = len(self.resumption.sent)
                await self._send(writer)
        except (KafkaError, TimeoutError) as error:
            raise KafkaFailed(
                f"Kafka failed after taking {self.sent.events:,} events, and perhaps part of the "
                f"next batch: {str(error) or 'no answer'}"
            ) from None

    async def _send(self, writer: EventsWriter) -> None:
        end = log_end(self.log.last_times(), self.settings.horizon)
        last = float(self.log.last_times().max(initial=0.0))  # It may be an outlier, unlike `end`.
        others = OtherStreams(writer, self._own)
        await others.check(last if self.complete else end, self.complete)
        # First, as a removal takes all that a worker holds, and an account may have come back.
        await writer.write(NOTHING_PLACED, encode_removals(self.log.report.removed))
        if self.speed is None:
            for _, events in self._unsent(writer, _BATCH):
                await self._write(writer, events)
        else:
            await self._pace(writer, self.speed, end)
        await writer.write(NOTHING_PLACED, encode_deletions(self.log.report.deleted))
        if self.complete:
            await others.complete(last)
        else:
            await writer.write(NOTHING_PLACED, [encode_control(Control("end", end))])
        if self.resumption:
            await self.resumption.note(NOTHING_PLACED.places, self.complete)
        self.sent.next_in, self.sent.ended = 0.0, True

    def _own(self, cascade_ids: set[str]) -> set[str]:
        return {one for batch in self.log.batches() for one in cascade_ids & {*batch.cascade_ids}}

    async def _pace(self, writer: EventsWriter, speed: float, end: float) -> None:
        """Send each event when it is due, and between events a tick that is never past `end`."""
        origin = None
        for times, events in self._unsent(writer, _PACED_BATCH):
            origin = origin or (self.paced_from or float(times[0]), time.monotonic())
            start = 0
            while True:
                now = origin[0] + (time.monotonic() - origin[1]) * speed
                stop = int(np.searchsorted(times, now, side="right"))
                if stop == len(times) or now >= end:
                    # No tick, as the next batch may hold events before `now`. Those dated after the
                    # end are outliers, which could be years away.
                    await self._write(writer, events[start:])
                    self.sent.time = min(float(times[-1]), end)
                    break
                await self._write(writer, events[start:stop], encode_control(Control("tick", now)))
                self.sent.time, self.sent.next_in = now, (float(times[stop]) - now) / speed
                start = stop
                await asyncio.sleep(_STEP_SECONDS)

    def _unsent(
        self, writer: EventsWriter, size: int
    ) -> Iterator[tuple[NDArray[np.float64], PlacedEvents]]:
        """Yield the times and messages of the events still to send, in batches that hold some."""
        to_skip = list(self.resumption.sent) if self.resumption else []
        headers = self.resumption.headers if self.resumption else []
        for events in filter(None, map(self.repeats.without, self.log.batches(size))):
            if any(to_skip):
                places, wanted = writer.places_of(events), np.ones(len(events), bool)
                for partition, count in enumerate(to_skip):
                    rows = np.flatnonzero(places == partition)[:count]
                    wanted[rows], to_skip[partition] = False, count - len(rows)
                events = select(events, np.flatnonzero(wanted))
            if len(events):
                yield events.time, writer.place(events, headers)

    async def _write(self, writer: EventsWriter, events: PlacedEvents, *after: bytes) -> None:
        await writer.write(events, after)
        if self.resumption:
            await self.resumption.note(events.places)

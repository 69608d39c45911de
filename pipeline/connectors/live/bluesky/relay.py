"""Relaying Bluesky. Each step sends events, notices and a tick, and then saves the cursor."""

import asyncio
import logging
from pathlib import Path

from aiokafka import errors

from pipeline.connectors.events_topic import EventsWriter, SendProgress, open_writer
from pipeline.connectors.files.report import counted, spell_time
from pipeline.connectors.live.bluesky.appview import AppView
from pipeline.connectors.live.bluesky.backlog import Backlog
from pipeline.connectors.live.bluesky.cursor import CursorFile
from pipeline.connectors.live.bluesky.feed import JetstreamClient
from pipeline.connectors.live.bluesky.labels import Moderation
from pipeline.connectors.live.bluesky.lookups import PostLookup, ProfileLookup
from pipeline.connectors.live.bluesky.reactions import ReactionPolls
from pipeline.connectors.live.polling.forecasts import follow_forecasts
from pipeline.connectors.live.sources import SourceRequest
from pipeline.errors import UserError
from pipeline.infra.http.pauses import Backoff
from pipeline.infra.kafka.topics import EVENTS, create_topics, topic_name
from pipeline.schema.batches import as_columns
from pipeline.schema.event_fields import Event
from pipeline.schema.messages import Control, encode_control
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.25
_FLUSH_SECONDS = 5.0  # Within the ten that a container is given to stop.
_LASTING = (
    errors.TopicAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
)


class BlueskyRelay:
    """The live source that follows Bluesky's Jetstream, from where its cursor file says."""

    def __init__(self, settings: Settings, request: SourceRequest) -> None:
        self.sent, self._settings = SendProgress(), settings
        name = settings.bluesky_cursor or f"{settings.prefix}.bluesky-cursor.json"
        self._cursor = CursorFile(None if name.lower() == "none" else Path(name))
        self._topic = topic_name(settings, EVENTS)
        moderation, followers, originals = Moderation(settings.bluesky_labels), None, None
        if settings.bluesky_followers:
            followers = ProfileLookup(moderation)
        if settings.bluesky_posts and (settings.keep_text or settings.bluesky_labels):
            originals = PostLookup(moderation, max(settings.min_events - 1, 1))
        self._backlog = Backlog(followers, originals, moderation)
        self._reactions, self._polls_sent = ReactionPolls(settings, self._backlog), 0
        lookups = [one for one in (followers, originals, self._reactions) if one is not None]
        self._appview = AppView(settings.bluesky_api, settings.bluesky_rate, lookups)
        self._unacknowledged: tuple[list[Event], float] | None = None
        self._stopping = False
        self._backoff = Backoff()

    async def run(self) -> None:
        """Relay the feed until cancelled, and then send what is held."""
        settings, backlog = self._settings, self._backlog
        feed = JetstreamClient(
            settings.bluesky_url, settings.bluesky_silence, backlog, self._cursor.time
        )
        partitions = (await create_topics(settings))[EVENTS]
        sender = asyncio.create_task(self._keep_sending(partitions))
        readers = [asyncio.create_task(work) for work in (feed.run(), self._appview.run())]
        if settings.bluesky_reactions:
            forecasts = follow_forecasts(settings, self._reactions.note_forecast)
            readers.append(asyncio.create_task(forecasts))
        try:
            done, _ = await asyncio.wait([sender, *readers], return_when=asyncio.FIRST_COMPLETED)
        finally:
            for reader in readers:
                reader.cancel()
            self._stopping = True
            await asyncio.wait([sender], timeout=_FLUSH_SECONDS)
            sender.cancel()
            await asyncio.gather(sender, *readers, return_exceptions=True)
        done.pop().result()

    def summary(self) -> str:
        """Describe the counts so far."""
        counts = self._backlog.counts
        text = f"{counts} Sent {counted(counts.sent, 'event')} to {self._topic}"
        if self._backlog.followers is not None:
            text += f", {counts.marked:,} with a follower count"
        if self.sent.time is not None:
            text += f", up to {spell_time(self.sent.time)}"
        if self._polls_sent:
            text += f", and {counted(self._polls_sent, 'poll')} of likes"
        if withheld := self._backlog.moderation.count:
            text += f". Withheld {counted(withheld, 'labelled post')}"
        if self._stopping and (held := self._backlog.held):
            fate = "no cursor is saved" if self._cursor.time is None else "the next run reads them"
            text += f". Kafka did not acknowledge {counted(held, 'event')}; {fate}"
        return f"{text}."

    async def _keep_sending(self, partitions: int | None) -> None:
        while True:
            try:
                # `send` waits out an outage, but a broker may come back without the topics.
                partitions = partitions or (await create_topics(self._settings))[EVENTS]
                async with open_writer(self._settings, partitions, self.sent) as writer:
                    return await self._send_steps(writer)
            except _LASTING as error:
                raise UserError(f"Kafka refuses the events for {self._topic}: {error}") from None
            except (errors.KafkaError, TimeoutError, UserError) as error:
                partitions, pause = None, self._backoff.next()
                cause = str(error).rstrip(".") or "no answer"
                log.warning("Kafka failed: %s. Trying again in %.1f s.", cause, pause)
            await asyncio.sleep(pause)

    async def _send_steps(self, writer: EventsWriter) -> None:
        while True:
            step = self._unacknowledged or self._backlog.take(everything=self._stopping)
            if step is not None:
                await self._send(writer, *step)
            if not self._stopping:
                await asyncio.sleep(_STEP_SECONDS)
            elif not self._backlog.held:
                return

    async def _send(self, writer: EventsWriter, events: list[Event], time: float) -> None:
        notices, polls = self._backlog.notices(time), self._reactions.take(time)
        if not (events or polls or any(notices) or time != self.sent.time or self._unacknowledged):
            return
        self._unacknowledged = events, time
        if self._cursor.time is None:  # Or a crash during the first send would lose it.
            first = min([time, *(event.time for event in events)])
            await asyncio.to_thread(self._cursor.save, first)
        rows = [*events, *polls]
        await writer.write(
            writer.place(as_columns(rows, range(len(rows)))),
            before=notices.before(),
            after=[*notices.after(), encode_control(Control("tick", time))],
        )
        self.sent.events -= len(polls)  # The writer counts every message.
        self._polls_sent += len(polls)
        self._backlog.forget(notices)
        self._unacknowledged = None
        self._backlog.acknowledge(events)
        self._backoff.reset()
        self.sent.time = time
        await asyncio.to_thread(self._cursor.save, time)

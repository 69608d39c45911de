"""Running the polled sources of a command, and any stream beside them, into one events topic.

Each step sends the polls, the deletions and a tick. The cursors are saved as they stood before a
step, once Kafka has acknowledged it. So a kill loses no post and no deletion.
"""

import asyncio
import logging
import time
from contextlib import AsyncExitStack
from pathlib import Path
from pkgutil import resolve_name
from typing import NoReturn

import msgspec

from pipeline.connectors.events_topic import EventsWriter, SendProgress, keep_writing
from pipeline.connectors.live.polling.api import Clock
from pipeline.connectors.live.polling.forecasts import Forecast, follow_forecasts
from pipeline.connectors.live.polling.platform import PolledPlatform
from pipeline.connectors.live.polling.poller import Poller, SavedSource, Unsent
from pipeline.connectors.live.polling.state_files import claimed
from pipeline.connectors.live.polling.timekeeper import Timekeeper
from pipeline.connectors.live.sources import LiveKind, LiveSource, SourceRequest
from pipeline.errors import UserError
from pipeline.infra.durable import VersionedFile, write_durably
from pipeline.infra.kafka.topics import EVENTS, create_topics
from pipeline.infra.tasks import first_of
from pipeline.schema.batches import as_columns
from pipeline.schema.messages import Control, encode_control, encode_deletions
from pipeline.schema.source_reports import SourceReport, SourceState
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_VERSION = 1
_STEP_SECONDS, _REPORT_EVERY, _SAVE_EVERY = 0.5, 5.0, 10.0
_FLUSH_SECONDS = 4.0
_MOST_UNSENT = 5_000  # Polls. With this many, as while Kafka is away, no call is made.


class _Cursor(VersionedFile):
    """One platform's file. A source that this run does not name keeps its entry."""

    sources: dict[str, SavedSource] = msgspec.field(default_factory=dict)


class PollRelay:
    """The live source for any command that names a polled platform."""

    def __init__(self, settings: Settings, request: SourceRequest, clock: Clock = time.time):
        self.sent, self._settings, self._clock = SendProgress(), settings, clock
        self._platforms: dict[LiveKind, list[PolledPlatform]] = {}
        self._streams: dict[str, LiveSource] = {}
        for kind, arguments in request.live_kinds().items():
            if kind.polled:
                self._platforms[kind] = resolve_name(kind.implementation).named(
                    arguments, settings, clock
                )
            else:
                self._streams[kind.name] = kind.open(settings, SourceRequest([kind.name]))
        self._unsent, self._own = Unsent(), SendProgress()
        self._pollers: list[Poller] = []
        self._keepers: list[Timekeeper] = []
        self._cursors: list[tuple[Path, _Cursor, list[Poller]]] = []
        self._reports: dict[str, SourceReport] = {}
        self._reported_at = self._saved_at = 0.0
        self._stopping = self._crashed = self._cannot_save = False

    async def run(self) -> None:
        """Poll until cancelled, and then send what is held."""
        settings = self._settings
        async with AsyncExitStack() as stack:
            await self._open(stack)
            partitions = (await create_topics(settings))[EVENTS]
            self._keepers = [
                Timekeeper(name, stream.sent, settings.lateness, self._clock())
                for name, stream in self._streams.items()
            ]
            writing = keep_writing(settings, partitions, self._own, self._send_steps)
            sender = asyncio.create_task(writing)
            try:
                await first_of(
                    asyncio.wait([sender]),
                    follow_forecasts(settings, self._note_forecast),
                    *(stream.run() for stream in self._streams.values()),
                    *map(self._keep_polling, self._pollers),
                )
                sender.result()
            except Exception as error:
                self._crashed = not isinstance(error, UserError)
                raise
            finally:
                self._stopping = True
                await asyncio.wait([sender], timeout=_FLUSH_SECONDS)
                sender.cancel()
                await asyncio.gather(sender, return_exceptions=True)

    def summary(self) -> str | None:
        """Describe each source's counts so far, on a line of its own."""
        if not any(poller.has_begun for poller in self._pollers):
            return None
        streams = [f"{name}: {one.summary()}" for name, one in self._streams.items()]
        return "\n".join([*streams, *(poller.summary() for poller in self._pollers)])

    async def _open(self, stack: AsyncExitStack) -> None:
        settings = self._settings
        alone = sum(map(len, self._platforms.values())) + len(self._streams) == 1
        for kind, platforms in self._platforms.items():
            name = getattr(settings, kind.cursor_setting)
            path = Path(name or f"{settings.prefix}.{kind.name}-cursor.json")
            cursor, pollers = _Cursor(_VERSION), list[Poller]()
            if name.lower() != "none":
                cursor = stack.enter_context(claimed(path, cursor, f"--{kind.name}-cursor"))
                self._cursors.append((path, cursor, pollers))
            for platform in platforms:
                await stack.enter_async_context(platform.opened())
                saved = cursor.sources.get(platform.name, SavedSource())
                pollers.append(Poller(platform, settings, saved, self._unsent, alone))
            self._pollers += pollers

    def _note_forecast(self, forecast: Forecast) -> None:
        for poller in self._pollers:
            poller.posts.note_forecast(forecast)

    def _holder(self) -> Timekeeper | None:
        return next((one for one in self._keepers if one.holds_polls(self._clock())), None)

    async def _keep_polling(self, poller: Poller) -> NoReturn:
        # One call is made at once, so that a mistake shows. Its polls wait with the rest.
        await poller.step()
        while True:
            held = self._holder() or len(self._unsent.polls) >= _MOST_UNSENT
            await asyncio.sleep(_STEP_SECONDS if held else await poller.step())

    async def _send_steps(self, writer: EventsWriter) -> None:
        while True:
            stopping = self._stopping
            if any(poller.has_begun for poller in self._pollers):
                await self._send_step(writer, stopping)
            if stopping:
                return
            await asyncio.sleep(_STEP_SECONDS)

    async def _send_step(self, writer: EventsWriter, stopping: bool) -> None:
        now, unsent, held = self._clock(), self._unsent, self._holder() is not None
        polls, deleted = ([], []) if held else (unsent.polls.copy(), unsent.deleted.copy())
        saving = not held and (stopping or now - self._saved_at >= _SAVE_EVERY)
        saved = {one.platform.name: one.saved() for one in self._pollers} if saving else {}
        controls = encode_deletions(deleted)
        if not any(one.keeps_time(now) for one in self._keepers):
            controls.append(encode_control(Control("tick", now)))
        await writer.write(writer.place(as_columns(polls, range(len(polls)))), controls)
        del unsent.polls[: len(polls)], unsent.deleted[: len(deleted)]
        streams = [stream.sent for stream in self._streams.values()]
        self.sent.events = sum(one.events for one in (self._own, *streams))
        self.sent.time = min((one.time for one in streams if one.time and held), default=now)
        if stopping or now - self._reported_at >= _REPORT_EVERY:
            status = Control("status", sources=self._report(now, stopping))
            await writer.write_once(encode_control(status))
            self._reported_at = now
        if saved:
            self._save(saved)
            self._saved_at = now

    def _report(self, now: float, stopping: bool) -> tuple[SourceReport, ...]:
        def note(name: str, state: SourceState, text: str, poller: Poller | None = None) -> None:
            if stopping and not self._crashed:  # After a crash the silence must be reported.
                state, text = "stopped", ""
            last = self._reports.get(name)
            since = last.since if last and last.state == state else now
            following = len(poller.posts) if poller else None
            spent, budget = (poller and poller.platform.spending()) or (None, None)
            self._reports[name] = SourceReport(
                name, state, now, since, text, following, spent, budget
            )

        for keeper in self._keepers:
            note(keeper.name, *keeper.condition(now))
        for poller in self._pollers:
            state, text = poller.condition()
            if state == "working" and (holder := self._holder()):
                state, text = "paused", f"It waits for {holder.name} to catch up."
            note(poller.platform.name, state, text, poller)
        return tuple(self._reports.values())

    def _save(self, saved: dict[str, SavedSource]) -> None:
        """Write the cursors. A failure is only logged, as an older cursor only brings repeats."""
        could_not, self._cannot_save = self._cannot_save, False
        for path, cursor, pollers in self._cursors:
            cursor.sources |= {one.platform.name: saved[one.platform.name] for one in pollers}
            try:
                write_durably(path, cursor)
            except OSError as error:
                self._cannot_save = True
                if not could_not:
                    log.warning("Cannot save the cursor in %s: %s.", path, error.strerror)

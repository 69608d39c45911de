"""The dashboard as it stood at a past moment: new stores, given what was known by then."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import msgspec

from pipeline.connectors.files.report import spell_time
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.store.events import Count
from pipeline.dashboard.store.journal import as_messages
from pipeline.errors import UserError
from pipeline.runtime.storage.reader import History
from pipeline.schema.records import Overperformance, Prediction, Ratio

_KEPT, _MOST_IN_USE, _IDLE_SECONDS = 3, 8, 600.0
_ALERTS_AT_ONCE = 5000


class Busy(UserError):
    """Too many moments are being worked out."""


class _Part(NamedTuple):
    """Some of what was known by a moment, as the stores take it."""

    predictions: list[bytes]
    overperformance: list[Ratio]
    counts: dict[str, Count]
    alerts: list[bytes]
    deleted: list[str]
    entries_read: int
    alerts_read: int
    entries_left: int
    alerts_left: int


class RewoundState(DashboardState):
    """Its stores start empty and get nothing that is dated after `moment`."""

    def __init__(self, present: DashboardState, moment: float) -> None:
        super().__init__(replace(present.settings, data=""))
        self.present, self.moment, self.cascades.clock = present, moment, moment
        self.rules, self.kafka, self.log_name = present.rules, present.kafka, present.log_name
        self.records.config = present.records.config
        self.progress = 0.0
        self._extent = present.journal.extent
        self._entries_read = self._alerts_read = self._most_left = 0
        self._erased: list[str] = []
        self._turn = asyncio.Lock()
        present.on_erase.append(self._erased.extend)

    @property
    def is_busy(self) -> bool:
        return self._turn.locked()

    async def catch_up(self, seconds: float = math.inf) -> None:
        """Take what the present has read since the last call, or for about so many seconds."""
        deadline = time.monotonic() + seconds
        while True:
            await asyncio.shield(self._step())
            if self.progress == 1 or time.monotonic() > deadline:
                return

    async def _step(self) -> None:
        async with self._turn:
            part = await self.present.call(self._next_part)
            await self.call(self._write, partial(self._take, part))
            if self._failure:
                raise self._failure
            self._entries_read, self._alerts_read = part.entries_read, part.alerts_read
            self._most_left = max(self._most_left, left := part.entries_left + part.alerts_left)
            self.progress = 1 - left / max(self._most_left, 1)

    def _next_part(self) -> _Part:
        """This runs on the present's thread."""
        present, moment = self.present, self.moment
        entries, entries_read = present.journal.read(self._entries_read, moment)
        ids = list({entry.cascade_id for entry in entries})
        predictions = as_messages(entries, present.cascades.posts(ids), self._extent.has_lost)
        ratios = [
            (one.cascade_id, one.time, one.value, one.known)
            for one in entries
            if isinstance(one.value, float)
        ]
        counts = present.cascades.events.counts_at(ids, moment)
        alerts, alerts_read = present.alerts.after(self._alerts_read, _ALERTS_AT_ONCE)
        known = [msgspec.json.encode(alert) for alert in alerts if alert.time <= moment]
        deleted, self._erased[:] = [*self._erased, *present.cascades.deleted(ids)], []
        left = present.journal.count(entries_read, moment), present.alerts.count - alerts_read
        return _Part(predictions, ratios, counts, known, deleted, entries_read, alerts_read, *left)

    def _take(self, part: _Part) -> None:
        if part.predictions:
            self.cascades.add(part.predictions)
        if part.counts:
            self.cascades.set_counts(part.counts)
        if part.overperformance:
            messages = Overperformance.of(part.overperformance)
            self.cascades.add_overperformance([*map(msgspec.json.encode, messages)])
        if part.alerts:
            self.alerts.add(part.alerts)
        if part.deleted:
            self._erase_posts(part.deleted)

    def history(self, record: Prediction) -> History | None:
        found = self.present.history(record)
        return found and found.until(self.moment)

    async def later(self, ids: Sequence[str]) -> dict[str, Any]:
        latest = await self.present.call(self.present.cascades.latest, ids)
        fields = ("kind", "time", "age", "observed", "final_size")
        return {"later": {n: {f: getattr(one, f) for f in fields} for n, one in latest.items()}}

    @property
    def lacks(self) -> str | None:
        """A sentence that says what is missing, if anything is."""
        if not self._extent.has_lost:
            return None
        return (
            f"The forecasts from before {spell_time(self._extent.first)} are not kept for "
            "rewinding, so a post that had none from then to this moment is left out."
        )

    def status(self) -> dict[str, Any]:
        own = ("time", "open", "closed", "alerts", "watchlists", "kafka")
        status, horizon = super().status(), self.present.records.config.horizon
        then = {"at": self.moment, "horizon": horizon, "lacks": self.lacks}
        return {name: status[name] for name in own} | then

    def close(self) -> None:
        self.present.on_erase.remove(self._erased.extend)
        super().close()


class _Kept(msgspec.Struct):
    state: RewoundState
    users: int = 0
    used: float = 0.0


class Rewinds:
    """The last few moments that were asked for."""

    def __init__(self, present: DashboardState) -> None:
        self._present, self._kept = present, dict[tuple[float, int, bool], _Kept]()

    @asynccontextmanager
    async def at(self, moment: float) -> AsyncIterator[RewoundState]:
        """Yield the state of a moment, which has yet to `catch_up`. Raise UserError if there can
        be none."""
        extent = self._present.journal.extent
        if extent.has_lost and moment < extent.first:
            start = spell_time(extent.first) if math.isfinite(extent.first) else "the next one"
            raise UserError(f"the forecasts that are kept for rewinding start at {start}")
        # While the present catches up, a cascade's events may come long after its forecasts.
        key = (moment, extent.generation, self._present.kafka.state == "catching-up")
        if key not in self._kept:
            self.tidy(room=1)
            if len(self._kept) >= _MOST_IN_USE:
                raise Busy("too many moments are being rewound to; try again soon")
            self._kept[key] = _Kept(RewoundState(self._present, moment))
        own = self._kept[key]
        own.users += 1
        try:
            yield own.state
        finally:
            own.users, own.used = own.users - 1, time.monotonic()

    def tidy(self, room: int = 0) -> None:
        """Let go of the moments that have long been idle, and of others to make so much room."""
        for key, one in sorted(self._kept.items(), key=lambda pair: pair[1].used):
            is_idle = one.used < time.monotonic() - _IDLE_SECONDS
            in_use = one.users or one.state.is_busy
            if not in_use and (is_idle or len(self._kept) + room > _KEPT):
                self._kept.pop(key).state.close()

    def close(self) -> None:
        while self._kept:
            self._kept.popitem()[1].state.close()

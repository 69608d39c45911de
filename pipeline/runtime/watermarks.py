"""Puts the forecasts and activity of several partitions into one order, however they arrive.

Each partition, called a source here, says how far it has come with a watermark. A row waits
until every source has passed its time. Rows are then released by time and cascade, so the
order does not depend on the batches or on the number of partitions.

A complete log can be followed by one of any date. So a position is the number of logs that have
ended, and then a time.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from pipeline.schema.accounts import Keys, Removals, erased, removed_posts
from pipeline.schema.activity import Activity, PackedActivity
from pipeline.schema.forecasts import Forecasts, PackedForecasts
from pipeline.stages.cascades.containers.slots import text_keys
from pipeline.stages.stored import Fields

MOST_WAITING = 2_000_000
"""With more rows than this waiting, the source that is furthest behind is passed over."""

_ACTIVITY = "a"  # This starts the name of a stored page of activity.
_FEW_ROWS, _JOINED_AT_ONCE = 500, 16

Position = tuple[int, float]


class SourceProgress(msgspec.Struct, array_like=True):
    log: int = 0
    watermark: float = -math.inf
    waited_for: float = 0.0
    """Seconds for which it has kept forecasts waiting, and made no progress."""
    is_paused: bool = False
    """Whether its log has ended at the watermark, without being complete."""

    @property
    def position(self) -> Position:
        return self.log, self.watermark


class MergeProgress(msgspec.Struct):
    """All that a merge stores beside the waiting forecasts."""

    sources: list[SourceProgress] = []
    released: Position = (0, -math.inf)
    """Every forecast before this has been released."""
    pages: int = 0


class Due(NamedTuple):
    """Rows of one log that every source has passed, in order."""

    log: int
    activity: Activity
    forecasts: list[Forecasts]
    """These have a column `log`. Each change of shape, as of the model, starts a new page."""
    until: float
    """No later row of this log is dated before this, unless its event comes late."""
    ends_log: bool


@dataclass(slots=True)
class _Page:
    log: int
    rows: Forecasts | Activity
    stored: Forecasts | Activity
    """The stored copy, which keeps the rows that have been released."""
    saved: bool = True
    earliest: float = -math.inf

    @property
    def joins_as(self) -> tuple[int, object] | None:
        """Small pages for which this is equal can be joined."""
        return (self.log, getattr(self.rows, "shape", None)) if len(self.rows) < _FEW_ROWS else None


class TimeOrder:
    """The rows that wait for the slowest source. It does no I/O and reads no clock."""

    def __init__(
        self, progress: MergeProgress, stored: Mapping[str, bytes], stall_after: float = math.inf
    ) -> None:
        self.progress, self._stall_after = progress, stall_after
        self._pages: dict[str, _Page] = {}
        for name in sorted(stored, key=_number):
            log, page = _unpacked(name, stored[name])
            # A page is stored once, so it may hold rows that have been released since.
            self._hold(name, _Page(log, page, page), ~self._are_due(log, page))
        self._stored = set(stored)

    @property
    def waiting(self) -> int:
        return sum(len(page.rows) for page in self._pages.values())

    @property
    def waiting_forecasts(self) -> int:
        return sum(len(p.rows) for p in self._pages.values() if isinstance(p.rows, Forecasts))

    @property
    def is_paused(self) -> bool:
        """Whether nothing more is coming from any source for now."""
        return bool(self.progress.sources) and all(one.is_paused for one in self.progress.sources)

    @property
    def stalled(self) -> list[int]:
        """The sources that are no longer waited for."""
        sources = enumerate(self.progress.sources)
        return [number for number, one in sources if one.waited_for >= self._stall_after]

    @property
    def held_up_by(self) -> list[SourceProgress]:
        """The sources that are behind another, and still waited for, while forecasts wait."""
        sources = self.progress.sources if self._pages else []
        lead = max((one.position for one in sources), default=(0, 0.0))
        return [
            one for one in sources if one.position < lead and one.waited_for < self._stall_after
        ]

    def expect(self, sources: int) -> None:
        """Wait for at least so many sources."""
        known = self.progress.sources
        known += (SourceProgress(self.progress.released[0]) for _ in range(len(known), sources))

    def add(self, source: int, rows: Forecasts | Activity) -> None:
        self.progress.pages += 1
        name = f"{_ACTIVITY * isinstance(rows, Activity)}{self.progress.pages}"
        page = _Page(self._heard_from(source).log, rows, rows, saved=False)
        self._hold(name, page, np.ones(len(rows), bool))

    def advance(
        self, source: int, watermark: float, ends_log: bool = False, pauses_log: bool = False
    ) -> None:
        own = self._heard_from(source)
        own.is_paused = pauses_log or (own.is_paused and watermark <= own.watermark)
        own.watermark = -math.inf if ends_log else max(own.watermark, watermark)
        own.log += ends_log

    def let_time_pass(self, seconds: float) -> None:
        for source in self.held_up_by:
            source.waited_for += seconds

    def held_activity(self, log: int, keys: Keys) -> Activity:
        """Return the activity of these cascades that waits."""
        own = (page.rows for page in self._pages.values() if page.log == log)
        found = ((one, np.isin(one.keys, keys)) for one in own if isinstance(one, Activity))
        return Activity.join(
            [one.select(np.flatnonzero(rows)) for one, rows in found if rows.any()]
        )

    def erase(self, cascade_ids: Collection[bytes], removals: Removals | None = None) -> None:
        """Take deleted posts and removed accounts out of the rows that wait."""
        gone = set(cascade_ids), text_keys(name.decode() for name in cascade_ids), removals or {}
        for page in self._pages.values():
            if _erased(page.stored, *gone) is not page.stored:
                page.rows, page.saved = _erased(page.rows, *gone), False

    def release(self) -> Iterator[Due]:
        """Yield, in order, the rows that every source has passed."""
        self._join_small_pages()
        sources = sorted(self.progress.sources, key=lambda one: one.position)
        for source in sources:
            if source.waited_for < self._stall_after or source is sources[-1]:
                first = self.progress.released[0]
                self.progress.released = last, until = max(self.progress.released, source.position)
                for log in range(first, last + 1):
                    yield Due(log, *self._take_due(log), until, log < last)
                if self.waiting <= MOST_WAITING or source is sources[-1]:
                    return
                source.waited_for = self._stall_after

    def changes(self) -> Fields:
        """Return the pages to store and to remove since the last call."""
        found: Fields = dict.fromkeys(self._stored - self._pages.keys())
        for name, page in self._pages.items():
            if not page.saved:
                found[name] = msgspec.msgpack.encode((page.log, page.rows.pack()))
                page.stored, page.saved = page.rows, True
        self._stored = set(self._pages)
        return found

    def _heard_from(self, source: int) -> SourceProgress:
        own, log = self.progress.sources[source], self.progress.released[0]
        if own.log < log:  # It was passed over, and may never get the end of that log.
            own.log, own.watermark = log, -math.inf
        # For the same reason, the wait for the end of a log is bounded even while it speaks.
        if all(page.log <= own.log for page in self._pages.values()):
            own.waited_for = 0.0
        return own

    def _join_small_pages(self) -> None:
        """A light stream brings dozens of pages a second, and each call looks at all that wait."""
        for kind in (Activity, Forecasts) if len(self._pages) >= _JOINED_AT_ONCE else ():
            own = [
                (name, page) for name, page in self._pages.items() if isinstance(page.rows, kind)
            ]
            for key, run in groupby(own, lambda named: named[1].joins_as):
                names, pages = zip(*run, strict=True)
                if key and len(pages) >= _JOINED_AT_ONCE:
                    rows = kind.join([page.rows for page in pages])
                    self._hold(names[0], _Page(key[0], rows, rows, False), np.ones(len(rows), bool))
                    for name in names[1:]:
                        del self._pages[name]

    def _hold(self, name: str, page: _Page, kept: np.ndarray) -> None:
        """Keep the rows of a page that a mask picks."""
        if not kept.any():
            self._pages.pop(name, None)
            return
        if not kept.all():
            page.rows = page.rows.select(np.flatnonzero(kept))
        page.earliest = float(page.rows.times.min())
        self._pages[name] = page

    def _are_due(self, log: int, rows: Forecasts | Activity) -> np.ndarray:
        now, time = self.progress.released
        return (log < now) | ((log == now) & (rows.times < time))

    def _take_due(self, log: int) -> tuple[Activity, list[Forecasts]]:
        activity, forecasts = [], []
        for name, page in list(self._pages.items()):
            if page.log <= log and (page.log, page.earliest) < self.progress.released:
                ready = self._are_due(page.log, taken := page.rows)
                self._hold(name, page, ~ready)
                taken = taken if ready.all() else taken.select(np.flatnonzero(ready))
                if isinstance(taken, Activity):
                    activity.append(taken)
                else:
                    forecasts.append(taken)
        joined = Activity.join(activity)
        return joined.select(np.lexsort((joined.keys, joined.times))), _in_order(forecasts, log)


def _in_order(pages: Sequence[Forecasts], log: int) -> list[Forecasts]:
    """Sort forecasts by time, cascade and arrival, into runs of one shape each."""
    if not pages:
        return []
    by_shape: dict[object, list[int]] = {}
    for number, page in enumerate(pages):
        by_shape.setdefault(page.shape, []).append(number)
    joined = [Forecasts.join([pages[n] for n in own]) for own in by_shape.values()]
    arrivals = np.concatenate([np.full(len(pages[n]), n) for own in by_shape.values() for n in own])
    cascades = np.concatenate([page.keys for page in joined])
    order = np.lexsort((arrivals, cascades, np.concatenate([page.times for page in joined])))
    starts, runs = np.cumsum([0, *map(len, joined)]), []
    shapes = starts.searchsorted(order, "right") - 1
    for first, end in pairwise([0, *np.flatnonzero(np.diff(shapes)) + 1, len(order)]):
        run = joined[shapes[first]].select(order[first:end] - starts[shapes[first]])
        runs.append(run.with_columns({"log": np.full(len(run), log)}))
    return runs


def _number(name: str) -> int:
    return int(name.removeprefix(_ACTIVITY))


def _unpacked(name: str, data: bytes) -> tuple[int, Forecasts | Activity]:
    if name.startswith(_ACTIVITY):
        log, rows = msgspec.msgpack.decode(data, type=tuple[int, PackedActivity])
        return log, Activity.unpack(rows)
    log, packed = msgspec.msgpack.decode(data, type=tuple[int, PackedForecasts])
    return log, Forecasts.unpack(packed)


def _erased(
    rows: Forecasts | Activity, names: set[bytes], keys: Keys, removals: Removals
) -> Forecasts | Activity:
    """Return the rows without these posts and accounts, or the same object if it has none."""
    if isinstance(rows, Activity):
        return erased(rows, keys, removals)
    gone = names | removed_posts(rows, removals) if removals else names
    if gone.isdisjoint(rows.cascade_ids):
        return rows
    pairs = zip(rows.cascade_ids, rows.posts, strict=True)
    return replace(rows, posts=[None if name in gone else post for name, post in pairs])

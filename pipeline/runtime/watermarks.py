"""Puts the forecasts of several partitions into one order, whatever order they arrive in.

Each partition, called a source here, says how far it has come with a watermark. A forecast waits
until every source has passed its time. Forecasts are then released by time and cascade, so the
order does not depend on the batches or on the number of partitions.

A complete log can be followed by one of any date. So a position is the number of logs that have
ended, and then a time.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import msgspec
import numpy as np

from pipeline.schema.accounts import Removals, removed_posts
from pipeline.schema.forecasts import Forecasts, PackedForecasts
from pipeline.stages.stored import Fields

MOST_WAITING = 2_000_000
"""With more forecasts than this waiting, the source that is furthest behind is passed over."""

Position = tuple[int, float]


class SourceProgress(msgspec.Struct, array_like=True):
    log: int = 0
    watermark: float = -math.inf
    waited_for: float = 0.0
    """Seconds for which it has kept forecasts waiting, and made no progress."""

    @property
    def position(self) -> Position:
        return self.log, self.watermark


class MergeProgress(msgspec.Struct):
    """All that a merge stores beside the waiting forecasts."""

    sources: list[SourceProgress] = []
    released: Position = (0, -math.inf)
    """Every forecast before this has been released."""
    pages: int = 0


@dataclass(slots=True)
class _Page:
    log: int
    forecasts: Forecasts
    stored_ids: Sequence[bytes]
    """The cascades of the stored copy, which keeps the rows that have been released."""
    saved: bool = True
    earliest: float = -math.inf


class TimeOrder:
    """The forecasts that wait for the slowest source. It does no I/O and reads no clock."""

    def __init__(
        self, progress: MergeProgress, stored: Mapping[str, bytes], stall_after: float = math.inf
    ) -> None:
        self.progress, self._stall_after = progress, stall_after
        self._pages: dict[int, _Page] = {}
        for name in sorted(stored, key=int):
            log, packed = msgspec.msgpack.decode(stored[name], type=tuple[int, PackedForecasts])
            page = Forecasts.unpack(packed)
            # A page is stored once, so it may hold rows that have been released since.
            self._hold(int(name), _Page(log, page, page.cascade_ids), ~self._are_due(log, page))
        self._stored = set(self._pages)

    @property
    def waiting(self) -> int:
        return sum(len(page.forecasts) for page in self._pages.values())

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

    def add(self, source: int, forecasts: Forecasts) -> None:
        self.progress.pages += 1
        page = _Page(self._heard_from(source).log, forecasts, forecasts.cascade_ids, saved=False)
        self._hold(self.progress.pages, page, np.ones(len(forecasts), bool))

    def advance(self, source: int, watermark: float, ends_log: bool = False) -> None:
        own = self._heard_from(source)
        own.watermark = -math.inf if ends_log else max(own.watermark, watermark)
        own.log += ends_log

    def let_time_pass(self, seconds: float) -> None:
        for source in self.held_up_by:
            source.waited_for += seconds

    def erase(self, cascade_ids: Collection[bytes], removals: Removals | None = None) -> None:
        """Take deleted posts, and those of removed accounts, out of the forecasts that wait."""
        gone = set(cascade_ids)
        for page in self._pages.values():
            if removals:
                gone.update(removed_posts(page.forecasts, removals))
            if not gone.isdisjoint(page.stored_ids):
                rows = zip(page.forecasts.cascade_ids, page.forecasts.posts, strict=True)
                posts = [None if name in gone else post for name, post in rows]
                page.forecasts, page.saved = replace(page.forecasts, posts=posts), False

    def release(self) -> Iterator[Forecasts]:
        """Yield, in order, the forecasts that every source has passed, with a column `log`."""
        sources = sorted(self.progress.sources, key=lambda one: one.position)
        for source in sources:
            if source.waited_for < self._stall_after or source is sources[-1]:
                self.progress.released = max(self.progress.released, source.position)
                yield from self._take_due()
                if self.waiting <= MOST_WAITING or source is sources[-1]:
                    return
                source.waited_for = self._stall_after

    def changes(self) -> Fields:
        """Return the pages to store and to remove since the last call."""
        found: Fields = {str(number): None for number in self._stored - self._pages.keys()}
        for number, page in self._pages.items():
            if not page.saved:
                found[str(number)] = msgspec.msgpack.encode((page.log, page.forecasts.pack()))
                page.stored_ids, page.saved = page.forecasts.cascade_ids, True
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

    def _hold(self, number: int, page: _Page, rows: np.ndarray) -> None:
        """Keep the rows of a page that a mask picks."""
        if not rows.any():
            self._pages.pop(number, None)
            return
        if not rows.all():
            page.forecasts = page.forecasts.select(np.flatnonzero(rows))
        page.earliest = float(page.forecasts.columns["time"].min())
        self._pages[number] = page

    def _are_due(self, log: int, forecasts: Forecasts) -> np.ndarray:
        now, time = self.progress.released
        return (log < now) | ((log == now) & (forecasts.columns["time"] < time))

    def _take_due(self) -> Iterator[Forecasts]:
        due: dict[object, list[Forecasts]] = {}
        keys: dict[object, list[np.ndarray]] = {}
        for number, page in list(self._pages.items()):
            if (page.log, page.earliest) < self.progress.released:
                ready = self._are_due(page.log, taken := page.forecasts)
                self._hold(number, page, ~ready)
                taken = taken if ready.all() else taken.select(np.flatnonzero(ready))
                due.setdefault(taken.shape, []).append(taken)
                keys.setdefault(taken.shape, []).append(
                    np.full((len(taken), 2), (number, page.log))
                )
        if not due:
            return
        joined = [Forecasts.join(pages) for pages in due.values()]
        arrivals, logs = np.concatenate([part for parts in keys.values() for part in parts]).T
        cascades = np.concatenate([page.labels["key"] for page in joined])
        times = np.concatenate([page.columns["time"] for page in joined])
        order = np.lexsort((arrivals, cascades, times, logs))
        # Pages of different shapes, as around a change of model, are released in runs.
        starts = np.cumsum([0, *map(len, joined)])
        shapes = starts.searchsorted(order, "right") - 1
        for first, end in pairwise([0, *np.flatnonzero(np.diff(shapes)) + 1, len(order)]):
            rows, shape = order[first:end], shapes[first]
            yield joined[shape].select(rows - starts[shape]).with_columns({"log": logs[rows]})

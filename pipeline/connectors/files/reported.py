"""Telling a count of reposts that was taken as each one came from one that was taken later.

A stream's count rises from each repost to the next. An archive gives every repost the count at the
time of collection, which nobody could have known when the repost was made.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.schema.events import Events
from pipeline.schema.limits import quote

_FEW_RISES, _MANY_RISES, _GROWTH, _SLACK = 2, 8, 1.5, 10


class RunningCounts:
    """Keeps `reported` only where it has risen with most of the cascade's reposts so far."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[float, float, float, int, int]] = {}
        """Each cascade's latest time, first and highest count, and numbers of steps and rises."""

    def only(self, events: Events) -> Events:
        """Return the events without their other counts. Batches must come in time order."""
        if "reported" not in events.optional:
            return events
        counts, kept = events.numbers("reported"), np.full(len(events), np.nan)
        rows = np.flatnonzero((counts >= 0) & (events.numbers("original") != 1))
        columns = (rows, events.cascade[rows], events.time[rows], counts[rows])
        for row, code, time, count in zip(*(one.tolist() for one in columns), strict=True):
            name = events.cascade_ids[code]
            last, first, highest, steps, rises = self._seen.get(name, (time, count, count, 0, 0))
            if time > last or count > highest:  # Else it may be the same repost again.
                steps, rises = steps + 1, rises + (count > highest)
            self._seen[name] = (time, first, max(highest, count), steps, rises)
            # An archive's counts may differ a little, as it takes a while to collect.
            needed = _FEW_RISES if count >= _GROWTH * first else _MANY_RISES
            if rises >= needed and 2 * rises > steps:
                kept[row] = count
        return events.having(reported=kept)


def shortfall(batches: Iterable[Events]) -> Iterator[str]:
    """Yield a note if the log's own counts say that it lacks most of some cascades."""
    seen, stated = Counter[str](), dict[str, float]()
    for events in batches:
        highest = np.zeros(len(events.cascade_ids))
        np.fmax.at(highest, events.cascade, events.numbers("reported"))
        sizes = np.bincount(events.cascade, minlength=len(highest))
        for name, size, count in zip(events.cascade_ids, sizes.tolist(), highest, strict=True):
            if count > _SLACK or name in stated:
                seen[name], stated[name] = seen[name] + size, max(count, stated.get(name, 0))
    if short := [name for name in stated if stated[name] > 2 * seen[name] + _SLACK]:
        worst = max(short, key=stated.__getitem__)
        yield (
            f"cascades with under half the reposts that their counts state: {len(short):,}, "
            f"such as {quote(worst)} with {seen[worst]:,} of {stated[worst]:,.0f}; forecasts are "
            "of the rows that are there"
        )

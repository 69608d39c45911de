"""A closed cascade, as the truth for a backtest."""

from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats
from pipeline.stages.cascades.polled import series
from pipeline.stages.cascades.state import FINAL_KIND, UNKNOWN
from pipeline.stages.cascades.tallies import COUNT, HIGHEST, count_by


class Example(NamedTuple):
    """A whole cascade. Its events are sorted by age, and event 0 is the original.

    A polled one has the ages of its polls in their place.
    """

    cascade_id: str
    start: float
    size: int
    ages: Floats
    followers: Floats
    """Each event's follower count, or NaN where it is unknown."""
    counts: Floats | None = None
    """Each poll's count. The size is the last of them, and at least 1."""

    def count_at(self, ages: Floats) -> Floats:
        """Count the cascade's events up to each age."""
        seen = np.searchsorted(self.ages, ages, "right")
        return seen.astype(float) if self.counts is None else np.append(0.0, self.counts)[seen]

    def age_at(self, count: int) -> float:
        """Return the age at which the cascade was first seen with a count that it reached."""
        if self.counts is None:
            return float(self.ages[count - 1])
        return float(self.ages[np.argmax(self.counts >= count)])


def examples(
    emitted: np.ndarray, readings: np.ndarray, ids: list[bytes], pool: np.ndarray, horizon: float
) -> list[Example]:
    """Return the cascades that close with these records, less those seen only in part."""
    found = []
    for row in np.flatnonzero((emitted["kind"] == FINAL_KIND) & (emitted["partial"] == 0)).tolist():
        events = pool[emitted["block"][row] :][: emitted["events"][row]]
        if emitted["polled"][row]:
            end, size = emitted["until"][row], readings["observed"][row]
            start = float(end - readings["age"][row])
            ages, counts = series(events, COUNT, start, end, count_by(events, start, end)[2], size)
            marks = np.full(len(ages), np.nan)
            found.append(Example(ids[row].decode(), start, max(int(size), 1), ages, marks, counts))
            continue
        events = events[events["followers"] > HIGHEST]
        times, followers = events["time"], events["followers"]
        order = np.arange(len(times))
        if not (times[:-1] < times[1:]).all():
            order = np.lexsort((-followers, times))
        start = float(times[order[0]])
        order = order[times[order] <= start + horizon]
        marks = np.where(followers[order] == UNKNOWN, np.nan, followers[order])
        found.append(Example(ids[row].decode(), start, len(order), times[order] - start, marks))
    return found

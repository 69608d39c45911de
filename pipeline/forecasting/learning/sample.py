"""A bounded sample of moments: those of the cascades with the highest priority."""

import math
from collections.abc import Iterable

import numpy as np

from hawkes_core.internal import Floats
from pipeline.stages.cascades.moments import NO_MOMENTS, Moments, priority_of


class Sample:
    """The moments of at most `size` cascades, in memory. Lower priorities than `cutoff` go."""

    def __init__(self, size: int) -> None:
        self.size, self.cutoff = size, -math.inf
        self.rows = self.added = 0
        self._parts = [NO_MOMENTS]

    def add(self, moments: np.ndarray) -> None:
        if not self.added:  # The first moments show whether there are own features.
            self._parts = [moments[:0]]
        self._parts.append(moments)
        self.rows, self.added = self.rows + len(moments), self.added + len(moments)
        if self.rows > 2 * len(self._parts[0]) + 20 * self.size:
            self.trim()

    def trim(self) -> np.ndarray:
        """Raise the cutoff until the sample holds `size` cascades, and return their moments."""
        moments = tidy(np.concatenate(self._parts), self.cutoff)
        if len(ranks := by_cascade(moments)[1]) > self.size:
            self.cutoff = float(np.sort(ranks)[-self.size - 1])
            moments = moments[priority_of(moments) > self.cutoff]
        self._parts, self.rows = [moments], len(moments)
        return moments


def tidy(moments: np.ndarray, cutoff: float = -math.inf) -> np.ndarray:
    """Return the moments above the cutoff, each once, sorted by cascade and then by age."""
    fields = ("kind", "observed", "age", "cascade")
    order = np.lexsort([moments[name] for name in fields])
    repeated = np.arange(len(order)) > 0
    for column in (moments[name][order] for name in fields):
        repeated[1:] &= column[1:] == column[:-1]
    return moments[order[~repeated & (priority_of(moments)[order] > cutoff)]]


def by_cascade(moments: np.ndarray) -> tuple[np.ndarray, Floats]:
    """Return where each cascade begins in tidy moments, and its highest priority."""
    firsts = np.unique(moments["cascade"], return_index=True)[1]
    return firsts, np.maximum.reduceat(priority_of(moments), firsts) if len(firsts) else np.zeros(0)


class Samples(dict[str, Sample]):
    """A sample for each stream, so that a busy one crowds no other out."""

    def __init__(self, size: int) -> None:
        self.size = size

    def add(self, found: Iterable[Moments]) -> None:
        for stream, moments in found:
            self.setdefault(stream, Sample(self.size)).add(moments)

    @property
    def cutoffs(self) -> dict[str, float]:
        return {stream: sample.cutoff for stream, sample in self.items()}

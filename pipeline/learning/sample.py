"""A bounded sample of closed cascades, by priority sampling (Duffield, Lund and Thorup, 2007).

Large cascades are rare and matter most, so they are likelier to be kept, and weights undo that.
The draw comes from the cascade's id, so offering a cascade twice, or from two workers, is safe.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from hawkes_core.internal import Floats
from pipeline.engine.examples import Example

_MOST_EVENTS = 10_000
_LATER = 64
_MEMORY = 30 * 86400.0  # Seconds in which a cascade's chance and weight fall by the factor e.


class Entry(NamedTuple):
    example: Example
    offered: float
    """Epoch seconds. Equal for all, it gives a sample with no preference for the recent."""

    @property
    def key(self) -> int:
        return xxh3_64_intdigest(
            f"{float(self.example.start)!r} {self.example.cascade_id}".encode()
        )

    @property
    def log_appeal(self) -> float:
        return 0.7 * math.log(self.example.size) + self.offered / _MEMORY

    @property
    def priority(self) -> float:
        return self.log_appeal - math.log((self.key + 1) / 2**64)

    @property
    def order(self) -> tuple[float, float]:
        """Rises with how recently the cascade closed."""
        return self.offered, self.example.start


def entry(example: Example, offered: float = 0.0) -> Entry:
    """An entry of bounded size. A forecast made past the cut is not learned from."""
    if example.size > _MOST_EVENTS:
        ranks = np.linspace(_MOST_EVENTS - 1, example.size - 1, _LATER).round().astype(int)
        example = example._replace(
            ages=example.ages[:_MOST_EVENTS].copy(),
            followers=example.followers[:_MOST_EVENTS].copy(),
            later=example.ages[ranks],
        )
    return Entry(example, offered)


class Sample:
    """The `size` entries of highest priority, held in memory."""

    def __init__(self, size: int) -> None:
        self.offered = 0
        self._size = size
        self._entries: list[Entry] = []
        self._cutoff = -math.inf

    def offer(self, examples: Iterable[Example], offered: float = 0.0) -> None:
        for example in examples:
            self.offered += 1
            self._entries.append(entry(example, offered))
            if len(self._entries) > 2 * self._size:
                self._trim()

    def weighed(self) -> tuple[list[Entry], Floats]:
        self._trim()
        return weigh(self._entries, self._cutoff)

    def _trim(self) -> None:
        self._entries.sort(key=lambda one: -one.priority)
        if dropped := self._entries[self._size :]:
            self._cutoff = max(self._cutoff, dropped[0].priority)
            del self._entries[self._size :]


def worth_trying(sampled: int, untried: int) -> bool:
    """Whether enough of the sample is new since the last training."""
    return sampled >= 40 and untried >= 0.2 * sampled


def weigh(entries: Sequence[Entry], cutoff: float) -> tuple[list[Entry], Floats]:
    """The entries, oldest first, and their weights. `cutoff` is the highest priority dropped."""
    entries = sorted(entries, key=lambda one: (one.order, one.key))
    logs = np.array([max(cutoff - e.log_appeal, 0.0) + e.offered / _MEMORY for e in entries])
    return entries, np.exp(logs - logs.max(initial=-math.inf))

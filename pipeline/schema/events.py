"""A batch of events in columns, which every source makes and the cascades stage takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pipeline.schema.event_fields import (
    WORDS,
)
from pipeline.schema.own_features import PREFIX
from pipeline.schema.strings import Strings

Numbers = NDArray[np.float64]
Column = Numbers | Strings
"""A number is NaN where it is unknown, and a flag is 1 or 0."""


@dataclass(frozen=True, slots=True)
class Events:
    """Valid events in arrival order. Every column has one entry for each event."""

    cascade_ids: Sequence[str]
    """Distinct ids, which `cascade` indexes. It may hold ids that no event uses."""
    cascade: NDArray[np.int32]
    time: Numbers
    followers: Numbers
    position: NDArray[np.int64]
    """Where each event came from: a line number or a Kafka offset."""
    optional: Mapping[str, Column] = field(default_factory=dict)
    """The other fields by name. One that no event has may be left out."""
    raw: Sequence[bytes] | None = None
    """The messages as received, for dead letters."""

    @classmethod
    def of(
        cls,
        cascade_ids: Sequence[str],
        cascade: NDArray[np.int32],
        position: NDArray[np.int64],
        columns: Mapping[str, Any],
        raw: Sequence[bytes] | None = None,
    ) -> Self:
        """Make a batch from its columns by name, which must include `time`."""
        rest = dict(columns)
        time, followers = rest.pop("time"), rest.pop("followers", None)
        followers = np.full(len(time), np.nan) if followers is None else followers
        return cls(cascade_ids, cascade, time, followers, position, rest, raw)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def columns(self) -> dict[str, Column]:
        """The fields that it has, by name, apart from `cascade_id`."""
        return {"time": self.time, "followers": self.followers, **self.optional}

    @property
    def has_words(self) -> bool:
        return not self.optional.keys().isdisjoint(WORDS)

    @property
    def polls(self) -> NDArray[np.bool_]:
        """Which rows are polls: totals as seen at their time, which are no events themselves."""
        return ~np.isnan(self.numbers("count")) | (self.numbers("reactions_only") == 1)

    @property
    def features(self) -> dict[str, Numbers]:
        """The columns of the user's own features, by the names that the user gave them."""
        own = (name for name in self.optional if name.startswith(PREFIX))
        return {name.removeprefix(PREFIX): self.numbers(name) for name in own}

    def numbers(self, name: str) -> Numbers:
        """Return a field of numbers, which is all NaN if no event has it."""
        found = self.columns.get(name)
        return found if isinstance(found, np.ndarray) else np.full(len(self), np.nan)

    def strings(self, name: str) -> Strings:
        """Return a field of ids or words, which is all None if no event has it."""
        found = self.optional.get(name)
        return found if isinstance(found, Strings) else Strings.absent(len(self))

    def having(self, **columns: Column) -> Self:
        """Return the same events, with these optional columns added or replaced."""
        return replace(self, optional={**self.optional, **columns})

    def without_words(self, rows: NDArray[np.bool_] | None = None) -> Self:
        """Return the same events with no words, or with none in the marked `rows`."""
        kept = {name: column for name, column in self.optional.items() if name not in WORDS}
        if rows is not None:
            kept |= {name: self.strings(name).only(~rows) for name in self.optional.keys() - kept}
        return replace(self, optional=kept)


NO_EVENTS = Events([], np.zeros(0, np.int32), np.zeros(0), np.zeros(0), np.zeros(0, np.int64))

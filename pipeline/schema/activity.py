"""Counted events in columns, as the stages that see the whole stream get them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats
from pipeline.schema.strings import Spans

ROW = np.dtype(
    [
        ("time", "<f8"),
        ("key", "<i8"),  # A hash of the cascade's id, as in its forecasts' labels.
        ("account", "<i8"),  # A hash of the event's author, or 0.
        ("permanent", "<i8"),  # A hash of that account's permanent id, if it has another, or 0.
        ("size", "<f8"),  # The cascade's `observed` with this row, or NaN for one more than before.
        ("role", "u1"),
        ("age", "<f8"),  # The seconds since the `root_time` that the event gives, or 0.
    ]
)
_RAW_ROW = np.dtype(f"V{ROW.itemsize}")
ORIGINAL, EARLIEST, REPOST, POLL = range(4)
"""A row's role. An `EARLIEST` was its cascade's first event, and did not say which it is."""


class PackedActivity(msgspec.Struct, array_like=True, gc=False):
    """Activity as MessagePack holds it. Each column of bytes is its lengths and its buffer."""

    rows: bytes
    columns: list[tuple[bytes, bytes]]


@dataclass(frozen=True, slots=True)
class Activity:
    """Events that were counted, each once. Every column has an entry for each."""

    rows: np.ndarray
    cascade_ids: Spans
    authors: Spans
    posts: Spans
    """The cascade's post as JSON, where this event made it known or better known."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def times(self) -> Floats:
        return self.rows["time"]

    @property
    def keys(self) -> NDArray[np.int64]:
        return self.rows["key"]

    @property
    def sizes(self) -> NDArray[np.int64]:
        """The bytes that each row takes when it is packed."""
        return np.sum([c.lengths.clip(0) + 4 for c in self._spans], axis=0) + ROW.itemsize

    @property
    def identities(self) -> NDArray[np.int64]:
        """Each account's key: that of its permanent id where it has one, as a name may change."""
        return np.where(self.rows["permanent"] != 0, self.rows["permanent"], self.rows["account"])

    @property
    def _spans(self) -> tuple[Spans, Spans, Spans]:
        return self.cascade_ids, self.authors, self.posts

    def select(self, rows: NDArray[np.intp] | slice) -> "Activity":
        """Return the given rows, in the given order."""
        own = self.rows[rows] if isinstance(rows, slice) else self.rows.take(rows)  # Far faster.
        return Activity(own, *(column[rows] for column in self._spans))

    def without_words(self, posts: NDArray[np.bool_], names: NDArray[np.bool_]) -> Self:
        """Return the same rows, with no post in the marked `posts`, nor account in `names`."""
        rows = self.rows.copy()
        rows["account"][names] = rows["permanent"][names] = 0
        kept = self.authors.only(~names), self.posts.only(~posts)
        return replace(self, rows=rows, authors=kept[0], posts=kept[1])

    @staticmethod
    def join(pages: Sequence["Activity"]) -> "Activity":
        if len(pages) < 2:
            return pages[0] if pages else NO_ACTIVITY
        columns = zip(*(page._spans for page in pages), strict=True)
        return Activity(joined_rows([page.rows for page in pages]), *map(Spans.joined, columns))

    def pack(self) -> PackedActivity:
        columns = [(c.lengths.astype("<i4").tobytes(), c.packed().data) for c in self._spans]
        return PackedActivity(self.rows.tobytes(), columns)

    @staticmethod
    def unpack(packed: PackedActivity) -> "Activity":
        columns = (
            Spans.end_to_end(data, np.frombuffer(lengths, "<i4").astype(np.int64))
            for lengths, data in packed.columns
        )
        return Activity(np.frombuffer(packed.rows, ROW), *columns)


def joined_rows(parts: Sequence[np.ndarray]) -> np.ndarray:
    """NumPy would copy these field by field, which takes many times as long."""
    return np.concatenate([rows.view(_RAW_ROW) for rows in parts]).view(ROW)


NO_ACTIVITY = Activity(np.zeros(0, ROW), *[Spans.absent(0)] * 3)

"""The private message that tells the dashboard each cascade's count, and the events behind it.

A forecast comes only with each tenth of growth, and Redis drops a cascade's events when it closes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import msgspec
import numpy as np

from pipeline.schema.strings import Spans

VERSION = 1
MOST_EVENTS = 200_000
"""So many of a cascade's events are listed. Its count goes on."""
STANDING = np.dtype(
    [
        ("count", "<f8"),  # Its `observed`, once the batch was counted.
        ("time", "<f8"),  # That of its latest event or poll in the batch.
        ("polled", "?"),
        *((name, "<f8") for name in ("first_time", "first_followers")),  # As in the engine's state.
        *((name, "<f8") for name in ("claimed_time", "claimed_followers")),
    ]
)
EVENT = np.dtype(
    [
        ("cascade", "<u4"),  # A row of the standings.
        ("size", "<u4"),  # The cascade's count with this event. A poll has 0.
        ("time", "<f8"),
        ("followers", "<f8"),  # This is negative if it is unknown. A poll has its count here.
    ]
)
KEYS = np.dtype([(name, "<i8") for name in ("id", "via", "account", "permanent")])
"""The hashes of an event's id, its `via`, its author and that account's permanent id, or 0."""
_MOST_BYTES = 700_000  # Kafka's default limit for a message is 1 MB.


class _Message(msgspec.Struct, array_like=True, gc=False):
    version: int
    ids: tuple[bytes, bytes]
    """This and `authors` are a column's lengths and its buffer."""
    standings: bytes
    events: bytes
    keys: bytes
    authors: tuple[bytes, bytes]


_decode = msgspec.msgpack.Decoder(_Message).decode


@dataclass(frozen=True, slots=True)
class Counted:
    """The cascades that a batch changed, and their new events. A repeat of this does no harm."""

    ids: Spans
    standings: np.ndarray
    events: np.ndarray
    keys: np.ndarray
    authors: Spans
    """This and `keys` have a row for each event, or none if no event has an id or an author."""

    def messages(self) -> Iterator[bytes]:
        """Yield the same as messages that Kafka takes."""
        own = self.ids.lengths + 4 + STANDING.itemsize
        sizes = np.full(len(self.events), EVENT.itemsize)
        if len(self.keys):
            sizes += self.authors.lengths.clip(0) + 4 + KEYS.itemsize
        if own.sum() + sizes.sum() <= _MOST_BYTES:
            yield self._encoded()
            return
        unlisted = np.ones(len(own), bool)
        unlisted[self.events["cascade"]] = False
        for rows in _parts(sizes + own[self.events["cascade"]]):
            events = self.events[rows].copy()
            cascades, events["cascade"] = np.unique(events["cascade"], return_inverse=True)
            standing = self.ids[cascades], self.standings[cascades]
            yield Counted(*standing, events, self.keys[rows], self.authors[rows])._encoded()
        for rows in _parts(own[rest := np.flatnonzero(unlisted)]):
            standing = self.ids[rest[rows]], self.standings[rest[rows]]
            yield Counted(*standing, self.events[:0], self.keys[:0], self.authors[:0])._encoded()

    def _encoded(self) -> bytes:
        ids, authors = (
            (column.lengths.astype("<i4").tobytes(), column.packed().data)
            for column in (self.ids, self.authors)
        )
        arrays = self.standings.tobytes(), self.events.tobytes(), self.keys.tobytes()
        return msgspec.msgpack.encode(_Message(VERSION, ids, *arrays, authors))

    @staticmethod
    def read(value: bytes) -> "Counted":
        """Decode a message. Raise ValueError if it is none of this version."""
        try:
            message = _decode(value)
        except msgspec.DecodeError as error:
            raise ValueError(str(error)) from None
        ids, authors = (
            Spans.end_to_end(data, np.frombuffer(lengths, "<i4").astype(np.int64))
            for lengths, data in (message.ids, message.authors)
        )
        standings = np.frombuffer(message.standings, STANDING)
        events, keys = np.frombuffer(message.events, EVENT), np.frombuffer(message.keys, KEYS)
        is_sound = (
            message.version == VERSION
            and len(ids) == len(standings)
            and len(authors) == len(keys) in (0, len(events))
            and ids.known.all()
            and authors.fills_buffer
            and (events["cascade"] < len(ids)).all()
            and np.isfinite(events["time"] + events["followers"]).all()
            and ((standings["count"] >= 0) & (standings["count"] < 1e15)).all()
            and np.isfinite(standings["time"]).all()
        )
        if not is_sound:
            raise ValueError("it is of another version, or its columns disagree")
        return Counted(ids, standings, events, keys, authors)


def _parts(sizes: np.ndarray) -> list[slice]:
    """Cut rows into runs of about the size of a message. A row is far below the rest of that."""
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _MOST_BYTES)) + 1
    return [slice(*ends) for ends in pairwise([0, *cuts, len(sizes)]) if ends[0] < ends[1]]

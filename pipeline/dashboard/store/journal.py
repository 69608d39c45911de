"""Every forecast that the dashboard has read, in order, from which it can be rewound.

A post's words are not kept here, but only which of its fields were known. So a deletion still has
one place to look.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec
import zstandard

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.decoding import Forecast, decoded
from pipeline.schema.posts import Post, label_only
from pipeline.schema.records import Overperformance

MOST_ENTRIES = 5_000_000
_BLOCK = 5000  # Entries. Smaller blocks are joined, as they compress badly.
_OVERPERFORMANCE = msgspec.json.Decoder(Overperformance)


class Entry(msgspec.Struct, array_like=True, gc=False):
    """One thing that became known of a cascade."""

    time: float
    cascade_id: str
    value: bytes | float
    """A prediction as JSON, or the cascade's overperformance."""
    known: int = 0
    """One bit for each field of the prediction's post that it had. With an overperformance, this is
    the number of its author's other posts."""


class Extent(NamedTuple):
    """What the journal holds. Entries are numbered from 0, and `end` is the next one's number."""

    start: int = 0
    end: int = 0
    first: float = math.inf
    last: float = -math.inf
    """The time of the latest forecast that an event or a poll brought about."""
    has_lost: bool = False
    """Whether forecasts from before `start` were read, and are no longer kept."""
    generation: int = 0
    """This rises whenever the journal is cleared."""


_ENTRIES = msgspec.msgpack.Decoder(list[Entry])


class Journal:
    """Keeps about the last `capacity` entries, in compressed blocks. One thread uses it."""

    def __init__(self, database: HistoryDatabase, capacity: int = MOST_ENTRIES) -> None:
        self._database, self._capacity = database, capacity
        upgraded = database.run("SELECT 1 FROM cascades LIMIT 1").fetchone() is not None
        self.extent = database.load_value("journal", Extent, Extent(has_lost=upgraded))
        self._loose_from = self.extent.end

    def add_predictions(self, forecasts: Sequence[Forecast]) -> None:
        times = (one.time for one, _, _ in forecasts if one.kind == "running")
        self.extent = self.extent._replace(last=max([self.extent.last, *times]))
        self._add(
            [
                Entry(record.time, record.cascade_id, value, _known_fields(post) if post else 0)
                for record, value, post in forecasts
            ]
        )

    def add_overperformance(self, values: Sequence[bytes]) -> None:
        messages = decoded(_OVERPERFORMANCE, values, 2**24)
        dated = (ratio for one, _ in messages for ratio in one.dated)
        self._add([Entry(at, name, value, others) for name, at, value, others in dated])

    def read(self, number: int, until: float) -> tuple[list[Entry], int]:
        """Return some entries from this number on that are dated up to a time, and the number to
        go on from."""
        found: list[Entry] = []
        for entries, end in self._blocks(number, until):
            found += (entry for entry in entries if entry.time <= until)
            if len(found) >= _BLOCK:
                return found, end
        return found, self.extent.end

    def count(self, number: int, until: float) -> int:
        """Return how many entries `read` would look at from this number on."""
        query = "SELECT total(ending - start) FROM journal WHERE ending > ? AND earliest <= ?"
        return int(self._database.run(query, (number, until)).fetchone()[0])

    def expire(self, before: float) -> None:
        """Forget the blocks that were stored before this time."""
        query = "SELECT ending, stored FROM journal ORDER BY ending LIMIT 200"
        if old := [end for end, stored in self._database.run(query) if stored < before]:
            self._drop(max(old))

    def clear(self) -> None:
        end, generation = self.extent.end, self.extent.generation + 1
        self._database.run("DELETE FROM journal")
        self._loose_from, self.extent = end, Extent(end, end, generation=generation)
        self._database.save_value("journal", self.extent)

    def _add(self, entries: list[Entry]) -> None:
        for start in range(0, len(entries), _BLOCK):
            part = entries[start : start + _BLOCK]
            number, end = self.extent.end, self.extent.end + len(part)
            first = min(self.extent.first, min(entry.time for entry in part))
            if len(part) >= _BLOCK // 5 and self._loose_from == number:
                self._loose_from = end  # It compresses well enough by itself.
            elif end - self._loose_from >= _BLOCK:
                loose = [one for own, _ in self._blocks(self._loose_from, math.inf) for one in own]
                self._database.run("DELETE FROM journal WHERE ending > ?", (self._loose_from,))
                part, number, self._loose_from = loose + part, number - len(loose), end
            row = (end, number, min(entry.time for entry in part), time.time())
            body = zstandard.compress(msgspec.msgpack.encode(part), 1)
            self._database.run("INSERT INTO journal VALUES (?, ?, ?, ?, ?)", (*row, body))
            self.extent = self.extent._replace(end=end, first=first)
        if self.extent.end - self.extent.start > self._capacity:
            self._drop(self.extent.end - self._capacity)
        self._database.save_value("journal", self.extent)

    def _blocks(self, number: int, until: float) -> Iterator[tuple[list[Entry], int]]:
        query = "SELECT start, ending, body FROM journal WHERE ending > ? AND earliest <= ?"
        for start, end, body in self._database.run(f"{query} ORDER BY ending", (number, until)):
            yield _ENTRIES.decode(zstandard.decompress(body))[max(number - start, 0) :], end

    def _drop(self, number: int) -> None:
        """Forget the blocks that end by this number."""
        if self._database.run("DELETE FROM journal WHERE ending <= ?", (number,)).rowcount:
            oldest = self._database.run(
                "SELECT start FROM journal ORDER BY ending LIMIT 1"
            ).fetchone()
            start, first = oldest[0] if oldest else self.extent.end, math.inf
            for entries, _ in self._blocks(start, math.inf):
                if times := [one.time for one in entries if isinstance(one.value, bytes)]:
                    first = min(times)
                    break
            self.extent = self.extent._replace(start=start, first=first, has_lost=True)
            self._database.save_value("journal", self.extent)


def as_messages(
    entries: Sequence[Entry], posts: Mapping[str, Post | None], has_lost: bool
) -> list[bytes]:
    """Return the entries' predictions, each with as much of its present post as was then known.

    Most predictions carry no post. If the journal `has_lost` entries, the one that did may be among
    them, so each cascade's first here gets all of it.
    """
    messages, unnamed = [], dict.fromkeys(posts, -1) if has_lost else {}
    for entry in entries:
        if isinstance(entry.value, bytes) and (name := entry.cascade_id) in posts:
            otherwise = unnamed.pop(name, 0)
            messages.append(_with_post(entry.value, entry.known or otherwise, posts[name]))
    return messages


def _known_fields(post: Post) -> int:
    return sum(1 << bit for bit, value in enumerate(msgspec.structs.astuple(post)) if value)


def _with_post(value: bytes, known: int, post: Post | None) -> bytes:
    if not (known and post):
        return value
    fields = enumerate(msgspec.structs.astuple(post))
    then = label_only(post) or Post(*(own if known >> bit & 1 else None for bit, own in fields))
    return b'%b,"post":%b}' % (value[:-1], msgspec.json.encode(then))

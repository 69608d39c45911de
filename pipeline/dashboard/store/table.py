"""The stored cascades. Each has a slot: its row in the history, and in columns in memory."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from hawkes_core.internal import Floats
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.events import Count, EventStore
from pipeline.dashboard.store.search import SearchIndex
from pipeline.dashboard.store.topics import Slots
from pipeline.schema.posts import Post

FREE, OPEN, CLOSED = range(3)
NUMBERS = (
    *("state", "time", "age", "observed", "final_size", "n_star", "pace", "soon", "heard"),
    *("stored", "overperformance", "seen"),
)
"""A row of the table `numbers` is its slot and these, as little-endian doubles.

`observed` is the count of the latest record, and `seen` is the count as it stands.
`overperformance` is 0 while it is unknown. It is a copy from the table of that name, which goes by
id, as a value may come before its cascade does.
"""

_POST = msgspec.json.Decoder(Post)


class CascadeTable:
    def __init__(self, database: HistoryDatabase, events: EventStore) -> None:
        self._database, self._events, self.search = database, events, SearchIndex(database)
        pages, rows = [np.zeros((0, 1 + len(NUMBERS)))], database.run("SELECT cells FROM numbers")
        while page := rows.fetchmany(50_000):
            cells = np.frombuffer(b"".join([row[0] for row in page]), "<f8")
            pages.append(cells.reshape(len(page), -1))
        self.used = int(pages[-1][-1, 0]) + 1 if len(pages) > 1 else 0
        self._cells = np.zeros((len(NUMBERS), self.used + self.used // 4 + 1024))
        for part in pages:
            self._cells[:, part[:, 0].astype(np.intp)] = part[:, 1:].T
        self._free: list[int] = np.flatnonzero(self["state"] == FREE).tolist()
        self._freed, self.removals = np.zeros(0, np.int64), 0
        """How many calls of `remove` there have been, and the last of them that freed each slot."""

    def __len__(self) -> int:
        return self.used - len(self._free)

    def __getitem__(self, name: str) -> Floats:
        """Return one column of NUMBERS, as a view that is valid until the next `open`."""
        return self._cells[NUMBERS.index(name), : self.used]

    def slots(self, ids: Sequence[str]) -> dict[str, int]:
        return dict(self._database.select_in("SELECT id, slot FROM cascades WHERE id IN", ids))

    def blobs(self, slots: Sequence[int]) -> dict[int, list[bytes]]:
        """Return the latest record and the packed past forecasts of each slot."""
        rows = self._database.select_in(
            "SELECT slot, latest, trail FROM cascades WHERE slot IN", slots
        )
        return {slot: rest for slot, *rest in rows}

    def posts(self, slots: Sequence[int]) -> dict[int, Post]:
        rows = self._database.select_in("SELECT slot, post FROM posts WHERE slot IN", slots)
        return {slot: _POST.decode(post) for slot, post in rows}

    def open(self, ids: Sequence[str]) -> dict[str, int]:
        """Give each of these new cascades a slot, and return the slots by id."""
        reused = [self._free.pop() for _ in ids[: len(self._free)]]
        before, self.used = self.used, self.used + len(ids) - len(reused)
        if self.used > (room := self._cells.shape[1]):
            self._cells = np.pad(self._cells, ((0, 0), (0, self.used - room + room // 4)))
        pairs = list(zip([*sorted(reused), *range(before, self.used)], ids, strict=True))
        self._database.run_many("INSERT INTO cascades VALUES (?, ?, x'', x'')", pairs)
        self.search.index_ids(pairs)
        slots = {name: slot for slot, name in pairs}
        early = self._database.select_in("SELECT id, value FROM overperformance WHERE id IN", ids)
        self["overperformance"][[slots[name] for name, _ in early]] = [value for _, value in early]
        return slots

    def save(self, blobs: Mapping[int, list[bytes]]) -> None:
        rows = ((*blobs[slot], slot) for slot in sorted(blobs))
        self._database.run_many("UPDATE cascades SET latest = ?, trail = ? WHERE slot = ?", rows)
        self._save_numbers(sorted(blobs))

    def _save_numbers(self, slots: list[int]) -> None:
        cells = np.column_stack([slots, self._cells[:, slots].T]).astype("<f8", order="C")
        rows = zip(slots, map(np.ndarray.tobytes, cells), strict=True)
        self._database.run_many("REPLACE INTO numbers VALUES (?, ?)", rows)

    def describe(self, posts: Mapping[int, Post | None]) -> None:
        """Give each of these slots its post, or with None take its post away."""
        old = self.posts(list(posts))
        posts = {slot: post for slot, post in posts.items() if post != old.get(slot)}
        gone = [(slot, old[slot]) for slot in sorted(posts) if slot in old]
        self.search.index_posts(gone, remove=True)
        self._database.select_in("DELETE FROM posts WHERE slot IN", [slot for slot, _ in gone])
        new = [(slot, post) for slot in sorted(posts) if (post := posts[slot]) is not None]
        self.search.index_posts(new)
        rows = ((slot, msgspec.json.encode(post)) for slot, post in new)
        self._database.run_many("INSERT INTO posts VALUES (?, ?)", rows)

    def strip(self, slots: list[int]) -> None:
        """Take away the posts of these slots."""
        self.describe(dict.fromkeys(slots))

    def remove(self, slots: Slots) -> None:
        listed = sorted(slots.tolist())
        self.describe(dict.fromkeys(listed))
        ids = self._database.select_in("SELECT slot, id FROM cascades WHERE slot IN", listed)
        self.search.index_ids(ids, remove=True)
        self._events.forget([name for _, name in ids])
        self._database.select_in("DELETE FROM overperformance WHERE id IN", [id for _, id in ids])
        for table in ("cascades", "numbers"):
            self._database.select_in(f"DELETE FROM {table} WHERE slot IN", listed)
        self._cells[:, slots] = 0.0
        self._free += listed
        if listed:
            self._freed = np.pad(self._freed, (0, self.used - len(self._freed)))
            self._freed[slots] = self.removals = self.removals + 1

    def kept_since(self, removals: int, slots: Slots) -> Slots:
        """Return those of the slots that have kept their cascades since so many `removals`."""
        return slots if removals == self.removals else slots[self._freed[slots] <= removals]

    def set_counts(self, counts: Mapping[str, Count]) -> None:
        """Give each open cascade among these its count, unless its record is newer."""
        cells: list[Any] = [self[name].data for name in ("state", "time", "age", "seen")]
        (state, times, ages, seen), changed = cells, []
        for name, slot in self.slots(list(counts)).items():
            total, at, polled = counts[name]
            is_newer = at > times[slot] if polled else total > seen[slot]
            if is_newer and state[slot] == OPEN and at >= times[slot] - ages[slot]:
                seen[slot] = float(total)
                changed.append(slot)
        self._save_numbers(sorted(changed))

    def others(self, ids: Sequence[str]) -> dict[str, int | None]:
        """Return how many of its author's other posts each cascade's overperformance rests on."""
        return dict(
            self._database.select_in("SELECT id, others FROM overperformance WHERE id IN", ids)
        )

    def set_overperformance(
        self, values: Mapping[str, float], others: Mapping[str, int] | None = None
    ) -> None:
        """Store values by cascade id, whether or not the cascades have come. 0 removes a value."""
        gone = [name for name, value in values.items() if not value]
        self._database.select_in("DELETE FROM overperformance WHERE id IN", gone)
        rows = ((n, one, time.time(), (others or {}).get(n)) for n, one in values.items() if one)
        self._database.run_many("REPLACE INTO overperformance VALUES (?, ?, ?, ?)", rows)
        slots = self.slots(list(values))
        self["overperformance"][list(slots.values())] = [values[name] for name in slots]
        self._save_numbers(sorted(slots.values()))

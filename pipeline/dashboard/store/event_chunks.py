"""The cascades' events, stored in *chunks*: those of one cascade that came in one message."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pipeline.dashboard.store.database import HistoryDatabase, removed_events
from pipeline.dashboard.store.runs import RunIndex
from pipeline.schema.accounts import Removals
from pipeline.schema.counted import KEYS, Counted
from pipeline.schema.strings import Spans

_ROW = np.dtype([("size", "<u4"), ("time", "<f8"), ("followers", "<f8")])
_KEYS = np.dtype([*KEYS.descr, ("length", "<i4")])
"""An event's keys, and the length of its author's name. A chunk has these for all or for none."""
_NAMING = ["account", "permanent", "length"]


class EventChunks:
    """Cascades go by number here. An event that is in several chunks is read once."""

    def __init__(self, database: HistoryDatabase, keep_text: bool) -> None:
        self._database, self._keep_text = database, keep_text
        self._accounts = RunIndex(database, "accounts of events")
        if not keep_text:
            with database.writing():
                named = database.run("SELECT number FROM events WHERE names != x''").fetchall()
                for (number,) in named:
                    self._unname(number, None)
                self._accounts.clear()

    def add(self, counted: Counted, ids: list[str], numbers: np.ndarray) -> None:
        """Store the events of a message, whose cascades have these ids and numbers."""
        if not len(counted.events):
            return
        order = np.argsort(cascades := numbers[counted.events["cascade"]], kind="stable")
        rows, cascades = np.empty(len(order), _ROW), cascades[order]
        for name in _ROW.names or ():
            rows[name] = counted.events[name][order]
        starts = np.flatnonzero(np.diff(cascades, prepend=-1))
        cuts, first = np.append(starts, len(rows)), self._next_number()
        blobs = [_cut(rows.tobytes(), cuts * _ROW.itemsize), *[[bytearray()] * len(starts)] * 2]
        if len(counted.keys):
            named = self._may_be_named(counted, ids)[order]
            names, keys = counted.authors[order].only(named).packed(), np.zeros(len(rows), _KEYS)
            for name in KEYS.names or ():
                keys[name] = counted.keys[name][order] * (named if name in _NAMING else 1)
            keys["length"] = names.lengths.clip(0)
            blobs[1] = _cut(keys.tobytes(), cuts * _KEYS.itemsize)
            blobs[2] = _cut(names.data, np.append(names.starts[starts], len(names.data)))
            chunks = np.repeat(first + np.arange(len(starts)), np.diff(cuts))
            self._accounts.add(*_accounts(keys, chunks))
        # A chunk that comes again has the same digest.
        mixed = rows["time"].view(np.int64) * (2 * rows["size"].astype(np.int64) + 1)
        mixed = (mixed ^ mixed >> 29) * 0x2545F4914F6CDD1D + rows["followers"].view(np.int64)
        heads = cascades[starts].tolist(), np.add.reduceat(mixed, starts).tolist()
        chunk_rows = zip(range(first, first + len(starts)), *heads, *blobs, strict=True)
        self._database.run_many("INSERT OR IGNORE INTO events VALUES (?,?,?,?,?,?)", chunk_rows)

    def rows(self, cascade: int) -> np.ndarray:
        """Return the size, time and followers of a cascade's polls and events, in that order."""
        found = self._database.run("SELECT rows FROM events WHERE cascade = ?", (cascade,))
        rows = np.frombuffer(b"".join([one for (one,) in found]), _ROW)
        return rows.take(_distinct(rows))

    def events(self, cascade: int) -> tuple[np.ndarray, np.ndarray, Spans]:
        """Return a cascade's `rows` but for the polls, with their keys and their authors' names."""
        padded = "iif(keys = x'', zeroblob(length(rows) / ? * ?), keys)"
        query = f"SELECT rows, {padded}, names FROM events WHERE cascade = ? ORDER BY number"
        found = self._database.run(query, (_ROW.itemsize, _KEYS.itemsize, cascade)).fetchall()
        rows, keys, names = _unpacked(*(b"".join([one[n] for one in found]) for n in range(3)))
        kept = _distinct(rows)
        kept = kept[rows["size"][kept] > 0]
        return rows.take(kept), keys.take(kept), names[kept]

    def erase(self, cascades: Sequence[int]) -> None:
        """Take the names off these cascades' events."""
        query = "SELECT number FROM events WHERE names != x'' AND cascade IN"
        for (number,) in self._database.select_in(query, cascades):
            self._unname(number, None)
            # Under a new number, the index of accounts no longer leads to it.
            renumber = "UPDATE events SET number = ? WHERE number = ?"
            self._database.run(renumber, (self._next_number(), number))

    def remove(self, removals: Removals) -> None:
        """Take these accounts' names off their events, each up to its time."""
        gone = [(self._unname(n, removals), n) for n in self._accounts.find(removals)]
        if gone:
            keys, numbers = zip(*gone, strict=True)
            self._accounts.drop(np.concatenate(keys), np.repeat(numbers, list(map(len, keys))))

    def forget(self, cascades: Sequence[int]) -> None:
        self._database.select_in("DELETE FROM events WHERE cascade IN", cascades)

    def tidy(self) -> None:
        """Let the index of accounts forget what is older than every chunk."""
        (oldest,) = self._database.run("SELECT min(number) FROM events").fetchone()
        self._accounts.expire(oldest or 2**62)

    def clear(self) -> None:
        self._database.run("DELETE FROM events")
        self._accounts.clear()

    def _next_number(self) -> int:
        return int(self._database.run("SELECT max(number) FROM events").fetchone()[0] or 0) + 1

    def _may_be_named(self, counted: Counted, ids: list[str]) -> np.ndarray:
        """Mark the events whose post is not deleted, and whose author is not removed."""
        database, events = self._database, counted.events
        named = ~database.are_removed(counted.keys, events["time"])
        if deleted := database.deleted(ids):
            named &= np.array([name not in deleted for name in ids])[events["cascade"]]
        return np.asarray(named & counted.authors.known & self._keep_text)

    def _unname(self, number: int, removals: Removals | None) -> np.ndarray:
        """Take these accounts, or all, off a chunk. Return the keys that it no longer has."""
        query = "SELECT rows, keys, names FROM events WHERE number = ? AND keys != x''"
        if (found := self._database.run(query, (number,)).fetchone()) is None:
            return np.zeros(0, np.int64)
        rows, before, names = _unpacked(*found)
        keys, gone = before.copy(), np.ones(len(rows), bool)
        if removals is not None:
            gone = removed_events(keys, rows["time"], removals)
        for name in _NAMING:
            keys[name][gone] = 0
        cells = keys.tobytes(), names.only(~gone).packed().data, number
        self._database.run("UPDATE events SET keys = ?, names = ? WHERE number = ?", cells)
        return np.setdiff1d(_accounts(before, gone)[0], _accounts(keys, gone)[0])


def _cut(data: bytes, places: np.ndarray) -> list[bytearray]:
    own = bytearray(data)  # The sqlite3 module binds these faster than bytes.
    return [own[start:end] for start, end in pairwise(places.tolist())]


def _accounts(keys: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys of these events' accounts, each with its event's number."""
    both = np.concatenate([keys["account"], keys["permanent"]])
    return both[both != 0], np.tile(numbers, 2)[both != 0]


def _unpacked(rows: bytes, keys: bytes, names: bytes) -> tuple[np.ndarray, np.ndarray, Spans]:
    own = np.frombuffer(keys, _KEYS)
    return np.frombuffer(rows, _ROW), own, Spans.end_to_end(names, own["length"].astype(np.int64))


def _distinct(rows: np.ndarray) -> np.ndarray:
    """Return the place of the first of each set of equal rows, in the rows' order."""
    order = np.lexsort((rows["followers"], rows["time"], rows["size"]))
    rows, is_first = rows.take(order), np.ones(len(rows), bool)
    is_first[1:] = rows[1:] != rows[:-1]
    return order[is_first]

"""The latest shares in order of arrival, as numbers, with an index by account and by thing."""

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats
from pipeline.stages.groups import steps
from pipeline.stages.groups.steps import Ints, Keys

ENTRY = np.dtype(
    [("time", "<f8"), ("account", "<i8"), ("thing", "<i8"), ("post", "<i8"), ("kind", "u1")]
)
"""A row of the log with keys in place of slots, as it is given and stored."""
NAMED = 500_000
"""Two shares meet only if fewer than this lie between them, which bounds the names kept."""


def _with_room(array: np.ndarray, rows: int) -> np.ndarray:
    if rows <= len(array):
        return array
    larger = np.zeros((max(rows, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)].view(np.uint8)[:] = array.view(np.uint8)  # Faster than field by field.
    return larger


class KeyedRows:
    """Records that are found by their 64-bit keys. Row 0 stands for an unknown key."""

    def __init__(self, dtype: np.dtype) -> None:
        self.rows, self.count = np.zeros(2, dtype), 1
        self._cells = np.zeros(4, np.int32)

    def find(self, keys: Keys, create: bool = False) -> Ints:
        if create:
            self.rows = _with_room(self.rows, most := self.count + len(keys))
            if 3 * most > 2 * len(self._cells):
                self._cells = np.zeros(2 << most.bit_length(), np.int32)
                known, self.count = self.rows["key"][1 : self.count].copy(), 1
                self.find(known, create=True)
        slots, keys = np.empty(len(keys), np.int32), np.array(keys, np.int64)
        self.count = steps.find(self._cells, self.rows["key"], self.count, keys, create, slots)
        return slots


class ShareLog:
    """Rows are appended, and then taken in turn. The first is row 1."""

    def __init__(self, window: float, min_posts: int) -> None:
        self.head = np.zeros(1, steps.HEAD)[0]
        self.head["clock"], self.head["window"] = -np.inf, window
        self.head["min_posts"], self.head["named_most"] = min_posts, NAMED
        self.rows, self.end, self.taken = np.zeros(2, steps.SHARE), 1, 1
        self.accounts, self.things = KeyedRows(steps.ACCOUNT), KeyedRows(steps.THING)
        self._prints = np.zeros((2, steps.HISTORY), np.uint16)
        self._scratch = np.zeros(1 << 16, np.uint8), np.zeros(steps.WORK, np.int32)
        self._notes = np.empty((4 * steps.MOST_NOTES, 2), np.int32)

    @property
    def clock(self) -> float:
        return float(self.head["clock"])

    @property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.rows, self.accounts.rows, self.things.rows

    def append(self, entries: np.ndarray) -> None:
        self.rows = _with_room(self.rows, self.end + len(entries))
        new, known = self.rows[self.end : self.end + len(entries)], self.accounts.count
        new["time"], new["kind"] = entries["time"], entries["kind"]
        new["account"] = self.accounts.find(entries["account"], create=True)
        self.accounts.rows["removed"][known : self.accounts.count] = -np.inf
        new["thing"] = new["post"] = self.things.find(entries["thing"], create=True)
        if len(links := np.flatnonzero(entries["post"] != entries["thing"])):
            new["post"][links] = self.things.find(entries["post"][links], create=True)
        self.end += len(entries)

    def take(self, until: float = np.inf, links: bool = True) -> Ints:
        """Take some of the appended rows that are before a time, and return their notes."""
        head = self.head
        self._prints = _with_room(self._prints, self.accounts.count)
        head["until"], head["notes"] = until, 0
        arrays = (*self._arrays, self._prints, *self._scratch, self._notes)
        self.taken = steps.take(head, *arrays, self.taken, self.end, links)
        return self._notes[: head["notes"]]

    def entries(self, rows: slice | Ints) -> np.ndarray:
        shares = self.rows[rows]
        found = np.empty(len(shares), ENTRY)
        found["time"], found["kind"] = shares["time"], shares["kind"]
        found["account"] = self.accounts.rows["key"][shares["account"]]
        for name in ("thing", "post"):
            found[name] = self.things.rows["key"][shares[name]]
        return found

    def account_keys(self, rows: Ints) -> Keys:
        return self.accounts.rows["key"][self.rows["account"][rows]]

    def void(self, rows: Ints) -> NDArray[np.bool_]:
        """Mark the shares whose post or account was deleted."""
        shares = self.rows[rows]
        removed = shares["time"] <= self.accounts.rows["removed"][shares["account"]]
        return removed | self.things.rows["erased"][shares["post"]]

    def evidence_of(self, accounts: Keys) -> Ints:
        """Return the rows that are evidence about these accounts, in order."""
        slots, rows = self.accounts.find(accounts), np.empty(16 * len(accounts), np.int32)
        while (count := steps.evidence_of(*self._arrays[:2], slots, rows)) > len(rows):
            rows = np.empty(count, np.int32)
        return np.sort(rows[:count])

    def enrol(self, joined: dict[int, float], together: bool = True) -> None:
        """Make one group of these accounts, which joined at these times, or take them out."""
        slots = self.accounts.find(np.fromiter(joined, np.int64)).tolist()
        root = max(slots, default=0) if together else 0
        for slot, time in zip(slots, joined.values(), strict=True):
            if slot:
                steps.enrol(*self._arrays, slot, root, time)

    def reposts(self, keys: Keys, times: Floats, known_by: Floats) -> Keys:
        """Count each post's reposts up to a time, and below that those by members of groups."""
        slots, counts = self.things.find(keys), np.empty((2, len(keys)), np.int64)
        times, known_by = np.array(times, np.float64), np.array(known_by, np.float64)
        order = np.lexsort((-times, slots))
        steps.count_reposts(*self._arrays, slots, times, known_by, order, counts)
        return counts

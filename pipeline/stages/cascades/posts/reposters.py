"""The names of each cascade's most followed reposters, for the dashboard.

A cascade's record is a shelf's label and then its reposters, most followed first: each an ENTRY and
a name. Since version 3, a handle may be followed by its account's id, by which a removal finds it.
"""

import struct
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats, borrowing, int64
from pipeline.schema.accounts import AT_URI, accounts_in
from pipeline.schema.hashing import keys_of
from pipeline.schema.strings import Bytes, Places, Spans, Strings
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.shelf import (
    LABEL,
    LIVE,
    PAGE,
    copy_bytes,
    labels_of,
)
from pipeline.stages.cascades.containers.slots import spelled
from pipeline.stages.cascades.posts.account_index import AccountIndex
from pipeline.stages.cascades.posts.notes import NoteShelf, body_of

LETTER, _VERSIONS = "r", b"\x02\x03"
MOST = 12
LONGEST_ID = 250  # Bytes. With more, a record might not fit half a page.
_BEFORE_ID = b"\xff"  # No UTF-8 has this byte.
_ENTRY = np.dtype([("minus_followers", "<f8"), ("time", "<f8"), ("size", "<u2")])
_PACKED_ENTRY, _LABEL, _HEAD = struct.Struct("<ddH"), LABEL.itemsize, _ENTRY.itemsize

Reposter = tuple[float, float, str]
"""Minus an account's followers (1 if they are unknown), the time of its event, and its name."""


Entry = tuple[float, float, bytes]
"""A reposter with its name as it is stored."""


def packed(own: Iterable[Entry]) -> bytes:
    return b"".join(_PACKED_ENTRY.pack(*one[:2], len(one[2])) + one[2] for one in own)


def entries(body: bytes) -> list[Entry]:
    found, at = [], 0
    while at + _HEAD <= len(body):
        (minus, time, size), at = _PACKED_ENTRY.unpack_from(body, at), at + _HEAD
        found.append((minus, time, body[at : (at := at + size)]))
    return found


def encode(reposters: Iterable[Reposter]) -> bytes:
    """Return a cascade's reposters in their stored form."""
    return _VERSIONS[-1:] + packed((minus, time, name.encode()) for minus, time, name in reposters)


def decode(stored: bytes) -> list[Reposter]:
    return [
        (minus, time, name.partition(_BEFORE_ID)[0].decode(errors="replace"))
        for minus, time, name in entries(body_of(stored, _VERSIONS))
    ]


def with_ids(names: Strings, event_ids: Strings) -> Spans:
    """Return the names as they are stored: a handle with the account in its event's id."""
    accounts = accounts_in(event_ids, AT_URI).encoded
    stored = names.encoded
    if len(rows := np.flatnonzero(accounts.known & (accounts.lengths <= LONGEST_ID))):
        rows = rows[keys_of(accounts[rows]) != keys_of(stored[rows])]
    return stored.patched(
        rows, map(_BEFORE_ID.join, zip(stored[rows], accounts[rows], strict=True))
    )


class Reposters(NoteShelf):
    """The named reposters of one partition's cascades."""

    def __init__(self, stored: Mapping[str, bytes], letter: str = LETTER) -> None:
        super().__init__(stored, letter, _VERSIONS)
        self._index = AccountIndex(self.shelf, _accounts)

    def add(
        self, keys: Keys, checks: Keys, cascade: NDArray[np.int32], ranks: Floats, names: Spans
    ) -> None:
        """Offer each row's name to its cascade. `ranks` are minus the followers, and the times."""
        order, shelf = np.argsort(cascade, kind="stable"), self.shelf
        own, firsts = np.unique(cascade[order], return_index=True)
        places = shelf.find(keys := keys[own], checks := checks[own])
        most = shelf.labels["length"][places[places >= 0]].sum(dtype=np.int64) + names.lengths.sum()
        data = np.zeros(most + _LABEL * len(own) + _HEAD * len(order), np.uint8)
        ends, views = np.empty(len(own), np.int64), (labels_of(data), labels_of(data, _ENTRY))
        groups = (np.append(firsts, len(order)), order, ranks, *names.arrays)
        _merge(shelf.text, shelf.labels, places, keys, checks, *groups, data, *views, ends)
        starts = np.append(0, ends[:-1])
        if len(changed := np.flatnonzero(ends > starts)):
            self._take(places[changed])
            shelf.put(data[: ends[-1]], starts := starts[changed])
            text, spans = data.data, zip(starts.tolist(), ends[changed].tolist(), strict=True)
            for name, (start, end) in zip(
                spelled(keys[changed], checks[changed]), spans, strict=True
            ):
                self._changes[self._letter + name] = self._version + text[start + _LABEL : end]

    def remove(self, names: Sequence[str]) -> None:
        """Take these accounts out of every cascade's reposters."""
        places = self._index.find(keys_of(Strings.of(names)))
        labels, gone = self.shelf.labels[places], {name.encode() for name in names}
        if len(live := labels[labels["tag"] == LIVE]):
            keys, checks = live["key"].copy(), live["check"].copy()
            kept = [
                packed(one for one in entries(body) if gone.isdisjoint(one[2].split(_BEFORE_ID)))
                for body in self.get(keys, checks)
            ]
            self.put(keys, checks, kept)
        for place, length in zip(places.tolist(), labels["length"].tolist(), strict=True):
            self.shelf.text[place + _LABEL : place + length] = 0  # All of these are dead by now.


def _accounts(text: Bytes, data: bytes, used: Places) -> tuple[Places, Keys]:
    found = np.empty((3, 2 * used.sum() // _HEAD), np.int64)
    count = _find_names(text, labels_of(text), labels_of(text, _ENTRY), used, found)
    return found[0, :count], keys_of(Spans(data, *found[1:, :count]))


@borrowing
def _find_names(
    text: Bytes, labels: np.ndarray, entries: np.ndarray, used: Places, found: Places
) -> int:
    """Note each name and id in these pages as its record's place, its start and its length."""
    count = 0
    for page in range(len(used)):
        place = page * PAGE
        while place < page * PAGE + used[page]:
            at, end = place + _LABEL, place + labels[place]["length"]
            while at + _HEAD <= end and entries[at]["size"] > 0:
                start, at = at + _HEAD, min(at + _HEAD + entries[at]["size"], end)
                for k in range(start, at + 1):
                    if (k == at or text[k] == 0xFF) and count < found.shape[1]:
                        found[0, count], found[1, count], found[2, count] = place, start, k - start
                        count, start = count + 1, k + 1
            place = end
    return count


@borrowing
def _merge(
    shelf: Bytes,
    shelved: np.ndarray,
    places: Places,
    keys: Keys,
    checks: Keys,
    firsts: Places,
    order: Places,
    ranks: Floats,
    names: Bytes,
    starts: Places,
    lengths: Places,
    data: Bytes,
    labels: np.ndarray,
    entries: np.ndarray,
    ends: Places,
) -> None:
    """Write into `data` a new record for each cascade whose reposters change, and note its end."""
    start = int64(0)
    for i, place in enumerate(places):
        end, changed = start + (shelved[place]["length"] if place >= 0 else _LABEL), False
        copy_bytes(data, start + _LABEL, shelf, place + _LABEL, end - start - _LABEL)
        for row in order[firsts[i] : firsts[i + 1]]:
            at, count, to, size = start + _LABEL, 0, -1, lengths[row]
            while at + _HEAD <= end and at + _HEAD + entries[at]["size"] <= end and count < MOST:
                if to < 0:
                    sign = _compared(entries, data, at, ranks, row, names, starts[row], size)
                    count, to = MOST if sign == 0 else count, at if sign > 0 else -1
                    count += sign > 0  # For the new one, which pushes the last out.
                if count < MOST:
                    at, count = at + _HEAD + entries[at]["size"], count + 1
            if to < 0 and count >= MOST:
                continue
            to, end, changed = at if to < 0 else to, at + _HEAD + size, True
            for k in range(at - 1, to - 1, -1):
                data[k + _HEAD + size] = data[k]
            entry = entries[to]
            entry["minus_followers"], entry["time"], entry["size"] = (
                ranks[0, row],
                ranks[1, row],
                size,
            )
            copy_bytes(data, to + _HEAD, names, starts[row], size)
        if changed:
            label = labels[start]
            label["tag"], label["length"], label["stage"] = LIVE, end - start, 0
            label["key"], label["check"], label["origin"], start = keys[i], checks[i], 0.0, end
        ends[i] = start


@borrowing
def _compared(
    entries: np.ndarray,
    data: Bytes,
    at: int,
    ranks: Floats,
    row: int,
    names: Bytes,
    name: int,
    size: int,
) -> int:
    """Return a number above 0 if the entry `at` comes after this row, and 0 if they are equal."""
    own, other = (
        (entries[at]["minus_followers"], entries[at]["time"]),
        (ranks[0, row], ranks[1, row]),
    )
    if own != other:
        return 1 if own > other else -1
    for k in range(min(size, int64(entries[at]["size"]))):
        if data[at + _HEAD + k] != names[name + k]:
            return int64(data[at + _HEAD + k]) - int64(names[name + k])
    return int64(entries[at]["size"]) - size

"""Named accounts for each cascade: the leaders of `vias`, and reposters from an earlier release.

Those releases kept each cascade's most followed reposters. The dashboard's history now has them
all, so none is added, and the stored ones stay until their cascade closes or they are removed.

A cascade's record is a shelf's label and then its accounts, each an ENTRY and a name. In version 3,
a handle may be followed by its account's id, by which a removal finds it.
"""

import struct
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hawkes_core.internal import borrowing
from pipeline.schema.hashing import keys_of
from pipeline.schema.strings import Bytes, Places, Spans, Strings
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.shelf import (
    LABEL,
    LIVE,
    PAGE,
    labels_of,
)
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


class Reposters(NoteShelf):
    """The named reposters of one partition's cascades."""

    def __init__(self, stored: Mapping[str, bytes], letter: str = LETTER) -> None:
        super().__init__(stored, letter, _VERSIONS)
        self._index = AccountIndex(self.shelf, _accounts)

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

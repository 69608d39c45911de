"""A shelf that can wipe every trace of a key.

A record that is taken off a shelf stays in its page, here and in Redis, until that page is dropped.
This shelf also indexes those dead records, so that a deletion can overwrite them at once.
"""

import numpy as np

from hawkes_core.internal import Floats, borrowing, int64
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.shelf import DEAD, LABEL, PAGE, Bytes, Shelf

_LABEL = LABEL.itemsize


class ErasableShelf(Shelf):
    """A shelf whose dead records can be found by key, and overwritten with zeros."""

    def __init__(self, ages: Floats, compressed: bool = False) -> None:
        super().__init__(ages, compressed)
        self._dead, self._room = np.zeros(0, np.int64), -1
        """A hash table of places plus one, some out of date, and how many more it takes. While
        that is negative, the table must be made anew from the pages before it is used."""
        self._wiped: set[int] = set()

    def take(self, places: Keys, tombstones: bool = True) -> tuple[Bytes, Keys]:
        taken = super().take(places, tombstones)
        self._room -= len(places)
        if self._room >= 0:
            _enter(self._dead, self.labels, places)
        return taken

    def wipe(self, keys: Keys, checks: Keys) -> None:
        """Overwrite all but the label of each dead record of these cascades."""
        used = self._pages["used"].copy()
        if self._room < 0:
            places = np.empty((used.sum() - self._pages["live"].sum()) // _LABEL, np.int64)
            places = places[: _find_dead(self.labels, used, places)]
            self._room = len(places) + self.count // 4 + 1000
            self._dead = np.zeros(3 * (len(places) + self._room) // 2, np.int64)
            _enter(self._dead, self.labels, places)
        changed = np.zeros(len(used), bool)
        _wipe(self._dead, self._text, self.labels, used, keys, checks, changed)
        self._wiped.update(self._pages["serial"][changed].tolist())

    def changes(self) -> dict[str, bytes | None]:
        found = super().changes()
        for serial in self._wiped & self._pieces.keys():
            found |= self._whole(int((self._pages["serial"] == serial).argmax()))
        self._wiped.clear()
        return found


@borrowing
def _find_dead(labels: np.ndarray, used: Keys, places: Keys) -> int:
    found = 0
    for page in range(len(used)):
        place = page * PAGE
        while place < page * PAGE + used[page]:
            if labels[place]["tag"] == DEAD:
                places[found], found = place, found + 1
            place += labels[place]["length"]
    return found


@borrowing
def _enter(cells: Keys, labels: np.ndarray, places: Keys) -> None:
    for place in places:
        cell = labels[place]["key"] % len(cells)
        while cells[cell] != 0:
            cell = (cell + 1) % len(cells)
        cells[cell] = place + 1


@borrowing
def _wipe(
    cells: Keys,
    text: Bytes,
    labels: np.ndarray,
    used: Keys,
    keys: Keys,
    checks: Keys,
    changed: np.ndarray,
) -> None:
    for i in range(len(keys)):
        cell = keys[i] % len(cells)
        while cells[cell] != 0:
            place, cell = cells[cell] - 1, (cell + 1) % len(cells)
            label, length = labels[place], int64(labels[place]["length"])
            own = label["tag"] == DEAD and label["key"] == keys[i] and label["check"] == checks[i]
            if own and place % PAGE + max(length, _LABEL) <= used[place // PAGE]:
                for at in range(place + _LABEL, place + length):
                    text[at] = 0
                changed[place // PAGE] = True

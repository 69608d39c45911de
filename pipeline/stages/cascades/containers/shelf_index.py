"""A shelf's index: a hash table with linear probing, from a record's key to its place.

An entry is the top bits of the key, and the place plus one. A free cell is 0. Only the record's
label has the whole key and the check.
"""

import numpy as np

from hawkes_core.internal import borrowing, compiled
from pipeline.stages.cascades.containers.keyset import Keys

_PLACE_BITS, _HASH_BITS = 36, 27
_PLACES = (1 << _PLACE_BITS) - 1


def with_room(cells: Keys, records: int) -> Keys:
    """Return `cells`, or a larger table with their entries, that takes so many records in all."""
    if records < 0.8 * len(cells):
        return cells
    larger = np.zeros(int(1.75 * records) + 2, np.int64)
    _enter_all(larger, cells)
    return larger


@compiled
def find(cells: Keys, labels: np.ndarray, keys: Keys, checks: Keys) -> Keys:
    """Return the place of each key's record, or -1. `labels` has the label at each place."""
    places = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        part, places[i] = _part(keys[i]), -1
        cell = _home(cells, part)
        while cells[cell] != 0:
            if cells[cell] >> _PLACE_BITS == part:
                label = labels[(cells[cell] & _PLACES) - 1]
                if label["key"] == keys[i] and label["check"] == checks[i]:
                    places[i] = (cells[cell] & _PLACES) - 1
                    break
            cell = _next(cells, cell)
    return places


@borrowing
def add(cells: Keys, key: int, place: int) -> None:
    _enter(cells, _part(key) << _PLACE_BITS | (place + 1))


@borrowing
def remove(cells: Keys, key: int, place: int) -> None:
    """Remove an entry, and close the gap so that later probes still find theirs."""
    gap, size = _home(cells, _part(key)), len(cells)
    while cells[gap] & _PLACES != place + 1:
        gap = _next(cells, gap)
    cell = _next(cells, gap)
    while cells[cell] != 0:
        home = _home(cells, cells[cell] >> _PLACE_BITS)
        if cell - home + size * (cell < home) >= cell - gap + size * (cell < gap):
            cells[gap], gap = cells[cell], cell
        cell = _next(cells, cell)
    cells[gap] = 0


@borrowing
def _part(key: int) -> int:
    return (key >> (64 - _HASH_BITS)) & ((1 << _HASH_BITS) - 1)


@borrowing
def _home(cells: Keys, part: int) -> int:
    return (part * len(cells)) >> _HASH_BITS


@borrowing
def _next(cells: Keys, cell: int) -> int:
    return cell + 1 if cell + 1 < len(cells) else 0


@borrowing
def _enter(cells: Keys, entry: int) -> None:
    cell = _home(cells, entry >> _PLACE_BITS)
    while cells[cell] != 0:
        cell = _next(cells, cell)
    cells[cell] = entry


@borrowing
def _enter_all(cells: Keys, entries: Keys) -> None:
    for entry in entries:
        if entry != 0:
            _enter(cells, entry)

"""The older events of a large cascade, in about a fifth of the room that rows of the pool take.

A large cascade never sleeps, but its old events are only read for a refit or to spot a repeat. So
once they are stored they *freeze* into one tight block of the pool: their keys in rising order,
which leave `Tables.seen`, and then their times and followers as `numbers`. The last event always
stays a row, and a cascade with tallies has no frozen events.
"""

import numpy as np

from hawkes_core.internal import Floats, Record, borrowing, compiled, int64
from pipeline.schema.copying import copy_bytes
from pipeline.stages.cascades.containers.keyset import Keys, add, discard
from pipeline.stages.cascades.containers.pool import allocate, release
from pipeline.stages.cascades.containers.shelf import rank_in
from pipeline.stages.cascades.containers.slots import Slots
from pipeline.stages.cascades.state import EVENT, Tables
from pipeline.stages.cascades.storing.numbers import MOST_NUMBER, get_number, put_number

_ROW = EVENT.itemsize
_LEAST, _SHARE = 8, 16  # Rows freeze once they are so many, and a sixteenth of the frozen ones.


def due(tables: Tables, slots: Slots) -> Slots:
    """Return those of these cascades that have enough rows to freeze."""
    names = ("events", "stored", "frozen", "tallies")
    events, stored, frozen, tallies = (tables.cascades[name][slots] for name in names)
    enough = events - frozen > np.maximum(frozen // _SHARE, _LEAST)
    return np.asarray(slots[enough & (stored == events) & (tallies == 0)])


def freeze(tables: Tables, slots: Slots) -> None:
    """Freeze these cascades' rows. The pool must have two rows to spare for each event."""
    _freeze_all(tables.head[0], tables.cascades, tables.pool, tables.seen, slots)


@borrowing
def _rows(cascade: Record) -> int:
    return -(-(8 * int64(cascade["frozen_keys"]) + int64(cascade["frozen_bytes"])) // _ROW)


@borrowing
def has_key(pool: np.ndarray, cascade: Record, key: int) -> bool:
    """Say whether a frozen event has this key."""
    keys = pool[cascade["frozen_block"] :].view(np.int64)[: cascade["frozen_keys"]]
    return rank_in(keys, key) >= 0


@borrowing
def read(pool: np.ndarray, cascade: Record, times: Floats, followers: Floats) -> None:
    """Fill in the frozen events' times and followers, in the order of arrival."""
    data = pool[cascade["frozen_block"] :].view(np.uint8)
    at, time = 8 * int64(cascade["frozen_keys"]), 0.0
    for row in range(cascade["frozen"]):
        time, at = get_number(data, at, time)
        times[row] = time
        followers[row], at = get_number(data, at, 0.0)


@borrowing
def drop(head: Record, pool: np.ndarray, cascade: Record) -> None:
    if cascade["frozen"]:
        release(head, pool, int64(cascade["frozen_block"]), _rows(cascade), True)
    cascade["frozen"] = cascade["frozen_block"] = cascade["frozen_keys"] = 0
    cascade["frozen_bytes"], cascade["frozen_time"] = 0, 0.0


@compiled
def _freeze_all(
    head: Record, cascades: np.ndarray, pool: np.ndarray, seen: Keys, slots: Slots
) -> None:
    for slot in slots:
        cascade = cascades[slot]
        keys = np.empty(cascade["events"] - cascade["frozen"] - 1, np.int64)
        for row in range(len(keys)):
            keys[row] = pool[cascade["block"] + row]["key"]
        _sort(keys)
        _freeze(head, cascade, pool, seen, keys)


@borrowing
def _sort(keys: Keys) -> None:
    """Shell's sort, which compiles in a fraction of the time that NumPy's takes."""
    gap = len(keys)
    while gap > 1:
        gap = max(5 * gap // 11, 1)
        for i in range(gap, len(keys)):
            key, to = keys[i], i
            while to >= gap and keys[to - gap] > key:
                keys[to], to = keys[to - gap], to - gap
            keys[to] = key


@compiled
def _freeze(head: Record, cascade: Record, pool: np.ndarray, seen: Keys, new: Keys) -> None:
    """`new` has the sorted keys of all its rows but the last."""
    before, block, count, i = pool[cascade["frozen_block"] :], int64(cascade["block"]), 0, 0
    old = before.view(np.int64)[: cascade["frozen_keys"]]
    size, time = int64(cascade["frozen_bytes"]), cascade["frozen_time"]
    data = np.empty(8 * (len(old) + len(new)) + size + 2 * MOST_NUMBER * len(new), np.uint8)
    keys = data[: 8 * (len(old) + len(new))].view(np.int64)
    for key in new:
        if key != 0:
            while i < len(old) and old[i] < key:
                keys[count], count, i = old[i], count + 1, i + 1
            keys[count], count = key, count + 1
            discard(seen, key)
            head["keys"] -= 1
    for key in old[i:]:
        keys[count], count = key, count + 1
    copy_bytes(data, 8 * count, before.view(np.uint8), 8 * len(old), size)
    at = 8 * count + size
    for row in range(block, block + len(new)):
        at, time = put_number(data, at, pool[row]["time"], time), pool[row]["time"]
        at = put_number(data, at, pool[row]["followers"], 0.0)
    drop(head, pool, cascade)
    cascade["frozen"], cascade["frozen_time"] = cascade["events"] - 1, time
    cascade["frozen_keys"], cascade["frozen_bytes"] = count, at - 8 * count
    cascade["frozen_block"] = first = allocate(head, pool, _rows(cascade), True)
    copy_bytes(pool[first:].view(np.uint8), int64(0), data, int64(0), at)
    cascade["block"] = allocate(head, pool, int64(1))
    pool[cascade["block"]] = pool[block + len(new)]
    release(head, pool, block, len(new) + 1)


@compiled
def thaw(head: Record, cascade: Record, pool: np.ndarray, seen: Keys) -> None:
    """Make rows of all its events, for which there must be room.

    A key may come to lie beside another event, which does no harm as all of these are stored.
    """
    count, events, old = int64(cascade["frozen"]), int64(cascade["events"]), int64(cascade["block"])
    keys = pool[cascade["frozen_block"] :].view(np.int64)[: cascade["frozen_keys"]]
    times, followers = np.empty(count), np.empty(count)
    read(pool, cascade, times, followers)
    cascade["block"] = block = allocate(head, pool, events)
    for row in range(count):
        event = pool[block + row]
        event["time"], event["followers"], event["key"] = times[row], followers[row], 0
        if row < len(keys):
            event["key"] = keys[row]
            head["keys"] += add(seen, keys[row])
    for row in range(count, events):
        pool[block + row] = pool[old + row - count]
    release(head, pool, old, events - count)
    drop(head, pool, cascade)

"""The stored form of cascades that are too large for `compact`: little-endian 8-byte words.

A row is a tag, six words on the original and the reported count, and then:

- for a quiet cascade (tag 0), its events;
- for an active one (tag 3), its count of events, the first nine words of its PROGRESS row and its
  running state. Its events are in its history, which only grows: see `histories`.

An event in a row is three words: time, followers and key. Up to version 4 an active cascade had the
tag 1, and such words in its history. That history is written anew when the cascade next changes.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import RUNNING, Record, compiled, int64
from pipeline.stages.cascades.containers.keyset import add
from pipeline.stages.cascades.containers.pool import activate, allocate
from pipeline.stages.cascades.containers.timers import set_timer
from pipeline.stages.cascades.originals import origin
from pipeline.stages.cascades.state import EVENT, NONE, ROOT_FIELDS, ROW, ROW_AND_HISTORY, Tables
from pipeline.stages.cascades.storing import histories as stored
from pipeline.stages.cascades.tallies import recount

Words = NDArray[np.int64]

QUIET, WITH_WORDS, ACTIVE = 0, 1, 3  # A compact record starts with 2.
_ROOT, _EVENT = np.dtype(ROOT_FIELDS).itemsize // 8, 3
_PROGRESS, _RUNNING = 9, RUNNING.itemsize // 8
_START = 1 + _ROOT
_ACTIVE_ROW = _START + 1 + _PROGRESS + _RUNNING


def pack(tables: Tables, slots: NDArray[np.int32]) -> tuple[list[bytes], list[bytes]]:
    """Return each open cascade's row, and what its history has gained since it was last packed."""
    cascades = tables.cascades[slots]
    active, events = cascades["active"] != NONE, cascades["events"].astype(np.int64)
    row_ends = _ends(np.where(active, _ACTIVE_ROW, _START + _EVENT * events))
    rows = np.empty(row_ends[-1], np.int64)
    _pack(tables.cascades, _words(tables), slots, rows, row_ends)
    return _split(rows.tobytes(), 8 * row_ends), _split(*stored.pack(tables, slots))


def unpack(
    tables: Tables, slots: NDArray[np.int32], rows: list[bytes], histories: list[bytes]
) -> int:
    """Open these cascades, and return the index of the first that is damaged, or NONE."""
    histories = list(histories)
    for i, row in enumerate(rows):
        if row[:1] == bytes([ACTIVE]):
            events, size = stored.read(histories[i], events_in(row))
            if size != len(histories[i]):
                return i
            histories[i] = events.tobytes()
    sizes = [np.fromiter(map(len, blobs), np.int64, len(blobs)) for blobs in (rows, histories)]
    if (ragged := (sizes[0] | sizes[1]) % 8 != 0).any():
        return int(ragged.argmax())
    row_words, history_words = (np.frombuffer(b"".join(b), np.int64) for b in (rows, histories))
    row_ends, history_ends = (_ends(size // 8) for size in sizes)
    return _unpack(tables, _words(tables), slots, row_words, row_ends, history_words, history_ends)


def events_in(row: bytes) -> int:
    """Return how many events an active cascade's history has."""
    return int.from_bytes(row[8 * _START :][:8], "little") if len(row) == 8 * _ACTIVE_ROW else 0


def first_events(row: bytes, history: bytes, most: int) -> np.ndarray:
    """Return the first events of an active cascade, given the start of its history."""
    count = min(most, events_in(row))
    if row[0] == WITH_WORDS:
        return np.frombuffer(history, EVENT, min(count, len(history) // EVENT.itemsize))
    return stored.read(history, count)[0]


def _ends(sizes: np.ndarray) -> Words:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def _split(data: bytes, ends: Words) -> list[bytes]:
    return [data[start:end] for start, end in pairwise(ends.tolist())]


def _words(tables: Tables) -> tuple[Words, ...]:
    arrays = (tables.cascades, tables.pool, tables.progress, tables.running)
    return tuple(array.view(np.int64).reshape(-1, array.itemsize // 8) for array in arrays)


@compiled
def _pack(
    cascades: np.ndarray,
    words: tuple[Words, ...],
    slots: NDArray[np.int32],
    rows: Words,
    row_ends: Words,
) -> None:
    roots, pool, progress, running = words
    for i, slot in enumerate(slots):
        cascade, at = cascades[slot], row_ends[i]
        rows[at] = QUIET if cascade["active"] == NONE else ACTIVE
        for k in range(_ROOT):
            rows[at + 1 + k] = roots[slot, k]
        start = at + _START
        if cascade["active"] != NONE:
            rows[start] = cascade["events"]
            for k in range(_PROGRESS):
                rows[start + 1 + k] = progress[cascade["active"], k]
            for k in range(_RUNNING):
                rows[start + 1 + _PROGRESS + k] = running[cascade["active"], k]
        else:
            for event in range(cascade["events"]):
                for k in range(_EVENT):
                    rows[start + _EVENT * event + k] = pool[cascade["block"] + event, k]
        cascade["in_store"] = ROW if cascade["active"] == NONE else ROW_AND_HISTORY


@compiled
def _unpack(
    tables: Tables,
    words: tuple[Words, ...],
    slots: NDArray[np.int32],
    rows: Words,
    row_ends: Words,
    histories: Words,
    history_ends: Words,
) -> int:
    head: Record = tables.head[0]
    roots, pool, progress, running = words
    for i in range(len(slots)):
        slot, at, end = int64(slots[i]), row_ends[i], row_ends[i + 1]
        cascade, start, source = tables.cascades[slot], at + _START, rows
        if end <= start:
            return i
        for k in range(_ROOT):
            roots[slot, k] = rows[at + 1 + k]
        cascade["active"] = cascade["timer"] = NONE
        checkpoint = len(tables.ages) - 1
        if rows[at] != QUIET:
            size = history_ends[i + 1] - history_ends[i]
            if end - at != _ACTIVE_ROW or size != _EVENT * rows[start]:
                return i
            activate(tables, cascade)
            if rows[at] == WITH_WORDS:
                cascade["to_remove"] = ROW_AND_HISTORY
            else:
                cascade["stored"] = rows[start]
            for k in range(_PROGRESS):
                progress[cascade["active"], k] = rows[start + 1 + k]
            for k in range(_RUNNING):
                running[cascade["active"], k] = rows[start + 1 + _PROGRESS + k]
            checkpoint = tables.progress[cascade["active"]]["checkpoint"]
            source, start, end = histories, history_ends[i], history_ends[i + 1]
        if end == start or (end - start) % _EVENT != 0 or not 0 <= checkpoint < len(tables.ages):
            return i
        cascade["events"] = (end - start) // _EVENT
        row = allocate(head, tables.pool, int64(cascade["events"]))
        cascade["block"] = row
        for k in range(start, end, _EVENT):
            pool[row, 0], pool[row, 1], pool[row, 2] = source[k], source[k + 1], source[k + 2]
            row += 1
            if source[k + 2] != 0:
                head["keys"] += add(tables.seen, source[k + 2])
        recount(tables.pool, cascade)
        cascade["in_store"] = ROW if cascade["active"] == NONE else ROW_AND_HISTORY
        due = origin(cascade) + tables.ages[checkpoint]
        set_timer(head, tables.timers, tables.cascades, slot, due)
    return NONE

"""Gives each cascade id a row number, with no Python object for any of them.

The ids' bytes are in the pool, and are matched exactly. `Tables.lookup` is a hash table of slots
plus one, with linear probing. Free slots form a list through their `block` field.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from hawkes_core.internal import Record, borrowing, compiled, int64
from pipeline.engine.containers.keyset import Keys
from pipeline.engine.containers.pool import allocate, release
from pipeline.engine.state import EVENT, NONE, Tables

Slots = NDArray[np.int32]
Bytes = NDArray[np.uint8]
_ROW = EVENT.itemsize


def text_keys(texts: Iterable[str | None]) -> Keys:
    """A stable, non-zero hash of each text, and 0 for None. Stored state depends on it."""
    keys = [0 if text is None else xxh3_64_intdigest(text.encode()) | 1 for text in texts]
    return np.array(keys, np.uint64).view(np.int64)


def rows_for(ids: list[bytes]) -> int:
    """Enough of the pool to hold them."""
    return 2 * (sum(map(len, ids)) // _ROW + len(ids))


def find(tables: Tables, ids: list[bytes]) -> Slots:
    """Their slots; new ones where need be, for which there must be room."""
    keys = (np.fromiter(map(xxh3_64_intdigest, ids), np.uint64, len(ids)) | 1).view(np.int64)
    data, lengths = (
        np.frombuffer(b"".join(ids), np.uint8),
        np.fromiter(map(len, ids), int, len(ids)),
    )
    return _find(tables, tables.pool.view(np.uint8), keys, data, lengths)


def ids_of(tables: Tables, slots: Slots) -> list[bytes]:
    ends = np.append(0, np.cumsum(tables.cascades["id_length"][slots], dtype=np.int64))
    blocks, data = tables.cascades["id_block"][slots], np.empty(ends[-1], np.uint8)
    _gather(tables.pool.view(np.uint8), blocks, ends, data)
    joined = data.tobytes()
    return [joined[start:end] for start, end in pairwise(ends.tolist())]


def names_of(tables: Tables, slots: Slots) -> list[str]:
    return list(map(bytes.decode, ids_of(tables, slots)))


@compiled
def _find(tables: Tables, text: Bytes, keys: Keys, data: Bytes, lengths: Keys) -> Slots:
    head, cascades, index, pool = tables.head[0], tables.cascades, tables.lookup, tables.pool
    slots, mask, at = np.empty(len(keys), np.int32), len(index) - 1, 0
    for i in range(len(keys)):
        cell, length = (keys[i] >> 1) & mask, lengths[i]
        while index[cell] != 0:
            cascade = cascades[index[cell] - 1]
            if cascade["key"] == keys[i] and cascade["id_length"] == length:
                differences = 0
                for k in range(length):
                    differences += text[_ROW * int64(cascade["id_block"]) + k] != data[at + k]
                if differences == 0:
                    break
            cell = (cell + 1) & mask
        if index[cell] == 0:
            index[cell] = _new_slot(head, cascades) + 1
            cascade = cascades[index[cell] - 1]
            block = allocate(head, pool, -(-length // _ROW))
            cascade["key"], cascade["id_block"], cascade["id_length"] = keys[i], block, length
            for k in range(length):
                text[_ROW * block + k] = data[at + k]
        slots[i], at = index[cell] - 1, at + length
    return slots


@borrowing
def _new_slot(head: Record, cascades: np.ndarray) -> int:
    slot = head["slot_free"]
    if slot == NONE:
        slot = head["slots_used"]
        head["slots_used"] += 1
    else:
        head["slot_free"] = cascades[slot]["block"]
    head["slots_live"] += 1
    return int(slot)


@borrowing
def _gather(text: Bytes, blocks: Slots, ends: Keys, data: Bytes) -> None:
    for i in range(len(blocks)):
        for k in range(ends[i + 1] - ends[i]):
            data[ends[i] + k] = text[_ROW * int64(blocks[i]) + k]


@borrowing
def free(tables: Tables, slots: Slots) -> None:
    """Forget these ids, closing each gap so that later probes still find theirs."""
    head, cascades, index, mask = (
        tables.head[0],
        tables.cascades,
        tables.lookup,
        len(tables.lookup) - 1,
    )
    for slot in slots:
        cascade = cascades[slot]
        gap = (cascade["key"] >> 1) & mask
        while index[gap] != slot + 1:
            gap = (gap + 1) & mask
        cell = (gap + 1) & mask
        while index[cell] != 0:
            if (cell - (cascades[index[cell] - 1]["key"] >> 1)) & mask >= (cell - gap) & mask:
                index[gap], gap = index[cell], cell
            cell = (cell + 1) & mask
        index[gap] = cascade["key"] = 0
        release(
            head, tables.pool, int64(cascade["id_block"]), -(-int64(cascade["id_length"]) // _ROW)
        )
        cascade["block"], head["slot_free"] = head["slot_free"], slot
        head["slots_live"] -= 1

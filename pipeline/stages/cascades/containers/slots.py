"""Gives each cascade a row number, with no Python object for any of them.

A cascade is known by two independent 64-bit hashes of its id: its key and its check. The id's
bytes are in the pool, if they are known. `Tables.lookup` is a hash table of slots plus one, with
linear probing. Free slots form a list through their `block` field.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Record, borrowing, int64
from pipeline.schema.copying import copy_bytes
from pipeline.schema.hashing import checks_of, keys_of
from pipeline.schema.strings import Bytes, Strings
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.pool import allocate, release
from pipeline.stages.cascades.state import EVENT, NONE, Tables

Slots = NDArray[np.int32]
_ROW = EVENT.itemsize


def text_keys(texts: Iterable[str | None]) -> Keys:
    """Return a stable, non-zero hash of each text, and 0 for None. Stored state depends on it."""
    return keys_of(Strings.of(texts))


def identify(ids: Iterable[str]) -> tuple[Keys, Keys]:
    """Return the keys and the checks of these cascade ids."""
    column = Strings.of(ids)
    return keys_of(column), checks_of(column)


def spelled(keys: Keys, checks: Keys) -> list[str]:
    """Return each cascade's key and check together, in hexadecimal."""
    return np.column_stack([keys, checks]).tobytes().hex(" ", 16).split()


def unspelled(texts: list[str]) -> tuple[Keys, Keys]:
    words = np.frombuffer(bytes.fromhex("".join(texts)), np.int64)
    return words[::2].copy(), words[1::2].copy()


def rows_for(size: int, count: int) -> int:
    """Return enough rows of the pool for `count` ids of `size` bytes in all."""
    return 2 * (size // _ROW + count)


def find(tables: Tables, keys: Keys, checks: Keys, create: bool = True) -> Slots:
    """Return these cascades' slots. One that has none gets NONE, or a new one if there is room."""
    slots = np.empty(len(keys), np.int32)
    _find(tables.head[0], tables.cascades, tables.lookup, keys, checks, create, slots)
    return slots


def name(tables: Tables, slots: Slots, ids: Strings) -> None:
    """Give these slots their ids, for which there must be room."""
    text = tables.pool.view(np.uint8)
    _name(tables.head[0], tables.cascades, tables.pool, text, slots, *ids.arrays)


def ids_of(tables: Tables, slots: Slots) -> list[bytes]:
    ends = np.append(0, np.cumsum(tables.cascades["id_length"][slots], dtype=np.int64))
    blocks, data = tables.cascades["id_block"][slots], np.empty(ends[-1], np.uint8)
    _gather(tables.pool.view(np.uint8), blocks, ends, data)
    joined = data.tobytes()
    return [joined[start:end] for start, end in pairwise(ends.tolist())]


def names_of(tables: Tables, slots: Slots) -> list[str]:
    return list(map(bytes.decode, ids_of(tables, slots))) if len(slots) else []


def hashes_of(tables: Tables, slots: Slots) -> tuple[Keys, Keys]:
    return tables.cascades["key"][slots], tables.cascades["check"][slots]


@borrowing
def _find(
    head: Record,
    cascades: np.ndarray,
    index: Slots,
    keys: Keys,
    checks: Keys,
    create: bool,
    slots: Slots,
) -> None:
    mask = len(index) - 1
    for i in range(len(keys)):
        cell = (keys[i] >> 1) & mask
        while index[cell] != 0:
            cascade = cascades[index[cell] - 1]
            if cascade["key"] == keys[i] and cascade["check"] == checks[i]:
                break
            cell = (cell + 1) & mask
        if index[cell] == 0 and create:
            slot = head["slot_free"]
            if slot == NONE:
                slot = head["slots_used"]
                head["slots_used"] += 1
            else:
                head["slot_free"] = cascades[slot]["block"]
            head["slots_live"] += 1
            index[cell], cascades[slot]["key"], cascades[slot]["check"] = (
                slot + 1,
                keys[i],
                checks[i],
            )
        slots[i] = index[cell] - 1


@borrowing
def give_id(
    head: Record, cascade: Record, pool: np.ndarray, text: Bytes, data: Bytes, at: int, length: int
) -> None:
    if cascade["id_length"] == 0 and length > 0:
        block = allocate(head, pool, -(-length // _ROW))
        cascade["id_block"], cascade["id_length"] = block, length
        for k in range(length):
            text[np.uint64(_ROW * block + k)] = data[np.uint64(at + k)]


@borrowing
def _name(
    head: Record,
    cascades: np.ndarray,
    pool: np.ndarray,
    text: Bytes,
    slots: Slots,
    data: Bytes,
    starts: Keys,
    lengths: Keys,
) -> None:
    for i in range(len(slots)):
        give_id(head, cascades[slots[i]], pool, text, data, starts[i], lengths[i])


@borrowing
def _gather(text: Bytes, blocks: Slots, ends: Keys, data: Bytes) -> None:
    for i in range(len(blocks)):
        copy_bytes(data, ends[i], text, _ROW * int64(blocks[i]), ends[i + 1] - ends[i])


@borrowing
def free(head: Record, cascades: np.ndarray, index: Slots, pool: np.ndarray, slots: Slots) -> None:
    """Forget these cascades, closing each gap so that later probes still find theirs."""
    mask = len(index) - 1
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
        if cascade["id_length"] > 0:
            rows = -(-int64(cascade["id_length"]) // _ROW)
            release(head, pool, int64(cascade["id_block"]), rows)
        index[gap] = cascade["key"] = cascade["id_length"] = 0
        cascade["block"], head["slot_free"] = head["slot_free"], slot
        head["slots_live"] -= 1

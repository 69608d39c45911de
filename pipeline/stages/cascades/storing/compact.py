"""A small cascade as a record of some dozens of bytes, which loses nothing.

A record is a LABEL, the events, the words on the original unless it is PLAIN, and for an ACTIVE
cascade its progress and its id. The running state is left out: `steps.rebuild` makes it again.
A PLAIN original is the first event, which with SAYS_SO declared itself. With OWN_ID, that event's
id is the cascade's, so its key is left out.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Record, borrowing, int64
from pipeline.stages.cascades.containers.keyset import Keys, add
from pipeline.stages.cascades.containers.pool import activate, allocate
from pipeline.stages.cascades.containers.shelf import LABEL, LIVE, Bytes, labels_of
from pipeline.stages.cascades.containers.slots import Slots, give_id
from pipeline.stages.cascades.containers.timers import set_timer
from pipeline.stages.cascades.originals import DECLARED, clear_original, origin
from pipeline.stages.cascades.state import (
    EVENT,
    NONE,
    ROW,
    ROW_AND_HISTORY,
    SMALL,
    UNKNOWN,
    Rules,
    Tables,
    empty_tables,
    with_room,
)
from pipeline.stages.cascades.storing.numbers import (
    MOST_EVENT,
    get_number,
    get_word,
    put_number,
    put_word,
)
from pipeline.stages.cascades.tallies import recount

ACTIVE, PLAIN, KEYED, STALE, WITH_ACCOUNTS, POLLED, SAYS_SO, OWN_ID = (1 << n for n in range(8))
_LABEL, _ROW = LABEL.itemsize, EVENT.itemsize
_MOST_REST = 180


def are_small(tables: Tables, slots: Slots) -> NDArray[np.bool_]:
    """Say which of these open cascades have a compact form."""
    cascades = tables.cascades
    small = (cascades["events"][slots] <= SMALL) & (cascades["in_store"][slots] != ROW_AND_HISTORY)
    return np.asarray(small & (len(tables.ages) <= 256 or cascades["active"][slots] == NONE))


def pack(tables: Tables, slots: Slots) -> tuple[Bytes, Keys]:
    """Return the records of the cascades in these slots, and where each starts."""
    events, ids = (int(tables.cascades[name][slots].sum()) for name in ("events", "id_length"))
    data = np.empty((_LABEL + _MOST_REST) * len(slots) + MOST_EVENT * events + ids, np.uint8)
    starts = np.empty(len(slots), np.int64)
    end = _pack(tables, tables.pool.view(np.uint8), slots, data, labels_of(data), starts)
    return data[:end], starts


def unpack(tables: Tables, slots: Slots, data: Bytes, starts: Keys) -> None:
    """Open these cascades in empty slots. The tables must have room."""
    _unpack(tables, tables.pool.view(np.uint8), slots, data, labels_of(data), starts)


def read(row: bytes) -> tuple[np.void, np.ndarray]:
    """Return the CASCADE row and the events of a record that has no id."""
    data = np.frombuffer(row + bytes(_MOST_REST + 256 * MOST_EVENT), np.uint8).copy()
    if (label := labels_of(data)[0])["length"] < len(row) or not label["events"]:
        raise ValueError("not a record")
    label["length"], rules = len(row), Rules(0.0, 0.0, 0, 0, 0)
    tables = with_room(empty_tables((0.0,) * 256), rules, 1, 512, 0, 256, 1)
    tables.cascades["key"][0] = label["key"]
    unpack(tables, np.zeros(1, np.int32), data, np.zeros(1, np.int64))
    return tables.cascades[0], tables.pool[: label["events"]]


@borrowing
def _own_key(cascade: Record) -> int:
    """Return the key that `steps.run` gives an event whose id is its cascade's."""
    return int((cascade["key"] ^ cascade["key"] >> 1) | 1)


@borrowing
def _first_repost(cascade: Record, pool: np.ndarray) -> float:
    time = math.inf
    for row in range(cascade["block"] + 1, cascade["block"] + cascade["events"]):
        time = min(time, pool[row]["time"])
    return time


@borrowing
def _is_plain(cascade: Record, pool: np.ndarray) -> bool:
    """Say whether a cascade's events show all that is known of its original, the first of them."""
    first, declared = pool[cascade["block"]], cascade["claimed_followers"] == DECLARED
    return bool(
        cascade["first_time"] == first["time"]
        and cascade["first_followers"] == first["followers"]
        and cascade["claimed_time"] == (_first_repost(cascade, pool) if declared else math.inf)
        and cascade["claimed_at"] == math.inf
        and (declared or cascade["claimed_followers"] == UNKNOWN)
        and cascade["reported"] == cascade["reported_later"] == 0
    )


@borrowing
def _pack(
    tables: Tables, text: Bytes, slots: Slots, data: Bytes, labels: np.ndarray, starts: Keys
) -> int:
    pool, at = tables.pool, 0
    for i in range(len(slots)):
        cascade, label, starts[i] = tables.cascades[slots[i]], labels[at], at
        start = before = origin(cascade)
        block, flags, stage = int64(cascade["block"]), POLLED * (cascade["polls"] > 0), 0
        for row in range(block, block + cascade["events"]):
            flags |= KEYED * (pool[row]["key"] != 0)
        flags |= OWN_ID * (pool[block]["key"] == _own_key(cascade))
        at += _LABEL
        for row in range(block, block + cascade["events"]):
            at = put_number(data, at, pool[row]["time"], before)
            at, before = put_number(data, at, pool[row]["followers"], 0.0), pool[row]["time"]
            if flags & KEYED and not (flags & OWN_ID and row == block):
                at = put_word(data, at, pool[row]["key"])
        if _is_plain(cascade, pool):
            flags |= PLAIN | SAYS_SO * (cascade["claimed_followers"] == DECLARED)
        else:
            for time in (cascade["first_time"], cascade["claimed_time"], cascade["claimed_at"]):
                at = put_number(data, at, time, start)
            reported = float(cascade["reported"]), float(cascade["reported_later"])
            counts = (cascade["first_followers"], cascade["claimed_followers"], *reported)
            for count in counts:
                at = put_number(data, at, count, 0.0)
        if cascade["active"] != NONE:
            step = tables.progress[cascade["active"]]
            stage = len(tables.ages) - 1 - step["checkpoint"]
            flags |= ACTIVE | STALE * (step["stale"] != 0) | WITH_ACCOUNTS * (step["accounts"] != 0)
            at = put_number(data, at, step["record_time"], start)
            forecast = step["first_forecast"]
            numbers = (
                *(float(step["record_events"]), float(step["refit_events"])),
                *(float(step["fitted_events"]), step["fitted_until"], step["fitted_root"]),
                *(forecast[0], forecast[1], forecast[2]),
            )
            for number in numbers:
                at = put_number(data, at, number, 0.0)
            if flags & WITH_ACCOUNTS:
                at = put_word(data, at, step["accounts"])
            for k in range(cascade["id_length"]):
                data[at + k] = text[_ROW * int64(cascade["id_block"]) + k]
            at += cascade["id_length"]
        label["tag"], label["length"], label["events"] = LIVE, at - starts[i], cascade["events"]
        label["stage"], label["flags"], label["origin"] = stage, flags, start
        label["key"], label["check"] = cascade["key"], cascade["check"]
    return at


@borrowing
def _unpack(
    tables: Tables, text: Bytes, slots: Slots, data: Bytes, labels: np.ndarray, starts: Keys
) -> None:
    head, pool, ages = tables.head[0], tables.pool, tables.ages
    for i in range(len(slots)):
        slot, label, at = int64(slots[i]), labels[starts[i]], starts[i] + _LABEL
        cascade, flags, start = tables.cascades[slot], label["flags"], label["origin"]
        block, before = allocate(head, pool, int64(label["events"])), start
        cascade["block"], cascade["events"] = block, label["events"]
        cascade["active"] = cascade["timer"] = NONE
        for row in range(block, block + label["events"]):
            event = pool[row]
            before, at = get_number(data, at, before)
            event["time"], event["key"] = before, 0
            event["followers"], at = get_number(data, at, 0.0)
            if flags & KEYED:
                if flags & OWN_ID and row == block:
                    event["key"] = _own_key(cascade)
                else:
                    event["key"], at = get_word(data, at), at + 8
                head["keys"] += event["key"] != 0 and add(tables.seen, event["key"])
        recount(pool, cascade)
        clear_original(cascade)
        if flags & PLAIN:
            cascade["first_time"] = pool[block]["time"]
            cascade["first_followers"] = pool[block]["followers"]
            if flags & SAYS_SO:
                cascade["claimed_time"] = _first_repost(cascade, pool)
                cascade["claimed_followers"] = DECLARED
        else:
            cascade["first_time"], at = get_number(data, at, start)
            cascade["claimed_time"], at = get_number(data, at, start)
            cascade["claimed_at"], at = get_number(data, at, start)
            cascade["first_followers"], at = get_number(data, at, 0.0)
            cascade["claimed_followers"], at = get_number(data, at, 0.0)
            cascade["reported"], at = get_number(data, at, 0.0)
            cascade["reported_later"], at = get_number(data, at, 0.0)
        checkpoint = len(ages) - 1 - label["stage"]
        if flags & ACTIVE:
            activate(tables, cascade)
            step, cascade["in_store"] = tables.progress[cascade["active"]], ROW
            step["checkpoint"], step["stale"], step["unbuilt"] = checkpoint, flags & STALE != 0, 1
            step["record_time"], at = get_number(data, at, start)
            step["record_events"], at = get_number(data, at, 0.0)
            step["refit_events"], at = get_number(data, at, 0.0)
            step["fitted_events"], at = get_number(data, at, 0.0)
            step["fitted_until"], at = get_number(data, at, 0.0)
            step["fitted_root"], at = get_number(data, at, 0.0)
            for k in range(3):
                step["first_forecast"][k], at = get_number(data, at, 0.0)
            if flags & WITH_ACCOUNTS:
                step["accounts"], at = get_word(data, at), at + 8
            give_id(head, cascade, pool, text, data, at, starts[i] + label["length"] - at)
        set_timer(head, tables.timers, tables.cascades, slot, start + ages[checkpoint])

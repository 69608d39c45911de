"""A large cascade's stored events, in the order of arrival.

An event is its time and its followers as `numbers`, and then its key. Keys are odd, so a single
zero byte can stand for none.
"""

import numpy as np

from hawkes_core.internal import borrowing, int64
from pipeline.schema.strings import Bytes
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.slots import Slots
from pipeline.stages.cascades.state import EVENT, NONE, Tables
from pipeline.stages.cascades.storing.numbers import (
    MOST_EVENT,
    get_number,
    get_word,
    put_number,
    put_word,
)


def pack(tables: Tables, slots: Slots) -> tuple[bytes, Keys]:
    """Return what these cascades' histories gain, end to end, and the places between them."""
    cascades, ends = tables.cascades, np.zeros(len(slots) + 1, np.int64)
    count = (cascades["events"][slots] - cascades["stored"][slots]).sum()
    data = np.empty(MOST_EVENT * count, np.uint8)
    _pack(cascades, tables.pool, slots, data, ends)
    return data[: ends[-1]].tobytes(), ends


def read(history: bytes, count: int) -> tuple[np.ndarray, int]:
    """Return the first `count` events, or all if they are fewer, and the bytes that they take."""
    events = np.empty(max(min(count, len(history) // 3), 0), EVENT)
    data = np.frombuffer(bytearray(history + bytes(2 * MOST_EVENT)), np.uint8)
    found, size = _read(data, len(history), events)
    return events[:found], size


@borrowing
def _pack(cascades: np.ndarray, pool: np.ndarray, slots: Slots, data: Bytes, ends: Keys) -> None:
    at = int64(0)
    for i in range(len(slots)):
        cascade = cascades[slots[i]]
        if cascade["active"] != NONE:
            first = cascade["block"] - cascade["frozen"]
            for row in range(first + cascade["stored"], first + cascade["events"]):
                event, before = pool[row], pool[row - 1]["time"] if row > first else 0.0
                at = put_number(data, at, event["time"], before)
                at = put_number(data, at, event["followers"], 0.0)
                data[at] = 0
                at = put_word(data, at, event["key"]) if event["key"] else at + 1
            cascade["stored"] = cascade["events"]
        ends[i + 1] = at


@borrowing
def _read(data: Bytes, size: int, events: np.ndarray) -> tuple[int, int]:
    at, time = int64(0), 0.0
    for row in range(len(events)):
        event, start = events[row], at
        time, at = get_number(data, at, time)
        event["followers"], at = get_number(data, at, 0.0)
        event["time"], event["key"] = time, get_word(data, at) if data[at] else 0
        at += 8 if data[at] else 1
        if at > size:
            return row, start
    return len(events), at

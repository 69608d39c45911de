"""One partition's state, as arrays that compiled code works on.

They hold the cascades that are awake (see `cascades`). One is *quiet* until it has enough events
for a forecast, and costs a CASCADE row and its events. Then it is *active*, and gets a running
state and a PROGRESS row as well.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import READING, RUNNING, borrowing
from pipeline.stages.cascades.containers import keyset

NONE = -1
UNKNOWN = -1.0
"""Stands for an unknown follower count, which unlike NaN can be sorted and compared."""

SMALL = 64
"""A cascade of up to so many events may sleep."""

NOTHING, ROW, ROW_AND_HISTORY = range(3)
ROOT_FIELDS = [
    ("first_time", "<f8"),  # The earliest event that could be the original.
    ("first_followers", "<f8"),
    ("claimed_time", "<f8"),  # The earliest root_time given,
    ("claimed_followers", "<f8"),
    ("claimed_at", "<f8"),  # and the time of the earliest event that gave it.
    ("reported", "<i4"),  # The platform's highest count of reposts, up to the next checkpoint
    ("reported_later", "<i4"),  # and after it.
]
CASCADE = np.dtype(
    [
        *ROOT_FIELDS,
        ("key", "<i8"),  # Two hashes of its id.
        ("check", "<i8"),
        ("events", "<i4"),  # Its rows, tallies included. Zero while the slot holds no open cascade.
        ("tallies", "<i4"),  # See `tallies`.
        ("polls", "<i4"),  # The tallies that are counts. With any, the post is forecast from them.
        ("block", "<i4"),  # Where they are in the pool, in the order of arrival.
        ("id_block", "<i4"),
        ("id_length", "<i4"),
        ("active", "<i4"),
        ("timer", "<i4"),  # Its place in the heap.
        ("stored", "<i4"),  # Events in its stored history.
        ("frozen", "<i4"),  # So many of its first events are not in `block`. See `frozen`.
        ("frozen_block", "<i4"),
        ("frozen_keys", "<i4"),
        ("frozen_bytes", "<u4"),
        ("touched", "<i1"),  # Listed in `Tables.touched`.
        ("recent", "<i1"),  # It has had an event since idle ones were last put to sleep.
        ("in_store", "<i1"),  # NOTHING, ROW or ROW_AND_HISTORY.
        ("to_remove", "<i1"),  # The same, for a cascade that has closed in this slot.
        ("frozen_time", "<f8"),  # Of the last of the frozen events.
    ]
)
EVENT = np.dtype([("time", "<f8"), ("followers", "<f8"), ("key", "<i8")])
PROGRESS = np.dtype(
    [
        ("checkpoint", "<i8"),  # The index of the next one.
        ("record_events", "<i8"),  # A running record is due at this many events,
        ("record_time", "<f8"),  # or with the first event from this time on. For a polled post
        # these are one more than the count of its last running record, and that record's time.
        ("refit_events", "<i8"),
        ("stale", "<i8"),  # The original changed, so the running state needs rebuilding.
        ("accounts", "<i8"),  # See `one_account`.
        ("first_forecast", "<f8", 3),  # Of its first checkpoint: the size and its interval.
        # Only a compact record holds the rest: what the last refit was given,
        ("fitted_events", "<i8"),
        ("fitted_until", "<f8"),
        ("fitted_root", "<f8"),
        ("unbuilt", "<i8"),  # from which the running state has yet to be made again.
    ]
)
TIMER = np.dtype([("due", "<f8"), ("key", "<i8"), ("slot", "<i8")])

RUNNING_KIND, CHECKPOINT_KIND, FINAL_KIND, SURVEY_KIND = range(4)
EMITTED = np.dtype(
    [
        ("time", "<f8"),
        ("until", "<f8"),  # The same before any rounding: the rows up to this are its own.
        ("followers", "<f8"),  # The original's.
        ("key", "<i8"),
        ("slot", "<i4"),
        ("active", "<i4"),
        ("kind", "<i4"),
        ("events", "<i4"),
        ("tallies", "<i4"),
        ("block", "<i4"),
        ("rows", "<i4"),  # In that block.
        ("rebuilt", "<i1"),
        ("one_account", "<i1"),
        ("partial", "<i2"),
        ("polled", "?"),  # Then its reading has only an age and a count. See `polled`.
        ("first", "?"),
        ("spare", "<i2"),
    ]
)
HEAD = np.dtype(
    [
        ("watermark", "<f8"),
        ("asleep_until", "<f8"),  # No sleeping cascade is due before this.
        ("close_until", "<f8"),  # The count of closed cascades at which a call stops short.
        *((name, "<i8") for name in ("counted", "repeats", "after_close", "late", "closed")),
        *((name, "<i8") for name in ("timers", "touched", "emitted", "keys", "refits")),
        *((name, "<i8") for name in ("active_used", "active_live", "active_free")),
        *((name, "<i8") for name in ("pool_used", "pool_wanted")),
        *((name, "<i8") for name in ("slots_used", "slots_live", "slot_free")),
        ("pool_free", "<i8", 128),
    ]
)
_MOST_EMITTED = 4096


class Rules(NamedTuple):
    """The configuration, in the form that compiled code takes."""

    horizon: float
    lateness: float
    min_events: int
    kernel: int
    remember_closed: int


class Tables(NamedTuple):
    """Compiled code never grows these: `with_room` does, before each batch."""

    head: np.ndarray
    """One HEAD row: the watermark, the counts, and how much of each array is in use."""
    ages: NDArray[np.float64]
    """The checkpoints, and then the horizon."""
    stops: NDArray[np.int64]
    """The counts that alert rules name, each of which gets a running record."""
    cascades: np.ndarray
    lookup: NDArray[np.int32]
    """From an id to its slot in `cascades`."""
    timers: np.ndarray
    touched: NDArray[np.int32]
    """The slots that changed since this list was last cleared."""
    pool: np.ndarray
    """Every open cascade's id and events."""
    seen: keyset.Keys
    running: np.ndarray
    progress: np.ndarray
    """Free rows form a list through their `checkpoint` field."""
    closed: keyset.Keys
    closed_ring: keyset.Keys
    """The keys in `closed`, in the order that they will be forgotten."""
    emitted: np.ndarray
    readings: np.ndarray


def empty_tables(ages: tuple[float, ...]) -> Tables:
    head = np.zeros(1, HEAD)
    head["watermark"], head["asleep_until"] = -np.inf, np.inf
    head["pool_free"] = head["active_free"] = head["slot_free"] = NONE
    return Tables(
        head=head,
        ages=np.array(ages, float),
        stops=np.zeros(0, np.int64),
        cascades=np.zeros(0, CASCADE),
        lookup=np.zeros(1, np.int32),
        timers=np.zeros(0, TIMER),
        touched=np.zeros(0, np.int32),
        pool=np.zeros(0, EVENT),
        seen=np.zeros(1, np.int64),
        running=np.zeros(0, RUNNING),
        progress=np.zeros(0, PROGRESS),
        closed=np.zeros(1, np.int64),
        closed_ring=np.zeros(0, np.int64),
        emitted=np.zeros(_MOST_EMITTED, EMITTED),
        readings=np.zeros(_MOST_EMITTED, READING),
    )


def with_room(
    tables: Tables,
    rules: Rules,
    slots: int = 0,
    rows: int = 0,
    events: int = 0,
    keys: int = 0,
    active: int = 0,
) -> Tables:
    """With room for so many more cascades, rows of the pool, events, keys and active ones."""
    head, index = tables.head[0], tables.lookup
    active += int(head["active_live"])
    closed = min(int(head["closed"] + head["timers"]) + events, rules.remember_closed)
    slots += int(head["slots_live"])
    if 2 * slots >= len(index):
        index = np.zeros(1 << (2 * slots).bit_length(), np.int32)
        _reindex(tables.cascades, index)
    return tables._replace(
        cascades=_grown(tables.cascades, slots),
        lookup=index,
        timers=_grown(tables.timers, slots),
        touched=_grown(tables.touched, slots),
        pool=_grown(tables.pool, int(head["pool_used"]) + rows),
        seen=keyset.with_room(tables.seen, int(head["keys"]) + keys),
        running=_grown(tables.running, active),
        progress=_grown(tables.progress, active),
        closed=keyset.with_room(tables.closed, closed),
        closed_ring=_grown(tables.closed_ring, closed),
    )


@borrowing
def _reindex(cascades: np.ndarray, index: NDArray[np.int32]) -> None:
    for slot in range(len(cascades)):
        if cascades[slot]["key"] != 0:
            cell = (cascades[slot]["key"] >> 1) & (len(index) - 1)
            while index[cell] != 0:
                cell = (cell + 1) & (len(index) - 1)
            index[cell] = slot + 1


def _grown(array: np.ndarray, length: int) -> np.ndarray:
    if length <= len(array):
        return array
    larger = np.zeros(max(length, len(array) * 3 // 2), array.dtype)
    larger.view(np.uint8)[: array.nbytes] = array.view(np.uint8)
    return larger

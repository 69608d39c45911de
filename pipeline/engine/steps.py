"""What happens to a cascade on an event and on a timer. This is the engine's compiled loop."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import (
    Floats,
    Priors,
    Record,
    add_repost,
    borrowing,
    compiled,
    inlined,
    int64,
    log_mark,
    read,
    refit,
)
from pipeline.engine.containers.keyset import Keys, add, contains, discard
from pipeline.engine.containers.pool import release
from pipeline.engine.containers.timers import drop_first_timer, set_timer
from pipeline.engine.history import append, reposts, rows_wanted
from pipeline.engine.originals import clear_original, consider, is_rebuilt, origin
from pipeline.engine.state import (
    CHECKPOINT_KIND,
    FINAL_KIND,
    NONE,
    RUNNING_KIND,
    SURVEY_KIND,
    UNKNOWN,
    Rules,
    Tables,
)

# A running record is due after this much growth in events, or in age (and at least a minute).
_EVENT_GROWTH, _AGE_GROWTH, _LEAST_WAIT = 0.1, 0.25, 60.0
# Up to this size a refit is so cheap that one is made whenever the cascade has doubled.
_SMALL = 512
# A cascade is seen only in part if the platform reports this many times its events, and more.
_FAR, _SLACK = 2, 10
AFTER_CLOSE, TOO_OLD = 1, 2


class Batch(NamedTuple):
    """Events for the compiled loop. It sets `fate` for those that come too late."""

    slot: NDArray[np.int32]
    time: Floats
    followers: Floats
    key: Keys
    """The hash of the event's id, or 0."""
    root_time: Floats
    root_followers: Floats
    reported: Floats
    original: Floats
    fate: NDArray[np.int8]


@borrowing
def run(
    tables: Tables, rules: Rules, priors: Priors, batch: Batch, start: int, watermark: float
) -> int:
    """Take the events from `start` on, then raise the watermark to `watermark`.

    Returns NONE when done.
    When `tables.emitted` or the pool is full, returns the `start` to go on from.
    """
    head, cascades, heap, room = tables.head[0], tables.cascades, tables.timers, len(tables.emitted)
    for i in range(start, len(batch.time) + 1):
        last = i == len(batch.time)
        reached = watermark if last else batch.time[i] - rules.lateness
        head["watermark"] = max(head["watermark"], reached)
        while head["emitted"] < room and head["timers"] > 0 and heap[0]["due"] < head["watermark"]:
            if last and head["closed"] >= head["close_until"]:
                return i
            _touch(head, cascades, tables.touched, heap[0]["slot"])
            _fire(tables, rules, priors, heap[0]["slot"])
        if head["emitted"] == room:
            return i
        if last:
            break
        slot = int64(batch.slot[i])
        cascade = cascades[slot]
        if head["pool_used"] + rows_wanted(cascade) > len(tables.pool):
            head["pool_wanted"] = rows_wanted(cascade)
            return i
        _touch(head, cascades, tables.touched, slot)
        key = (batch.key[i] ^ (cascade["key"] >> 1)) | 1 if batch.key[i] != 0 else 0
        if _admit(head, cascade, tables.seen, tables.closed, rules.horizon, batch, i, key):
            moved = _count(head, cascade, tables.pool, heap, batch, i, key)
            _advance(tables, rules, priors, slot, batch.time[i], _known(batch.followers[i]), moved)
    return NONE


@inlined
def _admit(
    head: Record,
    cascade: Record,
    seen: Keys,
    closed: Keys,
    horizon: float,
    batch: Batch,
    i: int,
    key: int,
) -> bool:
    """Whether event `i` counts: it is neither too late nor a repeat."""
    time, ends = batch.time[i], batch.root_time[i] + horizon  # NaN, so never, with no root_time.
    if cascade["events"] > 0:
        over = time > origin(cascade) + horizon or time > ends
    else:
        over = ends < max(time, head["watermark"]) or contains(closed, cascade["key"])
    if over:
        head["after_close"] += 1
        batch.fate[i] = AFTER_CLOSE
        return False
    if time + horizon < head["watermark"]:
        batch.fate[i] = TOO_OLD
        return False
    if key != 0 and not add(seen, key):
        head["repeats"] += 1
        return False
    head["keys"] += key != 0
    head["counted"] += 1
    head["late"] += time < head["watermark"]
    return True


@inlined
def _count(
    head: Record,
    cascade: Record,
    pool: np.ndarray,
    heap: np.ndarray,
    batch: Batch,
    i: int,
    key: int,
) -> bool:
    """Add event `i` to its cascade, and say whether that changed which one is the original."""
    time, followers = batch.time[i], _known(batch.followers[i])
    if cascade["events"] == 0:
        clear_original(cascade)
        cascade["active"] = cascade["timer"] = NONE
    append(head, pool, cascade, time, followers, key)
    if batch.reported[i] > 0:
        count = int(min(batch.reported[i], 2**31 - 1))
        if cascade["active"] != NONE and time > heap[cascade["timer"]]["due"]:
            cascade["reported_later"] = max(cascade["reported_later"], count)
        else:
            cascade["reported"] = max(cascade["reported"], count)
    root_followers = _known(batch.root_followers[i])
    return consider(cascade, time, followers, batch.root_time[i], root_followers, batch.original[i])


@inlined
def _advance(
    tables: Tables,
    rules: Rules,
    priors: Priors,
    slot: int,
    time: float,
    followers: float,
    moved: bool,
) -> None:
    """Update the intensity of a cascade that gained an event, and emit a record if one is due."""
    head, cascade = tables.head[0], tables.cascades[slot]
    if cascade["active"] == NONE:
        if cascade["events"] + is_rebuilt(cascade) < rules.min_events:
            if moved:
                due = origin(cascade) + rules.horizon
                set_timer(head, tables.timers, tables.cascades, slot, due)
            return
        _activate(head, tables.progress, cascade)
        tables.running[cascade["active"]]["theta"] = 0.0  # It has had no fit.
        moved = True
    step = tables.progress[cascade["active"]]
    if moved:
        step["stale"] = True
        _schedule(tables, slot)
    if not step["stale"]:
        z = log_mark(followers, priors)
        add_repost(tables.running[cascade["active"]], time - origin(cascade), z)
    if (
        cascade["events"] >= step["record_events"]
        or time >= step["record_time"]
        or (moved and cascade["events"] <= _SMALL)
    ):
        _report(tables, rules, priors, slot)


@borrowing
def _known(followers: float) -> float:
    return UNKNOWN if math.isnan(followers) else followers


@borrowing
def _touch(head: Record, cascades: np.ndarray, touched: np.ndarray, slot: int) -> None:
    if not cascades[slot]["touched"]:
        cascades[slot]["touched"] = True
        touched[head["touched"]] = slot
        head["touched"] += 1


@borrowing
def _activate(head: Record, progress: np.ndarray, cascade: Record) -> None:
    row = head["active_free"]
    if row == NONE:
        row = head["active_used"]
        head["active_used"] += 1
    else:
        head["active_free"] = progress[row]["checkpoint"]
    cascade["active"], step = row, progress[row]
    step["checkpoint"] = step["record_events"] = step["alerted"] = 0
    for i in range(3):
        step["first_forecast"][i] = 0.0


@borrowing
def _schedule(tables: Tables, slot: int) -> None:
    """Set an active cascade's timer to the first checkpoint that the watermark has not passed."""
    head, cascade = tables.head[0], tables.cascades[slot]
    step, ages = tables.progress[cascade["active"]], tables.ages
    while (
        step["checkpoint"] < len(ages) - 1
        and origin(cascade) + ages[step["checkpoint"]] < head["watermark"]
    ):
        step["checkpoint"] += 1
    set_timer(
        head, tables.timers, tables.cascades, slot, origin(cascade) + ages[step["checkpoint"]]
    )


@borrowing
def _report(tables: Tables, rules: Rules, priors: Priors, slot: int) -> None:
    """Emit a running record as of the cascade's newest event."""
    cascade = tables.cascades[slot]
    step, events = tables.progress[cascade["active"]], cascade["events"]
    if step["stale"] or step["refit_events"] <= events <= _SMALL:
        _refit(tables, rules, priors, slot, int64(RUNNING_KIND), math.inf)
    age = tables.running[cascade["active"]]["age"]
    _emit(tables, rules, priors, slot, int64(RUNNING_KIND), age)
    step["record_events"] = events + max(1, int(_EVENT_GROWTH * events))
    for stop in tables.stops:
        if events + is_rebuilt(cascade) < stop:
            step["record_events"] = min(step["record_events"], stop - is_rebuilt(cascade))
    step["record_time"] = origin(cascade) + age + max(_AGE_GROWTH * age, _LEAST_WAIT)


@borrowing
def _fire(tables: Tables, rules: Rules, priors: Priors, slot: int) -> None:
    """Act on the earliest timer, which is this cascade's."""
    head, cascade, ages, pool = tables.head[0], tables.cascades[slot], tables.ages, tables.pool
    if cascade["active"] != NONE:
        step = tables.progress[cascade["active"]]
        kind = CHECKPOINT_KIND if step["checkpoint"] < len(ages) - 1 else FINAL_KIND
        _refit(tables, rules, priors, slot, int64(kind), ages[step["checkpoint"]])
        if kind == CHECKPOINT_KIND:
            cascade["reported"] = max(cascade["reported"], cascade["reported_later"])
            step["checkpoint"] += 1
            due = origin(cascade) + ages[step["checkpoint"]]
            set_timer(head, tables.timers, tables.cascades, slot, due)
            return

    drop_first_timer(head, tables.timers, tables.cascades)
    for row in range(cascade["block"], cascade["block"] + cascade["events"]):
        if pool[row]["key"] != 0:
            discard(tables.seen, pool[row]["key"])
            head["keys"] -= 1
    if cascade["active"] == NONE:  # An active one's rows last until its final record is read.
        release(head, pool, int64(cascade["block"]), int64(cascade["events"]))
    cascade["to_remove"] = max(cascade["to_remove"], cascade["in_store"])
    cascade["events"] = cascade["stored"] = cascade["in_store"] = 0
    place = head["closed"] % rules.remember_closed
    if head["closed"] >= rules.remember_closed:
        discard(tables.closed, tables.closed_ring[place])
    add(tables.closed, cascade["key"])
    tables.closed_ring[place] = cascade["key"]
    head["closed"] += 1


@compiled
def _refit(
    tables: Tables, rules: Rules, priors: Priors, slot: int, kind: int, until: float
) -> None:
    """Fit the events up to the age `until` and emit that record; for RUNNING_KIND, fit all."""
    cascade = tables.cascades[slot]
    state, step = tables.running[cascade["active"]], tables.progress[cascade["active"]]
    ages, marks = reposts(tables.pool, cascade, rules.horizon)
    start, n = origin(cascade), 0
    for i in range(len(ages)):
        n += ages[i] <= start + until
        ages[i] = min(max(ages[i] - start, 0.0), until) if i < n else ages[i] - start
        marks[i] = log_mark(marks[i], priors)
    if kind == CHECKPOINT_KIND and n + 1 < rules.min_events:
        return
    end = until if kind != RUNNING_KIND else ages[-1] if n else 0.0
    root = cascade["claimed_followers"] if is_rebuilt(cascade) else cascade["first_followers"]
    refit(state, rules.kernel, ages[:n], marks[:n], log_mark(root, priors), end, priors)
    tables.head[0]["refits"] += 1
    step["stale"], step["refit_events"] = False, 2 * (n + 1)
    if kind != RUNNING_KIND:
        _emit(tables, rules, priors, slot, kind, until)
    for i in range(n, len(ages)):
        add_repost(state, ages[i], marks[i])


@borrowing
def _emit(tables: Tables, rules: Rules, priors: Priors, slot: int, kind: int, age: float) -> None:
    head, cascade = tables.head[0], tables.cascades[slot]
    out, reading = tables.emitted[head["emitted"]], tables.readings[head["emitted"]]
    read(tables.running[cascade["active"]], rules.kernel, age, rules.horizon, priors, reading)
    out["time"], out["slot"], out["kind"] = origin(cascade) + age, slot, kind
    out["key"], out["active"], out["block"] = cascade["key"], cascade["active"], cascade["block"]
    out["events"], out["rebuilt"] = cascade["events"], is_rebuilt(cascade)
    rebuilt = is_rebuilt(cascade)
    out["followers"] = cascade["claimed_followers"] if rebuilt else cascade["first_followers"]
    reported = max(cascade["reported"], cascade["reported_later"] * (kind == RUNNING_KIND))
    out["partial"] = rebuilt or reported > _FAR * reading["observed"] + _SLACK
    head["emitted"] += 1


@borrowing
def survey(
    tables: Tables, rules: Rules, priors: Priors, slots: NDArray[np.int32], now: float
) -> None:
    """Emit a reading of each of these active cascades as of `now`, and change none of them."""
    for slot in slots:
        cascade = tables.cascades[slot]
        age = max(now - origin(cascade), tables.running[cascade["active"]]["age"])
        _emit(tables, rules, priors, int64(slot), int64(SURVEY_KIND), age)


@borrowing
def clear_emitted(
    head: Record, emitted: np.ndarray, pool: np.ndarray, progress: np.ndarray
) -> None:
    """Empty the list of records, and free the rows of the cascades that closed."""
    for i in range(head["emitted"]):
        if emitted[i]["kind"] == FINAL_KIND:
            release(head, pool, int64(emitted[i]["block"]), int64(emitted[i]["events"]))
            progress[emitted[i]["active"]]["checkpoint"] = head["active_free"]
            head["active_free"] = emitted[i]["active"]
    head["emitted"] = 0

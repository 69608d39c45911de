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
from pipeline.stages.cascades import frozen
from pipeline.stages.cascades.containers.keyset import Keys, add, contains, discard
from pipeline.stages.cascades.containers.pool import activate, deactivate, release
from pipeline.stages.cascades.containers.timers import drop_timer, set_timer
from pipeline.stages.cascades.event_lists import append, reposts, rows_wanted
from pipeline.stages.cascades.feature_rows import add_features
from pipeline.stages.cascades.one_account import is_inflated, with_event
from pipeline.stages.cascades.originals import clear_original, consider, is_rebuilt, origin
from pipeline.stages.cascades.polled_steps import advance_polled, emit_polled, polled_count
from pipeline.stages.cascades.records_due import EVENT_GROWTH, label, schedule
from pipeline.stages.cascades.state import (
    CHECKPOINT_KIND,
    FINAL_KIND,
    NONE,
    RUNNING_KIND,
    SMALL,
    SURVEY_KIND,
    UNKNOWN,
    Rules,
    Tables,
)
from pipeline.stages.cascades.tallies import COUNT, HIGHEST, as_followers

# A running record is also due after this much growth in age, and at least a minute.
_AGE_GROWTH, _LEAST_WAIT = 0.25, 60.0
# Up to this size a refit is so cheap that one is made whenever the cascade has doubled.
_CHEAP = 512
# A cascade is seen only in part if the platform reports this many times its events, and more.
_FAR, _SLACK = 2, 10
AFTER_CLOSE, TOO_OLD = 1, 2
_AGAIN = -1  # The kind of a refit that repeats the last one, and emits nothing.


class LoopInput(NamedTuple):
    """Events for the compiled loop. It sets `fate` for those that come too late."""

    slot: NDArray[np.int32]
    time: Floats
    followers: Floats
    key: Keys
    """The hash of the event's id, or 0."""
    author: Keys
    """The hash of its author, or 0."""
    root_time: Floats
    root_followers: Floats
    reported: Floats
    original: Floats
    totals: Floats
    """[row, kind] holds a poll's `tallies`, or NaN. It has no kinds if the batch has no poll."""
    features: Floats
    """[row, feature] holds the codes of `feature_rows`."""
    fate: NDArray[np.int8]
    size: Floats
    """The loop sets this for each row that counts, as `Activity` has it. It starts at -1."""


@borrowing
def run(
    tables: Tables, rules: Rules, priors: Priors, batch: LoopInput, start: int, watermark: float
) -> int:
    """Take the events from `start` on, then raise the watermark to `watermark`.

    Returns NONE when done. When a table is full or a sleeping cascade is due, returns the `start`
    to go on from.
    """
    head, cascades, heap, room = tables.head[0], tables.cascades, tables.timers, len(tables.emitted)
    for i in range(start, len(batch.time) + 1):
        last = i == len(batch.time)
        reached = watermark if last else batch.time[i] - rules.lateness
        head["watermark"] = max(head["watermark"], reached)
        while head["emitted"] < room and head["timers"] > 0 and heap[0]["due"] < head["watermark"]:
            enough = last and head["closed"] >= head["close_until"]
            if enough or heap[0]["due"] >= head["asleep_until"]:
                return i
            _touch(head, cascades, tables.touched, heap[0]["slot"])
            _fire(tables, rules, priors, heap[0]["slot"])
        if head["emitted"] == room or head["asleep_until"] < head["watermark"]:
            return i
        if last:
            break
        if head["active_live"] == len(tables.progress):
            return i
        slot = int64(batch.slot[i])
        cascade = cascades[slot]
        tallies = 0
        for kind in range(batch.totals.shape[1]):
            tallies += not math.isnan(batch.totals[i, kind])
        wanted = rows_wanted(cascade, max(tallies, 1) + batch.features.shape[1])
        if head["pool_used"] + wanted > len(tables.pool):
            head["pool_wanted"] = wanted
            return i
        _touch(head, cascades, tables.touched, slot)
        cascade["recent"] = True
        key = (batch.key[i] ^ (cascade["key"] >> 1)) | 1 if batch.key[i] != 0 else 0
        if not _admit(head, cascade, tables, rules.horizon, batch, i, key):
            continue
        if cascade["events"] == 0:
            clear_original(cascade)
            cascade["active"] = cascade["timer"] = NONE
            cascade["tallies"] = cascade["polls"] = 0
        if tallies:
            if not math.isnan(batch.totals[i, COUNT]):
                batch.size[i] = batch.totals[i, COUNT]
            _take_poll(tables, rules, priors, slot, batch, i, key)
        elif cascade["polls"]:
            moved = _count(head, cascade, tables.pool, heap, batch, i, key)
            batch.size[i] = math.nan
            advance_polled(tables, rules, slot, batch.time[i], math.nan, moved)
        else:
            moved = _count(head, cascade, tables.pool, heap, batch, i, key)
            batch.size[i] = cascade["events"] - cascade["tallies"] + is_rebuilt(cascade)
            followers, author = _known(batch.followers[i]), batch.author[i]
            _advance(tables, rules, priors, slot, batch.time[i], followers, author, moved)
    return NONE


@inlined
def _admit(
    head: Record,
    cascade: Record,
    tables: Tables,
    horizon: float,
    batch: LoopInput,
    i: int,
    key: int,
) -> bool:
    """Say whether event `i` counts, which it does if it is neither too late nor a repeat."""
    time, ends = batch.time[i], batch.root_time[i] + horizon  # NaN, so never, with no root_time.
    if cascade["events"] > 0:
        over = time > origin(cascade) + horizon or time > ends
    else:
        over = ends < max(time, head["watermark"]) or contains(tables.closed, cascade["key"])
    if over:
        head["after_close"] += 1
        batch.fate[i] = AFTER_CLOSE
        return False
    if time + horizon < head["watermark"]:
        batch.fate[i] = TOO_OLD
        return False
    is_frozen = cascade["frozen_keys"] > 0 and frozen.has_key(tables.pool, cascade, key)
    if key != 0 and (is_frozen or not add(tables.seen, key)):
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
    batch: LoopInput,
    i: int,
    key: int,
) -> bool:
    """Add event `i` to its cascade, and say whether that changed which one is the original."""
    time, followers = batch.time[i], _known(batch.followers[i])
    append(head, pool, cascade, time, followers, key)
    if batch.features.shape[1]:
        add_features(head, pool, cascade, time, batch.features, i)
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
    author: int,
    moved: bool,
) -> None:
    """Update the intensity of a cascade that gained an event, and emit a record if one is due."""
    cascade = tables.cascades[slot]
    events = cascade["events"] - cascade["tallies"]
    if cascade["active"] == NONE:
        if events + is_rebuilt(cascade) < rules.min_events:
            if moved:
                schedule(tables, slot)
            return
        activate(tables, cascade)
        moved = True
    step = tables.progress[cascade["active"]]
    if author != 0:
        step["accounts"] = with_event(step["accounts"], author)
    if moved:
        step["stale"] = True
        schedule(tables, slot)
    if not step["stale"]:
        z = log_mark(followers, priors)
        add_repost(tables.running[cascade["active"]], time - origin(cascade), z)
    if (
        events >= step["record_events"]
        or time >= step["record_time"]
        or (moved and events <= _CHEAP)
    ):
        _report(tables, rules, priors, slot)


@borrowing
def _take_poll(
    tables: Tables, rules: Rules, priors: Priors, slot: int, batch: LoopInput, i: int, key: int
) -> None:
    """Add poll `i` to its cascade, and emit a record if one is due."""
    cascade, time, count = tables.cascades[slot], batch.time[i], batch.totals[i, COUNT]
    moved = False
    # A poll of reactions alone must not move an original that the events have shown.
    if cascade["events"] == 0 or not math.isnan(count):
        followers = _known(batch.root_followers[i])
        moved = consider(cascade, time, UNKNOWN, batch.root_time[i], followers, 0.0)
    for kind in range(batch.totals.shape[1]):
        value = batch.totals[i, kind]
        if not math.isnan(value):
            append(tables.head[0], tables.pool, cascade, time, as_followers(kind, value), key)
            cascade["tallies"], key = cascade["tallies"] + 1, 0
    add_features(tables.head[0], tables.pool, cascade, time, batch.features, i)
    if not math.isnan(count):
        cascade["polls"] += 1
        if cascade["polls"] == 1 and cascade["active"] != NONE:
            tables.progress[cascade["active"]]["record_events"] = 0
        advance_polled(tables, rules, slot, time, count, moved)
    elif cascade["active"] == NONE:
        schedule(tables, slot)
    elif cascade["polls"]:
        advance_polled(tables, rules, slot, time, count, moved)
    else:
        if tables.progress[cascade["active"]]["stale"]:
            _refit(tables, rules, priors, slot, int64(RUNNING_KIND), math.inf)
        age = time - origin(cascade)
        if age >= tables.running[cascade["active"]]["age"]:
            _emit(tables, rules, priors, slot, int64(RUNNING_KIND), age)
            tables.emitted[tables.head[0]["emitted"] - 1]["until"] = time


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
def _report(tables: Tables, rules: Rules, priors: Priors, slot: int) -> None:
    """Emit a running record as of the cascade's newest event."""
    cascade = tables.cascades[slot]
    step, events = tables.progress[cascade["active"]], cascade["events"] - cascade["tallies"]
    if step["stale"] or step["refit_events"] <= events <= _CHEAP:
        _refit(tables, rules, priors, slot, int64(RUNNING_KIND), math.inf)
    age = tables.running[cascade["active"]]["age"]
    _emit(tables, rules, priors, slot, int64(RUNNING_KIND), age)
    step["record_events"] = events + max(1, int(EVENT_GROWTH * events))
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
        age = ages[step["checkpoint"]]
        count = polled_count(pool, cascade, origin(cascade) + age)
        if math.isnan(count):
            _refit(tables, rules, priors, slot, int64(kind), age)
        elif count >= rules.min_events or kind == FINAL_KIND:
            emit_polled(tables, slot, int64(kind), age, origin(cascade) + age, count)
        if kind == CHECKPOINT_KIND:
            cascade["reported"] = max(cascade["reported"], cascade["reported_later"])
            step["checkpoint"] += 1
            due = origin(cascade) + ages[step["checkpoint"]]
            set_timer(head, tables.timers, tables.cascades, slot, due)
            return

    cascade["to_remove"] = max(cascade["to_remove"], cascade["in_store"])
    events = _empty(tables, slot)
    if cascade["active"] == NONE:  # An active one's rows last until its final record is read.
        release(head, pool, int64(cascade["block"]), events)
    place = head["closed"] % rules.remember_closed
    if head["closed"] >= rules.remember_closed:
        discard(tables.closed, tables.closed_ring[place])
    add(tables.closed, cascade["key"])
    tables.closed_ring[place] = cascade["key"]
    head["closed"] += 1


@borrowing
def _empty(tables: Tables, slot: int) -> int:
    """Take a cascade's timer and its events' keys out of the tables, and count its rows."""
    head, cascade, pool = tables.head[0], tables.cascades[slot], tables.pool
    drop_timer(head, tables.timers, tables.cascades, slot)
    events = int64(cascade["events"] - cascade["frozen"])
    frozen.drop(head, pool, cascade)
    for row in range(cascade["block"], cascade["block"] + events):
        if pool[row]["key"] != 0:
            discard(tables.seen, pool[row]["key"])
            head["keys"] -= 1
    cascade["events"] = cascade["stored"] = cascade["in_store"] = 0
    return events


@borrowing
def vacate(tables: Tables, slots: NDArray[np.int32]) -> None:
    """Empty the slots of cascades that have gone to sleep."""
    for slot in slots:
        head, cascade = tables.head[0], tables.cascades[slot]
        events = _empty(tables, int64(slot))
        release(head, tables.pool, int64(cascade["block"]), events)
        if cascade["active"] != NONE:
            deactivate(head, tables.progress, int64(cascade["active"]))


@borrowing
def rebuild(tables: Tables, rules: Rules, priors: Priors, slots: NDArray[np.int32]) -> None:
    """Give woken cascades the running states that they had, to the last bit, by the same steps."""
    for slot in slots:
        cascade = tables.cascades[slot]
        step, events = tables.progress[cascade["active"]], cascade["events"]
        cascade["events"] = step["fitted_events"]
        _refit(tables, rules, priors, int64(slot), int64(_AGAIN), step["fitted_until"])
        cascade["events"], state = events, tables.running[cascade["active"]]
        for row in range(cascade["block"] + step["fitted_events"], cascade["block"] + events):
            followers = tables.pool[row]["followers"]
            if followers > HIGHEST:
                age = tables.pool[row]["time"] - origin(cascade)
                add_repost(state, age, log_mark(followers, priors))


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
        n += ages[i] <= start + until or kind == SURVEY_KIND  # Which no event comes after.
        ages[i] = min(max(ages[i] - start, 0.0), until) if i < n else ages[i] - start
        marks[i] = log_mark(marks[i], priors)
    if kind == CHECKPOINT_KIND and n + 1 < rules.min_events:
        return
    end = until if until < math.inf else ages[-1] if n else 0.0
    if kind != _AGAIN:
        root = cascade["claimed_followers"] if is_rebuilt(cascade) else cascade["first_followers"]
        step["fitted_events"], step["fitted_until"] = cascade["events"], until
        step["fitted_root"], step["stale"], step["refit_events"] = root, False, 2 * (n + 1)
        tables.head[0]["refits"] += 1
    if cascade["events"] <= SMALL:  # It may have slept, so a fit that fails has none to go back to.
        state["theta"] = 0.0
    root_mark, step["unbuilt"] = log_mark(step["fitted_root"], priors), False
    refit(state, rules.kernel, ages[:n], marks[:n], root_mark, end, priors)
    if kind in (CHECKPOINT_KIND, FINAL_KIND, SURVEY_KIND):
        _emit(tables, rules, priors, slot, kind, until)
    for i in range(n, len(ages)):
        add_repost(state, ages[i], marks[i])


@borrowing
def _emit(tables: Tables, rules: Rules, priors: Priors, slot: int, kind: int, age: float) -> None:
    head, cascade = tables.head[0], tables.cascades[slot]
    out, reading = tables.emitted[head["emitted"]], tables.readings[head["emitted"]]
    read(tables.running[cascade["active"]], rules.kernel, age, rules.horizon, priors, reading)
    label(out, cascade, slot, kind, age)
    events, rebuilt = int64(cascade["events"] - cascade["tallies"]), is_rebuilt(cascade)
    out["rebuilt"], out["polled"], out["first"] = rebuilt, False, events <= rules.min_events
    reported = max(cascade["reported"], cascade["reported_later"] * (kind == RUNNING_KIND))
    out["partial"] = rebuilt or reported > _FAR * reading["observed"] + _SLACK
    accounts = tables.progress[cascade["active"]]["accounts"]
    out["one_account"] = is_inflated(accounts, events)
    head["emitted"] += 1


@borrowing
def survey(
    tables: Tables, rules: Rules, priors: Priors, slots: NDArray[np.int32], now: float, anew: bool
) -> None:
    """Emit a reading of each of these active cascades as of `now`.

    That changes none of them, unless each is to be fitted `anew`.
    """
    for slot in slots:
        cascade = tables.cascades[slot]
        if cascade["polls"]:
            then = max(now, tables.progress[cascade["active"]]["record_time"])
            count = polled_count(tables.pool, cascade, then)
            emit_polled(
                tables, int64(slot), int64(SURVEY_KIND), then - origin(cascade), then, count
            )
        elif anew:
            _refit(tables, rules, priors, int64(slot), int64(SURVEY_KIND), now - origin(cascade))
        else:
            age = max(now - origin(cascade), tables.running[cascade["active"]]["age"])
            _emit(tables, rules, priors, int64(slot), int64(SURVEY_KIND), age)


@borrowing
def clear_emitted(
    head: Record, emitted: np.ndarray, pool: np.ndarray, progress: np.ndarray
) -> None:
    """Empty the list of records, and free the rows of the cascades that closed."""
    for i in range(head["emitted"]):
        if emitted[i]["kind"] == FINAL_KIND:
            release(head, pool, int64(emitted[i]["block"]), int64(emitted[i]["rows"]))
            deactivate(head, progress, int64(emitted[i]["active"]))
    head["emitted"] = 0

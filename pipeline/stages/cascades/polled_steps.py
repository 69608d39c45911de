"""The compiled loop's steps for a polled post. Its records are fitted later, in `polled`."""

import math

import numpy as np

from hawkes_core.internal import Record, borrowing, int64
from pipeline.stages.cascades.containers.pool import activate
from pipeline.stages.cascades.originals import origin
from pipeline.stages.cascades.records_due import EVENT_GROWTH, label, schedule
from pipeline.stages.cascades.state import NONE, RUNNING_KIND, Rules, Tables
from pipeline.stages.cascades.tallies import count_by

# A running record is also due after this share of a post's age, if its count is news or the same.
_NEWS_WAIT, _SAME_WAIT = 0.01, 0.1


@borrowing
def advance_polled(
    tables: Tables, rules: Rules, slot: int, time: float, count: float, moved: bool
) -> None:
    """Emit a record of a polled post, if a poll with this count, or NaN for any other row, is
    news enough. That takes constant time to tell."""
    cascade = tables.cascades[slot]
    events = cascade["events"] - cascade["tallies"]
    if cascade["active"] == NONE and (count >= rules.min_events or events >= rules.min_events):
        activate(tables, cascade)
        step, moved = tables.progress[cascade["active"]], True
        step["stale"] = step["refit_events"] = step["fitted_events"] = 0
        step["fitted_until"] = step["fitted_root"] = 0.0
    if moved:
        schedule(tables, slot)
    if cascade["active"] == NONE:
        return
    step = tables.progress[cascade["active"]]
    first = step["record_events"] == 0
    if not first:
        before, waited = step["record_events"] - 1, time - step["record_time"]
        if waited < 0 or (waited == 0 and not count > before):
            return
        due = waited >= (time - origin(cascade)) * (_SAME_WAIT if count == before else _NEWS_WAIT)
        for stop in tables.stops:
            due |= before < stop <= count
        if not (due or abs(count - before) > EVENT_GROWTH * before):
            return
    rows = tables.pool[cascade["block"] : cascade["block"] + cascade["events"]]
    now = max(count_by(rows, origin(cascade), math.inf)[2], time)
    count = count_by(rows, origin(cascade), now)[0]
    emit_polled(tables, slot, int64(RUNNING_KIND), now - origin(cascade), now, count)
    tables.emitted[tables.head[0]["emitted"] - 1]["first"] = first
    step["record_events"], step["record_time"] = count + 1, now


@borrowing
def emit_polled(
    tables: Tables, slot: int, kind: int, age: float, until: float, count: float
) -> None:
    head = tables.head[0]
    out, reading = tables.emitted[head["emitted"]], tables.readings[head["emitted"]]
    label(out, tables.cascades[slot], slot, kind, age)
    out["time"] = out["until"] = until
    out["rebuilt"] = out["partial"] = out["one_account"] = out["first"] = False
    out["polled"], reading["age"], reading["observed"] = True, age, count
    head["emitted"] += 1


@borrowing
def polled_count(pool: np.ndarray, cascade: Record, until: float) -> float:
    """Return a cascade's count by a time, or NaN if it had not been polled by then."""
    rows = pool[cascade["block"] : cascade["block"] + cascade["events"] * (cascade["polls"] > 0)]
    return count_by(rows, origin(cascade), until)[0]

"""One cascade of a log as times and marks, and its fit: what `fit` and `plot` share."""

import difflib
import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from hawkes_core import Fit, fit
from hawkes_core.internal import Floats
from pipeline.connectors.files.log import EventLog, read_log
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import counted
from pipeline.errors import UserError
from pipeline.jobs.compile_notice import compile_notice
from pipeline.schema.batches import compact, join, select
from pipeline.schema.events import Events
from pipeline.schema.limits import quote
from pipeline.settings.declared import Settings
from pipeline.stages.cascades import originals
from pipeline.stages.cascades.state import CASCADE, UNKNOWN


class Request(NamedTuple):
    """Each field is a flag of the same name."""

    file: str
    cascade: str | None
    observe: float | None
    method: Any
    background: bool
    marked: bool
    start: float | None


class Fitted(NamedTuple):
    cascade_id: str
    times: Floats
    marks: Floats | None
    fit: Fit


def read_and_fit(settings: Settings, options: ReadOptions, request: Request) -> Fitted:
    """Fit the requested cascade. The account of the file goes to standard error."""
    with read_log([request.file], options) as log:
        print(log.report.summary(), file=sys.stderr)
        events = _without_repeats(_one_cascade(log, request.cascade))
    if events.polls.any():
        raise UserError(
            f"{quote(events.cascade_ids[0])} has polled totals, and a fit needs the time of each "
            "repost; `hawkes replay` forecasts from totals"
        )
    times, followers = _with_original(events)
    marks = None if request.background and not request.marked else followers
    if marks is None and not np.isnan(followers).all():
        print("With --background, followers count only if you give --marked.", file=sys.stderr)
    try:
        with compile_notice():
            result = fit(
                times,
                marks,
                observe=request.observe,
                method=request.method,
                kernel=settings.kernel,
                background=request.background,
                start=request.start,
                horizon=settings.horizon,
            )
    except ValueError as error:
        raise UserError(f"cannot fit: {error}") from None
    return Fitted(events.cascade_ids[0], times, marks, result)


def _one_cascade(log: EventLog, wanted: str | None) -> Events:
    sizes: Counter[str] = Counter()
    parts = []
    for events in log.batches():
        sizes.update(
            dict(zip(events.cascade_ids, np.bincount(events.cascade).tolist(), strict=True))
        )
        if wanted is None and len(sizes) == 1:
            parts.append(events)
        elif wanted in events.cascade_ids:
            rows = np.flatnonzero(events.cascade == events.cascade_ids.index(wanted))
            parts.append(compact(select(events, rows)))
    ids = list(sizes)
    if wanted in sizes or (wanted is None and len(ids) == 1):
        return join(parts)
    largest = ", ".join(f"{quote(id_)} ({counted(n, 'event')})" for id_, n in sizes.most_common(3))
    if wanted is None:
        raise UserError(
            f"the file holds {len(ids):,} cascades; choose one with --cascade ID, or forecast "
            f"them all with `hawkes replay`. The largest: {largest}"
        )
    near = difflib.get_close_matches(wanted, ids[:10_000], n=1)
    hint = f"did you mean {quote(near[0])}?" if near else f"the largest: {largest}"
    raise UserError(f"the file has no cascade {quote(wanted)}; {hint}")


def _without_repeats(events: Events) -> Events:
    if "event_id" not in events.optional:
        return events
    first: dict[str, int] = {}
    kept = [
        row
        for row, event_id in enumerate(events.strings("event_id"))
        if event_id is None or first.setdefault(event_id, row) == row
    ]
    if repeats := len(events) - len(kept):
        print(f"Dropped {counted(repeats, 'repeat')} of an event_id.", file=sys.stderr)
    return select(events, np.array(kept))


def _with_original(events: Events) -> tuple[Floats, Floats]:
    """Return the times and marks, led by the event that the engine would take as the original."""
    times, marks = events.time, events.followers
    if events.optional.keys().isdisjoint(("root_time", "original")):
        return times, marks
    state = np.zeros(1, CASCADE)[0]
    root_time, root_marks, declared = map(
        events.numbers, ("root_time", "root_followers", "original")
    )
    known, root_marks = (np.nan_to_num(column, nan=UNKNOWN) for column in (marks, root_marks))
    originals.clear_original(state)
    for row in np.column_stack([times, known, root_time, root_marks, declared]).tolist():
        originals.consider(state, *row)
    if rebuilt := originals.is_rebuilt(state):
        print("The original is not in the file, and was rebuilt from its reposts.", file=sys.stderr)
    mark = state["claimed_followers" if rebuilt else "first_followers"]
    own = np.flatnonzero((times == state["first_time"]) & (known == mark))[: not rebuilt]
    marks = np.append(np.nan if mark == UNKNOWN else mark, np.delete(marks, own))
    return np.append(originals.origin(state), np.delete(times, own)), marks

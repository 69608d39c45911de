"""The public data sets, cut into the parts that are designed on and those that are reported on."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from xxhash import xxh3_64_intdigest

from benchmarks.measuring import real_log
from pipeline.connectors.files.log import EventLog, read_log
from pipeline.connectors.files.report import Report
from pipeline.schema.batches import compact, join, select
from pipeline.schema.events import Events

SETS = ("viral", "news", "weibo", "ireland", "college", "hashtags")
COUNT_SETS = {
    "memes": (7200.0, (1800.0, 3600.0)),
    "facebook": (172800.0, (7200.0, 21600.0)),
    "hackernews": (86400.0, (3600.0, 7200.0)),
}
"""The sets of polled counts, each with its horizon and the ages at which it is scored."""
DESIGN, REPORTED = 0, 1
_DAY = 86400.0


def whole(name: str) -> Events:
    with read_log([str(real_log(f"{name}.csv.gz"))]) as log:
        return join(list(log.batches()))


def half(name: str, which: int) -> Events:
    """The cascades whose id has an even hash are for DESIGN, and the others are REPORTED on."""
    events = whole(name)
    odd = np.array([xxh3_64_intdigest(one.encode()) % 2 for one in events.cascade_ids])
    return _cascades(events, odd == which)


def by_start(events: Events, keep: Callable[[np.ndarray], np.ndarray]) -> Events:
    """`keep` is given each cascade's place in time, from 0 to 1."""
    return _cascades(events, keep(_places(events)))


def in_three_days(events: Events) -> Events:
    """Each cascade is moved by whole days, so that a third of them falls on each of three days."""
    days = 20_000 + np.floor(3 * _places(events)) - _starts(events) // _DAY
    return replace(events, time=events.time + _DAY * days[events.cascade])


def as_log(events: Events) -> EventLog:
    return EventLog([events], Report(files=["the set"]))


def _starts(events: Events) -> np.ndarray:
    starts = np.full(len(events.cascade_ids), np.inf)
    np.minimum.at(starts, events.cascade, np.fmin(events.time, events.numbers("root_time")))
    return starts


def _places(events: Events) -> np.ndarray:
    return np.argsort(np.argsort(_starts(events), kind="stable")) / len(events.cascade_ids)


def _cascades(events: Events, kept: np.ndarray) -> Events:
    return compact(select(events, np.flatnonzero(kept[events.cascade])))

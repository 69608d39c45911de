"""Polls on their way into the compiled loop, and the readings of polled posts that come out."""

import math

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats, Record, compiled, fit_counts, int64
from pipeline.forecasting.models.count_features import COUNT_READING, LOOKS_BACK
from pipeline.schema.event_fields import REACTIONS
from pipeline.schema.events import Events
from pipeline.schema.posts import FIELDS
from pipeline.schema.strings import Strings
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.moments import mixed
from pipeline.stages.cascades.state import FINAL_KIND, Rules, Tables
from pipeline.stages.cascades.tallies import COUNT, TOTALS, count_by, kind_and_value, latest

_REPLIES = TOTALS.index("replies")


def totals_of(events: Events, polls: NDArray[np.bool_]) -> Floats:
    """Return [row, kind] of the polls' totals, as whole numbers. With no polls, it has no kinds."""
    if not polls.any():
        return np.zeros((len(events), 0))
    totals = np.round(np.column_stack([events.numbers(name) for name in TOTALS]))
    return np.where(polls[:, None], totals, np.nan)


def poll_keys(times: Floats, totals: Floats) -> Keys:
    """Return a hash of all that each poll says, by which a repeat is known."""
    keys = mixed(times.view(np.uint64))
    for column in np.nan_to_num(totals, nan=-1.0).astype(np.int64).T:
        keys = mixed(keys + column.astype(np.uint64))
    return keys.view(np.int64) | 1


def as_witnesses(events: Events, polls: NDArray[np.bool_]) -> Events:
    """Return the same rows, with what each poll says of its post where a repost would say it."""
    root_followers = events.numbers("root_followers")
    columns = {
        "root_followers": np.where(
            polls & np.isnan(root_followers), events.followers, root_followers
        ),
        "original": np.where(polls, 0.0, events.numbers("original")),
    }
    words, rows = {}, np.arange(len(events))
    for name in events.optional.keys() & FIELDS:
        own, root = events.strings(name), events.strings(f"root_{name}")
        moves = polls & ~root.known
        words[f"root_{name}"] = Strings.joined([root, own])[rows + len(events) * moves]
        words[name] = own.only(~polls)
    return events.having(**columns, **words)


def blocks_of(tables: Tables, emitted: np.ndarray) -> NDArray[np.int64]:
    """Return where each emitted record's rows now begin, as a block moves when it grows."""
    blocks = tables.cascades["block"][emitted["slot"]].astype(np.int64)
    closed = emitted[emitted["kind"] == FINAL_KIND]
    if len(closed := closed[closed["active"].argsort()]):
        places = closed["active"].searchsorted(emitted["active"]).clip(max=len(closed) - 1)
        gone = closed["active"][places] == emitted["active"]
        blocks[gone] = closed["block"][places[gone]]
    return blocks


def reactions_of(tables: Tables, emitted: np.ndarray) -> Floats:
    """Return [record, reaction] of the latest totals by each record's time. Unknown is NaN."""
    found = np.empty((len(emitted), len(REACTIONS)))
    _reactions(tables.pool, blocks_of(tables, emitted), emitted, found)
    return found


def count_readings(
    tables: Tables, rules: Rules, emitted: np.ndarray, readings: np.ndarray, rows: Keys
) -> np.ndarray:
    """Fit these emitted records of polled posts, whose readings have only an age and a count."""
    found, blocks = np.zeros(len(rows), COUNT_READING), blocks_of(tables, emitted)[rows]
    found["age"], found["observed"] = readings["age"][rows], readings["observed"][rows]
    _read(tables.pool, blocks, emitted[rows], rules.kernel, rules.horizon, found)
    return found


@compiled
def _reactions(pool: np.ndarray, blocks: Keys, emitted: np.ndarray, found: Floats) -> None:
    for i in range(len(emitted)):
        rows = pool[blocks[i] : blocks[i] + emitted[i]["events"] * (emitted[i]["tallies"] > 0)]
        for kind in range(found.shape[1]):
            found[i, kind] = latest(rows, 1 + kind, emitted[i]["until"])[1]


@compiled
def _read(
    pool: np.ndarray,
    blocks: Keys,
    emitted: np.ndarray,
    kernel: int,
    horizon: float,
    found: np.ndarray,
) -> None:
    for i in range(len(emitted)):
        rows, out = pool[blocks[i] : blocks[i] + emitted[i]["events"]], found[i]
        posted, until = emitted[i]["time"] - out["age"], emitted[i]["until"]
        count, out["polled_at"], heard = count_by(rows, posted, until)
        ages, counts = series(rows, int64(COUNT), posted, until, heard, count)
        out["rest"] = fit_counts(kernel, ages, counts, out["age"], horizon, out)
        out["silence"] = max(until - heard, 0.0)
        out["followers"], out["polls"] = emitted[i]["followers"], len(ages)
        _describe(ages, counts, out)
        ages, replies = series(rows, int64(_REPLIES), posted, until, math.nan, math.nan)
        out["replies"] = replies[-1] if len(ages) else math.nan
        out["replies_before"] = _between(ages, replies, 0.5 * ages[-1]) if len(ages) else math.nan


@compiled
def series(
    rows: np.ndarray, kind: int, posted: float, until: float, heard: float, count: float
) -> tuple[Floats, Floats]:
    """Return the rising ages and the values of a kind of tally, with `count` at `heard`."""
    ages, values, n = np.empty(len(rows) + 1), np.empty(len(rows) + 1), 0
    for row in range(len(rows) + 1):
        own, value, time = kind, count, heard
        if row < len(rows):
            (own, value), time = kind_and_value(rows[row]["followers"]), rows[row]["time"]
        if own != kind or not time <= until:
            continue
        age, place = max(time - posted, 0.0), n
        while place > 0 and ages[place - 1] > age:  # Polls come nearly in order.
            place -= 1
        if place > 0 and ages[place - 1] == age:
            values[place - 1] = max(values[place - 1], value)
            continue
        for k in range(n, place, -1):
            ages[k], values[k] = ages[k - 1], values[k - 1]
        ages[place], values[place], n = age, value, n + 1
    return ages[:n], values[:n]


@compiled
def _describe(ages: Floats, counts: Floats, out: Record) -> None:
    """Write what a model sees of the series itself."""
    last, changed = len(ages) - 1, len(ages) - 1
    out["first_age"], out["first_count"], out["peak"] = ages[0], counts[0], counts.max()
    out["gap"] = ages[last] - (ages[last - 1] if last else 0.0)
    while changed > 0 and counts[changed - 1] >= counts[last]:
        changed -= 1
    out["level_for"] = ages[last] - ages[changed]
    for k in range(len(LOOKS_BACK)):
        out["earlier"][k] = _between(ages, counts, LOOKS_BACK[k] * ages[last])


@compiled
def _between(ages: Floats, values: Floats, age: float) -> float:
    """Return the value at an age up to the last, on a straight line between the polls around it."""
    after = 0
    while ages[after] < age:
        after += 1
    start, value = (ages[after - 1], values[after - 1]) if after else (0.0, 0.0)
    along = (age - start) / (ages[after] - start) if ages[after] > start else 1.0
    return float(value + along * (values[after] - value))

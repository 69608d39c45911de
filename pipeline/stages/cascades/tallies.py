"""Polls among a cascade's events. Each total that a poll gives is a *tally*: a row of its own.

A tally has its kind and value where an event has its followers, as a number below any of those.
So it sleeps, is stored and closes as an event does.
"""

import math

import numpy as np

from hawkes_core.internal import Record, borrowing, int64
from pipeline.schema.event_fields import REACTIONS

TOTALS = ("count", *REACTIONS)
"""A tally's kind is its place here."""
COUNT, KINDS = 0, len(TOTALS)
FEATURE = 7
"""This kind holds a value of one of the user's own features. See `feature_rows`."""
STEP = 8.0  # More than there are kinds.
HIGHEST = -STEP
"""A row is a tally if it has this or less for its followers."""


@borrowing
def as_followers(kind: int, value: float) -> float:
    return HIGHEST - kind - STEP * value


@borrowing
def kind_and_value(followers: float) -> tuple[int, float]:
    """Undo `as_followers`. The kind of an event is negative."""
    if followers > HIGHEST:
        return -1, 0.0
    value = np.floor((HIGHEST - followers) / STEP)
    return int(HIGHEST - followers - STEP * value), value


@borrowing
def recount(pool: np.ndarray, cascade: Record) -> None:
    """Set a cascade's numbers of tallies and polls, which are not stored, from its rows."""
    cascade["tallies"] = cascade["polls"] = 0
    for row in range(cascade["block"], cascade["block"] + cascade["events"]):
        if pool[row]["followers"] <= HIGHEST:
            cascade["tallies"] += 1
            cascade["polls"] += kind_and_value(pool[row]["followers"])[0] == COUNT


@borrowing
def latest(rows: np.ndarray, kind: int, until: float) -> tuple[float, float]:
    """Return the time and value of the last tally of a kind up to a time, or else two NaNs.

    Of two at the same time, the higher is taken, so that their order does not matter.
    """
    time, value = -math.inf, math.nan
    for row in range(len(rows)):
        own, found = kind_and_value(rows[row]["followers"])
        if (
            own == kind
            and rows[row]["time"] <= until
            and (rows[row]["time"], found) > (time, value)
        ):
            time, value = rows[row]["time"], found
    return (time if time > -math.inf else math.nan), value


@borrowing
def count_by(rows: np.ndarray, posted: float, until: float) -> tuple[float, float, float]:
    """Return a polled post's count up to a time, when it was last polled, and last heard of.

    That is the last poll's count, which includes every repost before it, plus the reposts since.
    With no poll, all three are NaN.
    """
    polled, count = latest(rows, int64(COUNT), until)
    heard = polled
    for row in range(len(rows)):
        if rows[row]["followers"] > HIGHEST and max(polled, posted) < rows[row]["time"] <= until:
            count, heard = count + 1.0, max(heard, rows[row]["time"])
    return (count, polled, heard) if polled == polled else (math.nan, math.nan, math.nan)

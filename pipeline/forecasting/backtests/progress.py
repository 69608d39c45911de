"""Whether stated probabilities came true, and how the error fell as the stream went on."""

import math
from collections.abc import Sequence
from itertools import pairwise

import msgspec
import numpy as np

from pipeline.forecasting.backtests.scores import Truth
from pipeline.schema.records import Prediction

_BANDS = (0.0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_HOURS = (0.0, 1.0, 3.0, 6.0, 12.0, 24.0, 48.0, 72.0, 168.0, math.inf)
_EARLY = 3600.0


class Band(msgspec.Struct):
    """The records, running ones too, whose `p_pass` for a size not yet reached lay in a range."""

    low: float
    high: float
    forecasts: int
    cascades: int
    stated: float
    came_true: float


class Period(msgspec.Struct):
    """The checkpoints of a cascade's first hour that fell in some hours since the stream began."""

    from_hour: float
    to_hour: float
    forecasts: int
    mean_log_error: float
    untrained_log_error: float
    coverage: float


def reliability(chances: Sequence[tuple[str, int, float]], truth: Truth) -> list[Band]:
    known = [(name, p, truth[name].size >= size) for name, size, p in chances if name in truth]
    bands = []
    for low, high in pairwise(_BANDS):
        if rows := [row for row in known if low <= row[1] < high]:
            names, stated, true = zip(*rows, strict=True)
            means = float(np.mean(stated)), float(np.mean(true))
            bands.append(Band(low, high, len(rows), len(set(names)), *means))
    return bands


def early_age(checkpoints: Sequence[Prediction]) -> float:
    """Return the age up to which a forecast is early: an hour, or else the first checkpoint."""
    return max(_EARLY, min((one.age for one in checkpoints), default=0.0))


def by_hour(
    ours: Sequence[Prediction], untrained: Sequence[Prediction], truth: Truth, began: float
) -> list[Period]:
    """Score the checkpoints of the first hour, or else the earliest, by the stream's hours."""
    early = early_age(ours)
    plain = {(one.cascade_id, one.age): one.final_size for one in untrained}
    rows = [
        (r.time, r.final_size, other, r.final_size_low, r.final_size_high, truth[r.cascade_id].size)
        for r in ours
        if r.age <= early and r.cascade_id in truth and (other := plain.get((r.cascade_id, r.age)))
    ]
    times, *guesses, low, high, sizes = np.array(rows, float).reshape(-1, 6).T
    figures = np.vstack([np.abs(np.log(guesses / sizes)), (low <= sizes) & (sizes <= high)])
    hours = (times - began) / 3600
    return [
        Period(first, last, int(within.sum()), *figures[:, within].mean(1).tolist())
        for first, last in pairwise(_HOURS)
        if (within := (first <= hours) & (hours < last)).any()
    ]

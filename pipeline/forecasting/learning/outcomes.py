"""What is known so far of what followed each moment.

A cascade's latest timed row says how many events had come by then. The rest is drawn from the
forecast for that row. So the late ages teach the early ones, and no cascade has to close first.
"""

from dataclasses import dataclass

import numpy as np

from hawkes_core.internal import KERNELS, TYPICAL_C, TYPICAL_THETA, Floats, share_ahead
from pipeline.forecasting.models.features import LOG_THETA, within_horizon
from pipeline.forecasting.models.model import centre_offsets
from pipeline.stages.cascades.moments import mixed, uniform
from pipeline.stages.cascades.state import FINAL_KIND, RUNNING_KIND

DRAWS = 3
_LEAST_MATURITY = 0.08


@dataclass(frozen=True, slots=True)
class Outcomes:
    """What followed the rows to learn from. In `moments`, open cascades' latest rows come last."""

    moments: np.ndarray
    offsets: Floats
    """Each moment has what is added to a correction's centre."""
    latest: np.ndarray
    """Each row to learn from has its cascade's latest row here, or -1 if that has closed."""
    gained: Floats
    """This many events came between each row and its cascade's latest row."""
    maturity: Floats
    """A typical cascade would have had this share of its events to come by the latest row."""
    cascade: np.ndarray
    """Each row has its cascade's number, which rises with the cascade's start."""
    part: Floats
    """This many events came between each row and a later timed row, picked at random."""
    part_share: Floats
    """The Hawkes fit expects this share of the events to come by the row picked for `part`."""

    def __len__(self) -> int:
        return len(self.latest)

    @property
    def cascades(self) -> int:
        return int(self.cascade.max(initial=-1)) + 1

    def chances(self, salt: int) -> Floats:
        """Return [row, draw] of evenly spread numbers in 0 to 1 that depend on the row alone."""
        rows = self.moments[: len(self)]
        shift = uniform(mixed(rows["cascade"] + rows["age"].view(np.uint64) + np.uint64(salt)))
        return (shift[:, None] + np.arange(DRAWS) / DRAWS) % 1.0


def outcomes(
    moments: np.ndarray, kernel: str, horizon: float, most: int, polled: bool = False
) -> Outcomes:
    """Return what followed tidy moments, for about `most` of them picked by chance."""
    cascades, ages = moments["cascade"], moments["age"]
    group = np.cumsum(np.diff(cascades, prepend=cascades[:1]) != 0)
    timed = np.flatnonzero(moments["kind"] != RUNNING_KIND)
    last = np.full(len(moments), -1)
    last[group[timed]] = timed  # Of several, the last one stays.
    rows = np.flatnonzero(last[group] > np.arange(len(moments)))
    latest = last[group[rows]]
    closed = moments["kind"][latest] == FINAL_KIND
    share = within_horizon(ages, horizon)
    left = share * (ages + TYPICAL_C) ** -TYPICAL_THETA
    maturity = np.where(closed, 1.0, 1 - left[latest] / left[rows])
    kept = maturity > _LEAST_MATURITY
    chance = uniform(mixed(cascades[rows] ^ ages[rows].view(np.uint64)))
    kept &= chance * kept.sum() < most
    rows, latest, closed, maturity = rows[kept], latest[kept], closed[kept], maturity[kept]

    after, end = timed.searchsorted(rows, "right"), timed.searchsorted(latest, "right")
    chance = uniform(mixed(cascades[rows] + ages[rows].view(np.uint64)))
    between = timed[after + (chance * (end - after)).astype(int)]
    thetas = np.exp(moments["x"][rows, LOG_THETA].astype(float))
    spans = (ages[between] - ages[rows])[:, None]
    part_share = share_ahead(ages[rows], thetas, KERNELS[kernel], horizon, spans)[:, 0]

    open_rows, places = np.unique(latest[~closed], return_inverse=True)
    index = np.full(len(rows), -1)
    index[~closed] = len(rows) + places
    _, first, cascade = np.unique(group[rows], return_index=True, return_inverse=True)
    starts = (moments["time"] - ages)[rows[first]]
    order, counts = np.r_[rows, open_rows], moments["observed"].astype(float)
    return Outcomes(
        moments[order],
        centre_offsets(moments["x"][order], ages[order], horizon, polled),
        index,
        np.maximum(counts[latest] - counts[rows], 0.0),
        maturity,
        np.argsort(np.argsort(starts, kind="stable"))[cascade],
        np.maximum(counts[between] - counts[rows], 0.0),
        part_share,
    )

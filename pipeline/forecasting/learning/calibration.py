"""Setting a forecast's quantiles where the recent outcomes fell: weighted conformal prediction."""

from functools import partial

import numpy as np

from hawkes_core.internal import LEVELS, Floats
from pipeline.forecasting.learning.outcomes import Outcomes
from pipeline.forecasting.models.features import JUST_HEARD

_RECENT = 400.0  # Later cascades, after which one's weight has fallen by the factor e.
_START_WORTH = 60.0  # How many cascades the knots that a lesson starts from count for.
_WIDER_WHILE_OPEN = 0.1  # What is drawn for open cascades is surer than the truth will be.


def calibrated(knots: Floats, scores: Floats, known: Outcomes, weights: Floats) -> Floats:
    """Move the knots towards the quantiles of `scores`: held-out errors, counted in spreads.

    `scores` is [row, draw], or [level, row, draw] if each quantile has errors of its own.
    Records that an event brought about get their own knots, since alerts are raised on those.
    """
    weights = weights * known.maturity * np.exp((known.cascade - known.cascades) / _RECENT)
    heard, knots = known.moments["x"][: len(known), JUST_HEARD] > 0, knots.copy()
    for kind, rows in enumerate((~heard, heard)):
        if weights[rows].sum() > 0:
            each = np.repeat(weights[rows], scores.shape[-1])
            found = quantiles_of(scores[..., rows, :].reshape(*scores.shape[:-2], -1), each)
            evidence = np.minimum(np.bincount(known.cascade[rows], weights[rows]) / 2, 1).sum()
            knots[kind] += (found - knots[kind]) * evidence / (evidence + _START_WORTH)
    return knots * (1 + _WIDER_WHILE_OPEN * (1 - known.maturity.mean()))


def quantiles_of(scores: Floats, weights: Floats) -> Floats:
    """Return the rising quantiles of one list of scores, or of a list for each level."""
    at = partial(np.quantile, weights=weights, method="inverted_cdf")
    return np.sort(at(scores, LEVELS) if scores.ndim == 1 else list(map(at, scores, LEVELS)))

"""Reading answers off a forecast's quantiles, which are joined by lines on the normal scale."""

import math
from statistics import NormalDist

import numpy as np

from hawkes_core.internal import HIGH, LEVELS, LOW, SCORES, Floats, compiled, vector_exp, vectorised

QUANTILES = tuple(f"quantile.{level:g}" for level in LEVELS)
"""These private columns of forecasts hold the quantiles of the log of the events to come."""
_OUTCOMES = 32
_GRID = np.array([NormalDist().inv_cdf((i + 0.5) / _OUTCOMES) for i in range(_OUTCOMES)])
_BELOW = np.clip(np.searchsorted(SCORES, _GRID) - 1, 0, len(LEVELS) - 2)
_ALONG = (_GRID - SCORES[_BELOW]) / np.diff(SCORES)[_BELOW]
_SUREST = 0.999  # No sample supports more certainty about what has yet to happen.


@vectorised
def best_guess(quantiles: Floats, observed: Floats) -> Floats:
    """Return the size, within each forecast's middle half, of least typical relative error.

    It minimises the mean root of |guess − size|/size. Where outcomes are skewed, as when most
    cascades are over and a few are not, that is nearer to most of them than the median is.
    """
    guesses, sizes = np.empty(len(observed)), np.empty(_OUTCOMES)
    inverse = np.empty(_OUTCOMES)
    for row in range(len(observed)):
        for i in range(_OUTCOMES):
            low, high = quantiles[row, _BELOW[i]], quantiles[row, _BELOW[i] + 1]
            sizes[i] = low + _ALONG[i] * (high - low)
        for i in range(_OUTCOMES):
            sizes[i] = observed[row] + np.floor(vector_exp(sizes[i]))
            inverse[i] = 1.0 / sizes[i]
        least = math.inf
        for j in range(_OUTCOMES // 4, 3 * _OUTCOMES // 4):
            if j > _OUTCOMES // 4 and sizes[j] == sizes[j - 1]:  # As is usual in a small cascade.
                continue
            loss = 0.0
            for i in range(_OUTCOMES):
                loss += math.sqrt(abs(sizes[j] - sizes[i]) * inverse[i])
            if loss < least:
                least, guesses[row] = loss, sizes[j]
    return guesses


@compiled
def chance_of(quantiles: Floats, more: Floats) -> Floats:
    """Return the probability of at least `more` events to come, to three decimals."""
    chances = np.ones(len(more))
    for row in range(len(more)):
        if more[row] > 0:
            target, k = math.log(more[row]), 0
            while k < len(SCORES) - 2 and quantiles[row, k + 1] < target:
                k += 1
            gap = max(quantiles[row, k + 1] - quantiles[row, k], 1e-9)
            score = SCORES[k] + (target - quantiles[row, k]) / gap * (SCORES[k + 1] - SCORES[k])
            chance = min(0.5 * math.erfc(score / math.sqrt(2.0)), _SUREST)
            chances[row] = np.floor(1000.0 * chance + 0.5) / 1000.0
    return chances


def high_end(quantiles: Floats, fewest: Floats) -> Floats:
    """Return the log of the events to come that ends an 80% interval which starts at `fewest`.

    Many a polled count has risen for the last time. An interval that starts at no further event
    then misses nothing below, so it may miss up to a fifth above.
    """
    missed_below = np.minimum(1 - chance_of(quantiles, fewest), LEVELS[LOW])
    along = missed_below / LEVELS[LOW]
    return np.asarray((1 - along) * quantiles[:, HIGH - 1] + along * quantiles[:, HIGH])

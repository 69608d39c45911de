"""Fitting the second stage of a correction, which moves each quantile by what the first forecast.

The first stage is smooth in many features, and its errors have one shape everywhere. It cannot
follow a bend in the final size itself, such as the floor in a stream of posts that were picked for
being large. Quantile regression on the forecast size and a few other inputs can.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hawkes_core.internal import LEVELS, Floats
from pipeline.forecasting.learning.basis import Bumps, gram
from pipeline.forecasting.learning.caution import trust_in
from pipeline.forecasting.models.surfaces import Surface, standardise

_STRETCH = np.array([0.4, 0.9, 0.4, 0.3, 0.1])  # The bends in the final size are sharpest.
_BUMPS = 48
_FEWEST = 100  # Cascades. With fewer, a gain in the folds often fails to hold for later ones.
_SLOPES, _HEIGHTS = 0.04, 0.2  # How large each part is expected to be.
_SMOOTH = 0.15  # Spreads within which the corner of the quantile loss is rounded off.
_STEPS, _STRIDE = 20, 0.6
_CAUTION = 1.5  # Standard errors of gain at which half of the stage is kept.


class Misses(NamedTuple):
    """How the first stage did on cascades that it had not seen, with a row for each outcome."""

    inputs: Floats
    gaps: Floats
    """[row, level] holds the log of the events that came, less that quantile."""
    spread: Floats
    weights: Floats
    importance: Floats
    """The events to come are this share of the forecast size, so a gain counts for that much."""
    cascade: np.ndarray


def fit_reshaping(misses: Misses, folds: list[np.ndarray]) -> tuple[Surface, Floats] | None:
    """Return the surface, and [row, level] of its shifts as fitted without each row's fold.

    Return None unless it helps with unseen cascades.
    """
    if misses.cascade.max() + 1 < _FEWEST:
        return None
    mean, per_sd = misses.inputs.mean(0), 1 / (misses.inputs.std(0) + 0.02)
    z: np.ndarray = standardise(misses.inputs, mean, per_sd).astype(np.float32)
    bumps = Bumps((z * _STRETCH).astype(z.dtype), _BUMPS, _HEIGHTS)
    design = np.hstack([_SLOPES * z, np.full((len(z), 1), _HEIGHTS, np.float32), bumps.columns])
    gaps, spread = misses.gaps.astype(np.float32), misses.spread.astype(np.float32)[:, None]
    pull = (misses.weights[:, None] / spread).astype(np.float32)
    grams = np.array([gram(design[rows], (pull / spread)[rows, 0]) for rows in folds])

    def fitted(rows: np.ndarray, curvature: Floats, found: Floats, steps: int) -> Floats:
        # The curvature is that of logistic errors, so one matrix serves every step of a level.
        densities = (LEVELS * (1 - LEVELS))[:, None, None]
        inverses = np.linalg.inv(densities * curvature + np.eye(len(curvature)))
        own, gap, width, weight = design[rows], gaps[rows], _SMOOTH * spread[rows], pull[rows]
        for _ in range(steps):
            under = expit((own @ found.T.astype(np.float32) - gap) / width)
            push = (weight * (LEVELS.astype(np.float32) - under)).T @ own - found
            found = found + _STRIDE * np.einsum("lij,lj->li", inverses, push)
        return found

    everything, nothing = np.arange(len(z)), np.zeros((len(LEVELS), design.shape[1]))
    unseen = np.zeros(gaps.shape)
    for rows, own in zip(folds, grams, strict=True):
        found = fitted(np.delete(everything, rows), grams.sum(0) - own, nothing, _STEPS // 4)
        unseen[rows] = design[rows] @ found.T
    # The folds' mean errors add up to nothing, so the other folds always point away from a fold's.
    for rows in folds:
        unseen[rows] -= misses.weights[rows] @ unseen[rows] / (misses.weights[rows].sum() + 1e-9)
    gains = _loss(misses.gaps) - _loss(misses.gaps - 0.5 * unseen)
    gains *= misses.weights * misses.importance
    if (trust := trust_in(gains, misses.cascade, _CAUTION)) < 0.2:
        return None
    found, inputs = trust * fitted(everything, grams.sum(0), found, _STEPS), len(mean)
    slopes = found[:, : inputs + 1] * np.r_[np.full(inputs, _SLOPES), _HEIGHTS]
    parts = bumps.centres.T, found[:, inputs + 1 :] @ bumps.whitening.T, slopes
    arrays = (np.ascontiguousarray(part, float) for part in parts)
    return Surface(mean, per_sd, _STRETCH, *arrays), trust * unseen


def _loss(gaps: Floats) -> Floats:
    return np.asarray((gaps * (LEVELS - (gaps < 0))).mean(1))

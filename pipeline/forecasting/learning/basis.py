"""The columns that a lesson regresses on: the features, a level, and Gaussian bumps."""

import numpy as np

from hawkes_core.internal import Floats
from pipeline.forecasting.models.features import BASIC, FEATURES, JUST_HEARD, TIME_OF_DAY
from pipeline.forecasting.models.own_columns import COLUMNS
from pipeline.forecasting.models.surfaces import Surface, standardise

# How large each part of a correction is expected to be, in the log of the events to come.
_SLOPES = np.where(np.arange(FEATURES) < BASIC, 0.03, 0.01)
_SLOPES[:JUST_HEARD] *= 6  # Age and size matter most.
_SLOPES[list(TIME_OF_DAY)] /= 2
_OWN_SLOPES = (0.15, 0.1, 0.05, 0.05, 0.05)  # Of each own feature's columns.
_LEVEL, _BUMPS = 0.3, 0.5
_STRETCH = np.where(np.arange(FEATURES) < BASIC, 0.15, 0.0)
_STRETCH[:JUST_HEARD] *= 3


class Bumps:
    """Bumps on rows picked at random, which is Nyström's approximation of a Gaussian kernel."""

    def __init__(self, places: Floats, count: int, size: float) -> None:
        self.picked = np.random.default_rng(0).permutation(len(places))[:count]
        self.centres = places[self.picked]
        near = _bumps(places, self.centres)
        values, vectors = np.linalg.eigh(near[self.picked].astype(float))
        self.whitening = size * vectors / np.sqrt(np.maximum(values, 0.0) + 1e-3)
        self.columns = near @ self.whitening.astype(np.float32)
        """Coefficients on these, times the transpose of `whitening`, are the bumps' heights."""


class Basis:
    """A regression's columns, scaled so that each coefficient should be near 1 or less."""

    def __init__(self, x: Floats, start: Surface, freedom: Floats, bumps: int) -> None:
        """Build the columns for `x`. `freedom` scales each usual feature, and 0 leaves it out."""
        self.level = x.shape[1]
        """This column of the design is the same in every row."""
        own = np.tile(_OWN_SLOPES, (self.level - FEATURES) // COLUMNS)
        start = _widened(start, x[:, FEATURES:].astype(float))
        z = standardise(x.astype(np.float32), start.mean, start.per_sd).astype(np.float32)
        self._start, self._middle = start, z.mean(0, dtype=float)
        self._slopes = np.r_[_SLOPES * freedom, own]
        self._stretch = np.r_[_STRETCH * (freedom > 0), 0 * own] / (z.std(0, dtype=float) + 0.3)
        places = (z * self._stretch.astype(np.float32))[:, :BASIC]
        found = Bumps(places, bumps, _BUMPS)
        self._centres, self._whitening = z[found.picked] * self._stretch, found.whitening
        linear = (z - self._middle.astype(np.float32)) * self._slopes.astype(np.float32)
        level = np.full((len(z), 1), _LEVEL, np.float32)
        self.design = np.hstack([linear, level, found.columns])
        self.offsets = z @ start.slopes[:, :-1].T + start.slopes[:, -1]
        """These are [row, output] of the starting surface, which has no bumps."""

    def surface(self, coefficients: Floats) -> Surface:
        """Return the starting surface plus a row of coefficients on `design` for each output."""
        slopes = coefficients[:, : self.level] * self._slopes
        level = _LEVEL * coefficients[:, self.level] - slopes @ self._middle
        return self._start._replace(
            stretch=self._stretch,
            centres=np.ascontiguousarray(self._centres.T),
            heights=np.ascontiguousarray(coefficients[:, self.level + 1 :] @ self._whitening.T),
            slopes=self._start.slopes + np.column_stack([slopes, level]),
        )


def _widened(start: Surface, own: Floats) -> Surface:
    """Return the starting surface with more inputs, of which it makes nothing."""
    sd = own.std(0)
    return start._replace(
        mean=np.r_[start.mean, own.mean(0)],
        per_sd=np.r_[start.per_sd, (sd > 1e-6) / np.maximum(sd, 0.25)],
        slopes=np.insert(start.slopes, [FEATURES] * len(sd), 0.0, axis=1),
    )


def gram(design: Floats, weights: Floats) -> Floats:
    scaled = design * np.sqrt(weights).astype(np.float32)[:, None]
    return (scaled.T @ scaled).astype(float)


def dot(design: Floats, vector: Floats) -> Floats:
    """Multiply in single precision, without the copy that mixed precisions would make."""
    return (design @ vector.astype(np.float32)).astype(float)


def _bumps(places: Floats, centres: Floats) -> Floats:
    squares = (places**2).sum(1)[:, None] + (centres**2).sum(1) - 2 * places @ centres.T
    return np.exp(-np.maximum(squares, 0.0))

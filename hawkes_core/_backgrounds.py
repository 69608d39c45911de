"""A background's rate, its integral, and the immigrants that it sends."""

import math

import numpy as np

from hawkes_core._numerics.jit import Floats
from hawkes_core.processes import Background, Decaying

_CELLS = 2**14  # A function of the user's is taken as smooth within each.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def rate(background: Background, ages: Floats) -> Floats:
    rates = np.broadcast_to(background(ages) if callable(background) else background, ages.shape)
    if not ((rates >= 0) & (rates < math.inf)).all():
        raise ValueError("the background's rate must be finite and zero or more at every time")
    return rates.astype(float)


def integral(background: Background, ages: Floats) -> Floats:
    """From 0 to each age."""
    if not callable(background):
        return background * ages if background else np.zeros(ages.shape)
    if isinstance(background, Decaying):
        spent = -np.expm1(-background.decay * ages) / background.decay
        return integral(background.mu, ages) + (background.initial - background.mu) * spent
    edges = np.union1d(np.linspace(0, ages.max(initial=0.0), _CELLS + 1), ages)
    halves = 0.5 * np.diff(edges)
    points = edges[:-1, None] + halves[:, None] * (1 + _NODES)
    cells = rate(background, points.ravel()).reshape(points.shape) @ _WEIGHTS * halves
    return np.append(0.0, np.cumsum(cells))[edges.searchsorted(ages)]


def ceiling(background: Background, begin: float, end: float) -> float:
    """A rate that the background stays under."""
    if not callable(background) or isinstance(background, Decaying):
        return float(rate(background, np.array([begin, end])).max())
    return 1.25 * float(rate(background, np.linspace(begin, end, _CELLS + 1)).max())


def immigrants(
    background: Background, begin: float, end: float, most: int, rng: np.random.Generator
) -> Floats:
    """The first `most`, by inverse transform: unit-rate arrivals through the integral's inverse."""
    low, high = integral(background, np.array([begin, end]))
    count = int(min(most, high - low + 8 * math.sqrt(high - low) + 30))
    arrivals = low + np.cumsum(-np.log1p(-rng.random(count)))
    arrivals = arrivals[arrivals < high]
    if not len(arrivals):
        return arrivals
    if not callable(background):
        return arrivals / background
    top = end if end < math.inf else begin + 1.0
    while integral(background, np.array([top]))[0] < arrivals[-1]:
        top = begin + 2 * (top - begin)
    # Fine near the start too, where a decaying rate changes fastest.
    steps = np.union1d(np.linspace(0, 1, _CELLS + 1), np.geomspace(1e-12, 1, _CELLS))
    grid = begin + (top - begin) * steps
    return np.interp(arrivals, integral(background, grid), grid)

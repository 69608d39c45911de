"""A background's rate, its integral, and the immigrants that it sends."""

import math
from dataclasses import replace

import numpy as np

from hawkes_core._numerics.jit import Floats
from hawkes_core.processes import Background, Daily, Decaying, ShotNoise

_CELLS = 2**14  # A function of the user's is taken as smooth within each.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def rate(background: Background, ages: Floats) -> Floats:
    if isinstance(background, ShotNoise):
        raise ValueError("a background of shot noise has no fixed rate; simulate it by 'cluster'")
    rates = np.broadcast_to(background(ages) if callable(background) else background, ages.shape)
    if not ((rates >= 0) & (rates < math.inf)).all():
        raise ValueError("the background's rate must be finite and zero or more at every time")
    return rates.astype(float)


def integral(background: Background, ages: Floats) -> Floats:
    """Return the integral of a background's rate from 0 to each age."""
    if not callable(background):
        return rate(background, ages) * ages if background else np.zeros(ages.shape)
    if isinstance(background, Daily):
        edges, totals = _one_day(background)
        days, rest = np.divmod(np.append(ages, 0.0) + background.offset, background.period)
        spent = days * totals[-1] + np.interp(rest, edges, totals)
        return np.asarray(spent[:-1] - spent[-1])
    if isinstance(background, Decaying):
        spent = -np.expm1(-background.decay * ages) / background.decay
        return integral(background.mu, ages) + (background.initial - background.mu) * spent
    edges = np.union1d(np.linspace(0, ages.max(initial=0.0), _CELLS + 1), ages)
    halves = 0.5 * np.diff(edges)
    points = edges[:-1, None] + halves[:, None] * (1 + _NODES)
    cells = rate(background, points.ravel()).reshape(points.shape) @ _WEIGHTS * halves
    return np.append(0.0, np.cumsum(cells))[edges.searchsorted(ages)]


def started_at(background: Background, origin: float) -> Background:
    """Return a fitted background for a sequence that begins at another time of day."""
    if isinstance(background, Daily):
        return replace(background, offset=origin % background.period)
    return background


def _one_day(day: Daily) -> tuple[Floats, Floats]:
    """Return the edges of a day's parts, and the rate's integral up to each edge."""
    edges = np.linspace(0, day.period, len(day.rates) + 1)
    return edges, np.append(0.0, np.cumsum(day.rates) * edges[1])


def time_in_parts(day: Daily, end: float) -> Floats:
    """Return how much of the time from age 0 to `end` falls in each part of the day."""
    edges = _one_day(day)[0]
    days, rest = np.divmod(np.array([[0.0], [end]]) + day.offset, day.period)
    return np.asarray(np.diff(days * edges[1] + np.clip(rest - edges[:-1], 0, edges[1]), axis=0)[0])


def ceiling(background: Background, begin: float, end: float) -> float:
    """Return a rate that the background stays under between two ages."""
    if isinstance(background, Daily):
        return max(background.rates)
    if not callable(background) or isinstance(background, Decaying):
        return float(rate(background, np.array([begin, end])).max())
    return 1.25 * float(rate(background, np.linspace(begin, end, _CELLS + 1)).max())


def immigrants(
    background: Background, begin: float, end: float, most: int, rng: np.random.Generator
) -> Floats:
    """Draw the ages of a background's first `most` events, by inverting its integral."""
    if isinstance(background, ShotNoise):
        return _shot_noise_immigrants(background, begin, end, most, rng)
    low, high = integral(background, np.array([begin, end]))
    count = int(min(most, high - low + 8 * math.sqrt(high - low) + 30))
    arrivals = low + np.cumsum(-np.log1p(-rng.random(count)))
    arrivals = arrivals[arrivals < high]
    if not len(arrivals):
        return arrivals
    if not callable(background):
        return arrivals / background
    if isinstance(background, Daily):
        (edges, totals), offset = _one_day(background), background.offset % background.period
        days, rest = np.divmod(arrivals + np.interp(offset, edges, totals), totals[-1])
        ages = days * background.period + np.interp(rest, totals, edges) - offset
        return np.asarray(np.clip(ages, begin, end))
    top = end if end < math.inf else begin + 1.0
    while integral(background, np.array([top]))[0] < arrivals[-1]:
        top = begin + 2 * (top - begin)
    # Fine near the start too, where a decaying rate changes fastest.
    steps = np.union1d(np.linspace(0, 1, _CELLS + 1), np.geomspace(1e-12, 1, _CELLS))
    grid = begin + (top - begin) * steps
    return np.interp(arrivals, integral(background, grid), grid)


def _shot_noise_immigrants(
    noise: ShotNoise, begin: float, end: float, most: int, rng: np.random.Generator
) -> Floats:
    if begin > 0:
        raise ValueError(
            "a background of shot noise is simulated from its start, and not continued"
        )
    found, sent = [immigrants(noise.mu, begin, end, most, rng)], 0
    while len(shocks := immigrants(noise.rate if noise.size else 0.0, begin, end, 4096, rng)):
        ages = np.repeat(shocks, rng.poisson(noise.size, len(shocks)))
        found.append(ages + rng.standard_exponential(len(ages)) / noise.decay)
        begin, sent = float(shocks[-1]), sent + len(ages)
        if len(shocks) < 4096 or (sent > most and sum((one < begin).sum() for one in found) > most):
            break
    ages = np.sort(np.concatenate(found))
    return ages[ages <= end][:most]

"""The intensity and compensator of any process with one kind of event, given its past."""

import numpy as np

from hawkes_core import _backgrounds, _shot_noise
from hawkes_core._numerics.jit import Floats
from hawkes_core._observed import Observed, causes, strengths
from hawkes_core._sums import earlier
from hawkes_core.processes import Hawkes, ShotNoise


def background_at(
    process: Hawkes, seen: Observed, at: Floats, quick: bool = False
) -> tuple[Floats, Floats]:
    """Return the background's rate and integral. Shot noise is inferred from earlier events."""
    background, ages = process.background, np.maximum(at, 0.0)
    if isinstance(background, ShotNoise):
        excited = earlier(process.kernel, seen.ages, strengths(process, seen), seen.ages, quick)[0]
        rates, spent = _shot_noise.filtered(background, seen.ages, excited, ages)
    else:
        rates, spent = _backgrounds.rate(background, ages), _backgrounds.integral(background, ages)
    return rates * (at >= 0), spent


def rates_at(
    process: Hawkes, seen: Observed, ages: Floats, at: Floats, quick: bool = False
) -> tuple[Floats, Floats]:
    """Return λ and Λ at the ages `at`, from events at `ages`. `quick` allows approximation."""
    weights = strengths(process, seen)
    rates, spent = earlier(process.kernel, ages, weights, at, quick)
    if process.population is None:
        base, expected = background_at(process, seen, at, quick)
        return rates + base, spent + expected
    # Each event takes one member's share out of all that follows it.
    before = ages.searchsorted(at, "left")
    at_events = np.append(0.0, np.cumsum(earlier(process.kernel, ages, weights, ages, quick)[1]))
    left = 1 - before / process.population
    return left * rates, left * spent + at_events[before] / process.population


def likelihood_terms(process: Hawkes, seen: Observed, quick: bool = False) -> Floats:
    """Return the log-likelihood's term for each event, and one for the silence at the end."""
    at = np.append(seen.ages[process._is_cascade or seen.given :], seen.end)
    rates, spent = rates_at(process, seen, causes(seen, process._is_cascade), at, quick)
    with np.errstate(divide="ignore"):
        return np.append(np.log(rates[:-1]), 0.0) - np.diff(spent, prepend=0.0)

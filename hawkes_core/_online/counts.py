"""A Hawkes fit to a total that is seen only now and then. Its cost does not depend on the total.

The events between two polls are taken as spread evenly over that interval, so their children in
any later interval have a closed form (compare Rizoiu et al., "Interval-censored Hawkes processes",
JMLR 2022). Each interval's gain is negative binomial around the children of the original and of
all earlier events, so that a count of millions is not taken for certainty.

A few totals cannot tell the power law's θ from its c, so θ is ½. The posterior is summed over a
grid of n* and the kernel's time scale, with the original's strength ρ fitted at each point.
"""

import math

import numpy as np

from hawkes_core._numerics.jit import Floats, Record, borrowing, compiled
from hawkes_core._numerics.mixture import POWER_LAW

_THETA = 0.5
_SCALES = 30.0 * 3.0 ** np.arange(9)  # Seconds: c, or the exponential kernel's 1/θ.
_LOG_SCALE, _LOG_SCALE_SD = math.log(1800.0), 2.0
_N_STARS = np.array([0.1, 0.2, 0.32, 0.48, 0.65, 0.82, 1.0, 1.25, 1.6, 2.2])
_LOG_N_STAR, _LOG_N_STAR_SD = -0.5, 0.7
_LOG_PRIORS = np.log(np.gradient(np.log(_N_STARS)))
_LOG_PRIORS -= 0.5 * ((np.log(_N_STARS) - _LOG_N_STAR) / _LOG_N_STAR_SD) ** 2
_POINTS = len(_SCALES) * len(_N_STARS)
_SHAPE = 8.0  # Of the negative binomial: a large gain is expected to miss by about a third.
_MOST_INTERVALS, _WIDENING = 10, 0.93
_MOST_BRANCHING = 0.85  # No audience is endless, so a supercritical fit still gives a finite size.
_FROM_ROOT, _FROM_EARLIER, _FROM_OWN = range(3)


@compiled
def fit_counts(
    kernel: int, ages: Floats, counts: Floats, age: float, horizon: float, out: Record
) -> float:
    """Fit totals at rising `ages`, and write the fit's fields of a READING for a later `age`.

    Return the events expected from the last of `ages` to the horizon.
    """
    edges, gains = _intervals(ages, counts)
    last, parts = edges[-1], np.empty((3, len(gains)))
    horizon, age = max(horizon, last), max(age, last)
    weights, values = np.empty(_POINTS), np.empty((6, _POINTS))
    for s, scale in enumerate(_SCALES):
        _children(kernel, scale, edges, gains, parts)
        root_left = _survival(kernel, scale, last) - _survival(kernel, scale, horizon)
        left = _pending(kernel, scale, edges, gains, last)
        left -= _pending(kernel, scale, edges, gains, horizon)
        root_rate, rate = _density(kernel, scale, age), _rate(kernel, scale, edges, gains, age)
        reach = 1.0 - _survival(kernel, scale, 0.5 * (horizon - last))
        unseen = 1.0 - _survival(kernel, scale, 0.5 * (age - last))
        for k, n_star in enumerate(_N_STARS):
            at, branching = s * len(_N_STARS) + k, n_star * reach
            rho, weights[at] = _with_best_root(n_star, gains, parts)
            weights[at] += _LOG_PRIORS[k]
            weights[at] -= 0.5 * ((math.log(scale) - _LOG_SCALE) / _LOG_SCALE_SD) ** 2
            branching /= math.sqrt(math.sqrt(1.0 + (branching / _MOST_BRANCHING) ** 4))
            direct = max(rho * root_left + n_star * left, 0.0)
            values[0, at], values[1, at], values[2, at] = n_star, scale, rho
            values[3, at], values[4, at] = direct + 0.1, direct / (1.0 - branching) + 0.1
            values[5, at] = (rho * root_rate + n_star * rate) * _generations(n_star * unseen)
            values[5, at] += 1e-12
    means, total, best, squares = np.zeros(6), 0.0, weights.max(), 0.0
    for at in range(len(weights)):
        weight = math.exp(weights[at] - best)
        if weight > 1e-6:
            total, squares = total + weight, squares + weight * math.log(values[0, at]) ** 2
            for i in range(len(means)):
                means[i] += weight * math.log(values[i, at])
    variance = max(squares / total - (means[0] / total) ** 2, 0.0)
    for i in range(len(means)):
        means[i] = math.exp(means[i] / total)
    out["n_star"] = out["scale"] = means[0]
    out["log_n_star_sd"] = math.sqrt(variance + 0.01)  # The grid resolves n* no better.
    out["c"], out["theta"] = means[1], _THETA if kernel == POWER_LAW else 1.0 / means[1]
    out["rho"], out["a1"], out["intensity"] = means[2], max(means[3] - 0.1, 0.0), means[5]
    out["beta"], out["marked"], out["converged"], out["log_likelihood"] = 0.0, 0.0, 1.0, best
    return float(max(means[4] - 0.1, 0.0))


@compiled
def _intervals(ages: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return the edges of a few intervals from age 0, shortest last, and the gain in each.

    A count that later fell is lowered to where it fell, so that the gains add up to the last.
    """
    edges, totals = np.zeros(_MOST_INTERVALS + 1), np.zeros(_MOST_INTERVALS + 1)
    at, ratio, least = _MOST_INTERVALS, _WIDENING, counts[-1]
    edges[at], totals[at] = max(ages[-1], 1.0), least
    for i in range(len(ages) - 2, -1, -1):
        least = min(least, counts[i])
        if at > 1 and 1.0 <= ages[i] <= ratio * edges[at]:
            at, ratio = at - 1, ratio * _WIDENING
            edges[at], totals[at] = ages[i], least
    gains = np.empty(_MOST_INTERVALS + 1 - at)
    for i in range(len(gains)):
        gains[i] = totals[at + i] - totals[at + i - 1]
    return edges[at - 1 :], gains


@borrowing
def _survival(kernel: int, scale: float, span: float) -> float:
    """Return the share of an event's children that come later than `span` after it."""
    return 1.0 / math.sqrt(1.0 + span / scale) if kernel == POWER_LAW else math.exp(-span / scale)


@borrowing
def _density(kernel: int, scale: float, span: float) -> float:
    hazard = _THETA / (scale + span) if kernel == POWER_LAW else 1.0 / scale
    return hazard * _survival(kernel, scale, span)


@borrowing
def _mean_survival(kernel: int, scale: float, near: float, far: float) -> float:
    """Return the mean of `_survival` over the spans from `near` to `far`."""
    if kernel == POWER_LAW:
        return 2.0 / (math.sqrt(1.0 + near / scale) + math.sqrt(1.0 + far / scale))
    return math.exp(-near / scale) * -math.expm1((near - far) / scale) * scale / (far - near)


@borrowing
def _pending(kernel: int, scale: float, edges: Floats, gains: Floats, age: float) -> float:
    """Return the children that these gains have after `age`, for each unit of n*."""
    total = 0.0
    for j in range(len(gains)):
        total += gains[j] * _mean_survival(kernel, scale, age - edges[j + 1], age - edges[j])
    return total


@borrowing
def _rate(kernel: int, scale: float, edges: Floats, gains: Floats, age: float) -> float:
    """Return the intensity that these gains cause at `age`, for each unit of n*."""
    total = 0.0
    for j in range(len(gains)):
        near, far = age - edges[j + 1], age - edges[j]
        spent = _survival(kernel, scale, near) - _survival(kernel, scale, far)
        total += gains[j] * spent / (far - near)
    return total


@borrowing
def _children(kernel: int, scale: float, edges: Floats, gains: Floats, parts: Floats) -> None:
    """Fill in each interval's share of the original's children, the children that it gets from
    earlier intervals, and the share of its own events' children that it keeps."""
    before = 0.0
    for i in range(len(gains)):
        start, end = edges[i], edges[i + 1]
        after = _pending(kernel, scale, edges, gains[:i], end)
        leaving = _mean_survival(kernel, scale, 0.0, end - start)
        parts[_FROM_ROOT, i] = _survival(kernel, scale, start) - _survival(kernel, scale, end)
        parts[_FROM_EARLIER, i], parts[_FROM_OWN, i] = max(before - after, 0.0), 1.0 - leaving
        before = after + gains[i] * leaving


@borrowing
def _generations(branching: float) -> float:
    """Return an event with its descendants within one interval, to the fourth generation."""
    return 1.0 + branching * (1.0 + branching * (1.0 + branching * (1.0 + branching)))


@borrowing
def _with_best_root(n_star: float, gains: Floats, parts: Floats) -> tuple[float, float]:
    """Return ρ by reweighted least squares, and the log-likelihood there, less the greatest."""
    rho = 0.0
    for turn in range(3):
        above = below = 1e-300
        for i in range(len(gains)):
            growth = _generations(n_star * parts[_FROM_OWN, i])
            root, rest = growth * parts[_FROM_ROOT, i], growth * n_star * parts[_FROM_EARLIER, i]
            mean = 0.5 + (gains[i] if turn == 0 else rho * root + rest)
            weight = root / (mean + mean * mean / _SHAPE)
            above, below = above + weight * (gains[i] - rest), below + weight * root
        rho = max(above / below, 0.1)
    value = 0.0
    for i in range(len(gains)):
        mean = rho * parts[_FROM_ROOT, i] + n_star * parts[_FROM_EARLIER, i]
        mean, gain = mean * _generations(n_star * parts[_FROM_OWN, i]) + 0.01, gains[i]
        spread = (gain + _SHAPE) / (mean + _SHAPE)
        value += _SHAPE * math.log(spread)
        if gain > 0.0:
            value += gain * math.log1p(_SHAPE * (mean - gain) / (gain * (mean + _SHAPE)))
    return rho, value

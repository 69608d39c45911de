"""The likelihood of a process with a background, and its maximum.

The parameters are (log μ, log a, β, log c, log θ, log initial, log decay), where an event with the
mark m has a·m^β children on average. The search has log n* in place of log a, with n* the mean over
the marks seen, which makes n* < 1 a bound.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from hawkes_core._numerics.excitation import BY_BETA, BY_C, BY_THETA, VALUE, Timeline, excite, weigh
from hawkes_core._numerics.jit import Floats, compiled, int64, vectorised
from hawkes_core._numerics.mixture import C_RANGE, EXPONENTIAL, THETA_RANGE
from hawkes_core._numerics.optimiser import BEST, Search, start_search, step
from hawkes_core._numerics.vector_math import vector_exp, vector_log
from hawkes_core.likelihood._cascade import BETA, LOG_C, LOG_THETA, SCALE, change_coordinates
from hawkes_core.likelihood._sequences import Sequences, timelines

MU, INITIAL, DECAY, PARAMETERS = 0, 5, 6, 7
_BLOCK = 512
_SCOUTED = 5000  # Of a long sequence, the events on which every start is tried.


@vectorised
def add_log_likelihood(
    line: Timeline, p: Floats, free: NDArray[np.bool_], gradient: Floats, information: Floats
) -> float:
    """Return the tutorial's "loglik", and add to the `free` gradient and information.

    The background is constant unless its decay is free.
    """
    mu, scale, decay = math.exp(p[MU]), math.exp(p[SCALE]), math.exp(p[DECAY])
    initial = math.exp(p[INITIAL]) if free[DECAY] else mu
    exposure = excite(line, p[BETA], math.exp(p[LOG_C]), math.exp(p[LOG_THETA]))
    scores, left, value = np.empty((PARAMETERS, _BLOCK)), np.zeros(_BLOCK), 0.0
    for first in range(0, len(line.times), _BLOCK):
        times = line.times[first : first + _BLOCK]
        sums, by_beta = line.excitation[VALUE, first:], line.excitation[BY_BETA, first:]
        by_c, by_theta = line.excitation[BY_C, first:], line.excitation[BY_THETA, first:]
        if free[DECAY]:
            for i in range(len(times)):
                left[i] = vector_exp(-decay * times[i])
        inverse = scores[DECAY]
        for i in range(len(times)):
            rate = mu + (initial - mu) * left[i] + scale * sums[i]
            value += vector_log(rate)
            inverse[i] = 1.0 / rate
        for slot, slopes in ((SCALE, sums), (BETA, by_beta), (LOG_C, by_c), (LOG_THETA, by_theta)):
            if free[slot]:
                row = scores[slot]
                for i in range(len(times)):
                    row[i] = scale * slopes[i] * inverse[i]
        row = scores[MU]
        for i in range(len(times)):
            row[i] = mu * (1.0 - left[i]) * inverse[i]
        if free[DECAY]:
            for i in range(len(times)):
                scores[INITIAL, i] = initial * left[i] * inverse[i]
                inverse[i] *= (mu - initial) * decay * times[i] * left[i]
        _add_products(scores, len(times), free, gradient, information)

    early = -math.expm1(-decay * line.end) / decay if free[DECAY] else 0.0
    gradient[MU] -= mu * (line.end - early)
    gradient[INITIAL] -= initial * early
    gradient[DECAY] -= (initial - mu) * (line.end * math.exp(-decay * line.end) - early)
    for slot, part in ((SCALE, VALUE), (BETA, BY_BETA), (LOG_C, BY_C), (LOG_THETA, BY_THETA)):
        gradient[slot] -= free[slot] * scale * exposure[part]
    return float(value - mu * (line.end - early) - initial * early - scale * exposure[VALUE])


@compiled
def take_as_given(
    count: int, p: Floats, free: NDArray[np.bool_], gradient: Floats, information: Floats
) -> float:
    """Take back the terms of `count` events at age 0, and return the change in the likelihood."""
    slot = INITIAL if free[DECAY] else MU
    gradient[slot] -= count
    information[slot, slot] -= count
    return float(-count * p[slot])


@vectorised
def _add_products(
    scores: Floats, count: int, free: NDArray[np.bool_], gradient: Floats, information: Floats
) -> None:
    for j in range(PARAMETERS):
        if free[j]:
            total = 0.0
            for i in range(count):
                total += scores[j, i]
            gradient[j] += total
            for k in range(j + 1):
                if free[k]:
                    total = 0.0
                    for i in range(count):
                        total += scores[j, i] * scores[k, i]
                    information[j, k] += total
                    information[k, j] = information[j, k]


def maximise(
    data: Sequences, excited: bool, decaying: bool, n_star_cap: float, given: int
) -> tuple[Search, Floats]:
    """Return the best search and its parameters. Starts and bounds follow the data's scale.

    So many sequences begin with an event that is `given`.
    """
    span, gap = float(data.ends.max()), float(data.ends.sum()) / len(data.ages)
    slow, fast = math.log(0.1 / span), math.log(1e8 / gap)
    rates = -math.log(gap) + np.array([-20.0, 20.0])
    marked = excited and bool(np.ptp(data.log_marks) > 0)
    exponential = data.kernel == EXPONENTIAL
    bounds = np.zeros((PARAMETERS, 2))
    bounds[MU], bounds[BETA, 1] = rates, 10.0 * marked
    bounds[SCALE] = (-20.0, math.log(n_star_cap)) if excited else -200.0
    if excited:
        bounds[LOG_C] = 0.0 if exponential else np.log(C_RANGE)
        bounds[LOG_THETA] = (slow, fast) if exponential else np.log(THETA_RANGE)
    if decaying:
        bounds[INITIAL], bounds[DECAY] = rates, (slow, fast)
    low, high = bounds.T.copy()

    starts = []
    for memory, fading in itertools.product((0.03, 1.0, 30.0), (3, 30) if decaying else (1,)):
        shape = (0.0, 1 / (memory * gap)) if exponential else (math.log(memory * gap), 0.8)
        mu, beta = math.log(0.5 / gap), 0.5 / max(float(data.log_marks.std()), 0.5) if marked else 0
        rest = (shape[0], math.log(shape[1]), mu + 1, math.log(fading / span))
        starts.append(np.array([mu, math.log(0.5), beta, *rest]))
    if len(data.ends) == 1 and len(data.ages) > 4 * _SCOUTED and not decaying:
        head = data._replace(
            firsts=np.array([0, _SCOUTED]), ends=data.ages[_SCOUTED : _SCOUTED + 1]
        )
        if head.ends[0] > 0:
            scouts = [_climb(head, given, x, low, high) for x in starts]
            # A start is spared only if it came to the same clear optimum as another.
            starts = [
                scout.x if (low < scout.x)[low < high].all() and scout.x[SCALE] > -3 else x
                for x, scout in zip(starts, scouts, strict=True)
            ]
            starts = [
                x for k, x in enumerate(starts) if all(abs(x - y).max() > 0.05 for y in starts[:k])
            ]
    best = max((_climb(data, given, x, low, high) for x in starts), key=lambda s: s.status[BEST])
    p = best.x.copy()
    p[SCALE] -= math.log(weigh(data.log_marks, p[BETA])[0] / len(data.ages))
    return best, p


@compiled
def _climb(data: Sequences, given: int, x: Floats, low: Floats, high: Floats) -> Search:
    lines, search = timelines(data, int64(0), bool(int64(0))), start_search(x, low, high, 1e-9)
    free, jacobian = np.empty(PARAMETERS, np.bool_), np.zeros((PARAMETERS, PARAMETERS))
    for i in range(PARAMETERS):
        free[i], jacobian[i, i] = low[i] < high[i], 1.0
    while True:
        p = search.trial.copy()
        if free[BETA]:
            total, by_beta, _ = weigh(data.log_marks, p[BETA])
            p[SCALE] -= math.log(total / len(data.ages))
            jacobian[SCALE, BETA] = -by_beta / total
        search.slope[:] = search.information[:] = value = 0.0
        for line in lines:
            value += add_log_likelihood(line, p, free, search.slope, search.information)
        value += take_as_given(given, p, free, search.slope, search.information)
        change_coordinates(jacobian, search.slope, search.information)
        if not step(search, value):
            return search

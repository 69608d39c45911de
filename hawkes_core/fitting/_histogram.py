"""A kernel of no assumed shape, by expectation-maximisation on logarithmic bins of the delay."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hawkes_core import _times
from hawkes_core._numerics.jit import Floats, compiled, vectorised
from hawkes_core._numerics.vector_math import vector_log
from hawkes_core._observed import Observed, causes

_BLOCK, _MOST_ROUNDS, _TOLERANCE = 512, 2000, 1e-3
_STEP, _PROBES = 2.0, 6  # So many bins beyond the last are tested, each ending this much later.
_LIKELY, _CERTAIN = 2.0, 3.3  # These are numbers of standard errors.
_SLIGHT = 0.02  # A share of the children that is too small to follow further.


class Binned(NamedTuple):
    edges: Floats
    weights: Floats
    """The background's rate is first, then each bin's children of an event of strength 1."""
    covariance: Floats
    log_likelihood: float
    converged: bool
    further: Floats
    """Each row has the end of a bin beyond the last, and how many errors above zero it would be."""

    @property
    def goes_on(self) -> bool:
        """Say whether the last bin evidently holds children, so that the next may too."""
        error = math.sqrt(max(self.covariance[-1, -1], 0.0))
        return bool(self.weights[-1] > max(_LIKELY * error, _SLIGHT * self.weights[1:].sum()))

    @property
    def is_cut_off(self) -> bool:
        """Say whether there are children beyond the bins, or may be where none can be seen."""
        return bool(self.further[:, 1].max() > _CERTAIN) if len(self.further) else self.goes_on


def fit(
    seen: Sequence[Observed], strengths: Sequence[Floats], bins: Any, cascade: bool, memory: float
) -> Binned:
    """Fit the bins that are given, or else bins that reach as far as the children do.

    They first reach to `memory`. A cascade's reach its end, for its original to explain any event.
    """
    if bins is not None and np.ndim(bins):
        return _maximise(seen, strengths, _checked(bins), cascade)
    if bins is not None and not (isinstance(bins, int | np.integer) and 2 <= bins <= 200):
        raise ValueError(f"bins must be a whole number from 2 to 200, or edges, not {bins!r}")
    gaps, span = np.concatenate([np.diff(one.ages) for one in seen]), max(one.end for one in seen)
    if not gaps.any():
        raise ValueError("a histogram needs at least two events, and some time between them")
    # A longer memory than this could not be told from the background.
    most = 1.001 * span if cascade else min(span, sum(one.end for one in seen) / 4)
    last = most if cascade else min(memory or min(span / 20, 20 * float(gaps.mean())), most)
    first = min(max(float(np.quantile(gaps[gaps > 0], 0.1)), memory / 100), last / 10)
    while True:
        count = bins or min(max(round(3 * math.log10(last / first)) + 1, 4), 30)
        edges = np.append(0.0, np.geomspace(first, last, int(count)))
        found = _maximise(seen, strengths, edges, cascade)
        ends, evidence = found.further.T
        wanted = ends[evidence > np.where(ends <= _STEP * last, _LIKELY, _CERTAIN)].tolist()
        if last >= most or not (wanted := wanted + [_STEP * last] * found.goes_on):
            return found
        last = min(min(wanted), most)


def _checked(bins: ArrayLike) -> Floats:
    edges = _times.durations(bins, "bins")
    if len(edges) < 2 or edges[0] != 0 or not (np.diff(edges) > 0).all() or edges[-1] == math.inf:
        raise ValueError("bins must be a number, or finite edges that rise from 0")
    return edges


def _maximise(
    seen: Sequence[Observed], strengths: Sequence[Floats], edges: Floats, cascade: bool
) -> Binned:
    """Find the likeliest weights. A cascade has no background, and its original is given."""
    size, span = len(edges), max(one.end for one in seen)
    beyond = edges[-1] * _STEP ** np.arange(_PROBES + 1)
    reach = np.append(edges, beyond[1:][beyond[:-1] < 0.9 * span])
    columns, exposures = [], np.zeros(len(reach))
    for one, own in zip(seen, strengths, strict=True):
        ages, skipped = causes(one, cascade), cascade or one.given
        columns.append(_densities(ages, np.append(0.0, np.cumsum(own)), reach)[:, skipped:])
        exposures[0] += one.end
        exposures[1:] += _exposures(one.end - one.ages, own, reach)
    every = np.ascontiguousarray(columns[0] if len(columns) == 1 else np.hstack(columns))
    every[0] = not cascade
    if not (x := every[:size]).any(axis=0).all():
        raise ValueError("an event lies beyond the last bin of every earlier one; widen the bins")
    used = x.any(axis=1) & (exposures[:size] > 0)
    exposure = np.where(used, exposures[:size], 1.0)

    def improved(weights: Floats) -> tuple[float, Floats]:
        """Return the likelihood, and weights that each take their expected share of events."""
        value, pulls = _expectation_step(x, weights)
        return value - float(weights @ exposure), weights * pulls / exposure

    weights, converged = used * x.shape[1] / (used.sum() * exposure), False
    value, once = improved(weights)
    for _ in range(_MOST_ROUNDS):
        # Varadhan and Roland's extrapolation from two steps, on a scale that stays positive.
        between, twice = improved(once)
        a, b, c = np.sqrt(exposure * [weights, once, twice])
        stride = max(np.linalg.norm(b - a) / (np.linalg.norm(c - 2 * b + a) + 1e-300), 1.0)
        leap = improved((a + 2 * stride * (b - a) + stride**2 * (c - 2 * b + a)) ** 2 / exposure)[1]
        weights, (reached, once) = leap, improved(leap)
        if not reached >= between:
            weights, (reached, once) = twice, improved(twice)
        converged, value = reached - value < _TOLERANCE, reached
        if converged:
            break
    information, slopes = np.zeros((len(reach), len(reach))), -exposures
    for first in range(0, x.shape[1], 16 * _BLOCK):
        block = every[:, first : first + 16 * _BLOCK]
        scores = block / (weights @ block[:size])
        information += scores @ scores.T
        slopes += scores.sum(1)
    covariance, kept = np.zeros((size, size)), np.ix_(used, used)
    scales = np.outer(exposure, exposure)[kept]
    covariance[kept] = np.linalg.pinv(information[kept] / scales, 1e-13, hermitian=True) / scales
    # Rao's score test of each further bin, with the bins in use free to follow.
    cross = information[size:, :size]
    spreads = np.diag(information)[size:] - (cross @ covariance * cross).sum(1)
    further = np.column_stack([reach[size:], slopes[size:] / np.sqrt(spreads.clip(1e-300))])
    return Binned(edges, weights, covariance, value, converged, further)


@compiled
def _exposures(left: Floats, strengths: Floats, edges: Floats) -> Floats:
    """Return each bin's children per unit of its weight, from events with so much time `left`."""
    found = np.zeros(len(edges) - 1)
    for k in range(len(found)):
        per = 1.0 / (edges[k + 1] - edges[k])
        for i in range(len(left)):
            found[k] += strengths[i] * min(max((left[i] - edges[k]) * per, 0.0), 1.0)
    return found


@compiled
def _densities(ages: Floats, totals: Floats, edges: Floats) -> Floats:
    """Return [1 + bin, event]: the strength of earlier events in each bin, per unit of time."""
    x, nearer = np.empty((len(edges), len(ages))), np.empty(len(ages))
    for k in range(len(edges)):
        beyond = 0  # Events whose delay is over this edge.
        for i in range(len(ages)):
            while beyond < i and ages[i] - ages[beyond] > edges[k]:
                beyond += 1
            x[k, i] = (nearer[i] - totals[beyond]) / (edges[k] - edges[k - 1]) if k else 0.0
            nearer[i] = totals[beyond]
    return x


@vectorised
def _expectation_step(x: Floats, weights: Floats) -> tuple[float, Floats]:
    """Return Σ log λ and Σ x/λ over the events, where λ is `weights` times `x`."""
    value, pulls, rates = 0.0, np.zeros(len(x)), np.empty(_BLOCK)
    for first in range(0, x.shape[1], _BLOCK):
        count = min(_BLOCK, x.shape[1] - first)
        for i in range(count):
            rates[i] = 1e-300
        for k in range(len(x)):
            row = x[k, first:]
            for i in range(count):
                rates[i] += weights[k] * row[i]
        for i in range(count):
            value += vector_log(rates[i])
            rates[i] = 1.0 / rates[i]
        for k in range(len(x)):
            row, total = x[k, first:], 0.0
            for i in range(count):
                total += row[i] * rates[i]
            pulls[k] += total
    return value, pulls

"""Maximum likelihood for an intensity that is linear in its weights: kinds and daily rhythms.

For a given shape it is concave in the weights, which Newton's method finds. The library's optimiser
then climbs over the shape alone. Every pass takes O(n).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hawkes_core import _backgrounds
from hawkes_core._numerics.jit import Floats
from hawkes_core._numerics.mixture import C_RANGE, EXPONENTIAL, POWER_LAW, THETA_RANGE
from hawkes_core._numerics.optimiser import start_search, step
from hawkes_core._observed import Observed
from hawkes_core._sums import time_unit
from hawkes_core.fitting._results import search_flags
from hawkes_core.kernels import Exponential, Kernel, PowerLaw
from hawkes_core.likelihood._linear import Streams, Terms, terms
from hawkes_core.processes import DAY, Daily

_SCOUTED, _DRAWS = 20_000, 2000


class Optimum(NamedTuple):
    """The likeliest weights and kernel, with their errors, in the caller's unit of time."""

    weights: Floats
    """Each kind's row has its background's rates, then its events from one of each kind."""
    kernel: Kernel
    """The kernel is scaled to give one child on average."""
    log_likelihood: float
    flags: list[str]
    exposure: Floats
    errors: Floats
    """Each weight has its standard error here."""
    shape_errors: dict[str, float]
    draws: Floats
    """[draw, kind, weight] is drawn from the normal approximation, and may be negative."""


def maximise(
    seen: Sequence[Observed],
    codes: Sequence[NDArray[np.int64]],
    kinds: int,
    power_law: bool,
    parts: int = 1,
    penalty: float = 0.0,
) -> Optimum:
    """Fit with a rate for each of the day's `parts`, less `penalty` per unit of adjacency."""
    count, span = sum(len(one.ages) for one in seen), max(one.end for one in seen)
    if count - sum(one.given for one in seen) < 2 or not span > 0:
        raise ValueError("a background needs at least two events, and some time between them")
    gaps = np.concatenate([np.diff(one.ages) for one in seen])
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else span
    unit = time_unit(span, gap) if power_law else gap
    memories = np.log(gap / unit * np.geomspace(0.03, 3000.0, 6))
    bounds, starts = np.log([C_RANGE, THETA_RANGE]), [(one, -0.2) for one in memories]
    if not power_law:
        bounds = np.log([[1.0, 1.0], [0.1 * unit / span, 1e8]])
        starts = [(0.0, -one) for one in memories]

    layout = (POWER_LAW if power_law else EXPONENTIAL, unit, parts)
    data, head = (_streams(seen, codes, *layout, most) for most in (count, _SCOUTED))
    best = _Maximiser(head, kinds, penalty, None)
    best.climb(best.likeliest(np.clip(starts, *bounds.T)), bounds)
    if count > _SCOUTED:
        alike = np.allclose(_mean_rates(head, kinds), _mean_rates(data, kinds), rtol=0.5, atol=0)
        shape, best = (
            best.shape,
            _Maximiser(data, kinds, penalty, best.weights if alike else None),
        )
        best.climb(shape, bounds)
    return _optimum(best, bounds, unit)


def check_days(seen: Sequence[Observed]) -> None:
    if (watched := sum(one.end for one in seen)) < 2 * DAY:
        raise ValueError(
            f"a daily rhythm needs two days of observation in seconds, and has {watched:,.0f}"
        )


def _streams(
    seen: Sequence[Observed],
    codes: Sequence[NDArray[np.int64]],
    kernel: int,
    unit: float,
    parts: int,
    most: int,
) -> Streams:
    """Lay the sequences' first `most` events end to end, with ages in `unit`s."""
    columns, ends, watched = [], [], np.zeros(parts)
    for one, own in zip(seen, codes, strict=True):
        ages, day = one.ages[:most], Daily((1.0,) * parts, offset=one.origin % DAY)
        part = day._parts(ages) if parts > 1 else np.zeros(len(ages), np.int64)
        part[: one.given] = -1
        columns.append((ages / unit, own[:most], part))
        ends.append(one.end if len(ages) == len(one.ages) else float(ages[-1]))
        watched += _backgrounds.time_in_parts(day, ends[-1]) if parts > 1 else ends[-1]
        if (most := most - len(ages)) <= 0:
            break
    firsts = np.cumsum([0, *(len(ages) for ages, _, _ in columns)])
    joined = map(np.concatenate, zip(*columns, strict=True))
    return Streams(kernel, *joined, firsts, np.array(ends) / unit, watched / unit)  # type: ignore[call-arg]


def _counts(data: Streams, kinds: int) -> Floats:
    """Count the events by [kind, part of the day]."""
    counted, parts = data.parts >= 0, len(data.watched)
    cells = (data.codes * parts + data.parts)[counted]
    return np.bincount(cells, minlength=kinds * parts).reshape(kinds, parts).astype(float)


def _mean_rates(data: Streams, kinds: int) -> Floats:
    return _counts(data, kinds) / np.maximum(data.watched, 1e-300)


class _Maximiser:
    def __init__(self, data: Streams, kinds: int, penalty: float, weights: Floats | None) -> None:
        self.data, self.parts, self.counts = data, len(data.watched), _counts(data, kinds).sum(1)
        self._costs = np.append(np.zeros(self.parts), np.full(kinds, penalty))
        children = np.tile(0.5 * self.counts[:, None] / len(data.ages), kinds)
        self._neutral = np.hstack([0.5 * _mean_rates(data, kinds), children])
        self.weights = self._neutral if weights is None else weights
        self.value, self.settled = -math.inf, False

    def likeliest(self, shapes: Floats) -> Floats:
        """Return the likeliest of the shapes under rough weights, and keep those weights."""
        tried = [self._best_weights(self._neutral, shape, 1.0) for shape in shapes]
        best = int(np.argmax([value for value, *_ in tried]))
        self.weights = 0.9 * tried[best][1] + 0.1 * self._neutral
        return np.asarray(shapes[best])

    def climb(self, start: Floats, bounds: Floats) -> None:
        self.search = search = start_search(start, bounds[:, 0].copy(), bounds[:, 1].copy(), 1e-5)
        self.shape, follow = search.trial.copy(), np.zeros((*self.weights.shape, 2))
        while True:
            guess = self.weights - follow @ (search.trial - self.shape)
            guess = np.clip(guess, 0.3 * self.weights, 3 * self.weights)
            value, weights, found, settled = self._best_weights(guess, search.trial)
            own, size = _weight_shifts(found.information, weights > 0), weights.shape[1]
            search.slope[:] = found.gradient[:, size:].sum(0)
            search.information[:] = _shape_information(found.information, own) + 1e-9 * np.eye(2)
            if value > self.value:
                self.value, self.weights, self.found, self.settled = value, weights, found, settled
                self.shape, follow = search.trial.copy(), own
            if not step(search, value):
                return

    def _best_weights(
        self, weights: Floats, shape: Floats, small: float = 1e-3
    ) -> tuple[float, Floats, Terms, bool]:
        """Find a shape's best weights by Newton's method, whose last step is not evaluated."""
        size, value, length = weights.shape[1], -math.inf, 1.0
        move = np.zeros(weights.shape)
        for _ in range(200):
            trial = terms(self.data, weights + length * move, shape)
            reached = trial.value - float(((weights + length * move) @ self._costs).sum())
            if not (reached > value and np.isfinite(trial.information).all()):
                if value == -math.inf:
                    weights = self._neutral
                elif (length := length / 3) < 1e-9:
                    break
                continue
            weights, value, found, length = weights + length * move, reached, trial, 1.0
            slopes, curvature = found.gradient[:, :size] - self._costs, found.information
            move = np.array([*map(_newton, weights, slopes, curvature[:, :size, :size])])
            pull = np.einsum("jfg,jg->jf", curvature[:, :, :size], move)
            if (gain := float((move * (slopes - 0.5 * pull[:, :size])).sum())) < small:
                moved = found._replace(gradient=found.gradient - pull)
                return value + gain, np.maximum(weights + move, 0.0), moved, True
        if value == -math.inf:
            raise ValueError("no start gave a finite likelihood")
        return value, weights, found, False

    @property
    def penalty(self) -> float:
        return float((self.weights @ self._costs).sum())


def _newton(weights: Floats, slopes: Floats, curvature: Floats) -> Floats:
    """Return the step to the top of the quadratic model, over weights of zero or more."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    move, scale = -weights, np.sqrt(np.diag(curvature))
    if (used := scale > 1e-100).any():  # The others explain no event.
        scale = scale[used]
        root = np.linalg.cholesky(_scaled(curvature[np.ix_(used, used)], scale))
        target = root.T @ (weights[used] * scale)
        target += solve_triangular(
            root, np.maximum(slopes[used] / scale, -1e8), lower=True, check_finite=False
        )
        move[used] += nnls(root.T, target, maxiter=100 * len(scale))[0] / scale
    return move


def _scaled(curvature: Floats, scale: Floats) -> Floats:
    return np.asarray(
        curvature / scale[..., None] / scale[..., None, :] + 1e-9 * np.eye(scale.shape[-1])
    )


def _weight_shifts(information: Floats, free: NDArray[np.bool_]) -> Floats:
    """Return [kind, weight, shape]: how far the best weights fall as the shape rises."""
    size = free.shape[1]
    own = information[:, :size, :size] * (free[:, :, None] & free[:, None])
    scale = np.sqrt(np.einsum("jff->jf", own)) + 1e-150
    cross = information[:, :size, size:] * (free / scale)[:, :, None]
    return np.asarray(np.linalg.solve(_scaled(own, scale), cross) / scale[:, :, None])


def _shape_information(information: Floats, follow: Floats) -> Floats:
    size = follow.shape[1]
    return np.asarray((information[:, size:, size:] - information[:, size:, :size] @ follow).sum(0))


def _optimum(best: _Maximiser, bounds: Floats, unit: float) -> Optimum:
    (kinds, size), exposure = best.weights.shape, best.found.exposure
    information, diagonal = best.found.information.copy(), np.arange(size)
    # No weight can explain more events than there are, which bounds the errors of a rare kind.
    information[:, diagonal, diagonal] += (exposure / (best.counts[:, None] + 1)) ** 2 + 1e-12
    # A weight that the slope holds at zero cannot be much more than one over that slope.
    information[:, diagonal, diagonal] += (best.weights == 0) * best.found.gradient[:, :size] ** 2
    follow = _weight_shifts(information, np.ones((kinds, size), bool))
    widths = np.ptp(bounds, axis=1)
    # Likewise the shape, where no event excites another.
    on_shape = _shape_information(information, follow) + np.diag(1 / (widths**2 + 1e-30))
    shape_root = np.linalg.cholesky(np.linalg.inv(on_shape))
    scale = np.sqrt(information[:, diagonal, diagonal])
    inverse = np.linalg.inv(_scaled(information[:, :size, :size], scale))
    roots, shifts = np.linalg.cholesky(inverse) / scale[:, :, None], follow @ shape_root
    rng, draws = np.random.default_rng(0), min(_DRAWS, max(200, 10**7 // (kinds * size)))
    noise = roots @ rng.standard_normal((kinds, size, draws))
    noise -= shifts @ rng.standard_normal((2, draws))
    errors = np.sqrt((roots**2).sum(2) + (shifts**2).sum(2))

    (c, theta), per = np.exp(best.shape).tolist(), np.where(diagonal < best.parts, 1 / unit, 1.0)
    kernel: Kernel = Exponential(1.0, 0.0, theta / unit)
    if widths[0] > 0:
        kernel = PowerLaw(theta * (c * unit) ** theta, 0.0, c * unit, theta)
    spreads = dict(zip(("c", "theta"), np.hypot(*shape_root.T).tolist(), strict=True))
    return Optimum(
        best.weights * per,
        kernel,
        best.value + best.penalty - best.counts.sum() * math.log(unit),
        search_flags(best.search, best.settled),
        exposure / per,
        errors * per,
        {name: value * spreads[name] for name, value in vars(kernel).items() if name in spreads},
        (best.weights + noise.transpose(2, 0, 1)) * per,
    )

"""The fits that extend the tutorial: daily rhythms, histograms, populations and shot noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hawkes_core import _shot_noise
from hawkes_core._numerics.jit import Floats
from hawkes_core._numerics.mixture import LONGEST_AGE, THETA_RANGE
from hawkes_core._numerics.optimiser import BEST, Search
from hawkes_core._observed import Observed
from hawkes_core.fits import Fit, _reported
from hawkes_core.fitting import _histogram, _profile
from hawkes_core.fitting._differences import Family
from hawkes_core.fitting._results import make_fit, search_flags
from hawkes_core.kernels import Exponential, Histogram, Kernel, PowerLaw
from hawkes_core.processes import DAY, HOURS, Daily, Hawkes, ShotNoise

_EVIDENT = 1.92  # The gain in log-likelihood that one parameter exceeds by chance once in twenty.
_SHARES = np.arange(0.05, 1.0, 0.1).tolist()


def daily(seen: Sequence[Observed], power_law: bool) -> Fit:
    _profile.check_days(seen)
    codes = [np.zeros(len(one.ages), np.int64) for one in seen]
    found = _profile.maximise(seen, codes, 1, power_law, HOURS)
    *rates, n_star = found.weights[0].tolist()
    kernel, origin = replace(found.kernel, kappa=n_star * found.kernel.kappa), seen[0].origin
    process = Hawkes(kernel, Daily(rates, offset=origin % DAY), start=origin)
    params = {"mu": float(np.mean(rates))} | {n: vars(kernel)[n] for n in found.shape_errors}
    errors = {"mu": float(found.draws[:, 0, :-1].mean(1).std()), **found.shape_errors}
    errors["n_star"], flags = float(found.errors[0, -1]), ["unmarked", *found.flags]
    return make_fit(process, seen, params, found.log_likelihood, flags, errors, HOURS + len(params))


def histogram(
    seen: Sequence[Observed],
    bins: int | ArrayLike | None,
    cascade: bool,
    beta: float,
    memory: float,
    law: Fit | None,
) -> Fit:
    """Fit a histogram. A power `law` that suits the events shows a tail too thin for any bin."""
    weights = [np.exp(beta * one.logs()) for one in seen]
    found = _histogram.fit(seen, weights, bins, cascade, memory)
    (mu, *children), spreads = found.weights.tolist(), np.sqrt(np.diag(found.covariance).clip(0))
    kappa, marks = sum(children), np.exp(np.concatenate([one.logs() for one in seen]))
    kernel = Histogram(kappa, beta, found.edges, children if kappa else [1.0] * len(children))
    process = Hawkes(kernel, mu, marks if beta else None, None, 0.0 if cascade else seen[0].origin)
    names = ["mu", *(f"bin_{k}" for k in range(len(children)))][cascade:]
    params = dict(zip(names, found.weights[cascade:].tolist(), strict=True))
    errors = dict(zip(names, spreads[cascade:].tolist(), strict=True))
    mean_strength = float(np.mean(marks**beta))
    errors["n_star"] = math.sqrt(max(found.covariance[1:, 1:].sum(), 0)) * mean_strength
    flags = ["unmarked"] * (not beta) + ["not-converged"] * (not found.converged)
    tail = law.n_star * law.kernel.tail(found.edges[-1:])[0] / law.kernel._area if law else 0.0
    flags += ["kernel-cut-off"] * bool(found.is_cut_off or tail > max(errors["n_star"], 0.02))
    fitted = len(names) + bool(beta)
    return make_fit(process, seen, params, found.log_likelihood, flags, errors, fitted)


def finite(seen: Sequence[Observed], kind: type[Kernel], population: float | None) -> Fit:
    """Fit a finite population, by the share of it that was seen, which is 0 if it is endless."""
    most, logs = max(len(one.ages) for one in seen), np.concatenate([one.logs() for one in seen])
    if population is not None and population < most:
        raise ValueError(f"the population is {population:g}, and {most:,} events were observed")
    kernel_of, bounds, shapes = _kernel_coordinates(seen, kind, 1000.0)

    def process(x: Floats) -> Hawkes:
        size = population or (most / float(x[-1]) if x[-1] > 0 else None)
        return Hawkes(kernel_of(x), marks=np.exp(logs), population=size)

    def named(process: Hawkes) -> dict[str, float]:
        own = {"population": process.population or math.inf}
        return _reported(process, True) | own | {"n_star": process.n_star}

    def family(low: float, high: float) -> Family:
        return Family(process, np.array([*bounds, (low, high)]), seen)

    starts = [np.array([0.4, *shape, 0.6]) for shape in shapes]
    if population is not None:
        known = family(most / population, most / population)
        return _as_fit(known, _best_search(known, starts), named, [])
    # The likelihood has a long ridge, on which a smaller population goes with a larger n*. Its
    # curvature at the top says little, so the errors also take in a profile along it.
    free, ridge = family(0.0, 1.0), [_best_search(family(0.0, 0.0), starts)]
    for share in _SHARES:
        ridge.append(family(share, share).climb(ridge[-1].x))
    values = np.array([one.status[BEST] for one in ridge])
    best = _best_search(free, [starts[1], ridge[values.argmax()].x])
    flags = ["population-unidentified"] * bool(best.status[BEST] - values[0] < _EVIDENT)
    fit, weights = (
        _as_fit(free, best, named, flags),
        np.exp(values[1:] - best.status[BEST]),
    )
    top, along = named(fit.process), [named(process(one.x)) for one in ridge[1:]]
    for name, error in fit.standard_errors.items():
        squares = np.square([one[name] - top[name] for one in along])
        spread = math.sqrt(np.average(squares, weights=weights) if weights.sum() > 0.1 else 0.0)
        fit.standard_errors[name] = float(np.fmax(error, spread))
    return fit


def shot_noise(plain: Fit, kind: type[Kernel] | None) -> Fit:
    """Fit a background of shot noise. `plain` is the same kernel's fit on a constant one."""
    seen = plain._seen
    gap = sum(one.end for one in seen) / sum(len(one.ages) for one in seen)
    kernel_of, bounds, shapes = _kernel_coordinates(seen, kind or Exponential, 0.999)
    if kind is None:
        bounds = np.array([[-200.0, -200.0], *([one, one] for one in shapes[0])])
    rates = -math.log(gap) + np.array([-15.0, 1.0])
    slow = math.log(3 / max(one.end for one in seen))
    bounds = np.array(
        [*bounds, rates, rates, (0, math.log(_shot_noise.MOST_SIZE)), (slow, rates[1] + 8)]
    )
    moving = np.ptp(bounds, axis=1) > 0  # The optimiser takes seven coordinates at most.
    if moving.sum() > 7:
        raise ValueError("shot noise under the power law takes no marks; leave them out")
    law = plain.process.marks

    def process(own: Floats) -> Hawkes:
        x = bounds[:, 0].copy()
        x[moving] = own
        mu, arrivals, size, decay = np.exp(x[-4:]).tolist()
        noise = ShotNoise(mu, arrivals / size, size, decay)
        return Hawkes(kernel_of(x), noise, law, None, seen[0].origin)

    def named(process: Hawkes) -> dict[str, float]:
        own = (
            _reported(process, "unmarked" not in plain.flags) if kind else vars(process.background)
        )
        return own | {"n_star": process.n_star}

    family, level = Family(process, bounds[moving], seen), math.log(0.3 / gap)
    starts = [
        np.array([-1.0, *shape, level, level, 2.0, -math.log(span * gap)])[moving]
        for shape, span in ((shapes[0], 10.0), (shapes[1], 0.3))
    ]
    best = _best_search(family, starts)
    gain = best.status[BEST] - plain.log_likelihood
    flags = ["shocks-unidentified"] * bool(gain < 3 * _EVIDENT)
    return _as_fit(family, best, named, flags)


def _kernel_coordinates(
    seen: Sequence[Observed], kind: type[Kernel], most: float
) -> tuple[Callable[[Floats], Kernel], Floats, list[tuple[float, ...]]]:
    """Return a kernel maker for (log n*, β, log c, log θ), bounds, and the last three's starts."""
    logs, span = np.concatenate([one.logs() for one in seen]), max(one.end for one in seen)
    gaps = np.concatenate([np.diff(one.ages) for one in seen])
    if not gaps.any():
        raise ValueError("this fit needs at least two events, and some time between them")
    memories = np.log(np.median(gaps[gaps > 0]) * np.array([0.5, 10.0, 200.0]))
    marked = np.ptp(logs) > 0

    def kernel_of(x: Floats) -> Kernel:
        (n_star, _, c, theta), beta = np.exp(x[:4]).tolist(), float(x[1])
        kappa = n_star / float(np.exp(beta * logs).mean())
        if kind is Exponential:
            return Exponential(kappa, beta, theta)
        return PowerLaw(kappa * theta * c**theta, beta, c, theta)

    bounds = np.array([(-10.0, math.log(most)), (0.0, 2.0 * marked), (0.0, 0.0), (0.0, 0.0)])
    if kind is Exponential:
        bounds[3] = math.log(0.01 / span), 8 - memories[0]
        return kernel_of, bounds, [(0.3 * marked, 0.0, -one) for one in memories]
    bounds[2:] = np.log([(span / LONGEST_AGE, 10 * span), THETA_RANGE])
    return kernel_of, bounds, [(0.3 * marked, one, -0.2) for one in memories]


def _best_search(family: Family, starts: list[Floats]) -> Search:
    return max(map(family.climb, starts), key=lambda search: search.status[BEST])


def _as_fit(
    family: Family, search: Search, named: Callable[[Hawkes], dict[str, float]], flags: list[str]
) -> Fit:
    process, free = family.process(search.x), search.low < search.high
    params, errors = named(process), family.errors(search, named)
    del params["n_star"]
    marked = any(np.ptp(one.logs()) > 0 for one in family.seen if len(one.ages))
    errors = {name: error for name, error in errors.items() if marked or name != "beta"}
    cramped = _shot_noise.is_cramped(process.background)
    flags = flags + ["unmarked"] * (not marked) + search_flags(search, cramped=cramped)
    value = float(search.status[BEST])
    return make_fit(process, family.seen, params, value, flags, errors, int(free.sum()))

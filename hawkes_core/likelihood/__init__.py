"""The log-likelihood of a process, with its gradient."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hawkes_core._conditional import likelihood_terms
from hawkes_core._numerics.excitation import make_timeline
from hawkes_core._numerics.mixture import POWER_LAW
from hawkes_core._observed import Observed, observed_by
from hawkes_core._sums import Mixture, as_mixture
from hawkes_core.likelihood import _background, _cascade
from hawkes_core.multivariate import _events
from hawkes_core.multivariate.process import Multivariate
from hawkes_core.processes import Decaying, Hawkes, Model, Poisson, ShotNoise, _as_process


def log_likelihood(
    model: Model | Multivariate,
    times: ArrayLike,
    marks: ArrayLike | None = None,
    *,
    observe: float | None = None,
) -> tuple[float, dict[str, Any]]:
    """Return Σ log λ(t_i) − Λ(T), and its derivative by each of the model's parameters.

    Events of equal time do not excite one another. A cascade's original excites them all, and is
    itself taken as given.

    It takes O(n), with an analytic gradient. For a kernel of your own, or a power law outside
    0.01 ≤ θ ≤ 4 and T ≤ 3·10⁷·c, it takes O(n²); for those and a background function, the gradient
    comes from differences, as it does with shot noise or a population. A multivariate process
    has an array of slopes for its `background` and one for its `adjacency`.
    """
    if isinstance(model, Multivariate):
        return _events.log_likelihood(model, _events.events_of(model, times, marks, observe))
    process = _as_process(model)
    return _with_gradient(process, observed_by(process, times, marks, observe))


def _parameters(process: Hawkes) -> dict[str, float]:
    background = process.background
    found: dict[str, Any] = (
        {} if callable(background) or process._is_cascade else {"mu": background}
    )
    if isinstance(background, Decaying | ShotNoise):
        found = asdict(background)
    found |= {} if isinstance(process, Poisson) else asdict(process.kernel)
    found |= {"rho": process.rho, "population": process.population}
    return {name: value for name, value in found.items() if np.isscalar(value)}  # type: ignore[misc]


def _changed(process: Hawkes, name: str, value: float) -> Hawkes:
    """Return the process with another value for the parameter `name`."""
    background: Any = process.background
    named: Any = {name: value}
    if name in ("rho", "population"):
        return replace(process, **named)
    if name in vars(process.kernel) and not isinstance(process, Poisson):
        return replace(process, kernel=replace(process.kernel, **named))
    background = (
        replace(background, **named) if isinstance(background, Decaying | ShotNoise) else value
    )
    if isinstance(process, Poisson):
        return Poisson(background, process.start)
    return replace(process, background=background)


def _with_gradient(process: Hawkes, seen: Observed) -> tuple[float, dict[str, float]]:
    parameters, mixture = _parameters(process), as_mixture(process.kernel, seen.end)
    background = process.background
    usual = process.population is None and (
        isinstance(background, Decaying) or np.isscalar(background)
    )
    positive = all(value > 0 for name, value in parameters.items() if name != "beta")
    if mixture and positive and usual:
        value, slopes = _analytic(process, seen, mixture, parameters)
        return value, {name: float(slopes[name]) for name in parameters}
    gradient = {}
    for name, value in parameters.items():
        low, high = value * (1 - 1e-5), value * (1 + 1e-5) or 1e-8
        below, above = (_value_only(_changed(process, name, end), seen) for end in (low, high))
        gradient[name] = (above - below) / (high - low)
    return _value_only(process, seen), gradient


def _value_only(process: Hawkes, seen: Observed) -> float:
    return float(likelihood_terms(process, seen).sum())


def _analytic(
    process: Hawkes, seen: Observed, mixture: Mixture, named: dict[str, float]
) -> tuple[float, dict[str, float]]:
    """Return the log-likelihood and its gradient, from compiled code on the mixture's scales."""
    kernel, (code, c, theta, unit) = process.kernel, mixture
    z, skipped = seen.logs(kernel), int(process._is_cascade)
    line = make_timeline(code, seen.ages[skipped:] / unit, z[skipped:], seen.end / unit, False)
    log_scale = math.log(kernel.children_after(0.0)) if kernel.kappa else -200.0
    p = np.array([0.0, log_scale, kernel.beta, math.log(c), math.log(theta), 0.0, 0.0])
    slopes = {}
    if process._is_cascade:
        p, by = p[: _cascade.PARAMETERS], np.zeros(_cascade.PARAMETERS)
        p[0] = math.log(named["rho"]) if "rho" in named else log_scale + kernel.beta * z[0]
        value = _cascade.log_likelihood(line, p, by, np.empty((len(p), len(p))))
        if "rho" in named:
            slopes["rho"] = by[0] / named["rho"]
        else:
            by[1:3] += by[0], by[0] * z[0]
    else:
        rates = {"mu": _background.MU, "initial": _background.INITIAL, "decay": _background.DECAY}
        free, by = np.ones(len(p), bool), np.zeros(len(p))
        for name, slot in rates.items():
            p[slot], free[slot] = math.log(named.get(name, 1.0) * unit), name in named
        value = _background.add_log_likelihood(line, p, free, by, np.zeros((len(p), len(p))))
        value += _background.take_as_given(int(seen.given), p, free, by, np.zeros((len(p), len(p))))
        value += seen.given * math.log(unit)
        slopes = {name: by[slot] / named[name] for name, slot in rates.items() if name in named}

    _, by_log_kappa, slopes["beta"], by_log_c, by_log_theta = by[:5]
    if code == POWER_LAW:
        slopes["c"] = (by_log_c - by_log_kappa * theta) / named["c"]
        by_log_theta -= by_log_kappa * (1 + theta * math.log(named["c"]))
    slopes |= {"kappa": by_log_kappa / (kernel.kappa or 1.0), "theta": by_log_theta / theta}
    return value - len(line.times) * math.log(unit), slopes

"""Sums of a kernel over earlier or later events: exact for few, and O(n) for many."""

from typing import NamedTuple

import numpy as np

from hawkes_core._numerics.jit import Floats, vectorised
from hawkes_core._numerics.mixture import (
    C_RANGE,
    EXPONENTIAL,
    LONGEST_AGE,
    OWN,
    POWER_LAW,
    RATES,
    TERMS,
    THETA_RANGE,
    fill_decay,
    fill_masses,
)
from hawkes_core.kernels import Etas, Exponential, Kernel, PowerLaw

_FEW_PAIRS = 1_000_000


class Mixture(NamedTuple):
    """A kernel as the compiled code has it, with time counted in `unit`s."""

    code: int
    c: float
    theta: float
    unit: float


def as_mixture(kernel: Kernel, span: float) -> Mixture | None:
    """None if no unit of time brings the kernel within the mixture's range."""
    if type(kernel) is Exponential:
        return Mixture(EXPONENTIAL, 1.0, float(kernel.theta), 1.0)
    if isinstance(kernel, PowerLaw) and type(kernel) in (PowerLaw, Etas):
        slack = 1 + 1e-3  # A fit on a bound, and its differences, stay inside.
        least, most = max(span / LONGEST_AGE, kernel.c / C_RANGE[1]), kernel.c / C_RANGE[0]
        if (
            least <= most * slack
            and THETA_RANGE[0] / slack <= kernel.theta <= THETA_RANGE[1] * slack
        ):
            unit = min(max(1.0, least), most)
            return Mixture(POWER_LAW, kernel.c / unit, float(kernel.theta), unit)
    return None


def earlier(kernel: Kernel, ages: Floats, weights: Floats, at: Floats) -> tuple[Floats, Floats]:
    """Σ weight·shape over the events before each age in `at`, and the same of its integral."""
    whole = float(kernel.tail(np.zeros(1))[0])
    mixture = as_mixture(kernel, at.max(initial=0.0))
    if mixture and len(ages) * len(at) > _FEW_PAIRS:
        order, (code, c, theta, unit) = np.argsort(at, kind="stable"), mixture
        sums = np.empty((2, len(at)))
        sums[:, order] = _forwards(code, c, theta, ages / unit, weights * whole, at[order] / unit)
        return sums[0] / unit, sums[1]
    rates, spent, rows = np.zeros(len(at)), np.zeros(len(at)), _FEW_PAIRS // max(len(ages), 1) + 1
    for first in range(0, len(at), rows):
        gaps = np.maximum(at[first : first + rows, None] - ages, 0.0)
        rates[first : first + rows] = np.where(gaps > 0, kernel.shape(gaps), 0.0) @ weights
        spent[first : first + rows] = (whole - kernel.tail(gaps)) @ weights
    return rates, spent


def offspring(kernel: Kernel, ages: Floats, weights: Floats, inverse_rates: Floats) -> Floats:
    """Rows of each event's expected children and descendants, given 1/λ at every event."""
    mixture = as_mixture(kernel, ages.max(initial=0.0))
    if mixture and len(ages) ** 2 > _FEW_PAIRS:
        code, c, theta, unit = mixture
        scaled = weights * kernel.tail(np.zeros(1))[0] / unit
        return _backwards(code, c, theta, ages / unit, scaled, inverse_rates)
    found = np.zeros((2, len(ages)))
    for j in reversed(range(len(ages))):
        later = slice(ages.searchsorted(ages[j], "right"), None)
        chances = weights[j] * kernel.shape(ages[later] - ages[j]) * inverse_rates[later]
        found[:, j] = chances.sum(), chances @ (1 + found[1, later])
    return found


@vectorised
def _forwards(
    code: int, c: float, theta: float, ages: Floats, weights: Floats, at: Floats
) -> Floats:
    masses, state, decay = np.empty(TERMS), np.zeros(TERMS), np.empty(TERMS)
    fill_masses(code, c, theta, masses)
    sums, taken, total = np.zeros((2, len(at))), 0, 0.0
    for i in range(len(at)):
        while taken < len(ages) and ages[taken] < at[i]:
            fill_decay(ages[taken] - ages[max(taken - 1, 0)], theta, decay)
            for k in range(TERMS):
                state[k] = state[k] * decay[k] + weights[taken]
            total += weights[taken]
            taken += 1
        if taken:
            fill_decay(at[i] - ages[taken - 1], theta, decay)
            rate = spent = 0.0
            for k in range(TERMS):
                rate += masses[k] * (RATES[k] if k < OWN else theta) * state[k] * decay[k]
                spent += masses[k] * (total - state[k] * decay[k])
            sums[0, i], sums[1, i] = rate, spent
    return sums


@vectorised
def _backwards(
    code: int, c: float, theta: float, ages: Floats, weights: Floats, inverse_rates: Floats
) -> Floats:
    masses, state, decay = np.empty(TERMS), np.zeros((2, TERMS)), np.empty(TERMS)
    fill_masses(code, c, theta, masses)
    found = np.zeros((2, len(ages)))
    direct = indirect = children = descendants = 0.0  # Tied events wait in the first two.
    for j in range(len(ages) - 1, -1, -1):
        if j + 1 < len(ages) and ages[j] < ages[j + 1]:
            fill_decay(ages[j + 1] - ages[j], theta, decay)
            children = descendants = 0.0
            for k in range(TERMS):
                height = masses[k] * (RATES[k] if k < OWN else theta)
                state[0, k] = (state[0, k] + direct) * decay[k]
                state[1, k] = (state[1, k] + indirect) * decay[k]
                children += height * state[0, k]
                descendants += height * state[1, k]
            direct = indirect = 0.0
        found[0, j], found[1, j] = weights[j] * children, weights[j] * descendants
        direct += inverse_rates[j]
        indirect += inverse_rates[j] * (1.0 + found[1, j])
    return found

"""What a process says of observed events, at any time.

`times` may be in any order, and `at` is on the same clock. `observe` is for how long the process
was watched from its start; by default, until the last event.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hawkes_core import _backgrounds, _times
from hawkes_core._numerics.jit import Floats
from hawkes_core._observed import observed, observed_by, strengths
from hawkes_core._sums import earlier
from hawkes_core.kernels import Kernel
from hawkes_core.processes import Model, _as_process


def counts(times: ArrayLike, *, at: ArrayLike) -> NDArray[np.intp]:
    """The counting process N(t): the events up to and including each time."""
    return np.asarray(np.sort(_times.moments(times)).searchsorted(_times.moments(at), "right"))


def intensity(
    model: Model, times: ArrayLike, marks: ArrayLike | None = None, *, at: ArrayLike
) -> Floats:
    """λ(t) = λ₀(t) + Σ_{t_i < t} φ_{m_i}(t − t_i)."""
    return _at(model, times, marks, at, integrated=False)


def compensator(
    model: Model, times: ArrayLike, marks: ArrayLike | None = None, *, at: ArrayLike
) -> Floats:
    """Λ(t): the integral of λ from the start, which is the count of events expected by then."""
    return _at(model, times, marks, at, integrated=True)


def future_children(
    model: Model,
    times: ArrayLike,
    marks: ArrayLike | None = None,
    *,
    observe: float | None = None,
) -> float:
    """A1: the expected direct children of the observed events that are still to come."""
    process = _as_process(model)
    seen = observed_by(process, times, marks, observe)
    return float(strengths(process, seen) @ process.kernel.tail(seen.end - seen.ages))


def expected_final_size(
    model: Model,
    times: ArrayLike,
    marks: ArrayLike | None = None,
    *,
    observe: float | None = None,
    n_star: float | None = None,
) -> float:
    """A cascade's n + A1/(1 − n*). It is infinite from n* = 1 up, and with a background.

    By default n* is the process's; for a bare kernel and no marks, that with every mark 1.
    """
    process = _as_process(model)
    if n_star is None:
        unmarked = isinstance(model, Kernel) and marks is None
        n_star = float(process.kernel.children_after(0.0)) if unmarked else process.n_star
    a1 = future_children(process, times, marks, observe=observe)
    if n_star >= 1 or not process._is_cascade:
        return math.inf
    return len(observed(times, marks, observe).ages) + a1 / (1 - n_star)


def _at(
    model: Model, times: ArrayLike, marks: ArrayLike | None, at: ArrayLike, integrated: bool
) -> Floats:
    process = _as_process(model)
    seen = observed_by(process, times, marks, None)
    if not np.isfinite(wanted := _times.moments(at)).all():
        raise ValueError("at must hold finite times")
    ages = wanted.ravel() - seen.origin
    added = earlier(process.kernel, seen.ages, strengths(process, seen), ages)[integrated]
    background = _backgrounds.integral if integrated else _backgrounds.rate
    base = background(process.background, np.maximum(ages, 0.0)) * (ages >= 0)
    return np.reshape(base + added, wanted.shape)

"""Checking a caller's events, and putting them in the order that the compiled code needs."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hawkes_core import _times
from hawkes_core._numerics.jit import Floats
from hawkes_core.kernels import Kernel
from hawkes_core.processes import Hawkes


class Observed(NamedTuple):
    """The events from the time `origin` up to the age `end`, sorted by age."""

    ages: Floats
    marks: Floats
    end: float
    origin: float
    rows: NDArray[np.intp]
    """These are the events' positions in the caller's arrays."""
    given: bool = False
    """Whether the watching began with the first event, which then says nothing of the rate."""

    def logs(self, kernel: type[Kernel] | Kernel = Kernel) -> Floats:
        """Return the marks as β multiplies them. An unknown one takes the others' mean."""
        unknown = np.isnan(self.marks)
        if unknown.all():
            return np.zeros(len(unknown))
        logs = kernel._logs(self.marks)
        return np.where(unknown, logs[~unknown].mean(), logs)


def observed(
    times: ArrayLike, marks: ArrayLike | None, observe: float | None, start: float | None = None
) -> Observed:
    """Check and sort events, with ages from `start` or the first. An unknown mark is NaN."""
    times = _times.moments(times)
    marks = np.full(times.shape, np.nan) if marks is None else _times.numbers(marks, "marks")
    observe = None if observe is None else _times.duration(observe, "observe")
    start = None if start is None else _times.moment(start)
    if times.ndim != 1 or (len(times) == 0 and start is None):
        raise ValueError("times must be a one-dimensional sequence with at least one event")
    if marks.shape != times.shape:
        raise ValueError(f"there are {len(times)} times but {marks.size} marks")
    for name, values, bad in (
        ("time", times, ~np.isfinite(times)),
        ("mark", marks, np.isinf(marks) | (marks < 0)),
    ):
        if bad.any():
            raise ValueError(f"event {bad.argmax()} has the {name} {values[bad.argmax()]}")
    if observe is not None and not 0 <= observe < math.inf:
        raise ValueError(f"observe must be a finite age of zero or more, not {observe}")
    rows = np.arange(len(times))
    if (times[1:] < times[:-1]).any():
        rows = np.argsort(times, kind="stable")
        times, marks = times[rows], marks[rows]
    origin = float(times[0] if start is None else start)
    if len(times) and not times[0] >= origin:
        raise ValueError(f"event {rows[0]}, at {times[0]}, comes before the start, {origin}")
    count = len(times) if observe is None else int(times.searchsorted(origin + observe, "right"))
    ages = times[:count] - origin
    end = float(ages.max(initial=0.0) if observe is None else observe)
    return Observed(np.minimum(ages, end), marks[:count], end, origin, rows[:count])


def observed_by(
    process: Hawkes, times: ArrayLike, marks: ArrayLike | None, observe: float | None
) -> Observed:
    seen = observed(times, marks, observe, None if process._is_cascade else process.start)
    if process.population is not None and len(seen.ages) > process.population:
        raise ValueError(f"{len(seen.ages):,} events exceed the population, {process.population:g}")
    return seen


def strengths_of(process: Hawkes, logs: Floats) -> Floats:
    if process.kernel.beta == 0:
        return np.full(len(logs), float(process.kernel.kappa))
    return process.kernel.kappa * np.exp(process.kernel.beta * logs)


def strengths(process: Hawkes, seen: Observed) -> Floats:
    """Return each event's multiplier of the kernel's shape: κ·m^β, or as `rho` says."""
    values = strengths_of(process, seen.logs(process.kernel))
    if process.rho is not None:
        values[0] = process.rho / process.kernel._area
    return values


def children_to_come(process: Hawkes, seen: Observed) -> float:
    """Return A1, the direct children that the observed events are still expected to have."""
    return float(strengths(process, seen) @ process.kernel.tail(seen.end - seen.ages))


def causes(seen: Observed, cascade: bool) -> Floats:
    """Return the ages, with a cascade's original a hair earlier so that it excites its ties."""
    return np.append(-1e-100, seen.ages[1:]) if cascade else seen.ages

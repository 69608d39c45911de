"""What a multivariate process makes of events, and how it draws them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hawkes_core import _backgrounds
from hawkes_core._numerics.jit import Floats
from hawkes_core._sums import earlier, likeliest, offspring
from hawkes_core.multivariate.process import Labelled, Multivariate, labelled

Whole = NDArray[np.int64]


def events_of(
    process: Multivariate, times: ArrayLike, kinds: Any, observe: float | None = None
) -> Labelled:
    return labelled(process.kinds, times, kinds, observe, process.start)


def rates_at(process: Multivariate, events: Labelled, ages: Floats) -> tuple[Floats, Floats]:
    """λ and Λ, as [age, kind]."""
    return _rates(process, _sums(process, events, ages), ages)


def log_likelihood(process: Multivariate, events: Labelled) -> tuple[float, dict[str, Any]]:
    """With its slopes by the adjacency, and by a constant added to each background."""
    seen, codes = events
    ages, count = np.append(seen.ages, seen.end), len(process.kinds)
    sums = _sums(process, events, ages)
    rates, spent = _rates(process, sums, ages)
    own = rates[np.arange(len(codes)), codes]
    with np.errstate(divide="ignore", invalid="ignore"):
        pulls = [np.bincount(codes, one / own, count) for one in sums[0, :-1].T]
        slopes = {
            "background": np.bincount(codes, 1 / own, count) - seen.end,
            "adjacency": (pulls - sums[1, -1, :, None]) / process.kernel.tail(np.zeros(1)),
        }
        return float(np.log(own).sum() - spent[-1].sum()), slopes


def branching(process: Multivariate, events: Labelled) -> tuple[Whole, Floats, Floats, Floats]:
    """Each event's likeliest parent, the rate from that, 1/λ, and its rows of offspring."""
    ages, codes, heights = events.seen.ages, events.codes, process._heights
    rates = rates_at(process, events, ages)[0][np.arange(len(ages)), codes]
    inverse = np.divide(1.0, rates, out=np.zeros(len(rates)), where=rates > 1e-300)
    parent, best = np.full(len(ages), -1), np.zeros(len(ages))
    for kind, background in enumerate(process.background):
        rows = np.flatnonzero(codes == kind)
        base = _backgrounds.rate(background, ages[rows])
        parent[rows], best[rows] = likeliest(process.kernel, ages, heights[codes, kind], rows, base)
    return parent, best, inverse, offspring(process.kernel, ages, heights[codes], inverse, codes)


def rescaled_gaps(process: Multivariate, events: Labelled) -> Floats:
    """Of all kinds, each in its own compensator's time."""
    spent = rates_at(process, events, events.seen.ages)[1]
    each = (spent[events.codes == kind, kind] for kind in range(len(process.kinds)))
    return np.maximum(np.concatenate([np.diff(own, prepend=0.0) for own in each]), 0.0)


def draw(
    process: Multivariate, end: float, most: int, rng: np.random.Generator
) -> tuple[Floats, Whole, Whole]:
    """The first `most` events' ages, kinds and parents, generation by generation."""
    kernel, count = process.kernel, len(process.kinds)
    first = [_backgrounds.immigrants(one, 0.0, end, most, rng) for one in process.background]
    ages, codes = np.concatenate(first), np.repeat(np.arange(count), list(map(len, first)))
    born, total, kept = [(ages, codes, np.full(len(ages), -1))], 0, len(ages)
    whole, heights = kernel.tail(np.zeros(1)), process._heights
    shares = np.cumsum(heights, axis=1) / np.maximum(heights.sum(1, keepdims=True), 1e-300)
    while len(ages):
        within = np.maximum(whole - kernel.tail(np.maximum(end - ages, 0.0)), 0.0)
        parents = np.repeat(np.arange(len(ages)), rng.poisson(heights.sum(1)[codes] * within))
        delays = kernel._delay(whole - rng.random(len(parents)) * within[parents])
        # Each kind's shares lie between its own two whole numbers, so that one search serves all.
        places = (shares + np.arange(count)[:, None]).ravel()
        picks = places.searchsorted(codes[parents] + rng.random(len(parents)), "right")
        codes = (picks - count * codes[parents]).clip(0, count - 1)
        born.append(
            (np.minimum(ages[parents] + np.maximum(delays, 0), end), codes, total + parents)
        )
        total, ages, kept = total + len(ages), born[-1][0], kept + len(parents)
        if kept > 1.25 * most:
            every = np.concatenate([generation[0] for generation in born])
            end, kept = min(end, float(np.partition(every, most - 1)[most - 1])), most
    ages, codes, parents = (np.concatenate(column) for column in zip(*born, strict=True))
    order, renumbered = np.argsort(ages, kind="stable")[:most], np.full(len(ages) + 1, -1)
    renumbered[order] = np.arange(len(order))
    return ages[order], codes[order], renumbered[parents[order]]


def _sums(process: Multivariate, events: Labelled, at: Floats) -> Floats:
    """[shape or its integral, age, the kind summed over]"""
    each = (events.seen.ages[events.codes == kind] for kind in range(len(process.kinds)))
    return np.stack([earlier(process.kernel, own, np.ones(len(own)), at) for own in each], axis=2)


def _rates(process: Multivariate, sums: Floats, ages: Floats) -> tuple[Floats, Floats]:
    rates, spent = sums @ process._heights
    for kind, background in enumerate(process.background):
        rates[:, kind] += _backgrounds.rate(background, np.maximum(ages, 0.0)) * (ages >= 0)
        spent[:, kind] += _backgrounds.integral(background, np.maximum(ages, 0.0))
    return rates, spent

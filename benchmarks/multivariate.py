"""Ten kinds of event, and the kernel by EM, beside tick, which the `bench` extra installs.

tick must be told the decay, and is given the true one. We estimate it. Its default fit is by
least squares; its fit by likelihood stops with an error on these events.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from tick.hawkes import HawkesEM, HawkesExpKern

import hawkes_core as hc
from benchmarks.measuring import Row, paired, seconds

_KINDS, _DECAY, _EVENTS = 10, 2.0, 1_000_000


def run() -> Iterator[Row]:
    yield _several()
    yield _em()


def _row(
    what: str, ours: Callable[[], Any], theirs: Callable[[], Any], score: Callable[[Any], float]
) -> Row:
    """`score` is the log-likelihood of what either gives."""
    if (gain := score(ours()) - score(theirs())) < -0.01:
        raise SystemExit(f"{what}: our log-likelihood is lower by {-gain:.3g}")
    what = f"{what} (our log-likelihood {gain:+.3g})"
    return paired(what, partial(seconds, ours, 1), partial(seconds, theirs, 1), "s")


def _several() -> Row:
    rng, kernel = np.random.default_rng(0), hc.Exponential(1.0, 0.0, _DECAY)
    links = rng.random((_KINDS, _KINDS)) * (rng.random((_KINDS, _KINDS)) < 0.4)
    links *= 0.6 / np.abs(np.linalg.eigvals(links)).max()
    rates = rng.uniform(0.05, 0.15, _KINDS)
    end = _EVENTS / float((rates @ np.linalg.inv(np.eye(_KINDS) - links)).sum())
    times, kinds = hc.simulate(hc.Multivariate(kernel, rates, links), end, seed=0)[:2]
    each = [times[kinds == kind] for kind in range(_KINDS)]

    def ours() -> hc.Multivariate:
        return hc.fit_multivariate(times, kinds, start=0.0).process

    def by_tick() -> hc.Multivariate:
        learner = HawkesExpKern(_DECAY, penalty="none")
        learner.fit(each)
        return hc.Multivariate(kernel, learner.baseline.clip(1e-9), learner.adjacency.T.clip(0))

    def score(process: hc.Multivariate) -> float:
        return hc.log_likelihood(process, times, kinds)[0]

    return _row("Ten kinds and a million events, against tick", ours, by_tick, score)


def _em() -> Row:
    end, edges = 100_000.0, np.append(0.0, np.geomspace(0.03, 10.0, 12))
    times = hc.simulate(hc.Hawkes(hc.PowerLaw(0.3, 0.0, 0.5, 1.0), 1.0), end, seed=0).times

    def ours() -> hc.Hawkes:
        return hc.fit(times, kernel="histogram", bins=edges, background=True, start=0.0).process

    def by_tick() -> hc.Hawkes:
        learner = HawkesEM(kernel_discretization=edges)
        learner.fit([times])
        children = learner.kernel[0, 0] * np.diff(edges)
        return hc.Hawkes(hc.Histogram(children.sum(), 0.0, edges, children), learner.baseline[0])

    def score(process: hc.Hawkes) -> float:
        return hc.log_likelihood(process, times)[0]

    return _row(f"EM on {len(times):,} events, against tick", ours, by_tick, score)

"""The library beside hawkesbook, HawkesPyLib and tick, which the `bench` extra installs."""

from collections.abc import Iterator
from functools import partial

import hawkesbook
import numpy as np
from HawkesPyLib.inference import ExpHawkesProcessInference
from tick.hawkes import SimuHawkesExpKernels

import hawkes_core as hc
from benchmarks.measuring import Row, compared, paired, seconds

_MU, _ALPHA, _DELTA = 1.0, 1.2, 2.0
_PROCESS = hc.Hawkes(hc.Exponential(_ALPHA / _DELTA, 0.0, _DELTA), _MU)
_RATE = _MU * _PROCESS.cluster_size


def run() -> Iterator[Row]:
    yield from _fits(100_000 / _RATE)
    yield from _simulations(1_000_000 / _RATE)


def _fits(end: float) -> Iterator[Row]:
    times = hc.simulate(_PROCESS, end, seed=0).times

    def ours() -> list[float]:
        fit = hc.fit(times, kernel="exponential", background=True, start=0.0, observe=end)
        return list(fit.params.values())

    def pylib() -> list[float]:
        fitter = ExpHawkesProcessInference(np.random.default_rng(0))
        mu, eta, theta = fitter.estimate(times, end, return_params=True)
        return [mu, eta / theta, 1 / theta]

    def book() -> list[float]:
        return list(hawkesbook.exp_mle(times, end))

    def likelihood(params: list[float]) -> float:  # By the peer's own code.
        return float(hawkesbook.exp_log_likelihood(times, end, np.array(params)))

    found, quick = ours(), seconds(ours)
    for name, peer in (("hawkesbook", book), ("HawkesPyLib", pylib)):
        theirs, slow = peer(), seconds(peer)
        apart, gain = (
            np.abs(np.divide(found, theirs) - 1).max(),
            likelihood(found) - likelihood(theirs),
        )
        if apart > 0.01 or gain < -1e-6:
            raise SystemExit(f"{name} found {theirs}, and we found {found}")
        what = (
            f"Exponential fit of 100,000 events, against {name} (estimates within {apart:.0e}, "
            f"our log-likelihood {gain:+.0e})"
        )
        yield compared(what, quick, slow, "s")


def _simulations(end: float) -> Iterator[Row]:
    def by_tick() -> None:
        process = ([[_ALPHA / _DELTA]], [[_DELTA]], [_MU])
        SimuHawkesExpKernels(*process, end_time=end, verbose=False, seed=1).simulate()

    def by_book() -> None:
        hawkesbook.exp_simulate_by_composition(np.array([_MU, _ALPHA, _DELTA]), 1_000_000)

    def ours() -> None:
        hc.simulate(_PROCESS, end, seed=1)

    for name, peer in (("hawkesbook", by_book), ("tick", by_tick)):
        what = f"Simulating a million events, against {name}"
        yield paired(what, partial(seconds, ours), partial(seconds, peer), "s", 5)

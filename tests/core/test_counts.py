"""The fit to polled totals."""

import numpy as np
import pytest

from hawkes_core import Exponential, Hawkes, PowerLaw, intensity, simulate
from hawkes_core._online import counts
from hawkes_core.internal import KERNELS, READING, fit_counts


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_closed_forms_equal_sums_over_evenly_spread_events(kernel):
    edges, gains, scale = np.array([0.0, 100, 400, 500]), np.array([3000.0, 9000, 2000]), 270.0
    spread = zip(edges, edges[1:], gains.astype(int), strict=False)
    times = [start + (np.arange(n) + 0.5) * (end - start) / n for start, end, n in spread]

    def survival(span):
        return (1 + span / scale) ** -0.5 if kernel == "power-law" else np.exp(-span / scale)

    parts = np.empty((3, 3))
    counts._children(KERNELS[kernel], scale, edges, gains, parts)
    for i in range(3):
        earlier = np.concatenate([[], *times[:i]])
        wanted = (
            survival(edges[i]) - survival(edges[i + 1]),
            (survival(edges[i] - earlier) - survival(edges[i + 1] - earlier)).sum(),
            1 - survival(edges[i + 1] - times[i]).mean(),
        )
        assert parts[:, i] == pytest.approx(wanted, rel=1e-5)
    every = np.concatenate(times)
    rate = (survival(599.99 - every) - survival(600.01 - every)).sum() / 0.02
    assert counts._rate(KERNELS[kernel], scale, edges, gains, 600.0) == pytest.approx(rate, 1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
def test_totals_of_simulated_cascades_show_their_intensity_and_bound_n_star(kernel):
    ages, found = np.arange(300.0, 3601, 300), []
    for n_star in (0.2, 1.3):
        shape = PowerLaw(n_star * 0.5 * 900**0.5, 0, 900, 0.5)
        process = Hawkes(
            shape if kernel == "power-law" else Exponential(n_star, 0, 1 / 900), rho=900
        )
        times, out = simulate(process, 3600, seed=1).times, np.zeros(1, READING)
        fit_counts(KERNELS[kernel], ages, times.searchsorted(ages) * 1.0, 3600.0, 86400.0, out[0])
        assert out["intensity"][0] == pytest.approx(intensity(process, times, at=[3600.0])[0], 0.3)
        found.append(out["n_star"][0])
        assert abs(np.log(found[-1] / n_star)) < 1.64 * out["log_n_star_sd"][0]
    assert found[1] > 1.3 * found[0]

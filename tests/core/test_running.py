import numpy as np
import pytest

import hawkes_core as hc
from hawkes_core._numerics.mixture import EXPONENTIAL, POWER_LAW
from hawkes_core._online.priors import default_priors
from hawkes_core._online.readings import parameters
from hawkes_core._online.running import READING, RUNNING, WINDOWS, add_repost, read, refit
from tests import naive


@pytest.mark.parametrize("code", [POWER_LAW, EXPONENTIAL])
def test_the_recursive_state_matches_the_exact_sums_with_events_out_of_order(code):
    rng, priors = np.random.default_rng(5), default_priors(code)
    times, marks = naive.cascade(rng, 0.6, 150, end=3000.0)
    z, n = np.log(marks), np.searchsorted(times, 600)
    state, readings = np.zeros(1, RUNNING)[0], np.zeros(1, READING)
    refit(state, code, times[1:n], z[1:n], z[0], 600.0, priors)
    for i in rng.permutation(np.arange(n, len(times))):
        add_repost(state, times[i], z[i])
    read(state, code, 3100.0, 604800.0, priors, readings[0])

    reading, params = readings[0], {name: c[0] for name, c in parameters(readings, code).items()}
    rho = params.pop("rho")
    kernel = hc.PowerLaw(**params) if code == POWER_LAW else hc.Exponential(**params)
    marks[0] = (rho / kernel.children_after(0)) ** (1 / kernel.beta)
    assert reading["observed"] == len(times)
    assert reading["intensity"] == pytest.approx(hc.intensity(kernel, times, marks, at=3100), 1e-4)
    now, at_horizon = (hc.future_children(kernel, times, marks, observe=t) for t in (3100, 604800))
    assert reading["a1"] == pytest.approx(now - at_horizon, 1e-4)

    grid = np.arange(0.25, 3100, 0.5)
    rates = hc.intensity(kernel, times, marks, at=grid)
    for w, share in enumerate(WINDOWS):  # Blended from two fixed windows, so only near.
        seen = np.exp((times[1:] - 3100) / (share * 3100)).sum()
        expected = 0.5 * (rates * np.exp((grid - 3100) / (share * 3100))).sum()
        assert reading["recent"][w] == pytest.approx(seen, 0.15)
        assert reading["recent_expected"][w] == pytest.approx(expected, 0.15)

import numpy as np
import pytest
from scipy import stats

import hawkes_core as hc
from hawkes_core import simulation
from hawkes_core.simulation import _sequential


@pytest.mark.parametrize("initial", [0.0, 6.0], ids=["below the background", "above"])
def test_the_three_simulators_agree_with_the_exact_mean_and_each_other(initial):
    mu, alpha, delta, end = 2.0, 0.6, 1.0, 2.0
    process = hc.Hawkes(hc.Exponential(alpha / delta, 0, delta), hc.Decaying(mu, initial, delta))
    level, fade = mu * delta / (delta - alpha), delta - alpha  # E[λ] relaxes to `level`.
    mean = level * end + (initial - level) * -np.expm1(-fade * end) / fade
    rng, sizes = np.random.default_rng(0), []
    for method in ("thinning", "decomposition", "cluster"):
        sizes.append(
            [len(hc.simulate(process, end, method=method, seed=rng).times) for _ in range(400)]
        )
        assert abs(np.mean(sizes[-1]) - mean) < 3.5 * stats.sem(sizes[-1])
    assert stats.kruskal(*sizes).pvalue > 0.002


@pytest.mark.parametrize("method", ["inverse", "thinning"])
def test_poisson_times_follow_their_rate(method):
    for rate, cdf in ((200.0, lambda t: t / 10), (lambda t: 40 * t, lambda t: t**2 / 100)):
        times = hc.simulate(hc.Poisson(rate, start=5), 10, method=method, seed=1).times - 5
        assert abs(len(times) - 2000) < 150
        assert stats.kstest(times, cdf).pvalue > 0.002
    assert hc.counts([3, 1, 2, 2], at=[0, 2, 9]).tolist() == [0, 3, 4]


def test_a_seed_repeats_a_run_and_marks_come_from_the_sample():
    process = hc.Hawkes(hc.PowerLaw(0.1, 0.3, 2, 0.8), 1.0, marks=[7, 70])
    first, again, other = (hc.simulate(process, 50, seed=seed) for seed in (1, 1, 2))
    assert first.times.tolist() == again.times.tolist() != other.times.tolist()
    assert set(first.marks.round(9)) == {7, 70}


def test_the_default_cap_warns_even_when_one_parent_has_a_billion_children(monkeypatch):
    monkeypatch.setattr(simulation, "_LIMIT", 5000)
    with pytest.warns(RuntimeWarning, match="stopped at 5,000 events"):
        assert hc.simulate(hc.PowerLaw(1, 0.9, 1, 1), mark=1e12, seed=0).capped


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hc.simulate(hc.Poisson(1.0)), "give a duration"),
        (lambda: hc.simulate(hc.Poisson(np.sin), 9), "zero or more at every time"),
        (
            lambda: hc.simulate(hc.PowerLaw(1, 0, 9, 1), method="decomposition"),
            "exponential kernel",
        ),
        (lambda: hc.simulate(hc.PowerLaw(1, 0, 9, 1), method="inverse"), "for a Poisson"),
        (lambda: hc.Hawkes(hc.Exponential(1, 0, 1), 1.0, rho=2), "no background"),
        (lambda: hc.intensity(hc.Poisson(1.0, start=5), [4], at=6), "before the start"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("limit", [700, 10**6])
@pytest.mark.parametrize("beta", [0.0, 0.3])
def test_blocks_of_draws_give_the_events_of_single_ones(monkeypatch, beta, limit):
    process = hc.Hawkes(hc.Exponential(0.4, beta, 2.0), 1.5)
    monkeypatch.setattr(_sequential, "_RESERVED", 2**15)
    quick = hc.simulate(process, 15_000, seed=3, limit=limit)
    monkeypatch.setattr(_sequential, "_decompose_in_blocks", _sequential._decompose)
    plain = hc.simulate(process, 15_000, seed=3, limit=limit)
    assert len(quick.times) == len(quick.marks) > min(limit - 1, 2**15)
    np.testing.assert_allclose(quick.times, plain.times, rtol=1e-10)
    np.testing.assert_array_equal(quick.marks, plain.marks)

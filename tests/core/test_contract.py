"""What holds for every kernel, with and without a background."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import hawkes_core as hc
from hawkes_core import _sums
from hawkes_core.likelihood import _changed, _parameters
from tests.core.kernels import KERNELS, MARKS

BACKGROUNDS = {"cascade": 0.0, "constant": 0.7, "decaying": hc.Decaying(0.4, 3.0, 0.1)}


@pytest.fixture(params=KERNELS)
def kernel(request):
    return KERNELS[request.param]


@pytest.fixture(params=BACKGROUNDS)
def sample(request, kernel):
    """A process, and events of it with some ties."""
    rho = 30.0 if request.param == "cascade" else None
    process = hc.Hawkes(kernel, BACKGROUNDS[request.param], MARKS, rho)
    run = hc.simulate(process, 40.0, seed=1)
    return process, run.times.round(1), run.marks


def rate(process, times, marks, t, original_excites=False):
    """Straight from the definition."""
    added = process.kernel(t - times, marks) * (times < t)
    if process.rho:
        first = process.kernel(t - times[0]) / process.kernel.children_after(0) * process.rho
        added[0] = first * (original_excites or times[0] < t)
    background = process.background
    return added, background(t) if callable(background) else background


def total(*arguments, **options):
    added, base = rate(*arguments, **options)
    return added.sum() + base


def test_the_tail_is_the_integral_and_n_star_the_mean_over_marks(kernel):
    area = integrate.quad(lambda tau: kernel(tau, 2.0), 0.3, np.inf)[0]
    assert kernel.children_after(0.3, 2.0) == pytest.approx(area, 1e-5)
    assert kernel(-1.0) == 0
    marks = hc.simulate(hc.Hawkes(replace(kernel, kappa=0), 1.0, MARKS), 1e5, seed=0).marks
    assert kernel.branching_factor(marks) == pytest.approx(kernel.branching_factor(MARKS), 0.02)


@pytest.mark.parametrize("pairs", [10**6, 1], ids=["exact", "recursive"])
def test_intensity_compensator_and_parents_equal_their_definitions(sample, monkeypatch, pairs):
    monkeypatch.setattr(_sums, "_FEW_PAIRS", pairs)
    (process, times, _), at = sample, np.array([30.0, 0.55, sample[1][5]])
    plain = [total(*sample, t) for t in at]
    assert hc.intensity(*sample, at=at) == pytest.approx(plain, 1e-4, 1e-12)
    edges = np.append(0, np.unique([*times[times < 3], 3]))
    pieces = map(
        lambda a, b: integrate.quad(lambda t: total(*sample, t), a, b)[0], edges, edges[1:]
    )
    assert hc.compensator(*sample, at=3.0) == pytest.approx(sum(pieces), 1e-4)

    chances = np.zeros((len(times), len(times) + 1))
    for i in range(bool(process.rho), len(times)):
        added, base = rate(*sample, times[i], original_excites=True)
        chances[i] = np.append(added, base) / max(added.sum() + base, 1e-300)
    found, direct = hc.attribute(*sample), chances[:, :-1]
    caused = np.flatnonzero(chances.any(1))
    assert chances[caused, found.parent[caused]] == pytest.approx(chances.max(1)[caused])
    assert found.probability[caused] == pytest.approx(chances.max(1)[caused], 1e-3)
    assert found.children == pytest.approx(direct.sum(0), 1e-3, 1e-9)
    lineage = np.linalg.inv(np.eye(len(times)) - direct).sum(0) - 1
    assert found.descendants == pytest.approx(lineage, 1e-3, 1e-9)


def test_the_likelihood_is_its_definition_and_the_gradient_its_slope(sample):
    process, times, marks = sample
    value, gradient = hc.log_likelihood(*sample, observe=41.0)
    rates = [total(*sample, t, original_excites=True) for t in times[bool(process.rho) :]]
    assert value == pytest.approx(np.log(rates).sum() - hc.compensator(*sample, at=41.0), abs=2e-3)
    for name, x in _parameters(process).items():
        low, high = x * (1 - 1e-6), x * (1 + 1e-6) or 1e-7
        below, above = (
            hc.log_likelihood(_changed(process, name, end), times, marks, observe=41.0)[0]
            for end in (low, high)
        )
        assert gradient[name] == pytest.approx((above - below) / (high - low), 1e-3, 1e-4), name


@pytest.mark.parametrize("background", [0.7, hc.Decaying(1.5, 0.0, 0.5), lambda t: 1 + np.sin(t)])
def test_each_simulator_passes_time_rescaling_and_they_agree(kernel, background):
    process, gaps = hc.Hawkes(kernel, background, MARKS), []
    methods = ["thinning", "cluster"]
    if isinstance(kernel, hc.Exponential) and background == 0.7:
        methods.append("decomposition")
    for method in methods:
        run = hc.simulate(process, 400.0, method=method, seed=3)
        gaps.append(hc.goodness_of_fit(process, run.times, run.marks))
        wrong = replace(process, kernel=replace(kernel, kappa=kernel.kappa / 3))
        assert gaps[-1].p_value > 0.002 > hc.goodness_of_fit(wrong, *run[:2]).p_value
    assert stats.kruskal(*(one.gaps for one in gaps)).pvalue > 0.002


def test_the_mean_cluster_size_is_one_over_one_minus_n_star(kernel):
    process = hc.Hawkes(kernel, hc.Decaying(0.0, 20_000.0, 1.0), MARKS)
    run = hc.simulate(process, method="cluster", seed=2)
    assert process.regime == "subcritical"
    assert len(run.times) / (run.parents < 0).sum() == pytest.approx(process.cluster_size, 0.04)
    children = np.flatnonzero(run.parents >= 0)
    assert (run.parents[children] < children).all()
    assert (run.generations[children] == run.generations[run.parents[children]] + 1).all()


def test_the_closed_form_final_size_is_the_mean_of_continuations(kernel):
    process, rng = hc.Hawkes(kernel, marks=MARKS, rho=200.0), np.random.default_rng(4)
    past = hc.simulate(process, 0.3, seed=rng)
    given = (process, past.times + 1.7e9, past.marks)
    runs = [hc.simulate_continuation(*given, observe=0.3, seed=rng) for _ in range(120)]
    sizes = [len(run.times) for run in runs]
    assert abs(np.mean(sizes) - hc.expected_final_size(*given, observe=0.3)) < 3.5 * stats.sem(
        sizes
    )
    assert (runs[0].times[: len(past.times)] == given[1]).all()


def test_a_supercritical_run_stops_at_its_cap_with_its_earliest_events(kernel):
    process = hc.Hawkes(replace(kernel, kappa=4 * kernel.kappa), 1.0, MARKS)
    assert (process.regime, process.cluster_size) == ("supercritical", math.inf)
    for method in (None, "thinning", "cluster"):
        run = hc.simulate(process, 1e6, method=method, limit=800, seed=5)
        assert (len(run.times), run.capped) == (800, True)
        assert hc.goodness_of_fit(process, run.times, run.marks).p_value > 0.002


BEYOND = {
    "daily": {"background": hc.Daily([0.2, 2.0, 0.9], period=6.0, offset=1.0)},
    "shot noise": {"background": hc.ShotNoise(0.3, 0.1, 6.0, 0.8)},
    "population": {"rho": 300.0, "population": 450},
}


@pytest.mark.parametrize("name", BEYOND)
def test_the_parts_of_a_model_beyond_the_tutorial_agree_with_one_another(kernel, name):
    process = hc.Hawkes(kernel, marks=MARKS, **BEYOND[name])
    run = hc.simulate(process, 150.0, seed=3)
    assert hc.goodness_of_fit(process, run.times, run.marks).p_value > 0.002
    wrong = replace(process, kernel=replace(kernel, kappa=kernel.kappa * 5))
    assert hc.goodness_of_fit(wrong, run.times, run.marks).p_value < 0.002
    capped = hc.simulate(process, 150.0, seed=3, limit=30)
    assert (len(capped.times), capped.capped) == (30, True)

    sample, end, given = (process, run.times[:40], run.marks[:40]), run.times[40], bool(process.rho)
    middles = (np.arange(20_000) + 0.5) * end / 20_000
    spent = hc.compensator(*sample, at=end)
    assert spent == pytest.approx(hc.intensity(*sample, at=middles).mean() * end, 5e-3)
    value, gradient = hc.log_likelihood(*sample, observe=end)
    rates = hc.intensity(*sample, at=sample[1][given:])
    assert value == pytest.approx(np.log(rates).sum() - spent, abs=2e-3)
    nudged = replace(process, kernel=replace(kernel, kappa=kernel.kappa + 1e-7))
    moved = hc.log_likelihood(nudged, *sample[1:], observe=end)[0] - value
    assert gradient["kappa"] == pytest.approx(moved / 1e-7, 1e-3, 1e-3)
    found = hc.attribute(*sample)
    assert (found.parent < np.arange(40)).all()
    assert found.children.sum() == pytest.approx(39) if given else found.children.sum() < 39

"""Several kinds of event, against their definition and against known parameters."""

import numpy as np
import pandas as pd
import pytest

import hawkes_core as hc
from hawkes_core import _sums
from hawkes_core.fitting import _profile
from hawkes_core.likelihood._linear import terms
from hawkes_core.multivariate._events import events_of

KERNELS = {"exponential": hc.Exponential(1, 0, 2.0), "power-law": hc.PowerLaw(1, 0, 0.5, 1.5)}
LINKS = np.array([[0.3, 0.4, 0.0], [0.1, 0.2, 0.3], [0.0, 0.1, 0.25]])
RATES, KINDS = [0.5, 0.1, 0.3], ["blog", "forum", "news"]


@pytest.fixture(params=KERNELS)
def name(request):
    return request.param


@pytest.fixture
def process(name):
    return hc.Multivariate(KERNELS[name], RATES, LINKS, KINDS)


def chances(process, times, kinds):
    """[event, cause], with the background last: the rate that each adds, from the definition."""
    codes, kernel = np.searchsorted(KINDS, kinds), process.kernel
    delays = times[:, None] - times
    added = kernel(delays) / kernel.children_after(0) * (delays > 0) * LINKS[codes][:, codes].T
    return np.column_stack([added, np.take(RATES, codes)]), codes


@pytest.mark.parametrize("pairs", [10**6, 1], ids=["exact", "recursive"])
def test_the_likelihood_and_the_parents_are_their_definitions(process, monkeypatch, pairs):
    monkeypatch.setattr(_sums, "_FEW_PAIRS", pairs)
    run = hc.simulate(process, 100.0, seed=1)
    order = np.random.default_rng(0).permutation(len(run.times))
    times, kinds = run.times.round(1)[order], run.kinds[order]
    rates, codes = chances(process, times, kinds)
    within = 1 - process.kernel.children_after(101 - times) / process.kernel.children_after(0)
    plain = np.log(rates.sum(1)).sum() - 101 * sum(RATES) - within @ LINKS.sum(1)[codes]
    value, slopes = hc.log_likelihood(process, times, kinds, observe=101.0)
    assert value == pytest.approx(plain, abs=0.01)
    own = hc.intensity(process, times, kinds, at=times)[np.arange(len(times)), codes]
    assert own == pytest.approx(rates.sum(1), 1e-3)
    moved = hc.Multivariate(process.kernel, RATES, LINKS + 1e-6 * np.eye(3, k=1), KINDS)
    rise = hc.log_likelihood(moved, times, kinds, observe=101.0)[0] - value
    assert rise / 1e-6 == pytest.approx(np.trace(slopes["adjacency"], 1), 1e-2)

    found, shares = hc.attribute(process, times, kinds), rates / rates.sum(1, keepdims=True)
    assert shares[np.arange(len(times)), found.parent] == pytest.approx(shares.max(1))
    lineage = np.linalg.inv(np.eye(len(times)) - shares[:, :-1]).sum(0) - 1
    assert found.descendants == pytest.approx(lineage, 1e-3, 1e-9)


def test_the_fits_own_pass_gives_that_likelihood_and_its_slopes(process, name):
    run = hc.simulate(process, 400.0, seed=2)
    times = run.times.round(1)
    seen, codes = events_of(process, times, run.kinds, 401.0)
    data = _profile._streams([seen], [codes], int(name == "exponential"), 0.1, 1, 10**6)
    weights = np.column_stack([np.multiply(RATES, 0.1), LINKS.T])
    shape = np.log([5.0, 1.5] if name == "power-law" else [1.0, 0.2])
    found = terms(data, weights, shape)
    plain = hc.log_likelihood(process, times, run.kinds, observe=401.0)[0]
    assert found.value - len(times) * np.log(0.1) == pytest.approx(plain, abs=0.02)
    for k, step in enumerate(1e-5 * np.eye(2)):
        rise = terms(data, weights, shape + step).value - terms(data, weights, shape - step).value
        assert found.gradient[:, 4 + k].sum() == pytest.approx(rise / 2e-5, 1e-4, 1e-4)


def test_a_simulation_passes_time_rescaling_and_has_the_children_that_it_should(process):
    run = hc.simulate(process, 8000.0, seed=3)
    wrong = hc.Multivariate(process.kernel, RATES, LINKS.T, KINDS)
    assert hc.goodness_of_fit(process, *run[:2]).p_value > 0.01
    assert hc.goodness_of_fit(wrong, *run[:2]).p_value < 1e-4
    codes, children = np.searchsorted(KINDS, run.kinds), np.flatnonzero(run.parents >= 0)
    pairs = np.bincount(3 * codes[run.parents[children]] + codes[children]).reshape(3, 3)
    assert pairs / np.bincount(codes)[:, None] == pytest.approx(LINKS, abs=0.03)


def test_known_parameters_come_back_within_honest_errors(process, name):
    scores, covered = [], []
    roots = np.array(RATES)[:, None] * np.linalg.inv(np.eye(3) - LINKS)
    for seed in range(16):
        run = hc.simulate(process, 2500.0, seed=seed)
        fit = hc.fit_multivariate(run.times, run.kinds, name, start=0.0, observe=2500.0)
        assert fit.kinds == KINDS and "not-converged" not in fit.flags
        own = hc.log_likelihood(fit.process, *run[:2], observe=2500.0)[0]
        assert fit.log_likelihood == pytest.approx(own, abs=0.2)
        errors, (_, low, high) = fit.standard_errors, fit.influence()
        scores += [
            *((fit.adjacency - LINKS) / errors["adjacency"])[LINKS > 0],
            *((fit.background - RATES) / errors["background"]),
            (fit.n_star - process.n_star) / errors["n_star"],
            (fit.params["theta"] - process.kernel.theta) / errors["theta"],
        ]
        covered += [*((low <= roots / roots.sum(0)) & (roots / roots.sum(0) <= high)).ravel()]
    assert abs(np.mean(scores)) < 0.25 and 0.8 < np.std(scores) < 1.2
    assert 0.7 < np.mean(covered) < 0.92


def test_sequences_are_fitted_jointly_and_a_penalty_removes_absent_links():
    process = hc.Multivariate(KERNELS["exponential"], RATES, LINKS, KINDS)
    times, kinds = zip(*(hc.simulate(process, 40.0, seed=n)[:2] for n in range(400)), strict=True)
    fit = hc.fit_multivariate(times, kinds, start=0.0, observe=40.0)
    assert (abs(fit.adjacency - LINKS) < 3.5 * fit.standard_errors["adjacency"]).all()
    sparse = hc.fit_multivariate(times, kinds, start=0.0, observe=40.0, penalty=1000.0)
    assert ((sparse.adjacency > 0) == (LINKS > 0)).all()
    assert sparse.log_likelihood < fit.log_likelihood


def test_a_shared_rhythm_looks_like_influence_until_it_is_fitted():
    day = hc.Daily([0.001] * 12 + [0.01] * 12)
    process = hc.Multivariate(hc.Exponential(1, 0, 0.01), [day, day], 0.3 * np.eye(2))
    given = hc.simulate(process, 20 * 86400.0, seed=0)[:2]
    assert hc.fit_multivariate(*given).adjacency[0, 1] > 0.15
    assert hc.fit_multivariate(*given, background="daily").adjacency[0, 1] < 0.03


@pytest.mark.parametrize(
    ("kinds", "options", "said"),
    [
        (["a", 1, "a", "b"], {}, "mix text and numbers"),
        (["a", None, "a", "b"], {}, "event 1 has the kind None"),
        (np.array([1.0, np.nan, 1.0, 2.0]), {}, "event 1 has the kind nan"),
        (["a", "b", "a"], {}, "4 times but 3 kinds"),
        (["a", "a", "a", "b"], {"observe": 2.5}, "'b' has no events"),
        (pd.Categorical(list("aaba"), list("abc")), {}, "'c' has no events"),
        (list("abab"), {"penalty": -1}, "penalty"),
        (list("abab"), {"kernel": "gamma"}, "kernel must be"),
        (list("abab"), {"background": "daily"}, "two days"),
    ],
)
def test_bad_input_is_refused_with_its_cause(kinds, options, said):
    with pytest.raises(ValueError, match=said):
        hc.fit_multivariate([0.0, 1.0, 2.0, 3.0], kinds, **options)


def test_ties_an_explosion_and_a_kind_with_one_event_are_survived_and_flagged():
    process = hc.Multivariate(KERNELS["exponential"], RATES, 2.2 * LINKS, KINDS)
    run = hc.simulate(process, 1e4, limit=5000, seed=0)
    assert run.capped and hc.goodness_of_fit(process, *run[:2]).p_value > 0.002
    assert "supercritical" in hc.fit_multivariate(*run[:2]).flags
    fit = hc.fit_multivariate(run.times.round(2), ["rare", *run.kinds[1:]])
    assert "ties" in fit.flags and np.isfinite(fit.standard_errors["adjacency"]).all()
    assert fit.influence().share.sum(0) == pytest.approx(1.0)

"""Maximum likelihood with a background, and over many sequences."""

import math

import numpy as np
import pytest

import hawkes_core as hc
from hawkes_core.fits import _reported
from tests.core.kernels import KERNELS, MARKS


def test_three_events_by_hand():
    # λ is 0.5 at t = 1, 0.5 + 1/2 at t = 2, and 0.5 + 1/4 + 1/8 at t = 4, as each jump of 1 halves
    # in a second. Up to T = 5 the jumps have spent 15/16, 7/8 and 1/2 of their 1/ln 2.
    process = hc.Hawkes(hc.Exponential(1 / math.log(2), 0, math.log(2)), 0.5)
    expected = math.log(0.5 * 1 * 0.875) - 2.5 - (15 / 16 + 7 / 8 + 1 / 2) / math.log(2)
    assert hc.log_likelihood(process, [1, 2, 4], observe=5)[0] == pytest.approx(expected, 1e-12)


def within_errors(fit, truth, marked):
    named = _reported(truth, marked) | {"n_star": truth.n_star}
    found = fit.params | {"n_star": fit.n_star}
    return [(found[name] - named[name]) / error for name, error in fit.standard_errors.items()]


@pytest.mark.parametrize("name", ["exponential", "unmarked", "power-law", "etas"])
@pytest.mark.parametrize("background", ["constant", "decaying"])
def test_parameters_are_recovered_within_their_standard_errors(name, background):
    marked, kernel = name != "unmarked", name.replace("unmarked", "exponential")
    rate = 0.5 if background == "constant" else hc.Decaying(0.5, 4.0, 0.01)
    truth, scores = hc.Hawkes(KERNELS[name], rate, MARKS if marked else None), []
    for seed in range(8):
        times, marks, *_ = hc.simulate(truth, 3000.0, seed=seed)
        fit = hc.fit(times, marks, kernel=kernel, background=background, start=0, observe=3000)
        assert set(fit.flags) <= {"unmarked"}
        at_truth = hc.log_likelihood(truth, times, marks, observe=3000)[0]
        at_fit = hc.log_likelihood(fit.process, times, marks, observe=3000)[0]
        assert at_truth < fit.log_likelihood == pytest.approx(at_fit, abs=0.05)
        scores += within_errors(fit, truth, marked)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("kernel", ["exponential", "power-law"])
def test_the_clock_its_unit_and_the_order_of_ties_do_not_matter(kernel):
    times = hc.simulate(hc.Hawkes(hc.Exponential(0.6, 0, 0.05), 0.02), 4e4, seed=1).times.round()
    assert len(np.unique(times)) < len(times)
    plain, epoch, days = (
        hc.fit(t, kernel=kernel, background=True)
        for t in (times, times[::-1] + 1.7e9, times / 86400)
    )
    assert plain.params == epoch.params
    assert days.n_star == pytest.approx(plain.n_star, 1e-3)
    assert days.params["mu"] == pytest.approx(86400 * plain.params["mu"], 1e-3)
    assert hc.goodness_of_fit(epoch.process, times + 1.7e9, resolution=1).p_value > 0.01


def test_a_long_sequence_reaches_the_optimum_that_all_starts_do(monkeypatch):
    times = hc.simulate(hc.Hawkes(KERNELS["unmarked"], 1.0), 1e4, seed=2).times
    quick = hc.fit(times, kernel="exponential", background=True)
    monkeypatch.setattr("hawkes_core.likelihood._background._SCOUTED", len(times))
    thorough = hc.fit(times, kernel="exponential", background=True)
    assert quick.log_likelihood == pytest.approx(thorough.log_likelihood, abs=1e-6)
    assert list(quick.params) == ["mu", "alpha", "delta"]


def test_a_poisson_fit_is_the_count_over_the_time():
    fit = hc.fit(np.linspace(1, 40, 100), kernel=None, background=True, start=0, observe=50)
    assert fit.params == pytest.approx({"mu": 2.0}, 1e-4)
    assert fit.standard_errors == pytest.approx({"mu": 0.2, "n_star": 0.0}, 1e-3)


def test_aic_picks_the_true_kernel():
    for name, kernel in (
        ("exponential", KERNELS["unmarked"]),
        ("power-law", hc.PowerLaw(0.1, 0, 0.1, 0.4)),
    ):
        times = hc.simulate(hc.Hawkes(kernel, 0.3), 5000, seed=3).times
        choices = ("exponential", "power-law", None)
        assert min(choices, key=lambda k: hc.fit(times, kernel=k, background=True).aic) == name


def test_an_explosion_is_fitted_at_the_bound_and_says_so():
    times = hc.simulate(hc.Hawkes(hc.Exponential(1.5, 0, 1), 1.0), limit=3000, seed=0).times
    fit = hc.fit(times, kernel="exponential", background=True)
    assert ("on-bound" in fit.flags, fit.n_star) == (True, pytest.approx(0.999))


@pytest.mark.parametrize("background", [0.0, 0.002])
def test_one_fit_over_many_short_sequences_recovers_what_none_shows_alone(background):
    truth, rng = hc.Hawkes(hc.PowerLaw(4.0, 0.3, 20.0, 0.8), background), np.random.default_rng(6)
    runs = [hc.simulate(truth, 2000.0, seed=rng) for _ in range(1500 if not background else 300)]
    times, marks = [run.times for run in runs], [run.marks for run in runs]
    options = {"background": True, "start": 0} if background else {}
    fit = hc.fit_jointly(times, marks, observe=2000.0, **options)
    assert np.abs(within_errors(fit, truth, True)).max() < 3.5
    assert fit.standard_errors["n_star"] < 0.06


def test_many_fits_are_those_made_one_by_one():
    runs = [hc.simulate(hc.PowerLaw(3, 0.4, 20, 0.8), mark=1e6, seed=seed) for seed in range(6)]
    fits = hc.fit_many([r.times for r in runs], [r.marks for r in runs], observe=600, method="mle")
    alone = [hc.fit(r.times, r.marks, observe=600, method="mle") for r in runs]
    assert [fit.params for fit in fits] == [fit.params for fit in alone]
    with pytest.raises(ValueError, match="sequence 1: event 0 has the time nan"):
        hc.fit_many([[1.0], [math.nan]])


def test_the_mark_exponent_is_recovered_above_a_minimum():
    sample = np.append(50 * (1 + np.random.default_rng(0).pareto(1.2, 10_000)), [0, 3, math.nan])
    assert hc.Pareto.fit(sample, minimum=50).alpha == pytest.approx(2.2, abs=3 * 1.2 / 100)

"""Histograms, finite populations, daily rhythms and shot noise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import hawkes_core as hc
from hawkes_core import plots

EDGES = [0, 0.1, 0.3, 1, 3, 10]
HUMP = hc.Histogram(0.6, 0, EDGES, [0.05, 0.1, 0.5, 0.1, 0.25])
QUICK = hc.Exponential(0.4, 0, 5.0)
NOISE = hc.ShotNoise(mu=0.3, rate=0.02, size=12.0, decay=0.2)


def assert_honest(fits, truth, widest=1.35):
    scores = [
        ({**fit.params, "n_star": fit.n_star}[name] - value) / fit.standard_errors[name]
        for fit in fits
        for name, value in truth.items()
    ]
    assert abs(np.mean(scores)) < 0.45 and 0.65 < np.std(scores) < widest


def test_the_histogram_is_where_plain_em_ends_up():
    times = hc.simulate(hc.Hawkes(HUMP, 0.5), 300.0, seed=0).times.round(1)
    options = {"background": True, "start": 0.0, "observe": 301.0}
    fit = hc.fit(times, kernel="histogram", bins=EDGES, **options)
    bins, widths = np.searchsorted(EDGES, times[:, None] - times), np.diff(EDGES)
    x = np.column_stack([times * 0 + 1, *((bins == k + 1).sum(1) / widths[k] for k in range(5))])
    exposure = np.append(301, np.clip((301 - times[:, None] - EDGES[:-1]) / widths, 0, 1).sum(0))
    weights = np.full(6, 0.1)
    for _ in range(5000):
        weights *= (x / (x @ weights)[:, None]).sum(0) / exposure
    assert list(fit.params.values()) == pytest.approx(weights, abs=0.01)
    assert fit.log_likelihood == pytest.approx(np.log(x @ weights).sum() - len(times), abs=0.01)
    assert fit.log_likelihood == pytest.approx(
        hc.log_likelihood(fit.process, times, observe=301)[0]
    )


def test_a_histogram_finds_a_kernel_that_no_power_law_can_be():
    runs = [hc.simulate(hc.Hawkes(HUMP, 0.5), 5000.0, seed=seed).times for seed in range(12)]
    fits = [hc.fit(times, kernel="histogram", background=True, bins=EDGES) for times in runs]
    truth = {f"bin_{k}": 0.6 * share for k, share in enumerate(HUMP.shares)}
    assert_honest(fits, truth | {"mu": 0.5, "n_star": 0.6})
    own, law = (hc.fit(runs[0], kernel=k, background=True) for k in ("histogram", "power-law"))
    assert own.aic < law.aic and own.n_star == pytest.approx(0.6, abs=0.15)
    assert len(plots.histogram(own, law).axes[0].get_legend().texts) == 2


def test_a_histogram_of_marked_cascades_follows_their_power_law():
    process = hc.Hawkes(hc.PowerLaw(1.2, 0.3, 10.0, 0.8), marks=hc.Pareto(2.0))
    runs = [hc.simulate(process, 1e4, mark=1e4, seed=seed) for seed in range(400)]
    times, marks = [run.times for run in runs], [run.marks for run in runs]
    kernel = hc.fit_jointly(times, marks, observe=1e4, kernel="histogram").kernel
    edges = np.array(kernel.edges[:8])
    wanted = -np.diff(process.kernel.children_after(edges, 100.0))
    assert -np.diff(kernel.children_after(edges, 100.0)) == pytest.approx(wanted, 0.35, 0.01)


def finite(n_star=1.6, population=400.0):
    return hc.Hawkes(hc.Exponential(n_star, 0, 0.1), population=population)


def test_a_finite_population_scales_the_intensity_by_the_share_left():
    process = finite(2.5, 60.0)
    times = hc.simulate(process, seed=4).times.round(0)
    grid = np.arange(0.005, 200, 0.01)
    plain = (1 - hc.counts(times, at=grid) / 60) * process.kernel(grid[:, None] - times).sum(1)
    assert len(times) > 30 and hc.intensity(process, times, at=grid) == pytest.approx(plain, 1e-6)
    assert hc.compensator(process, times, at=200) == pytest.approx(plain.sum() * 0.01, 1e-4)
    with pytest.raises(ValueError, match="exceed the population"):
        hc.log_likelihood(finite(population=10.0), times)


def test_final_sizes_have_the_distribution_of_simulated_cascades():
    process = replace(finite(0.9, 80.0), kernel=hc.PowerLaw(0.9, 0.4, 1.0, 1.0), marks=[1, 3, 20])
    given = (process, [0.0, 0.5], [3, 1])
    runs = [hc.simulate_continuation(*given, observe=1.0, seed=seed) for seed in range(1500)]
    drawn = hc.final_sizes(*given, observe=1.0, seed=0)
    assert stats.ks_2samp([len(run.times) for run in runs], drawn).pvalue > 0.01
    assert 0.1 < np.mean(drawn < 10) < 0.9 and drawn.max() <= 80
    assert hc.expected_final_size(*given, observe=1.0) == pytest.approx(drawn.mean())


def test_a_population_comes_back_once_the_cascade_has_met_it_and_is_flagged_before():
    runs = (hc.simulate(finite(2.0, 1000.0), seed=seed).times for seed in range(20))
    runs = [times for times in runs if len(times) > 100]
    fits = [hc.fit(times, kernel="exponential", population="fit", observe=500) for times in runs]
    assert_honest(fits, {"population": 1000.0, "n_star": 2.0, "theta": 0.1}, 1.5)
    assert all(fit.flags == ("supercritical", "unmarked") for fit in fits)
    assert hc.goodness_of_fit(finite(2.0, 1000.0), runs[0]).p_value > 0.01
    early = [hc.fit(times[:25], kernel="exponential", population="fit") for times in runs]
    assert np.mean(["population-unidentified" in fit.flags for fit in early]) > 0.7
    assert hc.fit(runs[0], population=1000).params["population"] == 1000


def test_a_rhythm_comes_back_and_ignoring_it_inflates_n_star():
    rates = 0.004 * (1.2 + np.sin(np.arange(24) * np.pi / 12))
    start = 1.7e9
    process = hc.Hawkes(hc.Exponential(0.3, 0, 0.01), hc.Daily(rates, offset=start), start=start)
    runs = [hc.simulate(process, 10 * 86400.0, seed=seed).times for seed in range(30)]
    fits = [hc.fit(times, kernel="exponential", background="daily") for times in runs]
    assert_honest(fits, {"mu": rates.mean(), "n_star": 0.3, "theta": 0.01})
    found = np.mean([fit.process.background.rates for fit in fits], axis=0)
    assert found == pytest.approx(rates, 0.25)
    assert fits[0].log_likelihood == pytest.approx(hc.log_likelihood(fits[0].process, runs[0])[0])
    assert hc.fit(runs[0], kernel="exponential", background=True).n_star > 0.55


def test_the_filter_of_shot_noise_is_that_of_its_markov_chain():
    process = hc.Hawkes(QUICK, NOISE)
    times, waiting = hc.simulate(process, 150.0, seed=1).times.round(1), np.arange(120)
    quiet = NOISE.rate * (stats.poisson.pmf(waiting - waiting[:, None], NOISE.size) - np.eye(120))
    quiet -= np.diag(NOISE.decay * waiting)
    law, plain = np.eye(120)[0], 0.0
    for time, before in zip(times, [0, *times], strict=False):
        law = law @ linalg.expm(quiet * (time - before))
        if time > before:
            told = NOISE.mu + QUICK(time - times[times < time]).sum()
            rate = told + NOISE.decay * (waiting @ law) / law.sum()
            plain += np.log(rate) + np.log(law.sum())
        else:
            plain += np.log(rate)
        law = told * law + np.append(NOISE.decay * (waiting * law)[1:], 0)
        law /= law.sum()
    plain -= NOISE.mu * times[-1] + (0.4 - QUICK.children_after(times[-1] - times)).sum()
    assert len(times) > 80
    assert hc.log_likelihood(process, times)[0] == pytest.approx(plain, abs=1e-3)


def test_shot_noise_comes_back_and_ignoring_it_inflates_n_star():
    process = hc.Hawkes(QUICK, NOISE)
    runs = [hc.simulate(process, 2500.0, seed=seed).times for seed in range(5)]
    fits = [hc.fit(times, kernel="exponential", background="shot-noise") for times in runs]
    assert_honest(fits, vars(NOISE) | {"n_star": 0.4, "delta": 5.0}, 1.5)
    assert all(fit.flags == ("unmarked",) for fit in fits)
    assert hc.goodness_of_fit(process, runs[0]).p_value > 0.01
    assert hc.fit(runs[0], kernel="exponential", background=True).n_star > 0.5
    calm = hc.simulate(hc.Hawkes(QUICK, 0.5), 500.0, seed=0).times
    assert (
        "shocks-unidentified" in hc.fit(calm, kernel="exponential", background="shot-noise").flags
    )


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"population": 2}, "3 events were observed"),
        ({"population": "all"}, "finite number or 'fit'"),
        ({"population": "fit", "background": True}, "for a cascade"),
        ({"population": "fit", "method": "bayes"}, "method 'mle'"),
        ({"bins": 5}, "kernel='histogram'"),
        ({"kernel": "histogram", "bins": [1, 2]}, "rise from 0"),
        ({"kernel": "histogram", "bins": [0, 1, 2]}, "widen the bins"),
        ({"background": "daily"}, "two days"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(options, said):
    with pytest.raises(ValueError, match=said):
        hc.fit([0.0, 1.0, 9.0], **options)


def test_the_guides_figures_for_new_threads_on_a_forum(data_dir):
    times = pd.read_csv(data_dir / "ireland.csv.gz").groupby("cascade_id").time.min()
    fits = [hc.fit(times, kernel="exponential", background=name) for name in ("constant", "daily")]
    assert [round(fit.n_star, 2) for fit in fits] == [0.94, 0.58]

"""Joint fits of short sequences: when each was watched, and how far a histogram reaches."""

import math

import numpy as np
import pytest

import hawkes_core as hc

pytestmark = pytest.mark.filterwarnings("error")
TRUTH = hc.Hawkes(hc.Exponential(0.5, 0, 1.0), 0.2)
PLAIN = {"kernel": "exponential", "background": "constant"}
BINNED = {"kernel": "histogram", "background": "constant", "start": 0}


def runs_of(truth, length, count=500):
    rng = np.random.default_rng(2)
    return [hc.simulate(truth, one, seed=rng).times for one in np.broadcast_to(length, count)]


def apart(runs):
    return [run + 1000 * number for number, run in enumerate(runs)]


def assert_recovers(fit, truth):
    errors = fit.standard_errors
    assert abs(fit.params["mu"] - truth.background) < 3 * errors["mu"] < 0.3 * truth.background
    assert abs(fit.n_star - truth.n_star) < 3 * errors["n_star"] < 0.15


@pytest.mark.parametrize(
    ("truth", "length", "kernel"),
    [
        (TRUTH, 25.0, "exponential"),
        (TRUTH, np.linspace(15, 80, 150), "exponential"),
        (hc.Hawkes(hc.Exponential(0.2, 0, 5.0), 3.0), 3.0, "exponential"),
        (hc.Hawkes(hc.PowerLaw(0.75, 0, 1.0, 1.5), 0.2), np.full(200, 40.0), "power-law"),
    ],
)
def test_unstated_windows_are_allowed_for(truth, length, kernel):
    runs = apart(runs_of(truth, length, np.size(length) if np.ndim(length) else 500))
    fit = hc.fit_jointly(runs, kernel=kernel, background="constant")
    assert_recovers(fit, truth)
    assert "window-inferred" in fit.flags


def test_the_likelihood_of_unstated_windows_is_the_sum_over_their_silences():
    runs = [run for run in runs_of(hc.Poisson(2.0), 10.0, 50) if len(run)]
    fit = hc.fit_jointly(runs, kernel=None, background="constant")
    mu, inner = fit.params["mu"], sum(len(run) - 2 for run in runs)
    spans = sum(map(np.ptp, runs))
    assert mu == pytest.approx(inner / spans, rel=0.01)
    assert fit.log_likelihood == pytest.approx(inner * math.log(mu) - mu * spans, abs=0.2)
    assert hc.fit_jointly(runs[::-1], kernel=None, background=True).params == pytest.approx(
        fit.params
    )


def test_windows_too_short_to_infer_are_warned_of():
    runs = runs_of(TRUTH, 10.0)
    with pytest.warns(UserWarning, match="all are taken as watched from 0.0") as caught:
        assert_recovers(hc.fit_jointly(runs, **PLAIN), TRUTH)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="may be far off; give start and observe"):
        hc.fit_jointly(apart(runs[:60]), **PLAIN)


def test_a_length_with_no_start_is_one_window_or_counts_from_each_first_event():
    runs = runs_of(TRUTH, 25.0)
    assert_recovers(hc.fit_jointly(runs, observe=25, **PLAIN), TRUTH)
    assert_recovers(hc.fit_jointly(apart(runs_of(TRUTH, 70.0)), observe=15, **PLAIN), TRUTH)
    with pytest.warns(UserWarning, match="observe counts from each sequence's first event"):
        hc.fit_jointly(apart(runs), observe=25, **PLAIN)


def test_each_sequence_has_its_own_start_and_length():
    lengths, starts = np.linspace(20, 60, 40), 1000.0 * np.arange(40)
    runs = runs_of(TRUTH, lengths, 40)
    fit = hc.fit_jointly(apart(runs), start=list(starts), observe=lengths, **PLAIN)
    same = hc.fit_jointly(runs, start=0, observe=lengths, **PLAIN)
    assert fit.params == pytest.approx(same.params, rel=1e-4)
    kinds = [["a"] * len(run) for run in runs]
    several = hc.fit_multivariate(apart(runs), kinds, start=starts, observe=lengths)
    assert several.n_star == pytest.approx(fit.n_star, abs=1e-3)
    last = hc.fit_many(apart(runs)[-2:], start=starts[-2:], observe=lengths[-2:], **PLAIN)[1]
    assert last == hc.fit(apart(runs)[-1], start=starts[-1], observe=60, **PLAIN)
    with pytest.raises(ValueError, match="start has 2 entries, and there are 40 sequences"):
        hc.fit_jointly(runs, start=[100, 200], **PLAIN)
    with pytest.raises(ValueError, match=r"sequence 1: event 0, at 150\.0, comes before the start"):
        hc.fit_jointly([[150.0], [150.0]], start=[100, 200], **PLAIN)


def test_a_multivariate_fit_allows_for_unstated_windows_too():
    runs = runs_of(TRUTH, 40.0, 100)
    fit = hc.fit_multivariate(runs, [["a"] * len(run) for run in runs])
    same = hc.fit_jointly(runs, **PLAIN)
    assert fit.background[0] == pytest.approx(same.params["mu"], rel=0.01)
    assert fit.log_likelihood == pytest.approx(same.log_likelihood, abs=0.1)


def test_cascades_cut_at_their_last_events_are_warned_of():
    runs = runs_of(hc.Exponential(0.8, 0, 1.0), 3.0, 100)
    with pytest.warns(UserWarning, match="give observe"):
        hc.fit_jointly(runs, kernel="exponential")


@pytest.mark.parametrize(
    ("truth", "length", "count"),
    [
        (TRUTH, 18.0, 500),
        (hc.Hawkes(hc.Exponential(0.8, 0, 3.0), 2.0), 10.0, 100),
        (hc.Hawkes(hc.Histogram(0.5, 0, [0, 3, 5], [0, 1]), 0.3), 30.0, 300),
        (hc.Hawkes(hc.Exponential(0.5, 0, 0.1), 30.0), 1000.0, 1),
    ],
)
def test_a_histogram_reaches_as_far_as_the_children_do(truth, length, count):
    fit = hc.fit_jointly(runs_of(truth, length, count), observe=length, **BINNED)
    assert_recovers(fit, truth)
    assert "kernel-cut-off" not in fit.flags


def test_a_histogram_that_ends_before_the_kernel_is_flagged():
    def flags(truth, **options):
        return hc.fit_jointly(runs_of(truth, 18.0), observe=18, **BINNED, **options).flags

    assert "kernel-cut-off" in flags(TRUTH, bins=[0, 0.3, 0.9])
    assert "kernel-cut-off" not in flags(TRUTH, bins=[0, 0.3, 1, 2, 4, 8])
    assert "kernel-cut-off" in flags(hc.Hawkes(hc.PowerLaw(0.15, 0, 0.5, 0.4), 0.5))

from dataclasses import replace

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

from hawkes_core._online.priors import Priors
from pipeline.engine.engine import Engine
from pipeline.engine.waiting import as_events
from pipeline.forecasting.model import untrained
from pipeline.forecasting.regressions import in_trees, on_surface
from pipeline.learning import regressions
from pipeline.learning.challenge import BEFORE_ALL, challenge
from pipeline.learning.priors import learn_priors
from pipeline.learning.sample import Sample, entry
from tests.learning.streams import CONFIG, as_log, examples, trained


def records_of(cascades, model, config=CONFIG):
    engine = Engine(config, model)
    records = engine.process(as_events(as_log(cascades))).predictions
    return records + engine.end(complete=True).predictions


def early_errors(cascades, model):
    sizes = {one.cascade_id: one.size for one in cascades}
    early = [r for r in records_of(cascades, model) if r.kind == "checkpoint" and r.age <= 3600]
    return np.array([np.log(r.final_size / sizes[r.cascade_id]) for r in early])


def test_the_layer_starts_near_the_untrained_forecast_and_improves_with_data():
    known, unseen = (examples(seed, 1500, second_wave=True) for seed in (1, 2))
    plain = early_errors(unseen, None)
    few, some, many = (early_errors(unseen, trained(known[:n])) for n in (3, 12, 150))
    assert np.median(abs(few - plain)) < 0.05
    assert np.median(abs(some - plain)) < 0.25 * np.median(abs(plain))
    assert abs(many).mean() < 0.4 * abs(some).mean() < 0.4 * abs(plain).mean()


def test_intervals_and_probabilities_are_calibrated_on_unseen_cascades():
    unseen = examples(4, 8000)
    sizes = {one.cascade_id: one.size for one in unseen}
    records = records_of(unseen, trained(examples(3, 5000)))
    for kind in ("checkpoint", "running"):
        early = [r for r in records if r.kind == kind and r.age <= 3600]
        covered = [r.final_size_low <= sizes[r.cascade_id] <= r.final_size_high for r in early]
        assert 0.75 < np.mean(covered) < 0.85
        said = np.array([r.p_double for r in early])
        doubled = np.array([sizes[r.cascade_id] >= 2 * r.observed for r in early])
        for band in (said < 0.2, (said >= 0.2) & (said < 0.6), said >= 0.6):
            assert doubled[band].mean() == pytest.approx(said[band].mean(), abs=0.08)


@pytest.mark.parametrize("learned", [False, True])
def test_the_answers_of_a_record_agree_with_one_another(model, learned):
    config = replace(CONFIG, ahead=(60.0, 3600.0, 86400.0, 3e6))
    for r in records_of(examples(5, 600), model if learned else None, config):
        assert r.model == (model.name if learned else "untrained")
        assert r.observed <= r.final_size_low <= r.final_size <= r.final_size_high
        assert r.final_size_low <= r.final_size_median <= r.final_size_high
        rising = [r.observed, *r.size_in.values()]
        assert rising == sorted(rising)
        assert rising[-1] == r.final_size
        assert list(r.p_pass.values()) == sorted(r.p_pass.values(), reverse=True)
        assert (r.p_pass["100"] == 1) == (r.observed >= 100)
        assert r.p_double >= 0.5 if r.final_size_median >= 2 * r.observed else r.p_double <= 0.5
        if r.kind == "final":
            assert (r.final_size_low, r.final_size_high, r.p_double) == (r.observed, r.observed, 0)


def test_changing_events_after_a_forecasts_time_does_not_change_it(model):
    log, cut = as_log(examples(6, 400)), 40_000.0
    changed = [
        e._replace(followers=1e7) if e.time > cut else e
        for e in log
        for _ in range(1 + (e.time > cut))
    ]

    def before_the_cut(events):
        engine = Engine(replace(CONFIG, sizes=(10,)), model)
        outputs = engine.process(as_events(events)), engine.end(complete=True)
        records = [r for o in outputs for r in o.predictions + o.alerts]
        return {r.id: r for r in records if r.time <= cut}, len(records)

    (ours, total), (theirs, other_total) = before_the_cut(log), before_the_cut(changed)
    assert ours == theirs
    assert 100 < len(ours) < total < other_total


def test_a_learned_forecast_does_not_depend_on_its_batch(model):
    log, engine = as_log(examples(7, 200)), Engine(CONFIG, model)
    singly = [r for one in log for r in engine.process(as_events([one])).predictions]
    assert singly == Engine(CONFIG, model).process(as_events(log)).predictions


@pytest.mark.parametrize("kernel", ["power-law", "exponential"])
def test_unmarked_cascades_train_and_the_same_data_give_the_same_model(kernel):
    config = replace(CONFIG, kernel=kernel, horizon=3e5)
    cascades = [one._replace(followers=one.followers * np.nan) for one in examples(8, 300)]
    model = trained(cascades, config)
    assert model.layer is not None
    assert model.name == trained(cascades, config).name
    assert np.isfinite([r.final_size for r in records_of(cascades, model, config)]).all()


def test_priors_move_to_the_streams_own_time_scale_and_marks():
    slow = [e._replace(ages=e.ages * 5, followers=e.followers * 20) for e in examples(9, 6000, 20)]
    priors = learn_priors(slow, np.ones(len(slow)), 0, 3e6)
    assert priors.log_c == pytest.approx(5.0 + np.log(5), abs=0.4)
    assert priors.log_mark == pytest.approx(5.8 + np.log(20), abs=0.3)
    assert priors.log_n_star_sd >= Priors().log_n_star_sd


def test_the_compiled_learners_equal_scikit_learns(monkeypatch):
    rng, fitted = np.random.default_rng(0), []
    x, y = rng.normal(size=(900, 6)), rng.normal(size=900)
    x[:, 1], x[:, 2] = x[:, 1].round(), x[:, 2].clip(0)  # Few values, and many on one edge.
    fit = HistGradientBoostingRegressor.fit
    monkeypatch.setattr(
        HistGradientBoostingRegressor, "fit", lambda *a, **k: fitted.extend(a) or fit(*a, **k)
    )
    trees = regressions.fit_trees(x, y + x[:, 0] * x[:, 1], rng.random(900))
    assert in_trees(trees, x) == pytest.approx(fitted[0].predict(fitted[1]), abs=1e-12)
    basis = regressions.Basis(x, np.full(6, 0.4), 50, 0.3, 2.0)
    coefficients = rng.normal(size=(2, basis.design.shape[1]))
    ours = on_surface(basis.surface(coefficients, np.array([1.0, 2.0])), x)
    assert ours == pytest.approx(basis.design @ coefficients.T + [1, 2], abs=1e-8)


def test_the_sample_is_bounded_favours_large_cascades_and_weighs_that_away():
    cascades, sample = examples(10, 40_000), Sample(800)
    sample.offer(cascades)
    entries, weights = sample.weighed()
    large = np.array([one.example.size >= 100 for one in entries])
    share = np.mean([one.size >= 100 for one in cascades])
    assert len(entries) == 800
    assert large.mean() > 2.5 * share
    assert np.average(large, weights=weights) == pytest.approx(share, rel=0.15)


def test_a_huge_cascade_is_cut_but_keeps_its_size_and_growth():
    ages = np.linspace(0, 1, 50_000) ** 3 * 6e5
    whole = examples(1, 100)[0]._replace(size=len(ages), ages=ages, followers=ages * 0 + 50)
    cut, at = entry(whole).example, np.array([10.0, 5000.0, 1e5, 6e5])
    assert (len(cut.ages), cut.size) == (10_000, 50_000)
    assert cut.count_at(at) == pytest.approx(whole.count_at(at), rel=0.002)


def test_a_model_is_promoted_only_if_it_wins_on_cascades_that_neither_has_seen():
    sample = Sample(1000)
    sample.offer(examples(11, 1200, second_wave=True))
    entries, weights = sample.weighed()
    first = challenge(entries, weights, untrained(CONFIG), BEFORE_ALL, CONFIG)
    assert first.won
    assert first.model.cascades + first.tested_on == len(entries)
    assert not challenge(entries, weights, first.model, first.through, CONFIG).won
    assert challenge(entries, weights, first.model, entries[-5].order, CONFIG) is None

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from hawkes_core._online.forecast import SCORES
from pipeline.errors import UserError
from pipeline.forecasting.models.answers import best_guess, chance_of
from pipeline.rules.parsing import parse_rules
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.in_process import LaterStages
from pipeline.settings.declared import Settings
from pipeline.settings.loading import load_settings
from pipeline.stages.alerts.stage import AlertStage
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from pipeline.stages.stored import Changes
from tests.stages.cascades.streams import SHORT, Store, alerted, burst, event, saying, worded


def with_rules(text):
    return replace(SHORT, alerts=parse_rules(text))


def test_a_rule_fires_once_for_each_cascade_at_the_first_record_that_meets_it():
    engine = Engine(with_rules("big: p_pass(300) >= 70%"))
    events = sorted(
        burst("a", 0, 400, 0.5) + burst("b", 9, 400, 0.4) + burst("c", 0, 9), key=lambda e: e.time
    )
    later = LaterStages(engine.config)
    output = later.take(engine.process(as_events(events)))
    assert not later.take(engine.end(complete=True)).alerts
    assert sorted(alert.cascade_id for alert in output.alerts) == ["a", "b"]
    for alert in output.alerts:
        own = [r for r in output.predictions if r.cascade_id == alert.cascade_id]
        first = next(r for r in own if r.p_pass["300"] >= 0.7)
        assert (alert.kind, alert.rule, alert.prediction_id) == ("alert", "big", first.id)
        assert (alert.time, alert.final_size, first.kind) == (
            first.time,
            first.final_size,
            "running",
        )
        assert alert.observed < 150


@pytest.mark.parametrize(("rule", "count"), [("observed >= 207", 207), ("observed > 207", 208)])
def test_a_count_in_a_rule_is_met_at_that_very_event(rule, count):
    alerts = alerted(f"n* > 0.01 and {rule}", burst("a", 0, 300, 0.1))
    assert [alert.observed for alert in alerts] == [count]


def test_after_restarts_with_other_rules_only_the_new_rule_fires():
    events, store, engine = burst("a", 0, 200, 0.1), Store(), Engine(SHORT)

    def fired(rules, part):
        stage = AlertStage(RuleSet(parse_rules(rules), {}), store.tables)
        [page] = engine.process(as_events(part)).pages
        raised = stage.arrive(page)[0]
        store.apply(Changes(b"", stage.changes()))
        return [alert.rule for _, alert in raised]

    assert fired("x: observed > 5; y: observed > 150; z: observed > 6", events[:50]) == ["x", "z"]
    assert fired("new: observed > 5; z: observed > 7; y: observed > 150", events[50:]) == [
        "new",
        "y",
    ]


def test_rules_are_read_as_people_write_them_and_spelled_back():
    (rule,) = parse_rules(" Hot topic : P_pass(1,000)>=70 % AND age<1h;")
    assert str(rule) == "Hot topic: p_pass(1000) >= 0.7 and age < 3600"
    assert parse_rules(str(rule)) == (rule,)
    assert parse_rules("none") == ()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nstar > 1", "did you mean n_star"),
        ("p_pass > 0.5", "takes a size"),
        ("p_pass(10) > 70", "% sign"),
        ("observed = 5", "not a condition"),
        ("observed > 5, age < 3", "semicolons"),
        ("a: age > 1; a: age > 2", "two rules"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_rules(text)


def test_answers_equal_those_of_a_log_normal_worked_out_plainly():
    rng = np.random.default_rng(0)
    centre, sd, observed = (
        rng.uniform(0, 8, 200),
        rng.uniform(0.1, 2, 200),
        rng.uniform(5, 500, 200),
    )
    quantiles, more = centre[:, None] + sd[:, None] * SCORES, rng.lognormal(4, 2, 200)
    exact = np.minimum(norm.sf(np.log(more), centre, sd), 0.999)
    assert chance_of(quantiles, more) == pytest.approx(exact, abs=0.00051)
    scores = norm.ppf((np.arange(32) + 0.5) / 32)
    for guess, m, s, n in zip(best_guess(quantiles, observed), centre, sd, observed, strict=True):
        sizes = n + np.floor(np.exp(m + s * scores))
        assert guess == min(sizes[8:24], key=lambda g, t=sizes: np.sqrt(abs(g - t) / t).sum())


@pytest.mark.parametrize(
    ("phrase", "yes", "no"),
    [
        ("acme", ["ACME!", "ＡＣＭＥ", "go #Acme", "acme's", "ac\u00adme"], ["acmes", "my_acme"]),
        ("#acme", ["(#ACME)"], ["acme", "#acme2"]),
        (
            "acme",
            ["Acme™", "ACME®", "_acme_", "__Acme℠__ x", "@acme"],
            ["acme_x", "@acme_", "acmetm"],
        ),
        ("Acme™", ["acme™!"], ["acme"]),
        ("acme_", ["@acme_"], ["acme"]),
        (
            "@acme",
            ["cc:@acme.", "RT@acme", "見て@acme.com", ".@acme"],
            ["bo@acme.com", "b_@acme.io"],
        ),
        ("bo@acme.com", ["Bo@Acme.com"], ["al@acme.com"]),
        ("hostage*", ["hostage", "#Hostages", "_hostages_"], ["hostag", "exhostage"]),
        ("take host*", ["take hostages"], ["takes hostages"]),
        ("M*A*S*H", ["m*a*s*h"], ["mash"]),
        ("big news", ["Big\n  news."], ["news big", "big newsroom"]),
        ("straße", ["STRASSE"], ["strase"]),
        ("café", ["CAFE\u0301"], ["cafe", "cafés"]),
        ("東京", ["今日は東京で"], ["京東"]),
        ("ข่าว", ["อ่านข่าววันนี้"], ["ขาว"]),
        ("שלום", ["\u202bשָׁלוֹם עולם"], ["שלומי"]),
        ("कम", ["बहुत कम है"], ["कमी"]),
        ("❤", ["so❤️it"], ["so it"]),
        ("a;b: and (c", ["a b and c"], ["a b"]),
    ],
)
def test_contains_finds_whole_words_in_any_case_form_and_script(phrase, yes, no):
    events = [one for text in yes + no for one in worded(burst(text, 0, 6), text)]
    assert {a.cascade_id for a in alerted(f'text contains "{phrase}"', events)} == set(yes)


@pytest.mark.parametrize(
    ("rule", "wanted"),
    [
        ('lang == "pt" or text contains "fox" and observed >= 20', "ab"),
        ('(lang == "pt" OR text contains "fox") and observed >= 20', "a"),
        ('not text contains "fox"', "bd"),
        ("author in ['@ANN', \"bo\"] and not (lang != 'en')", "a"),
        ("author not in people", "bd"),
        ("text contains people", "b"),
        ("followers >= 5000", "d"),
        ("p_pass (20) > 99.95% or not observed < 999", "a"),
    ],
)
def test_rules_combine_as_logic_does_and_survive_being_spelled(rule, wanted):
    events = worded(burst("a", 0, 30), "fox") + worded(burst("b", 0, 6), "cy?", "bo", "pt-BR")
    events += [*worded(burst("c", 0, 6), "fox", "cy"), event("d", 0, 9000), *burst("d", 1, 6)]
    found = alerted(rule, events, watchlists='{"people": ["@ann", "cy"]}')
    assert "".join(sorted(alert.cascade_id for alert in found)) == wanted
    rules = parse_rules(f"name: {rule} to slack, pager")
    assert parse_rules(str(rules[0])) == rules and rules[0].to == ("slack", "pager")


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("(age < 1h", "not closed"),
        ("age < 1h)", "missing before"),
        ("age < 1h or", "not a condition"),
        ("top 5 a day or age < 1h", "one `top`"),
        ("text contains acme", "no watchlist 'acme'"),
        ('text contains "..."', "no letter"),
        ('text == "a"', "text contains"),
        ("(" * 999 + "age < 1h" + ")" * 999, "nested"),
    ],
)
def test_a_bad_rule_is_explained(rule, cause):
    with pytest.raises(UserError, match=cause):
        load_settings({"alerts": rule}).engine()


def test_a_post_overperforms_against_its_own_author():
    events = []
    for n in range(12):
        events += worded(burst(f"star{n}", 4000 * n, 60, 2), "x", "star")
        events += worded(burst(f"small{n}", 4000 * n, 60 if n == 11 else 6, 2), "x", "small")
    found = alerted("overperformance >= 4 and age > 4m", [*events, *burst("end", 44400, 4)])
    assert [alert.cascade_id for alert in found if alert.time > 12000] == ["small11"]


def test_a_rule_on_words_fires_at_the_post_itself_only_if_it_asks_to():
    events = worded(burst("lonely", 0, 1), "acme fails") + worded(burst("shared", 9, 9), "acme!")
    events += worded(burst("other", 5, 9), "hello")
    found = alerted('now: text contains "acme" at once; later: text contains "acme"', events)
    assert [(a.rule, a.cascade_id, a.time, a.observed) for a in found] == [
        ("now", "lonely", 0, 1),
        ("now", "shared", 9, 1),
        ("later", "shared", 29, 5),
    ]
    first = found[0]
    assert (first.flags, first.prediction_id, first.p_pass) == (["no-forecast"], "", {})
    assert first.post.text == "acme fails"


def reposts(start, count, gap, followers, name=None):
    times = start + gap * np.arange(count)
    return [
        saying(event("a", time, followers, f"{start} {n}"), author=name or f"fan {start} {n}")
        for n, time in enumerate(times)
    ]


@pytest.mark.parametrize("followers", [None, 10, 50_000])
@pytest.mark.parametrize("gap", [0.05, 1.0, 20.0])
@pytest.mark.parametrize("organic", [1, 60])
def test_one_account_that_reposts_a_thousand_times_does_not_raise_viral(followers, gap, organic):
    config, start = Settings().engine(), reposts(0, organic, 60.0, 100)
    rules = "viral: p_pass(1000) >= 0.7; count: observed >= 900"

    def fired(name):
        flood = reposts(60 * organic, 1000, gap, followers, name)
        return {one.rule: one.one_account for one in alerted(rules, start + flood, config)}

    assert fired(None) == {"viral": False, "count": False}
    assert fired("spammer") == {"count": True}


def test_a_few_repeats_do_not_silence_a_post_that_many_share():
    events = reposts(0, 1500, 1.0, 100) + reposts(20.01, 12, 0.01, 100, "keen")
    assert len(alerted("p_pass(1000) >= 0.7", events, Settings().engine())) == 1


def test_a_post_that_fired_at_once_is_reported_as_deleted_after_its_rule_has_gone():
    engine, store = Engine(with_rules('lang == "en" at once'), track_changes=True), Store()
    engine.tick(0)
    assert engine.process(as_events(worded(burst("a", 0, 1), "regret"))).announced
    store.apply(engine.changes())
    (engine := store.restore(SHORT)).erase(["a"])
    assert engine.changes().deleted == ["a"]


def test_a_post_with_a_forecast_does_not_fire_at_once_again_when_the_others_are_forgotten(
    monkeypatch,
):
    monkeypatch.setattr("pipeline.stages.alerts.stage._MOST_ANNOUNCED", 10)
    engine = Engine(with_rules('lang == "en" at once'))
    later, events = LaterStages(engine.config), worded(burst("a", 0, 30), "x")
    others = [worded([event(f"c{n}", 50)], "x")[0] for n in range(20)]
    parts = (events[:9], others, events[9:])
    found = [a for part in parts for a in later.take(engine.process(as_events(part))).alerts]
    assert [alert.cascade_id for alert in found].count("a") == 1

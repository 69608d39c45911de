"""The dashboard of a log, with no Kafka or Redis."""

import json
from collections import Counter
from urllib.parse import urlencode

import pytest

from pipeline.connectors.files.log import read_log
from pipeline.dashboard.logs.state import as_topics
from pipeline.forecasting.models.model_file import load_model
from pipeline.infra.kafka.topics import DEAD_LETTERS
from pipeline.jobs.replay import engine_for, outputs
from tests.dashboard.log_site import LogSite, invented, written


@pytest.fixture(scope="module")
def replayed(log_site):
    settings = log_site.settings
    engine = engine_for(settings, load_model(settings.model, settings.engine()), False)
    with read_log([log_site.path]) as log:
        return list(outputs(engine, log, False, []))


def test_it_shows_the_forecasts_and_alerts_of_a_replay(log_site, replayed):
    records = [one for results in replayed for one in results.predictions]
    by_time = sorted(records, key=lambda one: (one.time, one.observed))
    listed = log_site.get("api/cascades")["cascades"]
    assert {one["cascade_id"]: one["id"] for one in listed} == {r.cascade_id: r.id for r in by_time}
    assert {one["kind"] for one in listed} >= {"final", "running"}
    assert sum(one["overperformance"] is not None for one in listed) > 20
    alerts = [one for results in replayed for one in results.alerts]
    assert {one["id"] for one in log_site.get("api/alerts")["alerts"]} == {a.id for a in alerts}
    fired = {one["rule"]: one["fired"] for one in log_site.get("api/rules")["rules"]}
    assert fired == Counter(one.rule for one in alerts)


def test_every_reader_but_that_of_dead_letters_is_fed(log_site, replayed):
    assert {*as_topics(replayed[0]), DEAD_LETTERS} == set(log_site.state.readers)


def test_a_posts_events_are_those_that_the_engine_counted(log_site):
    rows, closed = invented(), log_site.get("api/cascades?state=closed")["cascades"]
    closed = [one for one in closed if one["polled_at"] is None]
    assert any("original-rebuilt" in one["flags"] for one in closed)
    for post in closed:
        events = log_site.get(f"api/events/{post['cascade_id']}")
        own = {row["author"]: row for row in rows if row["cascade_id"] == post["cascade_id"]}
        original, *drivers = events["drivers"]
        assert events["total"] == post["observed"]
        assert original["followers"] == own["fan0"]["root_followers"]
        assert [own[one["author"]]["followers"] for one in drivers] == [
            one["followers"] for one in drivers
        ]
        assert bool(events["traced"]) == any("via" in row for row in own.values())


def test_a_trial_raises_the_alerts_that_the_rule_did(log_site):
    tried = log_site.get(f"api/rules/try?{urlencode({'rule': 'best: top 2 an hour'})}")
    raised = [one for one in log_site.get("api/alerts")["alerts"] if one["rule"] == tried["rule"]]
    assert (tried["ran_on"], tried["lacked"]) == ("log", [])
    assert [one["id"] for one in tried["alerts"]] == [one["id"] for one in raised] != []


def test_what_needs_workers_is_refused_with_the_cause(log_site):
    assert log_site.get("api/rules")["editing"] == "off"
    for method, path in (("PUT", "api/rules/new"), ("POST", "api/receivers/slack/test")):
        status, answer = log_site.send(method, path, {"rule": "observed >= 9"})
        assert (status, "shows a log" in answer["error"]) == (503, True)
    assert log_site.get("api/receivers") == {"receivers": []}
    assert {log_site.fetch(path)[0] for path in ("metrics", "readyz", "api/pipeline")} == {200}


def test_with_text_off_no_word_or_name_is_served(tmp_path):
    with LogSite(written(tmp_path / "log.jsonl", invented(posts=3)), keep_text="off") as site:
        paths = ["cascades", "alerts", f"events/{site.ids()[0]}"]
        served = json.dumps([site.get(f"api/{path}") for path in paths])
    assert '"drivers": [{' in served
    assert not any(word in served for word in ("fan", "author0", "Flood"))

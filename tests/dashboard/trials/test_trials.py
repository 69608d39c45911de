"""A trial raises the alerts of the rule itself, or says what it lacked."""

import asyncio
import json
import math
import socket
from dataclasses import replace
from urllib.parse import urlencode, urlsplit

import pytest

from pipeline.dashboard.trials.messages import Draft
from pipeline.dashboard.trials.trial import Trial
from pipeline.infra.kafka.topics import FORECASTS
from pipeline.infra.redis.connection import connect
from pipeline.infra.redis.deletions import Deletions
from pipeline.rules.parsing import parse_rules
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.worker.processor import Outcome
from pipeline.runtime.worker.sequencing import Sender, read_message
from pipeline.schema.accounts import account_key
from pipeline.schema.between_stages import Origin
from pipeline.settings.declared import Settings
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from tests.dashboard.site import until
from tests.runtime.test_watermarks import stream
from tests.stages.cascades.streams import SHORT, alerted, replay

EVENTS = stream(0)
FOX = 'r: text contains "fox"'
MIXED = 'r: top 30 an hour and (overperformance > 1.2 or p_pass(77) > 0.1) and lang == "en"'


def sent(events=EVENTS, born=1, deleted=(), config=SHORT, removed=None):
    """The messages of two partitions, which take turns."""
    outcomes = [Outcome(0, Bookmark(origin=Origin(born, "t"))) for _ in range(2)]
    engines, messages = [Engine(config), Engine(config)], []
    for start in [*range(0, len(events), 300), None]:
        for source, (engine, outcome) in enumerate(zip(engines, outcomes, strict=True)):
            sender, part = Sender(outcome, source, 2), events[start:][:300]
            own = as_events([one for one in part if int(one.cascade_id[1:]) % 2 == source])
            output = engine.end(complete=True) if start is None else engine.process(own)
            sender.add(output.pages, output.watermark)
            if start is None:
                sender.end_log()
            offsets = outcome.offset, outcome.offset + 1
            sender.send(offsets, output.announced, *([deleted, removed] if start is None else []))
            messages += [value for page in outcome.outbox for value in page.values]
            outcome.offset, outcome.outbox = outcome.offset + 1, []
    return messages


def tried(text, values, since=-math.inf, began=math.inf, cut=False, **settings):
    (rule,) = parse_rules(text)
    draft = Draft(Settings(**settings), rule, {}, since, began, 1000)
    trial = Trial(draft, RuleSet([rule], {}), set())
    trial.take([(0.0, read_message(value)) for value in values])
    if again := trial.corrected():
        (trial := again).take([(0.0, read_message(value)) for value in values])
    return trial.result("topic", trial.missing_past(cut))


def moments(alerts):
    return sorted((one.id, one.time, one.final_size) for one in alerts)


def wanted(text, events=EVENTS):
    found = alerted(text, events, complete=True)
    assert found
    return found


@pytest.mark.parametrize(
    "text", [FOX, MIXED, "r: top 6 an hour", "r: p_double > 0.5 and followers > 100"]
)
def test_a_trial_raises_the_alerts_of_a_replay_though_messages_came_twice(text):
    found = tried(text, [value for value in sent() for _ in range(2)])
    assert moments(found.alerts) == moments(wanted(text))
    assert (found.fired, found.lacked) == (len(found.alerts), [])


def test_what_precedes_the_span_decides_what_fires_in_it():
    since, whole = 10**9 + 5000, wanted(MIXED)
    found = tried(MIXED, sent(), since)
    assert moments(found.alerts) == moments(one for one in whole if one.time >= since)
    assert 0 < found.fired < len(whole) and since <= found.span[0] < found.span[1] < 10**9 + 12_000


def test_after_a_reset_only_the_new_forecasts_count():
    fewer = [one for one in EVENTS if int(one.cascade_id[1:]) < 60]
    found = tried(FOX, sent() + sent(fewer, born=2))
    assert moments(found.alerts) == moments(wanted(FOX, fewer))


@pytest.mark.parametrize("text", [FOX, f"{FOX} at once"])
def test_a_deleted_post_is_neither_matched_nor_shown(text):
    gone, config = wanted(FOX)[0].cascade_id, replace(SHORT, alerts=parse_rules(text))
    found = tried(text, messages := sent(deleted=[gone.encode()], config=config))
    assert moments(found.alerts) == moments(one for one in wanted(text) if one.cascade_id != gone)
    assert found.lacked[0] == "Deleted posts are not matched, and there were 1."
    every = tried("observed >= 5", messages).alerts
    assert [one.cascade_id for one in every if one.post is None] == [gone]


def test_the_posts_of_a_removed_account_are_neither_matched_nor_shown():
    gone = wanted(FOX)[0].post.author
    messages = sent(removed={account_key(gone): math.inf})
    kept = [one for one in wanted(FOX) if one.post.author != gone]
    assert kept and moments(tried(FOX, messages).alerts) == moments(kept)
    authors = {one.post and one.post.author for one in tried("observed >= 5", messages).alerts}
    assert None in authors and gone not in authors


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (FOX, {"cut": True}, "retention has dropped the forecasts from before 2001-09-09"),
        (MIXED, {"began": 0.0}, "An upgrade or a reset"),
        (FOX, {"keep_text": False}, "--keep-text off"),
        ("observed >= 29", {}, "passed 29 events with no forecast"),
        (f"{FOX} at once", {}, "only from while an `at once` rule"),
    ],
)
def test_a_trial_says_what_it_lacked(text, options, said):
    found = tried(text, sent(), **options)
    assert [said in sentence for sentence in found.lacked] == [True]
    assert "keep_text" not in options or found.fired == 0


def ask(site, rule, **more):
    return site.fetch(f"api/rules/try?{urlencode({'rule': rule, **more})}")[:2]


def serve(site):
    site.publish("predictions", predictions := replay(EVENTS)[0])
    site.start()
    until(lambda: site.fetch("readyz")[0] == 200)
    assert site.get("api/status")["records"] == len(predictions)


def test_the_route_gives_the_record_that_the_live_rule_has(site):
    site.publish(FORECASTS, [b"no message", *sent()])
    site.publish("alerts", alerts := wanted(MIXED))
    with connect(site.settings) as client:
        Deletions(client, "hawkes").add([gone := "nobody's"])
    serve(site)
    until(lambda: site.run(deleted(site, gone)))
    *steps, found = map(json.loads, ask(site, MIXED, progress=1, limit=1000)[1].splitlines())
    assert steps and all(0 <= step["progress"] < 1 for step in steps)
    assert {one["id"] for one in found["alerts"]} == {one.id for one in alerts}
    [live] = [one for one in site.get("api/rules")["rules"] if one["fired"]]
    shared = found.keys() & live.keys()
    assert shared > {"true", "false", "threshold"} and all(found[k] == live[k] for k in shared)
    assert (found["ran_on"], found["lacked"], len(found["examples"])) == ("topic", [], 10)
    for rule, more in [("size >", {}), ("a: age > 1; b: age > 2", {}), (FOX, {"span": "soon"})]:
        assert ask(site, rule, **more)[0] == 400


async def deleted(site, name):
    return await site.state.call(site.state.cascades.deleted, [name])


def test_without_the_topic_the_same_stage_runs_on_the_history(site):
    site.settings = replace(site.settings, watchlists=(("animals", ("fox",)),))
    serve(site)
    rule = "r: text contains animals and overperformance > 1.2"
    found = json.loads(ask(site, rule, limit=1000)[1])
    same = wanted(rule.replace("animals", '"fox"'))
    assert {one["id"] for one in found["alerts"]} == {one.id for one in same}
    assert found["ran_on"] == "history" and "there is no topic" in found["lacked"][0]
    assert 0.5 < json.loads(ask(site, top := "top 9 an hour")[1])["fired"] / len(wanted(top)) < 2
    status, body = ask(site, "p_pass(100) > 0.5")
    assert status == 400 and "does not keep p_pass" in body


def test_a_trial_ends_when_its_request_goes_away(site, monkeypatch):
    children, start = [], asyncio.create_subprocess_exec

    async def noted(*command, **options):
        children.append(await start(*command, **options))
        return children[-1]

    monkeypatch.setattr(asyncio, "create_subprocess_exec", noted)
    site.start()
    with socket.create_connection(("127.0.0.1", urlsplit(site.url).port)) as client:
        client.sendall(b"GET /api/rules/try?rule=age>1 HTTP/1.1\r\nHost: localhost\r\n\r\n")
        until(lambda: children)
        assert site.fetch("api/status")[0] == 200
    assert until(lambda: children[0].returncode) == -9

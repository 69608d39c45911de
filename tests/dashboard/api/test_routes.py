import json
import re
import socket
from contextlib import suppress
from urllib.parse import quote, urlsplit
from urllib.request import ProxyHandler, build_opener

import msgspec
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from pipeline.dashboard.store.attribution import describe_events
from pipeline.runtime.storage.reader import History
from pipeline.schema.records import Prediction
from tests.dashboard.records import alert, record
from tests.dashboard.site import MARKUP, SLASHES, until
from tests.stages.cascades.streams import burst


def test_the_list_holds_each_cascades_latest_prediction_page_by_page(filled):
    latest = {p.cascade_id: p for p in sorted(filled.predictions, key=lambda p: p.time)}
    found, offset = [], 0
    while offset is not None:
        page = filled.get(f"api/cascades?limit=10&offset={offset}")
        found, offset = found + page["cascades"], page["next_offset"]
    assert len(found) == len(latest) == page["total"]
    assert {one["cascade_id"]: msgspec.convert(one, Prediction) for one in found} == latest


@pytest.mark.parametrize("name", [MARKUP, SLASHES, "a b?c#d%2F{é}\n", ".."])
@pytest.mark.parametrize("safe", ["", "/:"])
def test_a_cascade_is_found_whatever_its_id_holds(filled, name, safe):
    for form in ("", "?id="):
        found = filled.get(f"api/cascades/{form}{quote(name, safe=safe)}")
        assert found["cascade_id"] == name
        assert len(found["history"]) == sum(p.cascade_id == name for p in filled.predictions)


def test_a_cascades_events_are_those_sent_and_give_the_workers_intensity(filled):
    found = filled.get(f"api/events/{quote(SLASHES)}")
    assert found["events"] == [
        [e.time - 4100, e.followers] for e in burst(SLASHES, 4100, 60, seed=1)
    ]
    assert (found["counts"][0], found["counts"][-1]) == (1, 60)
    assert found["drivers"][0]["descendants"] == pytest.approx(59)
    latest = filled.get(f"api/cascades/{quote(SLASHES)}")
    assert latest["kind"] == "checkpoint"
    drawn = np.interp(latest["age"], found["ages"], found["intensity"])
    assert drawn == pytest.approx(latest["intensity"], rel=0.02)


def test_an_original_that_was_not_seen_comes_first_and_unknown_followers_are_null(filled):
    found = filled.get("api/events/rebuilt")
    assert (found["events"][:2], found["total"]) == ([[0, 7], [10, None]], 9)


def test_a_huge_cascade_gives_a_small_answer_that_holds_its_driver():
    times, followers = np.arange(20_000.0), np.full(20_000, 10.0)
    followers[7777] = 1e8
    params = {"kappa": 0.01, "beta": 0.7, "theta": 0.01, "rho": 5.0}
    found = describe_events(record("a", params=params), History(times, followers, 20_000), 0.0)
    assert len(found["events"]) < 700 and [7777, 1e8] in found["events"]
    assert 7777 in [one["number"] for one in found["drivers"]]
    assert describe_events(record("a"), History(times, followers, 20_000), 0.0)["intensity"] is None
    cut_short = History(times[:50], followers[:50], 51)
    assert describe_events(record("a", observed=900), cut_short, 0.0)["total"] == 900


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("cascades?sort=best", 400, "sort must be one of size, rising"),
        ("cascades?limit=1001", 400, "limit must be a whole number from 0 to 1000"),
        ("alerts?offset=-1", 400, "offset must be"),
        ("accuracy?min_observed=%C2%B2", 400, "min_observed must be"),
        ("stream?predictions=x", 400, "predictions must be"),
        ("cascades/nobody%FF", 404, "no forecast"),
        ("events/done", 404, "events are not kept"),
    ],
)
def test_a_bad_request_is_told_its_cause(filled, path, status, cause):
    got, body, _ = filled.fetch(f"api/{path}")
    assert got == status and cause in json.loads(body)["error"]


def test_a_foreign_host_is_refused_and_pages_allow_no_inline_code(filled):
    assert filled.fetch("api/cascades", Host="example.invalid")[0] == 403
    policy = filled.fetch("")[2]["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy


def test_metrics_and_the_pipeline_route_count_what_was_published(filled):
    families = text_string_to_metric_families(filled.fetch("metrics")[1])
    values = {sample.name: sample.value for family in families for sample in family.samples}
    assert values["hawkes_dashboard_records_total"] == len(filled.predictions)
    assert values["hawkes_dashboard_alerts_total"] == 2
    pipeline = filled.get("api/pipeline")
    assert [one["counted"] for one in pipeline["partitions"]] == [0, 361]
    assert [one["value"] for one in pipeline["recent_dead_letters"]] == [MARKUP]


def test_the_stream_tells_only_of_what_is_new(site):
    site.publish("alerts", [alert(record("old"))])
    site.start()
    until(lambda: site.fetch("readyz")[0] == 200)
    with build_opener(ProxyHandler({})).open(f"{site.url}api/stream", timeout=60) as stream:
        site.publish("predictions", [record("new\n\nevent: x")])
        site.publish("alerts", [alert(record("new"))])
        heard = {}
        while len(heard) < 3:
            name, data, _ = (stream.readline().decode().partition(": ")[2] for _ in range(3))
            heard.setdefault(name.strip(), json.loads(data))
    assert heard["prediction"]["cascade_id"] == "new\n\nevent: x"
    assert heard["alert"]["cascade_id"] == "new"
    until(lambda: site.state.streams == 0)


def test_a_client_that_stops_reading_is_dropped(site, monkeypatch):
    monkeypatch.setattr("pipeline.dashboard.api.live_updates._PATIENCE_SECONDS", 0.1)
    site.start()
    until(lambda: site.fetch("readyz")[0] == 200)
    large = [msgspec.json.encode(record(f"{n:05000}")) for n in range(300)]

    async def flood():
        await site.state.call(site.state.cascades.add, large)

    with socket.create_connection(("127.0.0.1", urlsplit(site.url).port), timeout=45) as deaf:
        deaf.sendall(b"GET /api/stream?predictions=1000 HTTP/1.1\r\nHost: localhost\r\n\r\n")
        until(lambda: site.state.streams == 1)
        until(lambda: site.run(flood()) or site.state.streams == 0)
        with suppress(ConnectionResetError):  # Were the connection left open, this would time out.
            while deaf.recv(2**20):
                pass


def test_the_view_outlives_kafka_and_follows_a_topic_made_anew(site):
    site.start()
    until(lambda: site.get("api/status")["kafka"]["state"] == "no-topics")
    site.publish("predictions", [record("before")])
    until(lambda: site.ids() == ["before"])
    with site.without(site.kafka):
        until(lambda: site.get("api/status")["kafka"]["state"] == "away")
        assert [site.fetch(probe)[0] for probe in ("healthz", "readyz")] == [200, 503]
        assert site.ids() == ["before"]
    site.publish("predictions", [record("after", 30), record("later", 20)])  # Past the old offset.
    until(lambda: site.ids() == ["after", "later"])


def test_the_view_outlives_redis_and_measures_lag_with_no_worker(site):
    site.work(burst("a", 0, 10))
    site.publish("events", [b"{}"] * 25)
    site.start()
    until(lambda: site.fetch("api/events/a")[0] == 200 and site.get("api/status")["lag"] == 25)
    with site.without(site.redis):
        until(lambda: site.get("api/status")["redis"]["state"] == "away")
        assert (site.fetch("api/events/a")[0], site.ids()) == (503, ["a"])
    site.work(burst("a", 0, 12))
    until(lambda: site.fetch("api/events/a")[0] == 200)
    assert site.get("api/events/a")["total"] == 12


def test_serve_rebuilds_the_same_view_wants_its_token_and_stops_cleanly(
    filled, start_hawkes, wait_for
):
    services = ("--kafka", filled.settings.kafka, "--redis", filled.settings.redis)
    serve = start_hawkes("serve", *services, "--port", "0", "--token", "sesame")
    other = type(filled)()
    other.url = wait_for(lambda: re.search(r"http://\S+", serve.output()), serve)[0]
    wait_for(lambda: other.fetch("readyz")[0] == 200, serve)
    for path in ("api/alerts", "api/accuracy"):
        assert other.fetch(path)[0] == 401
        assert other.fetch(path, Authorization="Bearer sesame")[1] == filled.fetch(path)[1]
    serve.terminate()
    assert serve.wait() == 0

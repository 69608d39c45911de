"""From the mocks to a real broker, and on to a real worker and dashboard."""

import asyncio
import json
import signal
import time
from dataclasses import replace

import pytest

from pipeline.connectors.live.polling import relay as relays
from pipeline.connectors.live.polling.relay import PollRelay
from pipeline.connectors.live.sources import SourceRequest
from pipeline.infra.kafka.producer import open_producer, send
from pipeline.settings.loading import load_settings
from tests.connectors.live.bluesky import mock as bluesky_mock
from tests.connectors.live.bluesky.mock import START, identity, post, until
from tests.connectors.live.bluesky.test_relay import stop
from tests.connectors.live.polling.conftest import flags_for
from tests.connectors.live.polling.mock import refusal, serve
from tests.infra.local_servers.watching import FREE_PORTS, announced, get
from tests.runtime.worker.test_worker import read_topic


@pytest.fixture
def relay(services, mock, tmp_path, monkeypatch):
    monkeypatch.setattr(relays, "_STEP_SECONDS", 0.02)
    monkeypatch.chdir(tmp_path)

    def make(*names, **flags):
        settings = load_settings(flags_for(mock, tmp_path) | flags)
        settings = replace(settings, kafka=services.kafka, prefix=services.prefix)
        return PollRelay(settings, SourceRequest(names), mock.clock)

    return make


def messages(services):
    found = {}
    for one in read_topic(services, "events"):
        found.setdefault(one.partition, []).append(json.loads(one.value))
    return found


def test_polls_wait_for_bluesky_to_catch_up_but_not_for_ever(services, mock, relay):
    mock.clock.now = START + 1000
    mock.add(1, 60, 90)

    async def main(bluesky):
        flags = {"bluesky_url": bluesky.url(), "bluesky_api": bluesky.api}
        both = relay("bluesky", f"mastodon:{mock.address}#a", "x:a", **flags)
        running = asyncio.create_task(both.run())
        bluesky.messages += [post(0), *map(identity, (1, 2, 3))]
        await until(lambda: START <= (both.sent.time or 0) < START + 9, running)
        mock.clock.now += 60
        await asyncio.sleep(0.2)
        assert (both.sent.events, len(mock.calls)) == (1, 3)
        bluesky.messages += [post(500), *map(identity, (1058, 1059, 1060))]
        await until(lambda: both.sent.events == 4, running)
        mock.clock.now += 200  # Bluesky has fallen silent.
        await until(lambda: both.sent.events == 5, running)
        await stop(running)

    with bluesky_mock.serve() as bluesky:
        asyncio.run(main(bluesky))
    for own in (found := messages(services)).values():
        polled_to = 0
        for one in own:
            if "count" in one:
                polled_to = max(polled_to, one["time"])
            elif one["time"]:
                assert one["time"] >= polled_to - 5  # No poll has made this late.
        assert max(one["time"] or 0 for one in own) == START + 1260
    reports = [one["sources"] for one in found[0] if one.get("control") == "status"]
    states = [{one["name"]: one["state"] for one in group} for group in reports]
    assert (states[0]["bluesky"], states[0]["x"]) == ("paused", "paused")
    assert (states[-2]["bluesky"], states[-2]["x"]) == ("failing", "working")
    assert set(states[-1].values()) == {"stopped"} and reports[-1][-1]["spent"] == 0.015


def test_the_published_forecasts_steer_the_calls_and_a_restart_goes_on(services, mock, relay):
    for id in (1, 2, 3):
        mock.add(id, 600, 90)

    async def run_until(source, condition):
        running = asyncio.create_task(source.run())
        await until(lambda: source.sent.events, running)
        await condition(source)
        await stop(running)

    async def forecast_arrives(source):
        record = {"cascade_id": "x:2", "kind": "running", "time": 0, "age": 0, "observed": 45}
        record |= {"final_size": 900, "final_size_low": 100, "final_size_high": 5000}
        place = f"{services.prefix}.predictions", 0
        async with open_producer(services) as producer, asyncio.timeout(20):
            while source._pollers[0].posts["x:2"].width < 0:
                await send(producer, {place: [(None, b"{}"), (None, json.dumps(record).encode())]})
                await asyncio.sleep(0.05)

    asyncio.run(run_until(relay("x:a"), forecast_arrives))
    mock.posts[3].state = "deleted"
    mock.clock.now += 300
    asyncio.run(run_until(relay("x:a"), lambda _: asyncio.sleep(0)))
    asked = [(path, query) for _, path, query in mock.calls if path != "/2/users"]
    assert (asked[1][1]["since_id"], asked[2][1]["ids"]) == ("3", "2,3,1")
    for own in messages(services).values():
        assert [one["posts"] for one in own if "posts" in one] == [["x:3"]]


@pytest.fixture
def live(environment, tmp_path):
    """The mock on the wall clock. Every command that a test runs is pointed at it."""
    with serve(time.time) as mock:
        environment |= {f"HAWKES_{k.upper()}": v for k, v in flags_for(mock, tmp_path).items()}
        yield mock


@pytest.mark.long
def test_up_says_once_that_the_token_is_wrong(live, hawkes):
    result = hawkes("up", "x:a", *FREE_PORTS, env={"HAWKES_X_TOKEN": "mistaken"}, check=False)
    assert result.returncode and result.stderr.count("HTTP 401") == len(live.calls) == 1
    assert "mistaken" not in result.stderr


@pytest.mark.long
def test_up_forecasts_three_platforms_and_tells_of_the_one_that_is_refused(
    live, start_hawkes, wait_for
):
    live.add(1, 600, 900)
    with serve(time.time) as town:
        town.add(1, 600, 900)
        up = start_hawkes("up", "hackernews", f"mastodon:{town.address}", "x:a", *FREE_PORTS)
        url = announced(up, wait_for)[2]

        def health():
            return get(f"{url}api/status").get("health") or {"problems": []}

        def cascades():
            return get(f"{url}api/cascades").get("cascades", [])

        wait_for(lambda: len(cascades()) == 3, up)
        assert all(450 <= one["observed"] <= 600 for one in cascades())
        town.faults += [refusal(403, error="Your login is currently disabled") for _ in range(9)]
        name = f"mastodon:{town.address.removeprefix('http://')}"
        wait_for(lambda: [one["part"] for one in health()["problems"]] == [f"source:{name}"], up)
        assert [(one["state"], one["spent"]) for one in health()["sources"]] == [
            ("working", None),
            ("refused", None),
            ("working", 0.015),
        ]
        up.send_signal(signal.SIGTERM)
        assert up.wait() == 0
    assert "spent $0.015 of today's $5.00" in up.output()

"""The verdict on the feed and the stages, from a real Redis whose past is written by hand."""

import json
import time

import msgspec
import numpy as np
import pytest

from pipeline.connectors.delivery.roster import Roster
from pipeline.connectors.status import read_status
from pipeline.infra.redis.connection import connect
from pipeline.rules.parsing import parse_rules
from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.storage.heartbeats import HeartbeatTable, QuietLimits
from pipeline.runtime.storage.partition import PartitionTables
from pipeline.runtime.storage.pulse import after_end, after_events, allowed_silence
from pipeline.runtime.storage.topic import Agreement, TopicTable
from pipeline.schema.messages import Control, decode_messages, encode_control
from pipeline.schema.source_reports import SourceReport, after_reports
from pipeline.stages.stored import Changes
from tests.infra.local_servers.launch import redis_server

DAY = 86400.0


def heard(stamps, behind=1.0, pulse=None):
    stamps = np.asarray(stamps, float)
    return after_events(pulse, stamps, stamps - behind, stamps[-1] - behind, stamps[-1])


def alarms(stamps, partitions=4):
    """Return the pauses that would be called quiet, in a feed spread over some partitions."""
    pulses, found = {}, []
    places = np.random.default_rng(0).integers(partitions, size=len(stamps))
    for before, stamp, place in zip([stamps[0], *stamps], stamps, places, strict=False):
        if stamp - before > allowed_silence([*pulses.values()]):
            found.append(stamp - before)
        pulses[place] = heard([stamp], pulse=pulses.get(place))
    return found


@pytest.mark.parametrize("mean", [1, 30, 600])
def test_a_feed_that_is_sparse_by_nature_is_never_called_quiet(mean):
    assert not alarms(np.cumsum(np.random.default_rng(1).exponential(mean, 1500)))


def test_a_regular_pause_is_learned_and_two_outages_are_not():
    burst = np.arange(100) / 10
    assert len(alarms(np.concatenate([burst + 300 * n for n in range(20)]))) == 3
    pulse = heard(np.concatenate([burst, burst + DAY, burst + 2 * DAY]))
    assert allowed_silence([pulse]) == 60


def test_a_message_that_is_dated_by_its_old_event_counts_as_heard_now():
    times = np.array([5.0, 6.0])
    assert after_events(None, times, times, 6.0, 1e9).heard == 1e9


class Pipeline:
    """What workers with two partitions would have left in Redis."""

    def __init__(self, client):
        self.client, self.now = client, time.time()
        TopicTable(client, "h").agree(Agreement(2, 2, ("murmur2",)))

    def commit(self, partition, header=b"", **bookmark):
        tables = PartitionTables(self.client, "h", partition)
        tables.commit(tables.claim()[1], 1, Bookmark(**bookmark), Changes(header, {}), [])

    def events(self, ago, behind=1.0, ended=False):
        pulse = heard(self.now - ago - np.arange(100.0)[::-1], behind)
        self.commit(0, pulse=after_end(pulse) if ended else pulse, read_to=pulse.heard)

    def beat(self, *names, offset=1, drained=True, quiet_after=None):
        places = [(name, offset, drained) for name in names or ("0", "1", "alerts:0")]
        HeartbeatTable(self.client, "h").beat(QuietLimits(30, quiet_after), places)

    def age(self, seconds):
        """Move every heartbeat into the past."""
        for name in ("0", "1", "alerts:0"):
            beat = json.loads(self.client.hget(key := "{h:workers}:heartbeats", name))
            beat |= {one: beat[one] - seconds for one in ("seen", "moved", "drained")}
            self.client.hset(key, name, json.dumps(beat))

    def status(self, rules=(), kafka=None):
        return read_status(self.client, "h", rules, kafka)

    def parts(self, rules=(), kafka=None):
        return [one.part for one in self.status(rules, kafka).problems]


@pytest.fixture(scope="module")
def client():
    with redis_server() as server, connect(server.address) as client:
        yield client


@pytest.fixture
def pipeline(client):
    client.flushall()
    return Pipeline(client)


@pytest.mark.parametrize(
    ("events", "quiet_after", "label"),
    [
        (None, None, "No events yet"),
        ({"ago": 20}, None, "Live"),
        ({"ago": 90}, None, "Feed quiet"),
        ({"ago": 90}, 600, "Live"),
        ({"ago": 20}, 10, "Feed quiet"),
        ({"ago": 1, "behind": 3600}, None, "Delayed"),
        ({"ago": 90, "behind": 3600}, None, "Feed quiet"),
        ({"ago": 900, "ended": True}, None, "Log ended"),
        ({"ago": 900, "ended": True}, 600, "Feed quiet"),
        ({"ago": 1, "behind": 900 * DAY}, None, "Historical log"),
        ({"ago": 900, "behind": 900 * DAY, "ended": True}, 10, "Historical log"),
        ({"ago": 900, "behind": -DAY}, None, "Replay"),
    ],
)
def test_the_feed_is_called_what_it_is(pipeline, events, quiet_after, label):
    if events:
        pipeline.events(**events)
    pipeline.beat(quiet_after=quiet_after)
    assert (pipeline.status().label, pipeline.parts()) == (
        label,
        ["feed"] * (label == "Feed quiet"),
    )


def test_a_stage_that_nobody_runs_or_that_commits_nothing_is_no_quiet_feed(pipeline):
    assert (pipeline.status().label, pipeline.parts()) == ("No worker", ["cascades", "alerts"])
    pipeline.events(ago=300)
    pipeline.beat()
    pipeline.age(295)
    assert pipeline.parts() == ["cascades", "alerts"]
    assert pipeline.status().problems[0].text.startswith("No worker has run it for 4 min")
    assert pipeline.parts(kafka="no answer") == ["kafka"]

    pipeline.beat(drained=False)  # A worker has started, and gets nowhere.
    assert pipeline.parts() == ["cascades", "alerts"]
    assert pipeline.status().problems[1].text.startswith("Messages wait")
    pipeline.beat("0", "alerts:0", offset=2, drained=False)
    assert (pipeline.parts(), pipeline.status().quiet_partitions) == (["cascades"], [1])
    pipeline.beat("1", offset=2, drained=False)
    assert pipeline.parts() == []
    pipeline.beat(offset=3)
    assert pipeline.parts() == ["feed"]


def test_partitions_that_are_passed_over_and_rules_that_go_nowhere_are_warnings(pipeline):
    pipeline.events(ago=1)
    pipeline.beat()
    pipeline.commit("alerts:0", msgspec.msgpack.encode({"stalled": [0, 1]}))
    Roster(pipeline.client, "h").register({"slack": "slack"})
    order, address = pipeline.status(parse_rules("big: observed >= 9 to slak")).problems
    assert order.title == "The alerts stage no longer waits for partition 0."
    assert address.text.endswith("'slak', which is no receiver; the receivers are slack.")

    old = {"layout": 1, "kind": "slack", "seen": pipeline.now - 60}
    pipeline.client.hset("{h:delivery}:receivers", "slack", json.dumps(old))
    assert pipeline.parts(parse_rules("big: observed >= 9 to slack")) == ["order", "notify"]


def reported(pipeline, *groups, silent=0.0, quiet_after=None):
    """Commit some ingesters' reports, each as (name, state, its length, how long ago)."""
    known, now = (), pipeline.now
    for group in groups:
        reports = [
            SourceReport(name, state, now - ago, now - ago - lasted, "Why.")
            for name, state, lasted, ago in group
        ]
        [control] = decode_messages([encode_control(Control("status", sources=(*reports,)))], [0])
        known = after_reports(known, control.sources)
    pipeline.commit(0, pulse=heard(now - silent - np.arange(100.0)[::-1]), ingesters=known)
    pipeline.beat(quiet_after=quiet_after)
    return pipeline.parts()


@pytest.mark.parametrize(
    ("state", "lasted", "ago", "is_down"),
    [
        ("working", 9e4, 5, False),
        ("failing", 20, 5, False),
        ("failing", 90, 5, True),
        ("refused", 0, 5, True),
        ("paused", 900, 5, False),
        ("paused", 1500, 5, True),
        ("working", 0, 90, True),
        ("stopped", 0, 9e4, False),
    ],
)
def test_one_dead_source_is_told_while_another_lives(pipeline, state, lasted, ago, is_down):
    parts = reported(pipeline, [("x", state, lasted, ago)], [("hackernews", "working", 9, 0)])
    assert parts == ["source:x"] * is_down
    assert pipeline.status().label == ("Source down" if is_down else "Live")


@pytest.mark.parametrize(
    ("state", "quiet_after", "parts"),
    [
        ("working", None, []),
        ("paused", None, []),
        ("working", 100, ["feed"]),
        ("stopped", None, ["feed"]),
        ("refused", None, ["feed", "source:x"]),
    ],
)
def test_a_pause_between_polls_is_no_quiet_feed(pipeline, state, quiet_after, parts):
    assert reported(pipeline, [("x", state, 9, 0)], silent=200, quiet_after=quiet_after) == parts


def test_a_source_that_a_restart_leaves_out_is_forgotten(pipeline):
    before = [("x", "refused", 0, 500), ("hackernews", "working", 0, 500)]
    assert reported(pipeline, before, [("hackernews", "working", 0, 0)]) == []


def test_a_stopped_worker_is_no_dead_source(pipeline):
    reported(pipeline, [("x", "working", 0, 500)])
    pipeline.age(495)
    assert pipeline.parts() == ["cascades", "alerts"]

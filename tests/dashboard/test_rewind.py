"""The dashboard as it stood at a past moment."""

import math
import random
from dataclasses import replace

import pytest

from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.decoding import forecasts_in
from pipeline.dashboard.store.journal import Journal
from pipeline.infra.redis.connection import connect
from pipeline.infra.redis.deletions import Deletions
from pipeline.rules.parsing import parse_rules
from pipeline.schema.posts import Post
from tests.dashboard.log_site import START, LogSite, invented, written
from tests.dashboard.records import encoded, record
from tests.dashboard.site import until
from tests.stages.cascades.streams import SHORT, burst, worded

SORTS = ("rising", "size", "growth", "overperformance", "n_star", "newest")
LISTS = [
    *(f"cascades?sort={sort}" for sort in SORTS),
    *("cascades?q=flood", "cascades?watchlist=weather&state=open"),
    *("topics?kind=hashtags", "topics?kind=authors", "alerts?", "accuracy?"),
]


@pytest.mark.parametrize(("seed", "share", "learn"), [(1, 0.3, "off"), (2, 0.7, "on")])
def test_a_rewind_equals_the_dashboard_of_the_log_cut_at_that_moment(tmp_path, seed, share, learn):
    rows = invented(seed)
    moment = rows[int(share * len(rows))]["time"]
    known = [row for row in rows if row["time"] <= moment]
    with (
        LogSite(written(tmp_path / "whole.jsonl", rows), True, learn=learn) as whole,
        LogSite(written(tmp_path / "cut.jsonl", known), learn=learn) as cut,
    ):
        ids = cut.ids()
        assert 5 < len(ids) < len(whole.ids())
        assert cut.get("api/alerts")["total"] > 0
        pages = [f"{route}/{name}?" for name in ids for route in ("cascades", "events", "why")]
        for path in (*LISTS, *pages):
            status, rewound = whole.send("GET", f"api/{path}&at={moment}")
            rewound.pop("later", None)
            expected = cut.send("GET", f"api/{path}")
            if "groups" in rewound:  # These are not rewound, and must not come from the present.
                expected[1].update(groups=[], group_share=None)
            assert (status, rewound) == expected, path
        assert whole.fetch(f"api/cascades.csv?at={moment}")[1] == cut.fetch("api/cascades.csv")[1]
        stories = {one["story_id"] for one in cut.get("api/stories")["stories"]}
        assert {s["story_id"] for s in whole.get(f"api/stories?at={moment}")["stories"]} == stories
        for name in stories or pytest.fail("there is no story"):
            then, ended = (
                whole.get(f"api/stories/{name}?at={moment}"),
                cut.get(f"api/stories/{name}"),
            )
            # The end of a log brings one more message of each story that has changed.
            assert then["history"] in (ended["history"], ended["history"][:-1])
            assert then["members"] == ended["members"]
        for name in set(whole.ids()).difference(ids):
            assert whole.fetch(f"api/cascades/{name}?at={moment}")[0] == 404
        ends = {one["cascade_id"]: one["observed"] for one in whole.get("api/cascades")["cascades"]}
        later = whole.get(f"api/cascades?at={moment}")["later"]
        assert {name: one["observed"] for name, one in later.items()} == {n: ends[n] for n in ids}


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("cascades?at=yesterday", "neither epoch seconds nor ISO 8601"),
        (f"cascades?at={START}000", "not milliseconds"),
        (f"rules?at={START}", "cannot be rewound"),
        (f"pipeline?at={START}", "cannot be rewound"),
        ("rewind", "give a moment"),
    ],
)
def test_what_cannot_be_rewound_is_refused(log_site, path, cause):
    status, answer = log_site.send("GET", f"api/{path}")
    assert status == 400
    assert cause in answer["error"]


def test_a_live_rewind_follows_late_forecasts_and_deletions_and_outlives_a_restart(site, tmp_path):
    def then():
        return {one["cascade_id"]: one for one in site.get("api/cascades?at=102")["cascades"]}

    site.settings = replace(site.settings, data=str(tmp_path))
    config = replace(SHORT, alerts=parse_rules("observed >= 10; observed >= 30"))
    made = site.work(worded(burst("a", 0, 40), "secret words"), config)
    site.start()
    until(lambda: site.get("api/status")["alerts"] == 2 and site.ids())
    assert then()["a"]["id"] == [one.id for one in made if one.time <= 102][-1]
    assert then()["a"]["post"]["text"] == "secret words"
    assert site.get("api/events/a?at=102")["total"] == 21
    assert [one["rule"] for one in site.get("api/alerts?at=102")["alerts"]] == ["observed >= 10"]

    site.publish("predictions", [record("after", time=103.0), record("late", time=90.0)])
    until(lambda: "late" in then())
    with connect(site.settings) as client:
        Deletions(client, "hawkes").add(["a"])
    until(lambda: then()["a"]["post"] is None)
    assert "secret" not in site.fetch("api/alerts?at=102")[1] + site.fetch("api/alerts?at=150")[1]
    before = then()
    site.stop()
    site.start()
    assert then() == before
    assert set(before) == {"a", "late"}


def test_the_journal_gives_back_what_it_keeps_whatever_the_batches(monkeypatch):
    monkeypatch.setattr("pipeline.dashboard.store.journal._BLOCK", 10)
    rng, database, times = random.Random(0), HistoryDatabase(), []
    journal = Journal(database, capacity=100)
    for _ in range(40):
        new = [len(times) + rng.uniform(0, 30) for _ in range(rng.choice([1, 1, 3, 25]))]
        values = encoded(record("a", time=at, post=Post("secret")) for at in new)
        journal.add_predictions(forecasts_in(values))
        times += new
        journal = Journal(database, capacity=100) if rng.random() < 0.2 else journal
        extent, moment, found = journal.extent, rng.uniform(0, len(times) + 30), []
        number = first = rng.randint(0, len(times))
        while number < extent.end:
            entries, number = journal.read(number, moment)
            found += entries
        kept = times[max(first, extent.start) :]
        assert [one.time for one in found] == [at for at in kept if at <= moment]
        assert not any(b"secret" in one.value for one in found)
        assert min(len(times), 100) <= extent.end - extent.start < 120
        assert extent.has_lost == (extent.start > 0)
        assert min(times[extent.start :]) <= extent.first <= times[extent.start]
    journal.expire(math.inf)
    assert journal.read(0, math.inf) == ([], len(times))


def test_a_rewind_says_what_it_lacks_once_forecasts_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.dashboard.store.journal._BLOCK", 20)
    monkeypatch.setattr(Journal.__init__, "__defaults__", (600,))
    with LogSite(written(tmp_path / "log.jsonl", invented())) as site:
        first = site.get("api/status")["rewind"]["first"]
        status, answer = site.send("GET", f"api/cascades?at={first - 1}")
        assert (status, "kept for rewinding start at 2023-11-1" in answer["error"]) == (400, True)
        assert "is left out" in site.get(f"api/status?at={first + 60}")["lacks"]
        now = {one["cascade_id"]: one["post"] for one in site.get("api/cascades")["cascades"]}
        then = site.get(f"api/cascades?at={first + 60}")["cascades"]
        assert [one["post"] for one in then] == [now[one["cascade_id"]] for one in then] != []


def test_a_history_from_before_the_journal_is_known_to_lack_forecasts():
    database = HistoryDatabase()
    assert not Journal(database).extent.has_lost
    CascadeStore(database).add(encoded([record("older")]))
    assert Journal(database).extent.has_lost

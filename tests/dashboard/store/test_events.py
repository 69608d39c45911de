"""Counts and events, from a real engine, against what was sent."""

import math
import random
import time
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from pipeline.dashboard.store.attribution import describe_events
from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.schema.accounts import account_key
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import Held, as_events
from tests.dashboard.records import encoded, record, store_of
from tests.stages.cascades.streams import SHORT, burst, saying, worded


def published(events, batch=10**6, config=SHORT, complete=False):
    """Return what workers would publish, as pairs of the store's method and its messages."""
    engine, parts = Engine(config, track_changes=True), range(0, len(events), batch)
    outputs = [engine.process(as_events(events[start : start + batch])) for start in parts]
    outputs += [engine.end(complete=True)] if complete else []
    counted = [[m] for one in outputs for page in one.counted for m in page.messages()]
    return [("add", encoded(one.predictions)) for one in outputs], [
        ("add_counted", messages) for messages in counted
    ]


def fed(*topics, database=None, **limits):
    store = CascadeStore(database or HistoryDatabase(), **limits)
    for method, messages in (one for topic in topics for one in topic):
        getattr(store, method)(messages)
    return store


def stream(rng):
    """Originals that say so, that do not, that come late and that never come."""
    events = []
    for n in range(24):
        start = 200.0 * n
        own = worded(burst(f"p{n}", start, rng.randrange(6, 150), 2.0, seed=n), "text")
        if n % 4:
            root = {"root_time": start, "root_followers": own[0].followers}
            own = [saying(one, **root) for one in own]
        events += (own, own, [*own[1:3], own[0], *own[3:]], own[1:])[n % 4]
    late = [e for e in events if e.root_time == e.time and int(e.cascade_id[1:]) % 4 == 2]
    return sorted(events, key=lambda one: one.time + 5 * (one in late))


@pytest.mark.parametrize(("seed", "batch"), [(0, 37), (1, 500), (2, 10**6)])
def test_counts_and_events_are_those_sent_whatever_is_repeated_or_read_first(
    seed, batch, monkeypatch
):
    monkeypatch.setattr("pipeline.schema.counted._MOST_BYTES", 20_000)
    events = stream(rng := random.Random(seed))
    forecasts, counted = published([e for e in events for _ in range(rng.choice([1, 1, 2]))], batch)
    again = published(events, 101)[1][:7]  # As from a worker that Redis has set back.
    orders = [(forecasts, counted, again), (counted, again, forecasts), (again, forecasts, counted)]
    store, reposts = fed(*orders[seed], database=(database := HistoryDatabase())), defaultdict(list)
    for one in (one for one in events if one.author != "ann"):
        reposts[one.cascade_id].append((one.time, one.followers, one.author))
    listed = CascadeStore(database).rank(Query("observed"))[0]
    assert {one.record.kind for one in listed} >= {"final", "running"}
    assert any(one.forecast_from < one.record.observed for one in listed)
    for one in (one.record for one in listed):
        history, own = store.events.history(one), reposts.pop(one.cascade_id)
        assert one.observed == history.total == 1 + len(own) <= one.final_size_low
        assert [*zip(history.times, history.followers, history.authors, strict=True)][1:] == own
        assert history.followers[0] == burst("", 0, 1, seed=int(one.cascade_id[1:]))[0].followers
    assert not reposts
    for moment in (rng.uniform(3000, 4700) for _ in range(5)):
        wanted = Counter(e.cascade_id for e in events if e.time <= moment and e.author != "ann")
        counts = store.events.counts_at(list(wanted), moment)
        assert {name: count.total - 1 for name, count in counts.items()} == wanted


def test_a_polled_post_has_its_latest_count_even_if_that_has_fallen():
    polls = [Held("p", t, root_time=0.0, count=n) for t, n in ((280, 377), (281, 390), (282, 385))]
    forecasts, counted = published(polls, 1)
    for store in (fed(forecasts, counted), fed(counted[::-1], forecasts)):
        one = store.find("p")
        assert (one.forecast_from, one.record.observed, one.record.polled_at) == (377, 385, 282)
        assert store.events.counts_at(["p"], 281.5)["p"].total == 390


def test_no_forecast_lies_below_the_count():
    store = store_of([record("a", 10, size_in={"1h": 6}, p_pass={"20": 0.1, "99": 0.01})])
    store.add_counted(published(burst("a", 0, 30, gap=3.0))[1][0][1])
    one = (listed := store.find("a")).record
    assert (one.observed, one.final_size, one.final_size_high, listed.coming) == (30, 30, 30, 0)
    assert (one.size_in, one.p_pass) == ({"1h": 30}, {"20": 1, "99": 0.01})


def test_an_id_that_is_used_again_starts_anew():
    events = burst("a", 0, 50) + burst("b", 3000, 1) + burst("c", 3700, 1) + burst("d", 7000, 1)
    events += burst("e", 7400, 1) + burst("a", 7500, 23)
    store = fed(*published(events, 1, replace(SHORT, remember_closed=1)))
    assert store.events.history(one := store.find("a").record).times[0] == 7500
    assert one.observed == 23


def named(store, name):
    one = store.find(name).record
    return [who["author"] for who in describe_events(one, store.events.history(one), 0)["drivers"]]


def test_a_closed_post_names_all_its_drivers_until_they_or_it_are_deleted():
    events = [one for name in "ab" for one in worded(burst(name, 0, 200, 2.0), "text")]
    events = [saying(e, event_id=f"at://did:{e.author}/x/{e.cascade_id}") for e in events]
    topics = published(sorted(events, key=lambda one: one.time), complete=True)
    store = fed(*topics, database=(database := HistoryDatabase()))
    _, first, second, third, *rest = drivers = named(store, "a")
    assert store.find("a").record.kind == "final" and all(drivers[1:]) and len(rest) == 3
    removals = {account_key(first): math.inf, account_key(f"did:{second}"): 1e9}
    database.note_removed(removals := removals | {account_key(third): -1.0})
    store.events.remove_accounts(removals)
    store.erase(["b"])
    for _ in range(2):  # The second time, Kafka has been read again.
        assert named(store, "a") == [None, None, None, third, *rest]
        assert not any(named(store, "b"))
        kept = [name for name in store.events.history(store.find("a").record).authors if name]
        stored = b"".join(names for (names,) in database.run("SELECT names FROM events"))
        assert len(kept) == 197 and len(stored) == len("".join(["ann", *kept]))
        store.events.clear()
        store = fed(topics[1], database=database)
    assert not any(named(CascadeStore(database, keep_text=False), "a"))


def test_events_go_with_their_cascade_or_by_themselves_if_it_never_had_a_forecast():
    forecasts, counted = published(burst("quiet", 0, 3) + burst("shown", 20, 9))
    store = fed(counted, database=(database := HistoryDatabase()))
    before = time.time()
    store.add(forecasts[0][1])
    for moment, left in ((before, 9), (time.time(), 0)):
        store.expire(moment)
        assert database.run("SELECT total(length(rows)) / 20 FROM events").fetchone() == (left,)


def test_events_whose_start_was_missed_are_not_shown_and_damaged_messages_are_skipped():
    forecasts, counted = published(worded(burst("a", 0, 40), "text"), 10)
    store, rng = fed(forecasts, counted[1:]), np.random.default_rng(0)
    assert (one := store.find("a").record).observed == 40 and store.events.history(one) is None
    store.add_counted([b"", b"{}", counted[0][1][0][:-9]])
    assert store.skipped == 3
    for _ in range(300):
        damaged = bytearray(counted[0][1][0])
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        store.add_counted([bytes(damaged)])
    assert store.find("a").record.observed >= 40

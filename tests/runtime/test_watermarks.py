"""Forecasts of any number of partitions are judged as those of one."""

import math
import random
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from pipeline.rules.parsing import parse_rules
from pipeline.runtime import watermarks
from pipeline.runtime.in_process import LaterStages
from pipeline.runtime.watermarks import MergeProgress, TimeOrder
from pipeline.schema.forecasts import LABELS, Forecasts
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import SHORT, burst, worded

RULES = 'a: text contains "fox"; b: overperformance > 1.5; c: top 6 an hour and lang == "en"'
CONFIG = replace(SHORT, alerts=parse_rules(RULES))


def stream(seed, posts=150):
    """Whole seconds, so that many forecasts share a time."""
    rng, events = random.Random(seed), []
    for n in range(posts):
        start, size, gap = rng.randrange(9000), rng.choice([1, 6, 30]), rng.choice([1, 100])
        own = burst(f"c{n}", 10**9 + start, size, gap, n)
        events += worded(own, rng.choice(["red fox", "blue"]), f"by{n % 5}")
    return sorted(events, key=lambda one: one.time)


def interleaved(events, partitions, complete, rng, config=CONFIG):
    """The outputs of engines that each have a part of the events, and go at their own pace."""
    homes = {name: n % partitions for n, name in enumerate(sorted({e.cascade_id for e in events}))}
    left = {n: [e for e in events if homes[e.cascade_id] == n] for n in range(partitions)}
    engines = [Engine(config) for _ in left]
    while left:
        number, count = rng.choice(list(left)), rng.choice([1, 9, 60, 400])
        if left[number]:
            yield engines[number].process(as_events(left[number][:count])), number
            del left[number][:count]
        else:
            yield engines[number].end(events[-1].time, complete), number
            del left[number]


def page(*times, key=0, model="m"):
    labels = np.zeros(len(times), LABELS)
    labels["key"] = key
    numbers, count = np.array(times, float)[:, None], len(times)
    return Forecasts(model, ("time",), numbers, labels, [b"%d" % key] * count, [b"{}"] * count)


def order_of(sources, stall_after=math.inf):
    order = TimeOrder(MergeProgress(), {}, stall_after)
    order.expect(sources)
    return order


def released(order):
    return [
        time
        for due in order.release()
        for one in due.forecasts
        for time in one.columns["time"].tolist()
    ]


@pytest.mark.parametrize("partitions", [1, 2, 7])
@pytest.mark.parametrize("complete", [False, True])
def test_any_partitions_at_any_pace_raise_the_alerts_of_one(partitions, complete):
    rng, events = random.Random(partitions), stream(partitions)
    engine, later = Engine(CONFIG), LaterStages(CONFIG)
    wanted = later.take(engine.process(as_events(events))).alerts
    wanted += later.take(engine.end(complete=complete)).alerts
    assert {alert.rule for alert in wanted} == set("abc")

    later, outputs = LaterStages(CONFIG, partitions), interleaved(events, partitions, complete, rng)
    found = [alert for output in outputs for alert in later.take(*output).alerts]
    found, wanted = (sorted(own, key=lambda one: one.id) for own in (found, wanted))
    for ours, theirs in zip(found, wanted, strict=True):
        if ours.rule == "a":  # It fires at once, and so knows only the groups found by then.
            ours.group_share = theirs.group_share
    assert found == wanted


@pytest.mark.parametrize("seed", range(5))
def test_the_order_is_that_of_a_plain_sort_through_restarts_and_changes_of_model(seed):
    rng, order, stored, sent, found = random.Random(seed), order_of(3), {}, [], []
    marks, ahead, models = [0, 0, 0], *((200, "m" * 60 + "n") if seed % 2 else (20, "mn"))
    for step in range(300):
        source = rng.randrange(3)
        times = [marks[source] + rng.randrange(ahead) for _ in range(rng.randrange(4))]
        order.add(source, page(*times, key=(key := 3 * step + source), model=rng.choice(models)))
        sent += [(time, key) for time in times]
        marks[source] += rng.randrange(5)
        order.advance(source, marks[source])
        for one in (page for due in order.release() for page in due.forecasts):
            found += zip(one.columns["time"].tolist(), one.labels["key"].tolist(), strict=True)
        assert found == sorted(pair for pair in sent if pair[0] < min(marks))
        stored = {name: data for name, data in (stored | order.changes()).items() if data}
        if rng.random() < 0.2:
            progress = msgspec.msgpack.encode(order.progress)
            order = TimeOrder(msgspec.msgpack.decode(progress, type=MergeProgress), stored)
    assert order.waiting == len(sent) - len(found) > 0


def test_the_small_pages_of_a_light_stream_are_joined_while_they_wait():
    order, stored = order_of(1), {}
    for time in range(1000):
        order.add(0, page(time, time, key=time))
        assert released(order) == []
        stored = {name: data for name, data in (stored | order.changes()).items() if data}
        assert len(stored) < 20
    order = TimeOrder(order.progress, stored)
    order.advance(0, math.inf)
    assert released(order) == sorted([*range(1000)] * 2)


def test_a_silent_source_is_waited_for_only_so_long_and_then_again():
    order = order_of(2, stall_after=60)
    order.add(0, page(5, 15))
    order.advance(0, 10)
    order.let_time_pass(59)
    assert (released(order), order.stalled) == ([], [])
    order.let_time_pass(1)
    assert (released(order), order.stalled) == ([5], [1])
    order.add(1, page(7, 12))
    order.advance(1, 11)
    order.advance(0, 20)
    assert (released(order), order.stalled) == ([7], [])


def test_a_source_that_is_slow_or_ahead_is_not_stalled():
    order = order_of(2, stall_after=60)
    order.add(0, page(500))
    order.advance(0, 0, ends_log=True)
    for time in range(9):
        order.advance(1, time)
        order.let_time_pass(50)
    assert (released(order), order.stalled) == ([], [])


def test_a_later_log_of_an_earlier_date_waits_for_the_end_of_the_first():
    order = order_of(2)
    for source, (first, second) in enumerate([(900, 20), (800, 10)]):
        assert released(order) == []
        order.add(source, page(first))
        order.advance(source, 0, ends_log=True)
        order.add(source, page(second))
        order.advance(source, 30)
    assert released(order) == [800, 900, 10, 20]


def test_an_end_that_only_one_source_got_holds_nothing_for_good():
    order, found = order_of(2, stall_after=60), []
    order.advance(0, 0, ends_log=True)
    for time in range(10):
        for source in (0, 1):
            order.add(source, page(time))
            order.advance(source, time + 1)
        order.let_time_pass(20)
        found += released(order)
    assert (sorted(found), order.stalled) == (sorted([*range(10)] * 2), [])


def test_the_forecasts_that_wait_are_bounded(monkeypatch):
    monkeypatch.setattr(watermarks, "MOST_WAITING", 2)
    order = order_of(2, stall_after=60)
    order.add(0, page(1, 2, 3))
    order.advance(0, 9)
    assert (released(order), order.stalled) == ([1, 2, 3], [1])


def test_a_deleted_post_leaves_the_stored_forecasts():
    order = order_of(1)
    order.add(0, page(5, key=1))
    order.add(0, page(5, key=2))
    assert len(order.changes()) == 2
    order.erase([b"1"])
    assert [b"{}" in data for data in order.changes().values()] == [False]


def test_a_deleted_post_leaves_a_stored_page_from_which_its_own_rows_were_released():
    order = order_of(1)
    order.add(0, Forecasts.join([page(5, key=1), replace(page(9, key=2), posts=[None])]))
    assert [b"{}" in data for data in order.changes().values()] == [True]
    order.advance(0, 7)
    assert (released(order), order.changes()) == ([5], {})
    order.erase([b"1"])
    assert [b"{}" in data for data in order.changes().values()] == [False]

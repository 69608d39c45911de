"""Posts that are known by polls of a total."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.schema.messages import BadMessage, decode_messages
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import Held, as_events
from tests.stages.cascades.streams import SHORT, alerted, burst, event, of_kind, replay, saying
from tests.stages.cascades.test_state import run, unruly_stream


def poll(cascade, age, count, posted=0.0, **more):
    return Held(cascade, float(posted + age), root_time=float(posted), count=count, **more)


def rising(cascade="a", scale=1.0, posted=0.0, ages=range(100, 3600, 200)):
    return [poll(cascade, age, round(scale * age**0.6), posted) for age in ages]


def timed(records):
    return [(r.age, r.observed) for r in of_kind(records, "checkpoint", "final")]


def test_observed_is_the_latest_count_even_if_it_fell():
    counts = {100: 3, 250: 40, 550: 31, 900: 70, 2000: 0}
    records, _ = replay([poll("a", age, count) for age, count in counts.items()])
    assert [(r.age, r.observed) for r in of_kind(records, "running")] == [*counts.items()][1:]
    assert timed(records) == [(300, 40), (600, 31), (3600, 0)]
    assert [r.polled_at for r in of_kind(records, "checkpoint", "final")] == [250, 550, 2000]
    assert not any({"partial", "original-rebuilt"} & set(r.flags) for r in records)
    assert records[-1].final_size == records[-1].final_size_high == 0


def test_a_post_with_no_views_gets_no_forecast_however_often_it_is_polled():
    polls = [
        poll(name, age, n * age)
        for age in range(60, 1500, 60)
        for name, n in (("a", 0), ("b", 400))
    ]
    records, _ = replay(polls)
    assert {r.cascade_id for r in records} == {"b"}
    assert all(r.final_size_low >= r.observed >= 24_000 for r in records)


@pytest.mark.parametrize("kernel", ["power-law", "exponential"])
def test_a_forecast_scales_with_the_count(kernel):
    config, shares = replace(SHORT, kernel=kernel), []
    for scale in (1e4, 1e9):
        record = of_kind(replay(rising(scale=scale), config)[0], "checkpoint")[-1]
        assert record.final_size_low < record.final_size < record.final_size_high
        assert 0 < record.n_star_low < record.n_star < record.n_star_high
        assert record.intensity == pytest.approx(0.6 * scale * 600**-0.4, rel=0.5)
        shares.append(record.final_size / record.observed)
    assert 1.3 < shares[0] < 5 and shares[1] == pytest.approx(shares[0], rel=0.1)


def test_repeats_and_disorder_change_no_checkpoint():
    polls = rising(ages=[100, 280, 290, 500, 590, 599, 1000])
    jumbled = [polls[n] for n in (0, 2, 1, 2, 0, 5, 3, 4, 5, 6, 6)]
    (wanted, _), (found, engine) = replay(polls), replay(jumbled)
    assert of_kind(found, "checkpoint", "final") == of_kind(wanted, "checkpoint", "final")
    assert (engine.counts.counted, engine.counts.repeats) == (7, 4)


def test_a_later_poll_changes_no_earlier_record():
    polls = rising(ages=[100, 280, 310, 590, 610])
    later = saying(polls[-1], count=1e6, likes=5.0, text="Said later")
    before, after = (replay([*polls[:-1], last])[0] for last in (polls[-1], later))
    early = [
        [r for r in records if r.time <= 600 and r.kind == "running"] for records in (before, after)
    ]
    assert early[0] == early[1] and len(early[0]) == 4
    assert [(r.final_size, r.reactions) for r in of_kind(before, "checkpoint")] == [
        (r.final_size, r.reactions) for r in of_kind(after, "checkpoint")
    ]


def test_polls_that_begin_late_or_stop_early_are_told_apart():
    records, _ = replay([poll("early", 100, 20), poll("late", 500, 20)])
    assert sorted(
        (r.cascade_id, r.age, "stale" in r.flags) for r in of_kind(records, "checkpoint")
    ) == [
        ("early", 300, True),
        ("early", 600, True),
        ("late", 600, False),
    ]


def test_a_poll_includes_the_reposts_before_it_and_later_ones_are_added():
    events = [*burst("a", 0, 10), poll("a", 400, 50), *burst("a", 450, 3), poll("a", 700, 55)]
    records, _ = replay(events)
    assert timed(records) == [(300, 10), (600, 53), (3600, 55)]
    assert [r.polled_at for r in of_kind(records, "checkpoint")] == [None, 400]


def test_polls_of_reactions_leave_the_forecasts_of_events_as_they_were():
    events = burst("a", 0, 90)
    liked = [poll("a", age, None, likes=float(age), reactions_only=True) for age in (2, 102, 402)]
    plain, found = (
        replay(sorted(own, key=lambda e: e.time))[0] for own in (events, events + liked)
    )
    shown = [(r.time, r.observed, r.reactions.likes) for r in found if r.time in (102, 300, 600)]
    assert shown == [(102, 21, 102), (300, 61, 102), (600, 90, 402)]
    found = [saying(r, id="", reactions=None) for r in found if r.time not in (102, 402)]
    assert found == [saying(r, id="") for r in plain]


def test_a_poll_gives_its_post_words_and_names_no_reposter():
    engine = Engine(SHORT, track_changes=True)
    polls = [
        poll("hackernews:1", age, age, text="A title", author="ann", replies=2.0) for age in (9, 99)
    ]
    first, second = engine.process(as_events(polls)).predictions + engine.settle().predictions
    assert (first.post.text, first.post.author, second.post) == ("A title", "ann", None)
    assert (first.platform, first.reactions.replies) == ("hackernews", 2)
    assert not [name for name in engine.changes().tables["notes"] if name.startswith("r")]


def test_a_gap_in_a_feed_of_events_flags_no_polled_post():
    engine = Engine(SHORT)
    engine.gap(50, 80)
    records = engine.process(as_events([*burst("a", 0, 30), poll("b", 200, 9)])).predictions
    assert {r.cascade_id for r in records if "gap" in r.flags} == {"a"}


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.sampled_from([0.02, 0.3, 1.0]))
def test_any_batching_and_any_restarts_give_the_same_records(seed, share):
    rng, items = np.random.default_rng(seed), []
    for item in unruly_stream(rng):
        if type(item) is not tuple:
            name = ("x:" if item.cascade_id[-1] in "147" else "") + item.cascade_id
            item, kind = saying(item, cascade_id=name), rng.random()
            words = {"text": f"w{rng.integers(3)}"} if rng.random() < 0.2 else {}
            if kind < 0.2:
                item = saying(item, likes=3.0, views=1e11, reactions_only=True, **words)
            elif kind < 0.6 and name[-1] not in "23":
                count, posted = float(rng.choice([0, 4, 9, 500, 1e12])), max(item.time - 90, 0)
                item = saying(
                    item, count=count, root_time=min(posted, item.time), replies=1.0, **words
                )
        items.append(item)
    cuts, restarts = (set(np.flatnonzero(rng.random(len(items)) < p)) for p in (share, 0.3))
    records, _, counts = wanted = run(items, SHORT, stored=False)
    assert run(items, SHORT, cuts, restarts) == wanted
    assert run(items, SHORT, cuts, awake=0) == wanted
    assert sum(counts[:5]) == sum(type(item) is not tuple for item in items)
    assert b"null" not in msgspec.json.encode(records)


def test_each_platform_has_its_own_top_and_rules_can_name_it():
    def posts(platform, scale):
        sizes = np.random.default_rng(0).lognormal(0, 1, 150)
        own = (
            rising(f"{platform}:{n}", scale * s, 60.0 * n, (99, 299)) for n, s in enumerate(sizes)
        )
        return [one for polls in own for one in polls]

    rules, small = (
        'best: top 5 an hour; ours: platform == "mastodon" and observed >= 300',
        posts("mastodon", 3),
    )
    alone, beside = (alerted(rules, polls) for polls in (small, small + posts("youtube", 1e5)))
    assert [a for a in beside if a.platform == "mastodon"] == alone
    assert {a.rule for a in alone} == {"best", "ours"}
    assert {a.rule for a in beside if a.platform == "youtube"} == {"best"}


@pytest.mark.parametrize(
    ("fields", "outcome"),
    [
        ('"count":7,"root_time":1', "poll"),
        ('"count":7,"root_time":1,"likes":"many","views":-1', "poll"),
        ('"count":7', "needs root_time"),
        ('"count":-7,"root_time":1', "count -7 is negative"),
        ('"reactions_only":true', "needs one of likes"),
        ('"count":7,"event_id":"e"', "event"),
        ('"likes":[1],"root_time":1', "event"),
    ],
)
def test_a_message_is_a_poll_an_event_or_refused_with_its_cause(fields, outcome):
    [found] = decode_messages([b'{"cascade_id":"a","time":9,%b}' % fields.encode()], [0])
    said = found.cause if isinstance(found, BadMessage) else "poll" if found.polls[0] else "event"
    assert outcome == said or (outcome in said and " " in outcome)


def test_an_example_of_a_polled_post_has_its_counts():
    engine = Engine(SHORT, keep_examples=True)
    engine.process(
        as_events([event("a", 0), poll("a", 100, 8), poll("a", 200, 30), poll("a", 300, 20)])
    )
    [example] = engine.end(complete=True).examples
    assert (example.size, example.age_at(25)) == (20, 200)
    assert example.count_at(np.array([50, 250])).tolist() == [0, 30]

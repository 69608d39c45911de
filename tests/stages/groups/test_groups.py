"""The groups stage against a naive twin that lists every pair."""

import itertools
from collections import defaultdict
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from pipeline.errors import UserError
from pipeline.schema.accounts import account_key as key_of
from pipeline.schema.activity import EARLIEST, ORIGINAL, POLL
from pipeline.schema.posts import Post
from pipeline.schema.shared_links import shared_links
from pipeline.stages.groups.stage import TABLES, GroupStage
from pipeline.stages.groups.stored_log import BLOCK
from tests.stages.groups.shares import activity, together


def random_events(seed, count=1500, accounts=250):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.integers(0, 4 * count, count)).astype(float)
    posts = (times // 150).astype(int) + rng.integers(0, 3, count)
    who = rng.integers(0, accounts, count) + accounts * (times // 6000).astype(int)
    return [(t, f"p{p}", f"account-{a}.") for t, p, a in zip(times, posts, who, strict=True)]


def naive_pairs(events, window, min_posts):
    gaps = defaultdict(dict)
    by_post = itertools.groupby(sorted(events, key=lambda one: one[1]), lambda one: one[1])
    for post, shares in by_post:
        for (t, _, a), (u, _, b) in itertools.combinations(shares, 2):
            if a != b and abs(t - u) <= window:
                own = gaps[min(a, b), max(a, b)]
                own[post] = min(abs(t - u), own.get(post, window))
    return {
        pair: (len(own), round(sum(own.values()) / len(own), 3))
        for pair, own in gaps.items()
        if len(own) >= min_posts
    }


def naive_groups(pairs):
    groups = []
    for pair in map(frozenset, pairs):
        groups = [g for g in groups if not g & pair] + [
            pair.union(*(g for g in groups if g & pair))
        ]
    return set(groups)


def pairs_of(groups):
    return {(p.a, p.b): (p.posts, p.seconds_apart) for group in groups for p in group.pairs}


def store(stage, stored):
    for table, fields in stage.changes().items():
        stored[table] = {k: v for k, v in (stored.get(table, {}) | fields).items() if v is not None}
    return stored


def standing(records):
    latest = {record.group_id: record for record in records}
    return {frozenset(one.accounts) for one in latest.values() if one.status == "active"}


@pytest.mark.parametrize("window, min_posts", [(60, 1), (60, 2), (120, 3), (0, 1)])
def test_groups_and_pairs_are_those_of_listing_every_pair(window, min_posts):
    events, stage = random_events(min_posts), GroupStage(window, min_posts, {})
    records = stage.take(activity(events)) + stage.flush()
    expected = naive_pairs(events, window, min_posts)
    assert len(expected) > 5 and pairs_of(stage.groups()) == expected
    assert standing(records) == naive_groups(expected)
    assert len({record.id for record in records}) == len(records)


def test_pages_ticks_and_restarts_change_nothing_though_old_shares_are_forgotten():
    page = activity(random_events(4, count=3 * BLOCK, accounts=400))
    whole, whole_stored = GroupStage(60, 2, {}, 2 * BLOCK), {}
    expected = whole.take(page) + whole.flush()
    assert {one.status for one in expected} == {"active", "merged", "ended"}
    stage, stored, records = GroupStage(60, 2, {}, 2 * BLOCK), {}, []
    cuts = np.sort(np.random.default_rng(0).integers(0, len(page), 60)).tolist()
    for turn, (start, stop) in enumerate(itertools.pairwise([0, *cuts, len(page)])):
        records += stage.advance(page.times[start]) if turn % 2 else []
        records += stage.take(page.select(slice(start, stop)))
        store(stage, stored)
        stage = stage if turn % 3 else GroupStage(60, 2, stored, 2 * BLOCK)
    assert records + stage.flush() == expected
    assert set(stored) == set(TABLES)
    for table in ("group_labels", "group_members"):
        assert store(stage, stored)[table] == store(whole, whole_stored)[table]
    assert sum(map(len, stored["group_shares"].values())) < 2 * BLOCK * 34


def test_a_share_is_as_of_its_time_and_of_what_was_known():
    events, stage = random_events(5, count=700, accounts=150), GroupStage(60, 2, {})
    stage.take(activity(events))
    rng = np.random.default_rng(5)
    asked = [events[i] for i in rng.integers(0, len(events), 25)]
    times = np.array([one[0] for one in asked]) + rng.integers(-20, 100, len(asked))
    known_by, expected = times + rng.integers(-300, 1500, len(asked)), []
    for (_, post, _), time, known in zip(asked, times, known_by, strict=True):
        members = set().union(*naive_pairs([one for one in events if one[0] <= known], 60, 2))
        own = [who in members for t, p, who in events if p == post and t <= time]
        expected.append(np.mean(own) if own else np.nan)
    keys = np.array([key_of(one[1]) for one in asked])
    assert len(set(expected)) > 10
    np.testing.assert_allclose(stage.shares(keys, times, known_by), expected)


def test_pending_reposts_are_counted_and_not_learned_from():
    stage = GroupStage(60, 3, {})
    stage.take(activity([*together("ab", "pqr"), (5000, "s", "x")]))
    pending = activity([(5001, "s", "a"), (5002, "s", "b"), (5003, "s", "y"), (5009, "s", "z")])
    keys, times = np.array([key_of("s"), key_of("other")]), np.full(2, 5003.0)
    np.testing.assert_equal(stage.shares(keys, times, times, pending), [0.5, np.nan])
    np.testing.assert_equal(stage.shares(keys, times, times), [0, np.nan])


def test_a_share_is_told_when_it_changes_and_also_when_it_falls_to_nothing():
    def told(stage, *rows):
        ids, shares, final = zip(*rows, strict=True)
        keys, ids = np.array([*map(key_of, ids)]), [one.encode() for one in ids]
        forecasts = SimpleNamespace(keys=keys, cascade_ids=ids, final=final)
        return stage.changed_shares(forecasts, np.array(shares))

    stage, stored = GroupStage(60, 3, {}), {}
    assert told(stage, ("p", 0.5, 0), ("q", 0.2, 0), ("r", 0, 0)) == {"p": 0.5, "q": 0.2}
    stage = GroupStage(60, 3, store(stage, stored))
    assert told(stage, ("p", 0.5, 1), ("q", 0, 0), ("r", np.nan, 0)) == {"q": 0}
    assert store(stage, stored)["group_members"] == {}


def test_links_are_shared_too_and_one_post_counts_once():
    def posted(time, who, text):
        return (time, f"{who}{time}", who, ORIGINAL, text)

    three = "https://a.example/1 https://a.example/2 https://a.example/3"
    events = [posted(0, "x", three), posted(1, "y", three)]
    for n in range(1, 4):
        events += [
            posted(1000 * n, "a", f"Look: https://www.news.example/{n}?utm_source=a."),
            posted(1000 * n + 7, "b", f"http://NEWS.example/{n}/#top"),
        ]
    stage = GroupStage(60, 3, {})
    stage.take(activity(events))
    (group,) = stage.groups()
    assert pairs_of([group]) == {("a", "b"): (3, 7)} and len(group.cascade_ids) == 6
    assert group.evidence[0].link == "news.example/3"
    assert [share.cascade_id for share in group.evidence[0].shares] == ["a3000", "b3007"]
    stage.erase([key_of("b1007")])
    assert stage.groups() == []


def test_a_link_that_was_cut_short_is_not_shared():
    post = Post(
        text="http://t.c… https://b.example/a... (https://c.example/x)", links="https://d.example"
    )
    assert shared_links(post) == ["d.example", "c.example/x"]


@pytest.mark.parametrize("role, found", [(EARLIEST, 1), (ORIGINAL, 0), (POLL, 0)])
def test_only_a_first_event_that_may_be_a_repost_is_a_share(role, found):
    stage = GroupStage(60, 1, {})
    stage.take(activity([(0, "p", "a", role), (1, "p", "b")]))
    assert len(stage.groups()) == found


def test_a_late_share_is_counted_and_links_nobody():
    stage = GroupStage(60, 1, {})
    stage.take(activity([(1000, "p", "a"), (10, "p", "late"), (1001, "p", "b")]))
    assert [group.accounts for group in stage.groups()] == [["a", "b"]]
    keys, times = np.full(2, key_of("p")), np.array([500.0, 1001.0])
    np.testing.assert_allclose(stage.shares(keys, times, times), [0, 2 / 3])


def test_what_is_deleted_leaves_as_if_it_had_never_come():
    events, stage, stored = random_events(6), GroupStage(60, 2, {}), {}
    records = stage.take(activity(events[:1000]))
    largest = stage.groups()[0]
    gone, posts = [*largest.accounts[:8], events[999][2]], largest.cascade_ids[5:7]
    store(stage, stored)
    records += stage.remove({key_of(who): 1e9 for who in gone}) + stage.erase(map(key_of, posts))
    everything = b"".join(v for table in store(stage, stored).values() for v in table.values())
    assert not any(who.encode() in everything for who in gone)
    assert largest.accounts[9].encode() in everything
    stage = GroupStage(60, 2, stored)
    records += stage.take(activity(events[1000:])) + stage.flush()
    expected = naive_pairs([e for e in events if e[2] not in gone and e[1] not in posts], 60, 2)
    assert pairs_of(stage.groups()) == expected and standing(records) == naive_groups(expected)


def test_a_viral_post_hides_no_group_and_makes_no_large_message():
    crowd = [(5000 + n / 100, "viral", f"{n:0>200}") for n in range(6000)]
    events = sorted(together("ab", "pq") + crowd + [(5010, "viral", "a"), (5040, "viral", "b")])
    stage = GroupStage(60, 3, {})
    stage.take(page := activity(events))
    assert [group.accounts for group in stage.groups()] == [["a", "b"]]
    stage = GroupStage(60, 1, {})
    last = (stage.take(page) + stage.flush())[-1]
    assert last.size == 6002 and last.shortened and len(msgspec.json.encode(last)) <= 500_000


def test_a_finished_log_leaves_nothing_and_the_next_may_be_earlier():
    stage, stored = GroupStage(60, 3, {}), {}
    stage.take(activity(together("ab", "pqr", start=1e6)))
    store(stage, stored)
    assert standing(stage.end_log()) == {frozenset("ab")}
    assert [name for table in store(stage, stored).values() for name in table] == ["v"]
    stage.take(activity(together("bc", "pqr")))
    assert standing(GroupStage(60, 3, store(stage, stored)).flush()) == {frozenset("bc")}


def test_stricter_settings_end_the_groups_that_no_longer_hold():
    stage = GroupStage(60, 2, {})
    records = stage.take(activity(together("ab", "pq") + together("cd", "rst", 9000)))
    records += stage.flush()
    assert standing(records + GroupStage(60, 3, store(stage, {})).flush()) == {frozenset("cd")}


def test_a_damaged_log_is_refused():
    stage = GroupStage(60, 3, {})
    stage.take(activity(together("ab", "pqr")))
    with pytest.raises(UserError, match="damaged"):
        GroupStage(60, 3, store(stage, {}) | {"group_shares": {}})


def test_ids_do_not_depend_on_when_an_unrelated_post_was_deleted():
    """Work that is done again after Redis lost it meets the deletions at other points."""

    def records(deleted_early):
        stage = GroupStage(60, 1, {})
        found = stage.take(activity([(0.0, "other", "z")]))
        found += stage.erase([key_of("other")] if deleted_early else [])
        for start, (accounts, post) in enumerate([("ab", "p"), ("bc", "bridge"), ("cd", "q")]):
            found += stage.take(activity(together(accounts, [post], 1000.0 * (start + 1))))
        found += stage.flush() + stage.erase([key_of("bridge")])
        return found + stage.erase([] if deleted_early else [key_of("other")])

    assert standing(records(True)) == {frozenset("ab"), frozenset("cd")}
    assert records(True) == records(False)

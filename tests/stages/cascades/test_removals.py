"""Removed accounts, withheld posts and `via`, in one partition's engine."""

import math
import random
from dataclasses import replace

import msgspec
import pytest

from pipeline.schema.accounts import account_key
from pipeline.schema.event_fields import EVENT_FIELDS
from pipeline.schema.hashing import keys_of
from pipeline.schema.messages import BadMessage, decode_messages, encode_removals
from pipeline.schema.posts import FIELDS, Post, as_post, with_words
from pipeline.schema.strings import Strings
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.posts import store as posts
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import SHORT, Store, alerted, burst, event, saying, worded


def traces(store, cascade):
    return posts.traces(lambda wanted: list(map(store.notes.get, wanted)), cascade, 10_000)


@pytest.mark.parametrize("seed", range(2))
def test_removed_accounts_leave_what_a_naive_filter_leaves_over_restarts(seed):
    """Half are removed by a permanent id while they show a handle, and half by an awkward name."""
    rng, engine, store = random.Random(seed), Engine(SHORT, track_changes=True), Store()
    owner, gone = {}, set()

    def shown(who):
        return f'h"é<{who}>'

    def act(who, cascade, time):
        return saying(event(cascade, time, None, f"at://did:{who}/r/{time}"), author=shown(who))

    for step in range(12):
        batch = []
        for n in range(30):
            who, time, name = rng.randrange(60), 100 * step + 3 * n, f"c{step}-{n}"
            owner[name] = who
            url, text = f"https://bsky.app/profile/did:{who}/post/1", f'<{who}>"author":"x' * 40
            batch.append(saying(act(who, name, time), text=text, url=url, original=True))
            for k, fan in enumerate(rng.sample(range(60), 4), 1):
                batch.append(saying(act(fan, name, time + k / 2), original=False))
        engine.process(as_events(batch))
        gone |= set(chosen := rng.sample(range(60), 2))
        engine.remove([(f"did:{who}" if who % 2 else shown(who), math.inf) for who in chosen])
        store.apply(changes := engine.changes())
        assert len(changes.removed) == 2
        stored = store.words()
        assert {who for who in range(60) if f"<{who}>".encode() in stored} <= set(range(60)) - gone
        engine = store.restore(SHORT) if rng.random() < 0.4 else engine
    finals = [r for r in engine.end(complete=True).predictions if r.kind == "final"]
    assert {r.cascade_id: (r.observed, r.post and r.post.author) for r in finals} == {
        name: (5, None if who in gone else shown(who)) for name, who in owner.items()
    }


def test_an_account_that_comes_back_is_shown_again_but_not_its_old_posts():
    engine = Engine(SHORT, track_changes=True)
    engine.remove([("ann", 50.0)])
    assert engine.changes().removed == {account_key("ann"): 50.0}
    assert account_key("ann") == keys_of(Strings.of(["ann"]))[0]
    copies = [
        saying(e, root_text="old", root_author="ann", root_time=9.0) for e in burst("a", 60, 6)
    ]
    engine.process(as_events(copies + worded(burst("b", 90, 6), "new")))
    found = {r.cascade_id: r.post for r in engine.end(complete=True).predictions}
    assert found == {"a": None, "b": Post("new", "ann", lang="en")}


def test_a_delete_takes_accounts_as_a_list_or_with_their_times():
    def read(**fields):
        (found,) = decode_messages([msgspec.json.encode({"control": "delete"} | fields)], [0])
        return found.cause if isinstance(found, BadMessage) else found.accounts

    assert read(accounts=["@ann", 7]) == (("ann", math.inf), ("7", math.inf))
    assert read(accounts=["ann"], time="1970-01-01T00:01:00Z") == (("ann", 60.0),)
    pairs = {"ann": 5.0, "bo": math.inf}
    assert dict(decode_messages(encode_removals(pairs), [0])[0].accounts) == pairs
    assert "must be a list" in read(accounts="ann") and "blank" in read(accounts=[" "])
    assert "not a" in read(accounts={"ann": []}) and "needs posts" in read()


def test_a_withheld_post_keeps_only_its_label_and_raises_no_alert():
    engine, store = Engine(SHORT, track_changes=True), Store()
    engine.process(as_events(worded(burst("a", 0, 6), "adult")))
    engine.erase(["a"], "porn")
    store.apply(changes := engine.changes())
    assert changes.deleted == ["a"] and "adult" not in repr(store.words())
    (engine := store.restore(SHORT)).process(as_events(worded(burst("a", 40, 2), "adult")))
    final = engine.end(complete=True).predictions[-1]
    assert (final.observed, final.post) == (8, Post(withheld_for="porn"))

    first, *rest = burst("a", 0, 9)
    events = [saying(first, withheld_for="porn"), *rest]
    events += worded(burst("b", 0, 9), '"withheld_for":"porn"')
    rules = 'any: observed >= 5; now: author not in ["x"] at once'
    assert {(a.cascade_id, a.rule) for a in alerted(rules, events)} == {("b", "any"), ("b", "now")}


@pytest.mark.parametrize("keep_text", [True, False])
def test_a_late_label_is_in_the_very_next_record(keep_text):
    engine = Engine(replace(SHORT, keep_text=keep_text))
    engine.process(as_events(worded(burst("a", 0, 6), "adult")))
    engine.erase(["a"], "porn")
    record = engine.process(as_events(burst("a", 7, 2))).predictions[0]
    assert (record.kind, record.post) == ("running", Post(withheld_for="porn"))


def test_posts_with_every_field_at_its_limit_fit_their_pages():
    longest = as_post(
        *(
            {"url": "https://a/", "quoted_url": "https://a/", "links": "https://a/"}.get(name, "")
            + filler * (EVENT_FIELDS[name].most // (4 if name in ("links", "tags") else 1) - 10)
            for name in FIELDS
            for filler in [
                "a" if name == "langs" else "😀" if "url" in name or name[-1] == "s" else "\1"
            ]
        )
    )
    assert None not in msgspec.structs.astuple(longest)
    firsts = [with_words(event(f"c{n}", 0), longest) for n in range(40)]
    engine = Engine(replace(SHORT, min_events=2))
    engine.process(as_events([*firsts, event("c39", 1)]))
    assert engine.end(complete=True).predictions[-1].post == longest


def test_every_via_is_kept_once_and_the_frequent_ones_are_named_until_removed():
    rng, engine, store = random.Random(0), Engine(SHORT, track_changes=True), Store()
    ids = [f"at://did:{n}/repost/1" for n in range(300)]
    vias = [ids[rng.choice([7, 9, rng.randrange(n), rng.randrange(n)])] for n in range(10, 300)]
    events = [event("a", n, None, one) for n, one in enumerate(ids)]
    events[10:] = [saying(one, via=via) for one, via in zip(events[10:], vias, strict=True)]
    for start in range(0, 300, 37):
        engine.process(as_events(events[start : start + 37]))
        store.apply(engine.changes())
        engine = store.restore(SHORT) if start % 2 else engine
    found = traces(store, "a")
    assert found.links.tolist() == [
        list(map(account_key, pair)) for pair in zip(ids[10:], vias, strict=True)
    ]
    assert [found.names[float(account_key(ids[n]))] for n in (7, 9)] == ["did:7", "did:9"]
    engine.remove([("did:7", 400.0)])
    engine.process(as_events([saying(event("a", 500, None, "late"), via=ids[7])]))
    store.apply(engine.changes())
    assert {"did:7", "did:9"} & {*traces(store, "a").names.values()} == {"did:9"}
    engine.end(complete=True)
    store.apply(engine.changes())
    assert {name[0] for name in store.notes} == set("vd")

"""Posts in records, and the rules that look at them."""

import random
from dataclasses import replace

import pytest

from pipeline.schema.posts import Post
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.posts import store as posts
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import (
    SHORT,
    Store,
    alerted,
    burst,
    event,
    replay,
    saying,
    worded,
)


def test_the_first_record_checkpoints_finals_and_alerts_carry_the_post():
    events = worded(burst("a", 0, 40), "Hello")
    records = replay(events)[0]
    post = Post("Hello", "ann", lang="en")
    assert [r.post for r in records] == [
        post if r is records[0] or r.kind != "running" else None for r in records
    ]
    assert [alert.post for alert in alerted("observed >= 30", events)] == [post]
    assert not any(r.post for r in replay(events, replace(SHORT, keep_text=False))[0])


def test_a_reposter_is_never_taken_for_the_author():
    silent = [event("a", 0), *worded(burst("a", 5, 9), "RT", "fan")]
    assert not any(record.post for record in replay(silent)[0])
    copy = {"author": "fan", "root_text": "Hello", "root_author": "ann"}
    copies = [saying(event("a", n, root_time=0), **copy) for n in range(5, 12)]
    assert replay(copies)[0][-1].post == Post("Hello", "ann")


@pytest.mark.parametrize("seed", range(3))
def test_records_do_not_depend_on_batches_or_restarts(seed, monkeypatch):
    monkeypatch.setattr(posts, "YOUNG", 8)
    monkeypatch.setattr(posts, "STEP", 4)
    rng, arrivals = random.Random(seed), []
    for n in range(150):
        own = burst(f"c{n}", rng.uniform(0, 9000), rng.choice([1, 6, 30]), rng.choice([2, 200]), n)
        own = worded(own, rng.choice(["red fox", "blue"]), f"by{n % 5}")
        late = rng.choice([0, 0, 25])  # The original may come after its cascade's first record.
        arrivals += [(one.time + late * (one is own[0]), one) for one in own]
    events = [one for _, one in sorted(arrivals, key=lambda pair: pair[0])]
    config = SHORT
    whole = Engine(config).process(as_events(events))
    engine, store, found, at = Engine(config, track_changes=True), Store(), [], 0
    while at < len(events):
        part = events[at : (at := at + rng.choice([1, 7, 90]))]
        found += [page.lines() for page in engine.process(as_events(part)).pages]
        store.apply(engine.changes())
        engine = store.restore(config) if rng.random() < 0.3 else engine
    assert b"".join(found) == b"".join(page.lines() for page in whole.pages)
    assert {r.post is None for r in whole.predictions if r.kind == "final"} == {True, False}
    engine.end(complete=True)
    store.apply(engine.changes())
    assert not [name for name in store.notes if name != "v"]


def test_posts_that_nobody_shares_take_bounded_room(monkeypatch):
    monkeypatch.setattr(posts, "YOUNG", 100)
    monkeypatch.setattr(posts, "STEP", 10)
    engine, store = Engine(SHORT, track_changes=True), Store()
    lonely = [worded([event(f"c{n}", 10 + n / 10)], "words")[0] for n in range(3000)]
    engine.process(as_events([*worded(burst("shared", 0, 2), "kept"), *lonely]))
    store.apply(engine.changes())
    assert engine.open_cascades == 3001 and store.words().count(b"words") < 600
    assert b"kept" in store.words()


def test_a_deletion_leaves_no_word_or_name_and_a_copy_does_not_bring_them_back():
    engine, store = Engine(SHORT, track_changes=True), Store()
    events = worded(burst("closed", 0, 9), "old") + worded(burst("a", 5000, 9), "regret")
    engine.process(as_events(events + worded([event("quiet", 5050)], "regret")))
    store.apply(engine.changes())
    assert "regret" in repr(store.words()) and "fan3" not in repr(store.words())
    engine.erase(["a", "quiet", "closed", "unknown"])
    copy = {"author": "fan", "root_text": "regret", "root_author": "ann"}
    engine.process(as_events([saying(event("a", 5060, root_time=5000), **copy)]))
    store.apply(changes := engine.changes())
    assert changes.deleted == ["a", "quiet", "closed"]  # A story may have had the quiet one.
    assert not any(word in repr(store.words()) for word in ("regret", "ann", "fan"))
    final = store.restore(SHORT).end(complete=True).predictions[-1]
    assert (final.observed, final.post) == (10, None)

"""The posts' shelves against a naive twin, which keeps one object for each cascade."""

import random
from dataclasses import dataclass, replace

import msgspec
import pytest

from pipeline.schema.posts import FIELDS, ROOT_FIELDS, Post
from pipeline.stages.cascades.containers import slots
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.posts import store as posts
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import SHORT, Store, burst, event, saying, worded

NOWHERE = (5, 0.0, 0.0)


@dataclass
class Known:
    serial: int
    rank: tuple = NOWHERE
    post: Post | None = None


class NaivePosts:
    """For a stream in which no cascade closes and every event counts."""

    def __init__(self):
        self.known, self.sizes, self.deleted, self.serial = {}, {}, set(), 0

    def take(self, one):
        name = one.cascade_id
        own, root = (Post(*(getattr(one, n) for n in names)) for names in (FIELDS, ROOT_FIELDS))
        if (own, root) != (Post(), Post()):
            self.serial += 1
            for other, known in list(self.known.items()) * (self.serial % posts.STEP == 0):
                due = 0 <= self.serial - posts.YOUNG - known.serial < posts.STEP
                if due and self.sizes[other] <= 1:
                    del self.known[other]
            if name not in self.deleted:
                self.note(self.known.setdefault(name, Known(self.serial)), one, own, root)
        self.sizes[name] = self.sizes.get(name, 0) + 1

    def note(self, known, one, own, root):
        minus = 1.0 if one.followers is None else -one.followers
        if root != Post():
            rank, post = (2, root.text is None, root.author is None), root
        elif one.original or (one.original is None and one.root_time == one.time):
            by_id = (own.author or "").startswith("did:")
            rank, post = (2, own.text is None, 0.5) if by_id else (1, one.time, minus), own
        elif one.original is None and one.root_time is None:
            rank, post = (3, one.time, minus), own
        elif own.text:
            rank, post = (4, one.time, minus), Post(own.text, lang=own.lang)
        else:
            rank, post = NOWHERE, None
        if rank < known.rank:
            known.rank, known.post = rank, post

    def erase(self, name):
        self.deleted.add(name)
        self.known.pop(name, None)

    def post(self, name, posted):
        known = self.known.get(name, Known(0))
        return None if known.rank[0] == 3 and known.rank[1] > posted + 1e-3 else known.post


def stream(rng):
    """Events of every kind of claim, and among them the names of cascades to delete."""
    for n in range(900):
        number = rng.choice([rng.randrange(3), n // 12, rng.randrange(n + 9)])
        name, time = f"at://did:{number}/post", 100.0 + n // 3 - rng.choice([0, 0, 9])
        if rng.random() < 0.015:
            yield name
        text = f"<{number}>" + 'é\n"\\\x01\x7f' * rng.choice([1, 100])
        author = rng.choice(["a", "ab", "東", "b"]) + f"<{number}>"
        words = {"text": f"{text}{n}", "author": author, "lang": "en", "url": "http://a"}
        words = {key: value for key, value in words.items() if rng.random() < 0.6}
        if rng.random() < 0.1:
            words |= rng.sample([("root_text", f"{text}copy"), ("root_author", author)], n % 2 + 1)
        if original := rng.choice([None, False, False, False, False, True]):
            words |= {"author": f"did:{number}"} if n % 2 else {}
        one = event(name, time, rng.choice([None, 5, n]), None, rng.choice([None, None, 90, time]))
        yield saying(one, original=original, **words)


def reposters(store, name):
    return posts.named_reposters(store.notes.get, name)


@pytest.mark.parametrize("seed", range(3))
def test_posts_are_the_naive_ones_in_any_batches_and_over_restarts(seed, monkeypatch):
    for name, value in {"YOUNG": 60, "STEP": 20}.items():
        monkeypatch.setattr(posts, name, value)
    rng, config = random.Random(seed), replace(SHORT, min_events=2 + seed, checkpoints=(99.0,))
    items, naive, singly, wanted = list(stream(rng)), NaivePosts(), Engine(config), []
    for item in items:
        if isinstance(item, str):
            naive.erase(item)
            continue
        naive.take(item)
        for record in singly.process(as_events([item])).predictions:
            shown = record.kind != "running" or record.post is not None
            wanted += [naive.post(record.cascade_id, record.time - record.age) if shown else ...]
    engine, store, found, batch = Engine(config, track_changes=True), Store(), [], []
    for item in [*items, "the end"]:
        if isinstance(item, str) or rng.random() < rng.choice([0.002, 0.05]):
            found += engine.process(as_events(batch)).predictions
            engine.erase([item] if isinstance(item, str) else [])
            store.apply(engine.changes())
            engine, batch = store.restore(config) if rng.random() < 0.4 else engine, []
        batch += [] if isinstance(item, str) else [item]
    pairs = [(record.post, post) for record, post in zip(found, wanted, strict=True)]
    assert [pair for pair in pairs if pair[1] not in (..., pair[0])] == []
    assert len({post for post, _ in pairs}) > 30 and len(naive.known) < len(naive.sizes) - 30
    for name in naive.deleted:
        assert f"<{name[9:-5]}>".encode() not in store.words()
    for record in engine.end(complete=True).predictions:
        assert record.post == naive.post(record.cascade_id, record.time - record.age)
    store.apply(engine.changes())
    assert {name[0] for name in store.notes} == set("vd")


def test_a_deletion_before_its_post_holds_through_restarts_and_within_its_bound(monkeypatch):
    for name, value in {"DELETIONS": 50, "YOUNG": 4, "STEP": 2}.items():
        monkeypatch.setattr(posts, name, value)
    engine, store = Engine(SHORT, track_changes=True), Store()
    engine.erase(["too early", "a", "a"])
    engine.erase([f"other{n}" for n in range(49)])
    store.apply(engine.changes())
    engine = store.restore(SHORT)
    lonely = [worded([event(f"c{n}", 1)], "words")[0] for n in range(9)]
    engine.process(as_events([*worded([event("a", 0)], "regret"), *lonely]))
    for n in range(40):
        engine.erase([f"{n}-{k}" for k in range(50)])
    store.apply(engine.changes())
    assert sum(map(len, store.notes.values())) < 40_000
    copies = [saying(one, root_text="regret") for one in burst("a", 5, 6)]
    engine = store.restore(SHORT)
    records = engine.process(as_events(copies + worded(burst("too early", 40, 6), "x"))).predictions
    assert {r.cascade_id: r.post for r in reversed(records)} == {
        "a": None,
        "too early": Post("x", "ann", lang="en"),
    }


def test_a_deletion_wipes_a_post_whose_cascade_has_closed():
    engine, store = Engine(SHORT, track_changes=True), Store()
    for events in (worded(burst("a", 0, 9), "regret"), worded(burst("b", 3000, 9, 99), "stays")):
        engine.process(as_events(events))
        store.apply(engine.changes())
    (engine := store.restore(SHORT)).erase(["a"])
    store.apply(changes := engine.changes())
    assert changes.deleted == ["a"] and "regret" not in repr(store.words())
    assert store.restore(SHORT).end(complete=True).predictions[-1].post.text == "stays"


def test_a_deletion_wipes_a_post_from_a_compressed_page(monkeypatch):
    for name, value in {"YOUNG": 20, "STEP": 10}.items():
        monkeypatch.setattr(posts, name, value)
    engine, store = Engine(replace(SHORT, min_events=2), track_changes=True), Store()
    shared = [worded(burst(f"c{n}", n, 2), f"<{n}> " + "and so on " * 20) for n in range(300)]
    engine.process(as_events([one for own in shared for one in own]))
    store.apply(engine.changes())
    pages = sum(len(piece) for name, piece in store.notes.items() if name[0] == "s")
    assert b"<7>" in store.words() and pages < 300 * 100
    (engine := store.restore(engine.config)).erase(["c7"])
    store.apply(engine.changes())
    assert b"<7>" not in store.words()
    finals = store.restore(engine.config).end(complete=True).predictions
    assert {record.cascade_id for record in finals if record.post is None} == {"c7"}


def test_a_text_is_written_once_however_many_forecasts_carry_it():
    engine, written = Engine(SHORT, track_changes=True), b""
    for one in worded(burst("a", 0, 60, 20), "once"):
        engine.process(as_events([one]))
        written += b"".join(filter(None, engine.changes().tables["notes"].values()))
    assert written.count(b"once") == 1


def test_notes_of_format_1_and_listed_waiting_events_open_whole(monkeypatch):
    for name, value in {"YOUNG": 10, "STEP": 2}.items():
        monkeypatch.setattr(posts, name, value)
    engine, store, nan = Engine(SHORT, track_changes=True), Store(), float("nan")
    engine.process(as_events([event(name, 0) for name in ("shared", "young", "gone")]))
    store.apply(engine.changes())
    notes = {
        "shared": [
            1,
            [1, 0.0, -9.0],
            {"text": "é", "author": "@a"},
            [[-5.0, 1.0, "fan"]],
            2.0,
            True,
        ],
        "young": [95, [1, 0.0, -9.0], {"text": "unshared"}],
        "gone": [96, [0, 0.0, 0.0], None],
    }
    for name, note in zip(slots.spelled(*slots.identify(list(notes))), notes.values(), strict=True):
        store.notes[f"p{name}"] = b"\x01" + msgspec.msgpack.encode(note)
    store.notes["n"] = b"\x01" + msgspec.msgpack.encode(100)
    waiting = [
        ["w", 1e6, nan, 7, None, nan, nan, b"raw"],
        ["w", 1e6, 3.0, 8, "e", nan, nan, b"raw", nan, 1.0, [{"text": "held"}, None]],
    ]
    header = msgspec.msgpack.decode(store.header) | {"version": 2, "waiting": waiting}
    store.header = msgspec.msgpack.encode(header)
    for _ in range(2):
        assert reposters(store, "shared") == [(-5.0, 1.0, "fan")]
        store.apply(store.restore(SHORT).changes())
    assert not [name for name in store.notes if name[0] in "pn"]
    engine = store.restore(SHORT)
    copies = [saying(one, root_text="copy") for one in burst("gone", 1, 9)]
    engine.process(as_events(copies + burst("shared", 1, 9) + burst("young", 1, 9)))
    closed, other = engine.end(complete=True).predictions, store.restore(SHORT)
    other.tick(1e6)
    closed += other.process(as_events(burst("w", 1e6 + 1, 3))).predictions
    assert {record.cascade_id: record.post for record in closed} == {
        "shared": Post("é", "@a"),
        "young": None,
        "gone": None,
        "w": Post("held"),
    }

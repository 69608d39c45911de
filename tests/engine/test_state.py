from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.engine.containers import keyset
from pipeline.engine.engine import Engine
from pipeline.engine.waiting import as_events
from pipeline.errors import UserError
from tests.engine.streams import SHORT, Store, burst, event

quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def unruly_stream(rng):
    """Events with repeats, disorder, gaps and wrong dates, and now and then a control call."""
    now, items = 0.0, []
    for _ in range(rng.integers(1, 300)):
        now += rng.choice([0, 1, 7.25, 60, 900, 5000], p=[0.2, 0.3, 0.3, 0.15, 0.04, 0.01])
        if rng.random() < 0.03:
            calls = [("tick", now), ("settle", now), ("end", now), ("end", None, True)]
            items.append(calls[rng.integers(4)])
        time = now + rng.choice([0, -20, -400, -9000, 2000, 1e8], p=[0.8, 0.1, 0.04, *[0.02] * 3])
        items.append(
            event(
                f"c{int(now // 4000) + rng.geometric(0.5)}",
                time,
                rng.choice([None, 0, 30, 1e6]),
                rng.choice([None, str(rng.integers(60))]),
                *((time - rng.choice([0, 10, 500]), 30) if rng.random() < 0.1 else ()),
            )
        )
    return items


def run(items, config, cuts=(), restarts=()):
    engine, store, batch = Engine(config, track_changes=True), Store(), []
    records, rejected = [], []
    for i, item in enumerate([*items, ("end", None, True)]):
        is_call = type(item) is tuple
        outputs = []
        if not is_call:
            batch.append(item)
        if is_call or i in cuts:
            outputs.append(engine.process(as_events(batch)))
            batch = []
            if is_call:
                outputs.append(getattr(engine, item[0])(*item[1:]))
            store.apply(engine.changes())
            if i in restarts:
                engine = store.restore(config)
        for output in outputs:
            records += output.predictions
            rejected += output.rejected
    assert store.rows == store.histories == {}
    return records, sorted(rejected), engine.counts


@quick
@given(st.integers(0, 2**32), st.sampled_from([0.02, 0.3, 1.0]), st.sampled_from([1, 3, 1000]))
def test_any_batching_and_any_restarts_give_the_same_outputs(seed, share, remember):
    rng, config = np.random.default_rng(seed), replace(SHORT, remember_closed=remember)
    items = unruly_stream(rng)
    cuts, restarts = (set(np.flatnonzero(rng.random(len(items)) < p)) for p in (share, 0.3))
    records, rejected, counts = run(items, config)
    assert run(items, config, cuts, restarts) == (records, rejected, counts)
    assert sum(counts[:5]) == sum(type(item) is not tuple for item in items)
    assert b"null" not in msgspec.json.encode(records)


@quick
@given(st.lists(st.tuples(st.booleans(), st.integers(-40, 40))))
def test_the_key_set_behaves_like_a_set(operations):
    table, twin = np.zeros(1, np.int64), set()
    for adding, number in operations:
        key = 6 * number + 1
        if adding:
            table = keyset.with_room(table, len(twin) + 1)
            assert keyset.add(table, key) == (key not in twin)
            twin.add(key)
        else:
            keyset.discard(table, key)
            twin.discard(key)
        assert {k for k in range(-239, 242, 6) if keyset.contains(table, k)} == twin


def test_the_bytes_stored_per_event_do_not_grow_with_the_cascade():
    engine, written = Engine(SHORT, track_changes=True), []
    for start, count in ((0, 100), (100, 50_000)):
        engine.process(as_events(burst("a", start, count, gap=0.001)))
        engine.changes()
        engine.process(as_events([event("a", start + 60)]))
        changes = engine.changes()
        written.append(len(changes.rows["a"]) + len(changes.appended["a"]))
    assert written[0] == written[1]


def test_closed_cascades_leave_memory():
    engine = Engine(SHORT)
    for k in range(200):
        engine.process(as_events(burst(f"c{k}", 1000 * k, 50) + burst(f"q{k}", 1000 * k + 250, 2)))
    tables = engine._tables
    assert len(tables.cascades) < 30
    assert len(tables.pool) < 900
    assert len(tables.seen) <= 1024


@pytest.fixture
def store():
    engine, store = Engine(SHORT, track_changes=True), Store()
    engine.process(as_events(burst("a", 0, 9)))
    store.apply(engine.changes())
    return store


def test_state_from_other_settings_is_refused_with_the_old_values(store):
    with pytest.raises(UserError, match="--checkpoints 5m,10m --kernel power-law, not"):
        store.restore(replace(SHORT, checkpoints=(60.0,), kernel="exponential"))


def test_state_from_a_later_release_is_refused(store):
    store.header = msgspec.msgpack.encode({"version": 99})
    with pytest.raises(UserError, match=r"version 99.*upgrade"):
        store.restore(SHORT)


@pytest.mark.parametrize("cut", [3, 8, 24, 216])
@pytest.mark.parametrize("part", ["rows", "histories"])
def test_damaged_state_is_refused(store, part, cut):
    getattr(store, part)["a"] = getattr(store, part)["a"][:-cut]
    with pytest.raises(UserError, match=r"damaged \(cascade 'a'\)"):
        store.restore(SHORT)

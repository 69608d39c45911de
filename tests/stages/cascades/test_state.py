import gc
from dataclasses import replace
from unittest.mock import Mock

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.errors import UserError
from pipeline.stages.cascades import cascades, frozen
from pipeline.stages.cascades.containers import keyset
from pipeline.stages.cascades.containers.shelf import LABEL, LIVE, PAGE, Shelf, labels_of
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.storing import compact
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import SHORT, Store, burst, event, saying, worded

quick = settings(max_examples=50, deadline=None, derandomize=True, database=None)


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


def run(items, config, cuts=(), restarts=(), awake=None, stored=True):
    engine, store, batch = Engine(config, track_changes=stored, awake=awake), Store(), []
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
            if stored:
                store.apply(engine.changes())
            if i in restarts:
                engine = store.restore(config)
        for output in outputs:
            records += output.predictions
            rejected += output.rejected
    assert store.rows == store.histories == store.quiet == {}
    return records, sorted(rejected), engine.counts


def surveyed(engine, since):
    return sorted(bytes(row) for _, moments in engine.survey(since) for row in moments)


@quick
@given(st.integers(0, 2**32), st.sampled_from([0.02, 0.3, 1.0]), st.sampled_from([1, 3, 1000]))
def test_any_batching_and_any_restarts_give_the_same_outputs(seed, share, remember):
    rng, config = np.random.default_rng(seed), replace(SHORT, remember_closed=remember)
    items = unruly_stream(rng)
    cuts, restarts = (set(np.flatnonzero(rng.random(len(items)) < p)) for p in (share, 0.3))
    records, _, counts = wanted = run(items, config, stored=False)  # None of these sleeps.
    assert run(items, config, cuts, restarts) == wanted
    assert run(items, config, cuts, awake=0) == wanted
    assert run(items, config, cuts, awake=0, stored=False) == wanted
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


@pytest.mark.parametrize("compressed", [False, True])
def test_a_shelf_behaves_like_a_dictionary_over_restarts_and_wastes_little(compressed):
    rng, shelf, twin, stored = np.random.default_rng(0), Shelf(np.zeros(1), compressed), {}, {}
    for step in range(150):
        data, starts = np.zeros(300 * 90, np.uint8), 90 * np.arange(300)
        keys, labels = rng.integers(2**62, size=300), labels_of(data)
        labels["tag"][starts], labels["length"][starts], labels["key"][starts] = LIVE, 90, keys
        data[starts + LABEL.itemsize] = step
        shelf.put(data, starts)
        twin |= dict.fromkeys(keys.tolist(), step)
        # Most die young, so that the pages which go are not the oldest.
        keys = np.array(list(twin))
        keys = keys[np.unique(-rng.geometric([0.005] * 9 + [1e-4], (25, 10)) % len(keys))]
        data, starts = shelf.take(shelf.find(keys, 0 * keys))
        assert data[starts + LABEL.itemsize].tolist() == list(map(twin.pop, keys.tolist()))
        shelf.tidy()
        stored = {name: piece for name, piece in (stored | shelf.changes()).items() if piece}
        if step % 7 == 0:
            shelf = Shelf(np.zeros(1), compressed)
            assert shelf.restore(stored, len(twin))
            assert sorted(shelf.labels["key"][shelf.every()].tolist()) == sorted(twin)
    serials = sorted({int(name) // PAGE for name in stored})
    assert serials[-1] - serials[0] > 1.2 * len(serials)
    assert sum(map(len, stored.values())) < (0.4 if compressed else 1.15) * 90 * len(twin)
    first = min(stored, key=int)
    assert not Shelf(np.zeros(1)).restore(stored | {first: stored[first][:-9]}, len(twin))


@pytest.mark.parametrize("seed", range(3))
def test_frozen_events_give_the_records_of_an_engine_with_none(seed, monkeypatch):
    """Large cascades get repeats, stragglers, late originals and in the end a poll."""
    monkeypatch.setattr(frozen, "thaw", thaw := Mock(wraps=frozen.thaw))
    rng, items = np.random.default_rng(seed), []
    for n in range(6000):
        name = f"c{n // 2500}-{rng.geometric(0.6)}"
        time = round(1.7e9 + n * 0.9 - rng.choice([0, 40, 400], p=[0.9, 0.09, 0.01]), n % 9)
        number = rng.choice([None, n, n, n, n, rng.integers(n + 1)])
        one = event(name, time, rng.choice([None, 2.5, n]), number and str(number))
        if rng.random() < 0.004:
            one = saying(one, original=True, event_id=name)
        elif n % 2500 > 1900 and rng.random() < 0.01:
            one = saying(one, root_time=1.7e9 + n // 2500 * 2250, count=float(n % 2500))
        items.append(one)
    cuts, restarts = (set(np.flatnonzero(rng.random(len(items)) < p)) for p in (0.03, 0.1))
    wanted = run(items, SHORT, stored=False)
    assert run(items, SHORT, cuts, restarts) == run(items, SHORT, cuts) == wanted
    assert wanted[2].repeats > 100 and thaw.called


def test_a_large_cascade_keeps_few_rows_and_keys():
    engine, events = Engine(SHORT, track_changes=True), burst("a", 0, 5000, gap=0.1)
    for start in range(0, 5000, 20):
        engine.process(as_events(events[start : start + 20]))
        engine.changes()
    assert engine._tables.cascades["frozen"].max() > 4600 and len(engine._tables.seen) <= 1024
    engine.process(as_events(events))
    assert engine.counts[:2] == (5000, 5000)


def test_a_restart_takes_no_room_for_all_the_events_unfrozen(monkeypatch):
    monkeypatch.setattr(cascades, "_HISTORY_AT_ONCE", 10_000)
    engine, store = Engine(SHORT, track_changes=True), Store()
    events = [one for n in range(40) for one in burst(f"c{n}", 0, 600, gap=0.01)]
    engine.process(as_events(events))
    store.apply(engine.changes())
    again = store.restore(SHORT)
    assert again._head["pool_used"] < len(events) and len(again._tables.seen) < len(events) / 4
    again.process(as_events(events))
    assert again.counts[:2] == (len(events), len(events))
    assert again.end(complete=True).predictions == engine.end(complete=True).predictions


def test_an_original_that_says_so_under_its_cascades_id_takes_two_bytes_beside_its_label():
    engine, store = Engine(SHORT, track_changes=True), Store()
    events = [saying(event("a", 9.5, None, "a"), original=True), *burst("a", 8, 6)]
    engine.process(as_events(events[:1]))
    engine.settle()
    store.apply(engine.changes())
    assert list(map(len, store.quiet.values())) == [LABEL.itemsize + 2]
    items = [*events[:3], *events]
    assert run(items, SHORT, range(10), range(10)) == run(items, SHORT, stored=False)


def test_the_bytes_stored_per_event_do_not_grow_with_the_cascade():
    engine, written = Engine(SHORT, track_changes=True), []
    for start, count in ((0, 100), (100, 50_000)):
        engine.process(as_events(burst("a", start, count, gap=0.001)))
        engine.changes()
        engine.process(as_events([event("a", start + 60)]))
        changes = engine.changes()
        written.append(len(changes.tables["rows"]["a"]) + len(changes.appended["a"]))
    assert written[0] >= written[1]


def test_a_batch_leaves_nothing_for_the_collector_of_cycles():
    """The commands run it seldom, so a cycle would hold a batch's buffers for long."""
    engine = Engine(SHORT, track_changes=True)
    for name in "ab":  # The first may compile.
        gc.collect()
        gc.disable()
        try:
            engine.process(as_events(worded(burst(name, 0, 99), "x"))).pages[0].lines()
            engine.changes()
            found = gc.collect()
        finally:
            gc.enable()
    assert found == 0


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
    engine.process(as_events(burst("a", 0, 70, gap=1) + burst("small", 70, 9) + burst("q", 99, 2)))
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


@pytest.mark.parametrize("kept", [0, 1, 20, -1])
def test_damaged_compact_records_are_refused(store, kept):
    whole, store.rows["small"] = store.rows["small"], store.rows["small"][:kept]
    with pytest.raises(UserError, match=r"damaged \(cascade 'small'\)"):
        store.restore(SHORT)
    store.rows["small"] = whole
    store.quiet |= {name: piece[:kept] for name, piece in store.quiet.items()}
    with pytest.raises(UserError, match=r"damaged \(the quiet cascades\)"):
        store.restore(SHORT)


def crowd(count, seed=0):
    """Mostly tiny cascades over four horizons, with times and followers of every kind."""
    rng = np.random.default_rng(seed)
    cascade = np.repeat(
        np.arange(count), rng.choice([1, 2, 7, 90], count, p=[0.7, 0.27, 0.029, 0.001])
    )
    times = 1.7e9 + 14400 * cascade / count + rng.exponential(500, len(cascade))
    scale = rng.choice([1.0, 1e3, 1e6, 1e12], len(times))
    times = np.round(times * scale) / scale
    marks = rng.choice([np.nan, 0, 2.5, np.pi, 700, 1e12], len(times))
    order = np.argsort(times)
    return [event(f"c{cascade[i]}", times[i], marks[i], f"{i}" if i % 3 else None) for i in order]


def test_many_pages_of_sleepers_give_the_records_and_surveys_of_an_engine_with_none():
    events, store, sizes = crowd(40_000), Store(), []
    twin, engine = Engine(SHORT), Engine(SHORT, track_changes=True, awake=50)
    for number, start in enumerate(range(0, len(events), 1500)):
        batch, since = as_events(events[start : start + 1500]), twin.clock
        assert engine.process(batch).predictions == twin.process(batch).predictions
        assert surveyed(engine, since) == surveyed(twin, since)
        store.apply(engine.changes())
        assert engine.open_cascades == twin.open_cascades
        sizes.append(sum(map(len, store.quiet.values())) / engine.open_cascades)
        if number % 7 == 3:
            engine = store.restore(SHORT)
    assert max(sizes[:-5]) < 45  # Bytes each: the log is compressed, and cleaned as they close.
    assert engine.end(complete=True).predictions == twin.end(complete=True).predictions
    store.apply(engine.changes())
    assert (engine.counts, store.quiet) == (twin.counts, {})


def test_sleepers_are_refitted_under_new_priors():
    found = []
    for awake in (0, None):
        engine = Engine(SHORT, awake=awake)
        engine.process(as_events(burst("a", 0, 6)))
        engine.use(engine.model._replace(priors=engine.model.priors._replace(log_c=1.0)))
        found.append(engine.process(as_events([event("a", 90)])).predictions)
    assert found[0] == found[1] != []


def test_quiet_rows_of_the_first_layout_move_to_the_shelf_whenever_the_worker_is_killed(
    monkeypatch,
):
    events = crowd(300)[:150]
    with monkeypatch.context() as first_layout:
        first_layout.setattr(compact, "are_small", lambda _, slots: np.zeros(len(slots), bool))
        engine, store = Engine(SHORT, track_changes=True), Store()
        engine.process(as_events(events))
        store.apply(engine.changes())
    assert len(store.rows) == engine.open_cascades > 50 and not store.quiet
    monkeypatch.setattr(cascades, "_AT_ONCE", 7)
    for _ in range(len(store.rows) // 7 + 1):
        again = store.restore(SHORT)
        assert again.open_cascades == engine.open_cascades
        store.apply(again.changes())
    assert store.rows.keys() == store.histories.keys()
    more = as_events([saying(e, time=engine.clock, event_id=None) for e in events * 4])
    assert store.restore(SHORT).process(more).predictions == engine.process(more).predictions != []

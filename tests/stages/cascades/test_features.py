"""Which value of a user's own feature a record has."""

from dataclasses import replace

import msgspec
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.schema.feature_messages import with_features
from pipeline.schema.messages import decode_messages, encode_events
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import Held, as_events
from tests.stages.cascades.streams import SHORT, burst, of_kind, replay, saying
from tests.stages.cascades.test_state import run, unruly_stream

CONFIG = replace(SHORT, features=("a", "b"))
few = settings(max_examples=10, deadline=None, derandomize=True, database=None)


def some_values(rng):
    values = {"a": rng.choice([-2.5, 0.0, 1e-7, 3e20]), "b": rng.choice([0.3, 0.3, 0.3, 7.0])}
    return {name: float(value) for name, value in values.items() if rng.random() < 0.4}


@few
@given(st.integers(0, 2**32), st.booleans())
def test_a_record_has_the_last_value_by_its_time_and_none_from_later(seed, polled):
    rng = np.random.default_rng(seed)
    times = np.r_[0.1, 0.1 + np.cumsum(rng.choice([0.7, 3.3, 20.0], 300))].tolist()
    kind = {"root_time": 0.0, "count": 9.0} if polled else {}
    events = [Held("c", time, features=some_values(rng), **kind) for time in times]
    records, _ = replay(events, CONFIG)
    assert len(records) > 10
    for record in records:
        said = [one.features for one in events if one.time <= record.time + 1e-9]
        assert record.features == ({n: v for own in said for n, v in own.items()} or None)


def test_a_late_event_does_not_undo_a_newer_value_and_a_repeat_gives_none():
    events = [saying(one, features={"a": one.time}) for one in burst("c", 0, 8)]
    jumbled = [*events[:6], events[7], events[6], saying(events[7], features={"a": -1.0})]
    assert of_kind(replay(jumbled, CONFIG)[0], "checkpoint")[0].features == {"a": 35.0}


@few
@given(st.integers(0, 2**32))
def test_features_outlast_any_batching_and_restarts_and_change_no_count(seed):
    rng = np.random.default_rng(seed)
    plain = unruly_stream(rng)
    items = [one if type(one) is tuple else saying(one, features=some_values(rng)) for one in plain]
    cuts, restarts = (set(np.flatnonzero(rng.random(len(items)) < 0.3)) for _ in range(2))
    records, _, counts = wanted = run(items, CONFIG, stored=False)
    assert run(items, CONFIG, cuts, restarts, awake=0) == wanted
    others, _, other_counts = run(items, SHORT, stored=False)
    assert counts == other_counts and not any(one.features for one in others)
    assert [(r.time, r.observed) for r in records] == [(r.time, r.observed) for r in others]


def test_a_value_that_every_event_repeats_is_seldom_stored():
    def stored(config):
        engine, own = Engine(config, track_changes=True), {"a": 1.0, "b": 2.0}
        engine.process(as_events([saying(e, features=own) for e in burst("c", 0, 2000, gap=0.1)]))
        return len(engine.changes().appended["c"])

    assert stored(SHORT) < stored(CONFIG) < 1.02 * stored(SHORT)


def test_a_message_carries_its_features_as_keys_and_a_bad_one_costs_no_event():
    values = [-1e-3, "2.5", True, None, "high", [1], 1e99]
    raws = [msgspec.json.encode({"cascade_id": "c", "time": 1, "a": value}) for value in values]
    raws.append(b'\xef\xbb\xbf{"cascade_id":"c","time":1,"text":"\\ud83d","\\ud83d":1,"a":4}')
    for flawed in ([4, 5, 6], []):
        [events] = decode_messages(raws, range(len(raws)))
        events, flaws = with_features(events, ["a"])
        np.testing.assert_equal(events.features["a"], [-1e-3, 2.5, 1, *[np.nan] * 4, 4])
        assert list(flaws) == flawed
        raws = encode_events(events)

import json
import math
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.schema import limits
from pipeline.schema.event_fields import MAX_COUNT
from pipeline.schema.events import Events
from pipeline.schema.messages import (
    BadMessage,
    Control,
    decode_messages,
    encode_control,
    encode_events,
)

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)
GOOD = b'{"cascade_id":"a","time":5}'


def decode(values):
    return decode_messages(values, range(len(values)))


def by_position(decoded):
    """What became of each message, whatever the batches."""
    fates = []
    for item in decoded:
        if isinstance(item, Events):
            fates += zip(item.position.tolist(), encode_events(item), strict=True)
        else:
            fates.append((item.position, item.cause if isinstance(item, BadMessage) else "control"))
    return sorted(fates, key=lambda fate: fate[0])


ids = st.text(min_size=1, max_size=8)
marks = st.floats(0, MAX_COUNT)
events = st.fixed_dictionaries(
    {"cascade_id": ids, "time": st.floats(1e3, 1.7e9)},
    optional={
        "followers": marks,
        "event_id": ids,
        "root_time": st.floats(0, 1e3),
        "root_followers": marks,
    },
)
anything = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
odd_objects = st.dictionaries(
    st.sampled_from(["cascade_id", "time", "followers", "event_id", "root_time", "control"]),
    anything | st.lists(anything, max_size=1) | st.sampled_from(["tick", "2024-01-01", "7"]),
)
texts = (events | odd_objects).map(lambda message: json.dumps(message).encode())
fragments = st.tuples(texts, st.slices(60)).map(lambda pair: pair[0][pair[1]])


@seeded
@given(st.lists(events, min_size=1, max_size=5))
def test_events_survive_decoding_and_encoding_exactly(messages):
    values = [json.dumps(message).encode() for message in messages]
    (batch,) = decode(values)
    assert [json.loads(value) for value in encode_events(batch)] == messages
    assert batch.raw == values


@seeded
@given(st.lists(texts | fragments | st.binary(max_size=20) | st.none(), max_size=8))
def test_every_message_fares_in_a_batch_as_it_would_alone(values):
    alone = [item for i, value in enumerate(values) for item in decode_messages([value], [i])]
    together = by_position(decode(values))
    assert together == by_position(alone)
    assert [position for position, _ in together] == list(range(len(values)))


def test_halves_do_not_merge_and_a_double_does_not_split():
    decoded = decode([GOOD[:17], GOOD[17:], GOOD + b"\n" + GOOD, GOOD + b"," + GOOD, GOOD])
    assert [type(item) for item in decoded] == [BadMessage] * 4 + [Events]
    assert decoded[-1].position.tolist() == [4]


def test_integer_ids_are_exact_and_equal_their_text():
    spelled = [2**53, 2**53 + 1, 7, "7", 10**30]
    (batch,) = decode([json.dumps({"cascade_id": i, "time": 1}).encode() for i in spelled])
    assert list(batch.cascade_ids) == [str(2**53), str(2**53 + 1), "7", str(10**30)]
    assert batch.cascade.tolist() == [0, 1, 2, 2, 3]
    assert math.isnan(batch.followers[0])
    assert batch.optional == {}


@pytest.mark.parametrize(
    "spelled",
    [
        "2024-03-25T14:30:00.5Z",
        "2024-03-25T16:30:00.5+02:00",
        "2024-03-25 14:30:00.5",
        "1711377000.5",
    ],
)
def test_times_in_text_are_read(spelled):
    (batch,) = decode([json.dumps({"cascade_id": "a", "time": spelled}).encode()])
    assert batch.time.tolist() == [1711377000.5]


def with_field(text):
    return b'{"cascade_id":"a","time":5,%s}' % text


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (None, "empty"),
        (b"[1]", "not a JSON object"),
        (GOOD[:-1], "not valid JSON"),
        (b'{"time":5}', "cascade_id is missing"),
        (b'{"cascade_id":"a"}', "time is missing"),
        (b'{"cascade_id":"","time":5}', "cascade_id is empty"),
        (b'{"cascade_id":1.5e18,"time":5}', "is a float"),
        (b'{"cascade_id":true,"time":5}', "neither text nor a whole number"),
        (b'{"cascade_id":"\\ud800","time":5}', "lone surrogate"),
        (b'{"cascade_id":"\xff","time":5}', "not UTF-8"),
        (b'{"cascade_id":"%s","time":5}' % (b"x" * 513), "the limit is 512"),
        (b'{"cascade_id":"a","time":-1}', "negative"),
        (b'{"cascade_id":"a","time":"soon"}', "ISO 8601"),
        (b'{"cascade_id":"a","time":"2999-01-01"}', "more than a year from now"),
        (b'{"cascade_id":"a","time":1711377000000}', "looks like milliseconds"),
        (with_field(b'"followers":NaN'), "NaN and Infinity"),
        (with_field(b'"followers":-1'), "followers -1 is negative"),
        (with_field(b'"followers":1e13'), "is over"),
        (with_field(b'"followers":1e999'), "too large"),
        (with_field(b'"followers":"many"'), "not a number"),
        (with_field(b'"root_time":6'), "root_time 6 is after time 5"),
        (with_field(b'"x":%s%s' % (b"[" * 100, b"]" * 100)), "more than 100 levels"),
        (with_field(b'"x":"%s"' % (b"x" * limits.MAX_MESSAGE_BYTES)), "the limit is 262,144"),
        (b'{"control":"stop"}', "not status, delete, gap, tick, idle or end"),
        (b'{"control":"tick"}', "needs a time"),
        (b'{"control":"tick","time":1e11}', "more than a year"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_gets_its_cause_and_spares_its_neighbours(value, cause):
    bad, batch = decode([GOOD, value, GOOD])
    assert (bad.position, bad.raw) == (1, value or b"")
    assert cause in bad.cause
    assert batch.position.tolist() == [0, 2]


def test_values_at_the_limits_pass():
    values = [
        b'{"cascade_id":"%s","time":5}' % ("é" * 512).encode(),
        b'{"cascade_id":"a","time":%d}' % (time.time() + 365 * 86400),
        with_field(b'"x":%s%s' % (b"[" * 99, b"]" * 99)),
        with_field(b'"x":"%s"' % (b"[" * 500)),
        with_field(b'"root_time":5,"followers":1e12'),
    ]
    (batch,) = decode(values)
    assert len(batch) == len(values)


def test_controls_keep_their_place_among_events():
    end = encode_control(Control("end", 9.5, complete=True))
    first, control, second, idle = decode([GOOD, GOOD, end, GOOD, encode_control(Control("idle"))])
    assert (first.position.tolist(), second.position.tolist()) == ([0, 1], [3])
    assert (control, idle) == (Control("end", 9.5, True, 2), Control("idle", None, False, 4))


def test_a_batch_is_searched_for_oversized_and_overdeep_messages_as_each_would_be():
    most, size = limits.MAX_NESTING, limits.MAX_MESSAGE_BYTES
    values = [None, b"[" * most, b"{" * (most + 1), b"", b"x" * size, b"x" * (size + 1), GOOD]
    values += [b"[{" * most, b"[" * (most + 1)]
    faulty = [row for row, value in enumerate(values) if limits.message_fault(value or b"")]
    assert limits.doubtful_rows(values) == faulty == [2, 5, 7, 8]

"""Columns of strings against lists, and their compiled hashes against the `xxhash` package."""

import random

import numpy as np
import pytest
from xxhash import xxh3_64_intdigest, xxh3_128_digest

from pipeline.schema.hashing import checks_of, keys_of
from pipeline.schema.strings import Spans, Strings, mended_json


def test_hashes_are_those_that_stored_state_holds_at_every_length():
    rng = random.Random(0)
    ids = [rng.randbytes(size) for size in range(300) for _ in range(5)]
    keys = keys_of(Spans.of([*ids, None])).view(np.uint64).tolist()
    assert keys == [*(xxh3_64_intdigest(one) | 1 for one in ids), 0]
    assert checks_of(Spans.of(ids)).tobytes() == b"".join(xxh3_128_digest(one)[:8] for one in ids)


def test_a_column_is_cut_joined_patched_and_packed_as_a_list_is():
    rng, values = random.Random(0), [None, "", "a", "東京", "😀\n"]
    for _ in range(200):
        one, other = (rng.choices(values, k=rng.randrange(1, 6)) for _ in range(2))
        column, rows = Strings.of(one), np.array(rng.choices(range(len(one)), k=3))
        assert list(column[rows].packed()) == [one[row] for row in rows]
        assert (
            list(Strings.joined([column[1:], Strings.of(other), column])) == one[1:] + other + one
        )
        assert list(column.patched(np.array([0]), other[:1])) == other[:1] + one[1:]
        assert [column[row] for row in range(len(one))] == one


def test_only_lone_surrogates_are_mended():
    given = rb"\ud83d\ude00 \\ud83d \\\uD83D \ude00\ud83d" + b" \xed\xa0\xbd"
    assert mended_json(given) == rb"\ud83d\ude00 \\ud83d \\\ufffd \ufffd\ufffd" + " \ufffd".encode()


def test_long_rows_are_packed_too_and_a_row_can_be_repeated():
    values = [b"a" * 90, None, b"", b"bc" * 40, b"d"]
    packed = Spans.of(values)[np.array([3, 1, 0, 2, 4, 3])].packed()
    assert list(packed) == [values[row] for row in (3, 1, 0, 2, 4, 3)] and packed.fills_buffer


def test_a_row_beyond_its_buffer_is_refused_and_not_read():
    column = Spans(b"abcd", np.array([2, 0]), np.array([3, 1]))
    with pytest.raises(ValueError, match="outside its column's buffer"):
        column.packed()

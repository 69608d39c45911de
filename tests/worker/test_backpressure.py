"""Joined batches against the plain list of their messages."""

import asyncio

import numpy as np

from pipeline.worker.backpressure import Inbox
from pipeline.worker.record_batches import Whole, as_batch


class Record:
    def __init__(self, offset):
        self.offset, self.timestamp = offset, 1000 + offset
        self.key = None if offset % 3 == 0 else b"key %d" % offset
        self.value = None if offset % 7 == 0 else b"v" * (offset % 5) + b"%d" % offset


def fetched(partition, start, offsets):
    return as_batch(partition, start, [Whole(offsets[-1], None, [*map(Record, offsets)])])


def messages(batch):
    return list(zip(batch.offsets, batch.timestamps, batch.keys, batch.values, strict=True))


def take(inbox):
    return asyncio.run(inbox.take())


def test_a_turn_takes_all_that_has_come_for_its_partition():
    inbox, rng = Inbox(10**9), np.random.default_rng(0)
    expected, ends = {0: [], 1: [], 2: []}, dict.fromkeys(range(3), 0)
    for partition in [2, 0, 1, *rng.integers(3, size=40).tolist()]:
        steps = rng.integers(1, 3, size=rng.integers(6))
        offsets = (ends[partition] + np.cumsum([0, *steps])).tolist()
        inbox.put(fetched(partition, ends[partition], offsets))
        expected[partition] += [
            (r.offset, r.timestamp, r.key, r.value) for r in map(Record, offsets)
        ]
        ends[partition] = offsets[-1] + 1
    for partition in (2, 0, 1):
        batch = take(inbox)
        assert (batch.partition, batch.start, batch.end) == (partition, 0, ends[partition])
        assert messages(batch) == expected[partition]


def test_a_seek_or_a_jump_stays_visible_and_waits_for_the_next_round():
    inbox = Inbox(10**9)
    for start, offsets in ((0, [0, 1]), (0, [0, 1, 2]), (3, [9, 10]), (11, [11]), (20, [20])):
        inbox.put(fetched(0, start, offsets))
    inbox.put(fetched(1, 5, [5]))
    taken = [take(inbox) for _ in range(5)]
    assert [(b.partition, b.start, b.offsets.tolist()) for b in taken] == [
        (0, 0, [0, 1]),
        (1, 5, [5]),
        (0, 0, [0, 1, 2]),
        (0, 3, [9, 10, 11]),
        (0, 20, [20]),
    ]


def test_it_is_full_until_taken_or_cleared_even_of_empty_messages():
    inbox = Inbox(1000)
    for empty in (take, Inbox.clear):
        inbox.put(fetched(0, 0, [0]))
        assert not inbox.full
        inbox.put(fetched(0, 1, [1, *range(21, 630, 21)]))
        assert inbox.full
        empty(inbox)
        assert not inbox.full


def test_taking_waits_for_a_batch():
    async def later():
        inbox = Inbox(1000)
        inbox.put(fetched(0, 0, [0]))
        inbox.clear()
        taking = asyncio.create_task(inbox.take())
        await asyncio.sleep(0.01)
        assert not taking.done()
        inbox.put(fetched(3, 4, [4]))
        return (await taking).partition

    assert asyncio.run(later()) == 3

"""The batches that are fetched and wait for the engine.

A commit costs milliseconds however few messages it holds, so a partition's turn takes all that has
come for it. Each partition has its own limit, so that a slow one holds up no other.
"""

import asyncio
from collections import deque
from collections.abc import Sequence

import numpy as np

from pipeline.runtime.worker.batch import Batch
from pipeline.schema.strings import Spans


class Inbox:
    """Of one partition."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._bytes = most_bytes, 0
        self._waiting: deque[Batch] = deque()
        self._filled = asyncio.Event()

    @property
    def full(self) -> bool:
        return self._bytes >= self._most_bytes

    def put(self, batch: Batch) -> None:
        self._waiting.append(batch)
        self._bytes += _size(batch)
        self._filled.set()

    def clear(self) -> None:
        self._waiting.clear()
        self._bytes = 0

    async def take(self) -> Batch:
        """The batches as one, up to any break in their offsets."""
        while not (waiting := self._waiting):
            self._filled.clear()
            await self._filled.wait()
        taken = [waiting.popleft()]
        while waiting and taken[-1].end == waiting[0].start == waiting[0].offsets[0]:
            taken.append(waiting.popleft())
        self._bytes -= sum(map(_size, taken))
        return _joined(taken) if len(taken) > 1 else taken[0]


def _size(batch: Batch) -> int:
    return len(batch.values.data) + 48 * len(batch.offsets)  # Six numbers for each message.


def _joined(batches: Sequence[Batch]) -> Batch:
    """As in a fetch, each batch's keys and values must share one buffer."""
    data = b"".join(batch.values.data for batch in batches)
    ends = np.cumsum([0, *(len(batch.values.data) for batch in batches[:-1])])
    shifts = np.repeat(ends, [len(batch.offsets) for batch in batches])

    def spans(parts: list[Spans]) -> Spans:
        starts = np.concatenate([part.starts for part in parts]) + shifts
        return Spans(data, starts, np.concatenate([part.lengths for part in parts]))

    return Batch(
        batches[0].partition,
        batches[0].start,
        np.concatenate([batch.offsets for batch in batches]),
        spans([batch.keys for batch in batches]),
        spans([batch.values for batch in batches]),
        np.concatenate([batch.timestamps for batch in batches]),
    )

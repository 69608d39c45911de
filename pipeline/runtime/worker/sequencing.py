"""Carries a partition's output to the next stage exactly once, by numbering it.

An outbox can be published twice, and a partition that Redis has set back makes its output again in
other batches. Either way the same things get the same numbers, so the reader drops them.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import msgspec
import numpy as np

from pipeline.errors import UserError
from pipeline.infra.kafka.topics import FORECASTS
from pipeline.runtime.worker.processor import Outcome
from pipeline.schema.accounts import Removals
from pipeline.schema.activity import Activity
from pipeline.schema.between_stages import VERSION, Handover, Numbering, Origin, StageMessage
from pipeline.schema.forecasts import Forecasts, PackedForecasts
from pipeline.stages.stored import Versioned

_MOST_BYTES = 700_000  # Kafka's default limit for a message is 1 MB.
_MOST_DELETIONS, _MOST_REMOVALS = 300, 10_000
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(StageMessage).decode


class Sender:
    """Gathers what one commit of a source has for the next stage."""

    def __init__(self, outcome: Outcome, source: int, sources: int) -> None:
        self._outcome, self._source, self._sources = outcome, source, sources
        self._items: list[Forecasts | Handover | None] = []  # None is the end of a log.
        self._activity: list[list[Activity]] = [[]]  # That of each log.
        self.pauses_log = False
        self._watermark = self._sent_watermark = outcome.bookmark.watermark

    def add(self, items: Sequence[Forecasts | Handover], watermark: float = -math.inf) -> None:
        self._items += items
        self._watermark = max(self._watermark, watermark)

    def add_activity(self, pages: Sequence[Activity]) -> None:
        self._activity[-1] += pages

    def end_log(self) -> None:
        self._items.append(None)
        self._activity.append([])
        self._watermark = -math.inf

    def send(
        self,
        offsets: tuple[int, int],
        announced: Sequence[Forecasts] = (),
        deleted: Sequence[bytes] = (),
        removed: Removals | None = None,
    ) -> None:
        """Put the messages into the outbox, if there is anything to say."""
        bookmark, posts = self._outcome.bookmark, _within_limit(announced)
        messages = [*(StageMessage(VERSION, announced=page) for page in posts), *self._messages()]
        for start in range(0, len(deleted), _MOST_DELETIONS):
            messages.append(StageMessage(VERSION, deleted=list(deleted[start:][:_MOST_DELETIONS])))
        accounts = list((removed or {}).items())
        for start in range(0, len(accounts), _MOST_REMOVALS):
            messages.append(StageMessage(VERSION, removed=dict(accounts[start:][:_MOST_REMOVALS])))
        if self.pauses_log or self._watermark > (-math.inf if messages else self._sent_watermark):
            if not messages or messages[-1].ends_log or messages[-1].activity:
                messages.append(StageMessage(VERSION))
            messages[-1].watermark, messages[-1].pauses_log = self._watermark, self.pauses_log
        for message in messages:
            message.origin, message.offsets = bookmark.origin, offsets
            message.source, message.sources = self._source, self._sources
            message.numbering = bookmark.numbering
            if message.activity is None:
                message.first, bookmark.sent = bookmark.sent, bookmark.sent + message.count
            else:
                message.first = bookmark.sent_activity
                bookmark.sent_activity += message.count
            self._outcome.post(FORECASTS, b"", _encode(message))
        bookmark.watermark = self._watermark

    def _messages(self) -> Iterator[StageMessage]:
        logs = iter(self._activity)
        yield from _activity_messages(Activity.join(next(logs)))
        for _, same in groupby(self._items, lambda item: getattr(item, "shape", None)):
            items = list(same)
            for page in _within_limit([item for item in items if isinstance(item, Forecasts)]):
                yield StageMessage(VERSION, forecasts=page)
            for item in items:
                if not isinstance(item, Forecasts):
                    yield StageMessage(VERSION, handover=item, ends_log=item is None)
                if item is None:
                    yield from _activity_messages(Activity.join(next(logs)))


def _activity_messages(activity: Activity) -> Iterator[StageMessage]:
    parts = np.cumsum(activity.sizes) // _MOST_BYTES  # A row is far below the rest of the limit.
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(parts)) + 1, len(parts)]):
        if start < stop:
            yield StageMessage(VERSION, activity=activity.select(slice(start, stop)).pack())


def _within_limit(pages: Sequence[Forecasts]) -> Iterator[PackedForecasts]:
    """Join pages of one shape, and cut them to the size of a message."""
    if not pages:
        return
    page = Forecasts.join(pages)
    texts = (*page.cascade_ids, *filter(None, set(page.posts)))
    size = page.numbers.nbytes + page.labels.nbytes + sum(map(len, texts)) + 10 * len(page)
    if size <= _MOST_BYTES or len(page) == 1:
        yield page.pack()
    else:
        for rows in np.array_split(np.arange(len(page)), min(size // _MOST_BYTES + 1, len(page))):
            yield from _within_limit([page.select(rows)])


def read_message(value: bytes) -> StageMessage:
    """Decode a message from another stage. Raise ValueError if it is none."""
    try:
        if (version := msgspec.msgpack.decode(value, type=Versioned).version) > VERSION:
            raise UserError(
                f"a worker of a later release writes version {version} of the messages between "
                "stages; upgrade this one too"
            )
        message = _decode(value)
    except msgspec.DecodeError as error:
        raise ValueError(f"only workers may write to this topic ({error})") from None
    if message.origin and not 0 <= message.source < message.sources <= 100_000:
        raise ValueError(f"it comes from partition {message.source} of {message.sources}")
    return message


class Received(msgspec.Struct, array_like=True):
    """How far the reader has come in one source's output."""

    origin: Origin
    numbering: Numbering
    number: int
    """The number of the next thing that is new."""
    offset: int
    """The source had worked on its own messages below this offset."""


def receive(message: StageMessage, origin: Origin, received: dict[int, Received]) -> int | None:
    """Note a message. Return how many of its first things are repeats, or None if it is stale."""
    (start, end), repeats = message.offsets, 0
    if (before := received.get(message.source)) is not None:
        if origin.born < before.origin.born:  # From a frozen worker whose state has been replaced.
            return None
        if origin.topic_id == before.origin.topic_id and start < before.offset:
            if message.numbering == before.numbering:
                repeats, end = max(before.number - message.first, 0), max(end, before.offset)
            elif end <= before.offset:  # It was made again, under other numbers.
                return None
    if repeats > message.count:
        return None
    number = message.first + message.count
    received[message.source] = Received(origin, message.numbering, number, end)
    return repeats

"""The newest dead letters, with what to do about each."""

import re
from collections.abc import Sequence
from typing import Any

import msgspec

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.decoding import decoded

_EXCERPT = 300
_RESEND = "Put it right in the program that sends the events, and send this one again."
# The first pattern that fits the cause gives the advice. A cause starts with its own words.
_ADVICE = {
    "refused by |the rule ": "This alert did not reach its receiver. Check the receiver and "
    "send it a test, then pass the alert on by hand.",
    "not an alert": "Another program writes to the alerts topic. Only workers should.",
    "only workers may write": "Another program writes to one of the workers' own topics. Have it "
    "write to the events topic.",
    "a complete log cannot end": "Two streams share these topics. Give each its own `--prefix`.",
    "it was sent to the wrong partition": "Give each event its cascade_id as its Kafka key.",
    r"time \S+ is over a horizon": "The event is too old to be counted in this stream. Send an "
    "older log under its own `--prefix`, or open it with `hawkes serve FILE`.",
    r"time \S+ is far ahead": "Check the clock and the time zone of the program that sent it.",
    r"\w+ \S+ is (more than a year|negative, or before)|.*neither epoch seconds": "Send times as "
    f"epoch seconds or ISO 8601. {_RESEND}",
    "not valid JSON|not a JSON object|the message is empty|.*UTF-8": "Each message must be one "
    f"JSON object in UTF-8. {_RESEND}",
    "(cascade_id|time) is missing": "Each event needs a cascade_id and a time. If yours have other "
    "names, send them through `hawkes ingest` with `--columns`.",
}


class DeadLetter(msgspec.Struct):
    id: str
    cause: str
    partition: int
    offset: int
    encoding: str
    value: str | None
    topic: str | None = None
    time: float | None = None
    """When it was published, by Kafka's timestamp. An earlier release did not keep this."""


class DeadLetterStore:
    """The newest `capacity` dead letters, each once, with the start of its message."""

    def __init__(self, database: HistoryDatabase, capacity: int = 20) -> None:
        self._database, self._capacity = database, capacity
        self._kept = database.load_value("dead letters", dict[str, DeadLetter], {})

    def add(self, values: Sequence[bytes], times: Sequence[float]) -> None:
        decoder = msgspec.json.Decoder(DeadLetter)
        for value, time in zip(values, times, strict=True):
            for letter, _ in decoded(decoder, [value], longest=2**20):
                letter.value, letter.time = letter.value and letter.value[:_EXCERPT], time
                self._kept.setdefault(letter.id, letter)
        ranked = sorted(self._kept.values(), key=lambda one: (one.time or 0.0, one.offset, one.id))
        self._kept = {one.id: one for one in ranked[-self._capacity :]}
        self._database.save_value("dead letters", self._kept)

    def clear(self) -> None:
        self._kept.clear()
        self.add([], [])

    def newest(self) -> list[dict[str, Any]]:
        letters = reversed(self._kept.values())
        return [msgspec.structs.asdict(one) | {"advice": advice(one.cause)} for one in letters]


def advice(cause: str) -> str:
    """Return what to do about a dead letter with this cause."""
    return next((text for start, text in _ADVICE.items() if re.match(start, cause)), _RESEND)

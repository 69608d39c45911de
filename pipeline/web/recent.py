"""The newest alerts and dead letters."""

from collections.abc import Sequence
from itertools import takewhile

import msgspec

from pipeline.records import Alert
from pipeline.web.decoding import decoded, is_sound

_EXCERPT = 300


class Alerts:
    """The last `capacity` to arrive, each once."""

    def __init__(self, capacity: int = 5000) -> None:
        self.count = self.skipped = 0
        self._capacity = capacity
        self._kept: dict[str, tuple[int, Alert]] = {}

    def add(self, values: Sequence[bytes]) -> None:
        alerts = [one for one, _ in decoded(msgspec.json.Decoder(Alert), values) if is_sound(one)]
        self.skipped += len(values) - len(alerts)
        for alert in alerts:
            if alert.id not in self._kept:
                self.count += 1
                self._kept[alert.id] = self.count, alert
                if len(self._kept) > self._capacity:
                    del self._kept[next(iter(self._kept))]

    def clear(self) -> None:
        """`count` goes on, as streams hold their place by it."""
        self._kept.clear()

    def __len__(self) -> int:
        return len(self._kept)

    def newest(self, cascade_id: str | None = None) -> list[Alert]:
        """By falling event time."""
        alerts = (one for _, one in self._kept.values() if cascade_id in (None, one.cascade_id))
        return sorted(alerts, key=lambda one: (one.time, one.id), reverse=True)

    def after(self, count: int) -> list[Alert]:
        """Those that came since `count` had that value, oldest first."""
        newer = takewhile(lambda pair: pair[0] > count, reversed(self._kept.values()))
        return [alert for _, alert in newer][::-1]


class DeadLetter(msgspec.Struct):
    id: str
    cause: str
    partition: int
    offset: int
    encoding: str
    value: str | None


class DeadLetters:
    """The last `capacity` to arrive, each once, with the start of its message."""

    def __init__(self, capacity: int = 20) -> None:
        self._capacity = capacity
        self._kept: dict[str, DeadLetter] = {}

    def add(self, values: Sequence[bytes]) -> None:
        for letter, _ in decoded(msgspec.json.Decoder(DeadLetter), values, longest=2**20):
            letter.value = letter.value and letter.value[:_EXCERPT]
            self._kept[letter.id] = letter
            if len(self._kept) > self._capacity:
                del self._kept[next(iter(self._kept))]

    def clear(self) -> None:
        self._kept.clear()

    def newest(self) -> list[DeadLetter]:
        return list(reversed(self._kept.values()))

"""The latest forecast and the trail of each cascade, gathered from the predictions topic."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats
from pipeline.records import Prediction
from pipeline.web import trails
from pipeline.web.accuracy import Accuracy
from pipeline.web.decoding import decoded, is_sound

Slots = NDArray[np.intp]

_FREE, _OPEN, _CLOSED = range(3)
_PACE_SECONDS = 120.0  # The memory of a cascade's pace.
_SPARK_POINTS = 24
_LONGEST_TRAIL = trails.MOST_POINTS * trails.POINT.itemsize
_PREDICTION = msgspec.json.Decoder(Prediction)
_NUMBERS = ("time", "age", "observed", "final_size", "n_star", "pace", "heard")


class Query(msgspec.Struct, frozen=True):
    sort: Literal["size", "growth", "n_star", "observed", "newest"] = "size"
    state: Literal["all", "open", "closed"] = "all"
    q: str = ""
    limit: int = 100
    offset: int = 0


class Cascade(NamedTuple):
    record: Prediction
    growth: float
    """Events a minute."""
    points: np.ndarray


class Board:
    """Holds `capacity` cascades at most. It is for one thread.

    A cascade has a slot in each column, its latest record as JSON, and a packed trail.
    """

    def __init__(self, capacity: int = 250_000) -> None:
        self.records = self.skipped = self.forgotten = 0
        self.clock = -math.inf
        """Event time that the workers are known to have reached."""
        self.accuracy = Accuracy()
        self._slots: dict[str, int] = {}
        self._ids: list[str] = []
        self._latest: list[bytes] = []
        self._trails: list[bytes] = []
        self._free: list[int] = []
        self._state = np.zeros(capacity, np.int8)
        self._columns = {name: np.zeros(capacity) for name in _NUMBERS}

    def __len__(self) -> int:
        return len(self._slots)

    def add(self, values: Sequence[bytes]) -> None:
        """Take messages of the topic. A checkpoint may come after records newer than it."""
        pairs = [pair for pair in decoded(_PREDICTION, values) if is_sound(pair[0])]
        self.skipped += len(values) - len(pairs)
        self.accuracy.learn_names({record.model for record, _ in pairs})
        packed, size = trails.as_points([r for r, _ in pairs]).tobytes(), trails.POINT.itemsize
        # A memoryview reads and writes one number several times faster than its array.
        state: Any = self._state.data
        cells: list[Any] = [self._columns[name].data for name in _NUMBERS]
        time, age, observed, final_size, n_star, pace, heard = cells
        for row, (record, value) in enumerate(pairs):
            slot = self._slots.get(record.cascade_id)
            if slot is None:
                slot = self._take_slot(record.cascade_id)
            self.records += 1
            if state[slot] == _FREE or (state[slot] == _CLOSED and record.time > time[slot]):
                state[slot], self._trails[slot] = _OPEN, b""
                time[slot], observed[slot], pace[slot] = record.time - record.age, 0.0, 0.0
            trail = self._trails[slot] + packed[row * size : (row + 1) * size]
            self._trails[slot] = trail if len(trail) <= _LONGEST_TRAIL else trails.thinned(trail)
            if state[slot] == _CLOSED:
                continue
            if record.kind == "final":
                state[slot] = _CLOSED
                self.accuracy.score(trails.in_order(trail), record.observed)
            elif (record.time, record.observed) < (time[slot], observed[slot]):
                continue
            # A moving average, with the new events spread evenly since the last record.
            gap = max(record.time - time[slot], 1e-3)
            mean = max(record.observed - observed[slot], 0) / gap
            pace[slot] -= (mean - pace[slot]) * math.expm1(-gap / _PACE_SECONDS)
            time[slot], age[slot], observed[slot] = record.time, record.age, record.observed
            final_size[slot], n_star[slot] = record.final_size, record.n_star
            heard[slot], self._latest[slot] = self.records, value

    def counts(self) -> dict[str, int]:
        return {
            "open": int(np.count_nonzero(self._state == _OPEN)),
            "closed": int(np.count_nonzero(self._state == _CLOSED)),
        }

    def now(self) -> float | None:
        """The newest event time known of the open cascades."""
        used = len(self._ids)
        times = self._columns["time"][:used]
        now = float(times.max(initial=self.clock, where=self._state[:used] == _OPEN))
        return now if math.isfinite(now) else None

    def rank(self, query: Query) -> tuple[list[Cascade], int]:
        """One page, open cascades before closed ones, and how many match in all."""
        state, matching = self._state[: len(self._ids)], np.ones(len(self._ids), bool)
        if text := query.q.casefold():
            matching = np.array([text in name.casefold() for name in self._ids], bool)
        groups = [
            np.flatnonzero(matching & (state == code))
            for code, name in ((_OPEN, "open"), (_CLOSED, "closed"))
            if query.state in ("all", name)
        ]
        page, skip, room = [], query.offset, query.limit
        for slots in groups:
            if room and skip < len(slots):
                best = _largest(self._keys(query.sort, slots), skip + room)[skip:]
                page += self._cascades(slots[best])
            skip, room = max(skip - len(slots), 0), query.limit - len(page)
        return page, sum(map(len, groups))

    def find(self, cascade_id: str) -> Cascade | None:
        slot = self._slots.get(cascade_id)
        return None if slot is None else self._cascades(np.array([slot]))[0]

    def latest(self, cascade_id: str) -> Prediction | None:
        slot = self._slots.get(cascade_id)
        return None if slot is None else _PREDICTION.decode(self._latest[slot])

    def changed(self, since: int, most: int) -> list[Prediction]:
        """The latest records of the `most` largest that moved after `records` was `since`."""
        slots = np.flatnonzero((self._columns["heard"] > since) & (self._state != _FREE))
        best = slots[_largest(self._columns["final_size"][slots], most)]
        return [_PREDICTION.decode(self._latest[slot]) for slot in best]

    def _cascades(self, slots: Slots) -> list[Cascade]:
        return [
            Cascade(
                _PREDICTION.decode(self._latest[slot]), pace, trails.in_order(self._trails[slot])
            )
            for slot, pace in zip(slots.tolist(), self._growth(slots).tolist(), strict=True)
        ]

    def _keys(self, sort: str, slots: Slots) -> Floats:
        if sort == "growth":
            return self._growth(slots)
        if sort == "newest":
            return self._columns["time"][slots] - self._columns["age"][slots]
        return self._columns["final_size" if sort == "size" else sort][slots]

    def _growth(self, slots: Slots) -> Floats:
        """The pace, which fades once the record that it should have brought is overdue."""
        time, age, observed, pace = (
            self._columns[name][slots] for name in ("time", "age", "observed", "pace")
        )
        # A running record comes with each 10% more events, or 25% more age.
        due = np.maximum(np.minimum(0.1 * observed / (pace + 1e-12), 0.25 * age), _PACE_SECONDS)
        overdue = np.maximum(((self.now() or 0.0) - time) / due - 1, 0)
        return 60 * pace * np.exp(-overdue) * (self._state[slots] == _OPEN)

    def _take_slot(self, cascade_id: str) -> int:
        if not self._free and len(self._ids) == len(self._state):
            self._make_room()
        if self._free:
            slot = self._free.pop()
            self._ids[slot] = cascade_id
        else:
            slot = len(self._ids)
            self._ids.append(cascade_id)
            self._latest.append(b"")
            self._trails.append(b"")
        self._slots[cascade_id] = slot
        return slot

    def _make_room(self) -> None:
        """Forget the longest silent, closed ones first. The largest open ones go last."""
        share, is_open = len(self._state) // 50 + 1, self._state == _OPEN
        worth = is_open.astype(np.int8)
        worth[_largest(self._columns["final_size"] * is_open, share)] *= 2
        self._free = np.lexsort((self._columns["heard"], worth))[:share].tolist()
        self.forgotten += int(np.count_nonzero(is_open[self._free]))
        self._state[self._free] = _FREE
        for slot in self._free:
            del self._slots[self._ids[slot]]
            self._ids[slot], self._latest[slot], self._trails[slot] = "", b"", b""


def listed(cascade: Cascade) -> dict[str, Any]:
    """The prediction, with its `growth` and a `spark` of [age, observed] pairs."""
    points = cascade.points
    if len(points) > _SPARK_POINTS:
        points = points[np.linspace(0, len(points) - 1, _SPARK_POINTS).round().astype(int)]
    spark = points[["age", "observed"]].tolist()
    return msgspec.structs.asdict(cascade.record) | {"growth": cascade.growth, "spark": spark}


def _largest(keys: Floats, count: int) -> Slots:
    """Where the `count` largest are, falling. Ties keep their order, so pages do not overlap."""
    rows = np.arange(len(keys))
    if 0 < count < len(keys):
        rows = np.flatnonzero(keys >= np.partition(keys, -count)[-count])
    return rows[np.argsort(-keys[rows], kind="stable")[:count]]

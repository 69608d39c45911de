"""How other posts of a stream stood at some age, and how their forecasts turned out."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import msgspec
import numpy as np

from hawkes_core.internal import Floats
from pipeline.dashboard.store import past_forecasts
from pipeline.dashboard.store.accuracy import OUTCOME
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.schema.records import Prediction

_PEERS, _MOST_READ, _AT_ONCE = 1000, 10_000, 500
SIMILAR = 2.0
"""Ages or counts are alike if neither is over so many times the other."""


class _Kind(msgspec.Struct, gc=False):
    flags: list[str]
    platform: str | None = None
    polled_at: float | None = None


class Peers(NamedTuple):
    """Posts of the same platform and kind of count that were seen whole, nearest in time first."""

    counts: Floats
    """The counts of those that have reached the age. One that had no forecast yet has 0."""
    closed: np.ndarray
    """A row of OUTCOME for each closed one's forecast at a similar age and count."""
    open: np.ndarray
    """The same of the open ones, with their present counts as `actual`."""


_decode_kind = msgspec.json.Decoder(_Kind).decode


def peers_of(store: CascadeStore, record: Prediction, age: float, observed: int) -> Peers:
    """Return the peers of a record's post, for a forecast of it at this age and count."""
    starts, sizes, closed = store.standings()
    others = starts + age <= (store.now() or np.inf)
    others[list(store.slots([record.cascade_id]).values())] = False
    distances = np.abs(starts - (record.time - record.age))

    def nearest(wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        slots = np.flatnonzero(wanted)
        if len(slots) > _MOST_READ:
            slots = slots[np.argpartition(distances[slots], _MOST_READ)[:_MOST_READ]]
        ordered = slots[np.argsort(distances[slots], kind="stable")].tolist()
        return islice(_pasts(store, record, ordered), _PEERS)

    def outcomes(wanted: np.ndarray) -> np.ndarray:
        found = nearest(wanted & (SIMILAR * sizes >= observed))
        alike = ((_alike(points, age, observed), max(sizes[slot], 1)) for slot, points in found)
        return np.array([(*row, size) for row, size in alike if row], OUTCOME)

    counts = np.array([_count_at(points, age) for _, points in nearest(others)], float)
    # A post's first poll may come at any age, and its count before that is unknown.
    counts = counts if record.polled_at is None else counts[counts > 0]
    return Peers(counts, outcomes(others & closed), outcomes(others & ~closed))


def _pasts(
    store: CascadeStore, record: Prediction, slots: list[int]
) -> Iterator[tuple[int, np.ndarray]]:
    wanted = (record.platform, record.polled_at is None)
    for start in range(0, len(slots), _AT_ONCE):
        blobs = store.blobs(part := slots[start : start + _AT_ONCE])
        for slot in part:
            kind = _decode_kind(blobs[slot][0])
            if (kind.platform, kind.polled_at is None) == wanted and "partial" not in kind.flags:
                yield slot, np.frombuffer(blobs[slot][1], past_forecasts.POINT)


def _count_at(points: np.ndarray, age: float) -> int:
    ages = np.where(points["age"] <= age, points["age"], -1.0)
    return int(points["observed"][ages == ages.max()].max()) if ages.max() >= 0 else 0


def _alike(points: np.ndarray, age: float, observed: int) -> tuple[float, ...] | None:
    """Return the forecast that is nearest in age, if its age and count are both similar."""
    points = points[points["kind"] != past_forecasts.FINAL]
    if not len(points):
        return None
    point = points[np.abs(np.log((points["age"] + 60) / (age + 60))).argmin()]
    ratios = ((point["age"] + 60) / (age + 60), max(point["observed"], 1) / max(observed, 1))
    if not all(1 / SIMILAR <= ratio <= SIMILAR for ratio in ratios):
        return None
    return tuple(point[name] for name in (OUTCOME.names or ())[:-1])

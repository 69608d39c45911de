"""The main numbers of a cascade's past records, packed as rows of POINT."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline.schema.records import Prediction

KINDS = ("running", "checkpoint", "final")
RUNNING, CHECKPOINT, FINAL = range(3)
_SINGLE = (
    *("intensity", "n_star", "n_star_low", "n_star_high"),
    *("final_size", "final_size_low", "final_size_high"),
)
POINT = np.dtype(
    [
        ("time", "f8"),
        ("age", "f8"),
        ("observed", "u4"),
        *((name, "f4") for name in _SINGLE),
        ("kind", "u1"),
        ("model", "u4"),
    ]
)
MOST_POINTS = 128
_KIND_NUMBERS = {kind: number for number, kind in enumerate(KINDS)} | {"alert": RUNNING}


def model_key(name: str) -> int:
    return zlib.crc32(name.encode())


def as_points(records: Sequence[Prediction]) -> np.ndarray:
    rows = [
        (
            *(r.time, r.age, min(r.observed, 2**32 - 1)),
            *(r.intensity, r.n_star, r.n_star_low, r.n_star_high),
            *(r.final_size, r.final_size_low, r.final_size_high),
            *(_KIND_NUMBERS[r.kind], model_key(r.model)),
        )
        for r in records
    ]
    with np.errstate(over="ignore"):
        return np.array(rows, POINT)


def in_order(past: bytes) -> np.ndarray:
    """Unpack points in order of time. Of several for one moment, the last to come stays."""
    points = np.frombuffer(past, POINT)
    points = points[np.lexsort((points["kind"], points["observed"], points["time"]))]
    same = np.ones(len(points) - 1, bool)
    for name in ("time", "observed", "kind"):
        same &= points[name][1:] == points[name][:-1]
    return points[np.append(~same, True)]


def ages_at(pasts: Sequence[bytes], counts: np.ndarray) -> np.ndarray:
    """Estimate the age at which each cascade reached a count of its own, from the points on either
    side. It is NaN for one that has not."""
    points = np.frombuffer(b"".join(pasts), POINT)
    lengths = np.fromiter(map(len, pasts), np.intp) // POINT.itemsize
    whose = np.repeat(np.arange(len(pasts)), lengths)
    seen, ages = points["observed"].astype(float), points["age"].astype(float)
    before = seen < counts[whose]
    (low, start), (high, end) = np.zeros((2, len(pasts))), np.full((2, len(pasts)), np.inf)
    for last, first, values in ((low, high, seen), (start, end, ages)):
        np.maximum.at(last, whose[before], values[before])
        np.minimum.at(first, whose[~before], values[~before])
    # An event that came a quarter of the age after a record, and a minute, got one of its own.
    bound = np.where(low > 0, np.minimum(end, np.maximum(1.25 * start, start + 60)), end)
    bound[np.isinf(end)] = np.nan
    found = start + (bound - start) * (counts - low) / (high - low + 1)
    exact = whose[(points["kind"] == RUNNING) & (seen == counts[whose]) & (ages == end[whose])]
    found[exact] = end[exact]
    return np.asarray(found)


def thinned(past: bytes) -> bytes:
    """Thin points to three quarters of MOST_POINTS: the checkpoints, and an even spread."""
    points = in_order(past)
    keep = np.zeros(len(points), bool)
    keep[np.flatnonzero(points["kind"] != RUNNING)[: MOST_POINTS // 4 - 1]] = keep[-1] = True
    way = np.maximum.accumulate(np.log1p(points["age"] / 60) + np.log1p(points["observed"]))
    keep[np.searchsorted(way, np.linspace(way[0], way[-1], MOST_POINTS // 2, False))] = True
    return points[keep].tobytes()


def as_objects(points: np.ndarray) -> list[dict[str, Any]]:
    """Return the points as JSON objects, under the names of a prediction's fields."""
    columns = {name: points[name].tolist() for name in ("time", "age", "observed")}
    columns["kind"] = [KINDS[kind] for kind in points["kind"]]
    for name in _SINGLE:  # Through text, or 0.1 would come out as 0.10000000149.
        columns[name] = points[name].astype(str).astype(float).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

"""What a cascade's events show under its latest fit: the count, the intensity and who drove it."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hawkes_core import Exponential, Hawkes, PowerLaw, attribute, intensity
from hawkes_core.internal import Floats
from pipeline.runtime.storage.reader import History
from pipeline.schema.records import Prediction

_DRAWN, _STEPS, _DRIVERS = 600, 240, 6


class _Credit(NamedTuple):
    """How many events each event led to, directly and in all."""

    children: Floats
    descendants: Floats
    traced: int = 0
    """So many reposts name a seen repost as their `via`. With none, the credit is an estimate."""
    via_unseen: int = 0


def describe_events(
    record: Prediction, history: History, now: float, named: bool = True
) -> dict[str, Any]:
    """Describe a cascade's events up to the stream's time `now`, in an answer of bounded size."""
    ages, followers = history.times - history.times[0], history.followers
    whole = len(ages) >= history.total
    end = max(ages[-1], now - history.times[0]) if whole else ages[-1]
    at = 60 * np.expm1(np.linspace(0, np.log1p(end / 60), _STEPS))  # As the page's axis runs.
    at[-1] = end
    rates, credit, drivers, best = None, _traced(history), [], np.zeros(0, np.intp)
    with suppress(KeyError, ValueError, OverflowError):  # These parameters are no process.
        process = _process(record.params)
        rates = intensity(process, ages, followers, at=np.maximum(at, 1e-6)).tolist()
        if credit is None:
            found = attribute(process, ages, followers)
            credit = _Credit(found.children, found.descendants)
    if credit is not None:
        best = 1 + np.argsort(-credit.descendants[1:], kind="stable")[:_DRIVERS]
        best = np.append(0, best[credit.descendants[best] > 0] if credit.traced else best)
        drivers = [
            {
                "number": row,
                "author": _name(history, row) if named else None,
                "age": float(ages[row]),
                "followers": float(followers[row]),
                "children": float(credit.children[row]),
                "descendants": float(credit.descendants[row]),
                "share": float(credit.descendants[row]) / max(len(ages) - 1, 1),
            }
            for row in best.tolist()
        ]
    # A stride that is a power of two keeps the same dots on the page while the cascade grows.
    stride = 1 << (len(ages) // _DRAWN).bit_length()
    famous = np.argsort(-np.nan_to_num(followers), kind="stable")[: _DRAWN // 10]
    drawn = np.unique(np.concatenate([np.arange(0, len(ages), stride), famous, best]))
    return {
        "total": history.total if whole else max(history.total, record.observed),
        "read": len(ages),
        "events": np.column_stack([ages[drawn], followers[drawn]]).tolist(),
        "ages": at.tolist(),
        "counts": ages.searchsorted(at, "right").tolist(),
        "intensity": rates,
        "drivers": drivers,
        "traced": credit.traced if credit else 0,
        "via_unseen": credit.via_unseen if credit else 0,
    }


def _traced(history: History) -> _Credit | None:
    """Count who led to whom by the reposts' `via`, or return None if none leads to a seen repost.

    A repost without one, or with one that was not seen before it, is credited to the original.
    """
    if history.keys is None or not len(history.traces.links):
        return None
    rows = {key: row for row, key in enumerate(history.keys.tolist()) if key}
    parents, unseen = [0] * len(history.keys), 0
    for key, via in dict(history.traces.links.tolist()).items():
        if row := rows.get(key):
            parent = rows.get(via, row)
            parents[row], unseen = (parent, unseen) if parent < row else (0, unseen + 1)
    if not (traced := len(parents) - parents.count(0)):
        return None
    descendants = [0] * len(parents)
    for row in range(len(parents) - 1, 0, -1):
        descendants[parents[row]] += 1 + descendants[row]
    children = np.bincount(parents[1:], minlength=len(parents))
    return _Credit(children.astype(float), np.array(descendants, float), traced, unseen)


def _name(history: History, row: int) -> str | None:
    if history.authors:
        return history.authors[row]
    mark = np.nan_to_num(history.followers[row], nan=-1.0)
    by_via = None if history.keys is None else history.traces.names.get(float(history.keys[row]))
    return history.names.get((history.times[row], mark), by_via)


def _process(params: dict[str, float]) -> Hawkes:
    kappa, beta, theta = params["kappa"], params["beta"], params["theta"]
    if "c" in params:
        return Hawkes(PowerLaw(kappa, beta, params["c"], theta), rho=params["rho"])
    return Hawkes(Exponential(kappa, beta, theta), rho=params["rho"])

"""The dashboard's stored cascades as the messages that a cascades stage would have sent."""

from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from hawkes_core.internal import HIGH, LOW, SCORES, Floats
from pipeline.dashboard.store import past_forecasts
from pipeline.dashboard.store.cascade_queries import StoredPast
from pipeline.forecasting.models.answers import QUANTILES
from pipeline.rules.parsing import Rule
from pipeline.schema.between_stages import VERSION, Origin, StageMessage
from pipeline.schema.forecasts import LABELS, Forecasts, Particulars
from pipeline.stages.cascades.containers.slots import text_keys

_KEPT = [name for name in past_forecasts.POINT.names or () if name not in ("kind", "model")]
_FILLED = ("final_size_median", "p_double")  # An alert needs these. No trial tests or shows them.
_PAGE = 20_000
_decode_particulars = msgspec.json.Decoder(Particulars).decode


def not_kept(rule: Rule) -> list[str]:
    """Return the quantities that a rule tests and the history lacks."""
    return sorted({c.quantity for c in rule.conditions} - {*_KEPT, "overperformance"})


def as_messages(cascades: Iterable[StoredPast]) -> Iterator[tuple[float, StageMessage]]:
    """Yield messages with all past forecasts by time, each with the share that precedes it."""
    listed = list(cascades)
    own = [past_forecasts.in_order(one.past) for one in listed]
    points = np.concatenate([np.zeros(0, past_forecasts.POINT), *own])
    whose = np.repeat(np.arange(len(own)), np.fromiter(map(len, own), np.intp))
    streams = [_decode_particulars(one.latest) for one in listed]
    particulars = [None if one == Particulars() else ("", one) for one in streams]
    keys = text_keys(one.cascade_id for one in listed)
    order = np.argsort(points["time"], kind="stable")
    for start in range(0, len(order), _PAGE):
        rows = order[start : start + _PAGE]
        page, owners = points[rows], [listed[number] for number in whose[rows].tolist()]
        labels = np.zeros(len(rows), LABELS)
        labels["key"], labels["kind"] = keys[whose[rows]], page["kind"]
        kept = [page[name] for name in _KEPT]
        numbers = np.column_stack([*kept, np.zeros((len(rows), len(_FILLED))), _quantiles(page)])
        ids, posts = [one.cascade_id.encode() for one in owners], [one.post for one in owners]
        names, special = (*_KEPT, *_FILLED, *QUANTILES), [particulars[n] for n in whose[rows]]
        forecasts = Forecasts("", names, numbers, labels, ids, posts, particulars=special)
        message = StageMessage(VERSION, Origin(0, None), 0, 1, start, (start, start + len(rows)))
        message.forecasts, is_last = forecasts.pack(), start + _PAGE >= len(order)
        message.watermark = np.inf if is_last else float(page["time"][-1])
        yield start / len(order), message


def _quantiles(points: np.ndarray) -> Floats:
    """Estimate the quantiles of the log of the events to come, from each size and its interval."""
    low, middle, high = (
        np.log(np.maximum(points[name].astype(float) - points["observed"], 0) + 0.5)[:, None]
        for name in ("final_size_low", "final_size", "final_size_high")
    )
    slopes = np.where(SCORES < 0, (low - middle) / SCORES[LOW], (high - middle) / SCORES[HIGH])
    return np.asarray(middle + SCORES * slopes)

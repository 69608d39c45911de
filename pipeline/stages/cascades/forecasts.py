"""Turns what the compiled loop emitted, and what the model makes of it, into forecasts."""

from collections.abc import Sequence

import msgspec
import numpy as np
from xxhash import xxh3_64_intdigest

from hawkes_core.internal import (
    HIGH,
    KERNELS,
    LOW,
    MEDIAN,
    READING,
    Floats,
    flags,
    n_star_interval,
    parameters,
    whole,
)
from pipeline.forecasting.models.answers import QUANTILES, best_guess, chance_of, high_end
from pipeline.forecasting.models.model import Forecast, Model
from pipeline.schema.activity import Activity
from pipeline.schema.durations import name_duration
from pipeline.schema.forecasts import LABELS, Forecasts, Particulars
from pipeline.schema.posts import is_withheld
from pipeline.schema.records import FLAGS, Prediction, declared
from pipeline.schema.streams import platform_of
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.moments import mixed
from pipeline.stages.cascades.state import FINAL_KIND, RUNNING_KIND

_NUMBERS = (msgspec.inspect.FloatType, msgspec.inspect.IntType)


def as_forecasts(
    emitted: np.ndarray,
    readings: np.ndarray,
    ids: Sequence[bytes],
    posts: Sequence[bytes | None],
    config: EngineConfig,
    model: Model,
    forecast: Forecast,
    in_gap: np.ndarray,
) -> Forecasts:
    """Return a prediction for each emitted row. This is the one place that computes its fields."""
    quantiles, shares = forecast.quantiles, forecast.shares
    is_open, observed = emitted["kind"] != FINAL_KIND, readings["observed"].copy()
    median, low, high = observed + is_open * whole(quantiles[:, [MEDIAN, LOW, HIGH]]).T
    size = median
    if model.layer is not None:
        moved = model.trust * is_open * (best_guess(quantiles, np.maximum(observed, 1e-9)) - median)
        size = np.round(median + moved)
        # Sizes are whole, so keeping both ends would cover over 80%. An end stays only if
        # the interval holds most of its probability.
        ends = observed + is_open * np.round(np.exp(quantiles[:, [LOW, HIGH]])).T
        if model.polled:
            ends[1] = observed + is_open * np.round(np.exp(high_end(quantiles, ends[0] - observed)))
        low = np.minimum(ends[0], np.minimum(size, median))
        high = np.maximum(ends[1] - 1, np.maximum(size, median))
    size_in = np.round(observed + (size - observed) * shares.T)

    def chance(more: Floats) -> Floats:
        return np.where(is_open, chance_of(quantiles, more), more <= 0)

    n_star_low, n_star_high = n_star_interval(readings)
    sizes = _sizes(config)
    params = parameters(readings, KERNELS[config.kernel])
    columns = {
        "time": emitted["time"],
        "age": readings["age"],
        "observed": observed,
        "intensity": readings["intensity"],
        "n_star": readings["n_star"],
        "n_star_low": n_star_low,
        "n_star_high": n_star_high,
        "final_size": size,
        "final_size_low": low,
        "final_size_high": high,
        "final_size_median": median,
        **{f"params.{name}": column for name, column in params.items()},
        **{f"size_in.{name_duration(s)}": n for s, n in zip(config.ahead, size_in, strict=True)},
        **{f"p_pass.{target}": chance(target - observed) for target in sizes},
        "p_double": chance(observed),
        "followers": np.where(emitted["followers"] < 0, np.nan, emitted["followers"]),
        **dict(zip(QUANTILES, quantiles.T, strict=True)),
    }
    raised = flags(readings) | {
        "partial": emitted["partial"],
        "original-rebuilt": emitted["rebuilt"],
        "gap": in_gap,
        "stale": emitted["polled"] & (2 * readings["silence"] > readings["age"]),
        "feature-missing": forecast.lacking,
    }
    labels = np.empty(len(emitted), LABELS)
    labels["id"] = _record_ids(emitted, readings, _seed(config, model, sizes), model.version)
    labels["key"], labels["kind"] = emitted["key"], emitted["kind"]
    labels["flags"] = sum(_flag(name) * (on != 0) for name, on in raised.items())
    labels["one_account"] = emitted["one_account"]
    withheld = np.fromiter(map(is_withheld, posts), bool, len(posts))  # A label may come late.
    labels["shows_post"] = emitted["first"] | (emitted["kind"] != RUNNING_KIND) | withheld
    numbers = np.column_stack(list(columns.values()))
    return Forecasts(model.name, tuple(columns), numbers, labels, ids, posts)


def without_forecast(appeared: Activity, config: EngineConfig) -> Forecasts:
    """Return rows that only say that posts have appeared, for rules that need no forecast."""
    ids, posts = list(appeared.cascade_ids), list(appeared.posts)
    names = [
        name for name, field in declared(Prediction).items() if isinstance(field.type, _NUMBERS)
    ]
    ones = [name == "observed" or name.startswith("final_size") for name in names]
    numbers = np.tile(np.array(ones, float), (len(ids), 1))
    numbers[:, names.index("time")] = appeared.times
    labels = np.zeros(len(ids), LABELS)
    labels["key"], labels["flags"] = appeared.keys, _flag("no-forecast")
    platforms = (platform_of(name.decode(), config.platforms) for name in ids)
    own = [("", Particulars(platform)) if platform else None for platform in platforms]
    return Forecasts("", tuple(names), numbers, labels, ids, posts, {}, own if any(own) else ())


def lacks_features(page: Forecasts) -> bool:
    """Say whether any of these forecasts was made without one of its model's own features."""
    return bool((page.labels["flags"] & _flag("feature-missing")).any())


def _flag(name: str) -> int:
    return 1 << list(FLAGS).index(name)


def keys_of_objects(config: EngineConfig) -> dict[str, list[str]]:
    """Return the keys of each field of a prediction that is an object."""
    return {
        "params": list(parameters(np.zeros(0, READING), KERNELS[config.kernel])),
        "size_in": list(map(name_duration, config.ahead)),
        "p_pass": list(map(str, _sizes(config))),
        "features": list(config.features),
    }


def _sizes(config: EngineConfig) -> list[int]:
    return sorted({*config.sizes, *(c.size for r in config.alerts for c in r.conditions)} - {0})


def _seed(config: EngineConfig, model: Model, sizes: list[int]) -> int:
    """Return a hash of the settings, since a record made under others is no repeat."""
    spans = (config.horizon, config.lateness, *config.checkpoints, -1, *config.ahead)
    decisive = (config.kernel, config.min_events, model.name, [*map(float, spans)], sizes)
    return xxh3_64_intdigest(msgspec.msgpack.encode(decisive))


def _record_ids(emitted: np.ndarray, readings: np.ndarray, seed: int, version: int) -> np.ndarray:
    """Return two words for each record, from its cascade and what tells it from the others."""
    serials = np.where(emitted["kind"] == RUNNING_KIND, emitted["events"], readings["age"])
    words = [emitted["key"], emitted["kind"].astype(np.int64), serials, emitted["time"]]
    if version > 1:  # A rebuild may refit at other times, or miss a gap. Such a record is another.
        words += [readings["n_star"], readings["a1"], emitted["partial"].astype(np.int64)]
    state = np.array([seed, seed ^ (2**64 - 1)], np.uint64)
    for word in words:
        state = mixed(state ^ np.ascontiguousarray(word).view(np.uint64)[:, None])
    return state

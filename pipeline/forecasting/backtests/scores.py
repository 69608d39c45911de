"""The errors of each method at each checkpoint."""

import math
import os
from bisect import insort
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np

from hawkes_core.internal import Floats
from pipeline.forecasting.backtests.baselines import seismic, tutorial
from pipeline.schema.durations import parse_duration
from pipeline.schema.records import Prediction
from pipeline.stages.cascades.examples import Example

Truth = Mapping[str, Example]
Medians = Callable[[Sequence[Example], Floats, float], Floats]
"""This gives each cascade the median of the values that were known at its checkpoint."""


class Score(msgspec.Struct):
    """One method's errors. A failure is infinite in the median, and left out of the means."""

    method: str
    median_relative_error: float
    mean_relative_error: float
    mean_log_error: float
    failures: int
    coverage: float | None = None
    width: float | None = None
    """The width is the median of the 80% interval's width over the final size."""
    ahead: dict[str, float] = {}
    """Each span ahead has the median relative error of the size forecast for it."""
    median_size_log_error: float | None = None
    """This is the mean of |log(forecast / size)| for `final_size_median`."""


class Checkpoint(msgspec.Struct):
    age: float
    cascades: int
    methods: list[Score]


def score_checkpoint(
    age: float, ours: Mapping[str, Sequence[Prediction]], truth: Truth, medians: Medians
) -> Checkpoint | None:
    """Score the baselines at an age, beside the methods whose records are in `ours`."""
    found = {
        method: {r.cascade_id: r for r in records if r.age == age and r.cascade_id in truth}
        for method, records in ours.items()
    }
    if not (ids := sorted(set.intersection(*map(set, found.values())))):
        return None
    examples = [truth[name] for name in ids]
    sizes = np.array([example.size for example in examples], float)
    scores = [_score_ours(m, [found[m][name] for name in ids], examples) for m in found]
    counts = np.array([example.count_at(np.array([age]))[0] for example in examples]).clip(1)
    if any(example.counts is not None for example in examples):  # The published ones need events.
        scores.append(_score("the count", counts, sizes))
    else:
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            for method, forecast in (("tutorial", tutorial), ("SEISMIC", seismic)):
                columns = zip(*((e.ages, e.followers, age) for e in examples), strict=True)
                scores.append(_score(method, np.array([*threads.map(forecast, *columns)]), sizes))
    scores.append(_score("median size", np.maximum(medians(examples, sizes, age), counts), sizes))
    scores.append(
        _score("median multiplier", counts * medians(examples, sizes / counts, age), sizes)
    )
    return Checkpoint(age, len(ids), scores)


def by_folds(fold_of: Mapping[str, int]) -> Medians:
    def medians(examples: Sequence[Example], values: Floats, age: float) -> Floats:
        folds = np.array([fold_of[example.cascade_id] for example in examples])
        known = {fold: values[folds != fold] for fold in set(folds)}
        middles = {fold: np.median(v) if len(v) else math.inf for fold, v in known.items()}
        return np.array([middles[fold] for fold in folds])

    return medians


def by_time(horizon: float) -> Medians:
    def medians(examples: Sequence[Example], values: Floats, age: float) -> Floats:
        order = np.argsort([example.start for example in examples]).tolist()
        known: list[float] = []
        result = np.full(len(values), math.inf)
        for row in order:
            while examples[order[len(known)]].start + horizon < examples[row].start + age:
                insort(known, values[order[len(known)]])
            if known:
                result[row] = (known[len(known) // 2] + known[(len(known) - 1) // 2]) / 2
        return result

    return medians


def _score(method: str, forecasts: Floats, sizes: Floats) -> Score:
    made = np.isfinite(forecasts)
    errors = np.where(made, np.abs(forecasts - sizes) / sizes, math.inf)
    means = [math.nan] * 2
    if made.any():
        means = [errors[made].mean(), np.abs(np.log(forecasts / sizes))[made].mean()]
    median, mean, log = map(float, (np.median(errors), *means))
    return Score(method, median, mean, log, int((~made).sum()))


def _score_ours(method: str, records: list[Prediction], examples: list[Example]) -> Score:
    sizes = np.array([example.size for example in examples], float)
    guess, low, high = np.array(
        [(r.final_size, r.final_size_low, r.final_size_high) for r in records]
    ).T
    score = _score(method, guess, sizes)
    score.coverage = float(np.mean((low <= sizes) & (sizes <= high)))
    medians = np.array([record.final_size_median for record in records])
    score.median_size_log_error = float(np.abs(np.log(medians / sizes)).mean())
    score.width = float(np.median((high - low) / sizes))
    for label in records[0].size_in:
        then = np.array([records[0].age + parse_duration(label)])
        counts = np.concatenate([example.count_at(then) for example in examples]).clip(1)
        guess = np.array([record.size_in[label] for record in records])
        score.ahead[label] = float(np.median(np.abs(guess - counts) / counts))
    return score

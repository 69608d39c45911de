"""python -m benchmarks.accuracy: the figures of docs/accuracy.md that one command cannot give."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from xxhash import xxh3_64_intdigest

from benchmarks.measuring import real_log
from hawkes_core._numerics.mixture import POWER_LAW
from hawkes_core._online.forecast import MEDIAN, Allowances, log_quantiles, remaining_rate, whole
from pipeline.engine.engine import Engine
from pipeline.engine.examples import Example
from pipeline.engine_config import EngineConfig
from pipeline.evaluation.backtest import assign_folds, fold_models, replay_apart
from pipeline.evaluation.baselines import seismic
from pipeline.forecasting.model import Model, untrained
from pipeline.jobs.replay import outputs
from pipeline.learning.moments import Moments, moments
from pipeline.learning.priors import learn_priors
from pipeline.learning.sample import entry
from pipeline.learning.training import train
from pipeline.records import Prediction
from pipeline.sources.log import EventLog, read_log

AGES = (600.0, 3600.0)
CONFIG = EngineConfig(checkpoints=AGES)
FILES = {"viral": "viral.csv.gz", "news": "news.csv.gz", "auspol": "auspol.csv"}
_GRID = [
    Allowances(*values)
    for values in itertools.product((0, 0.25, 0.5, 0.75, 1), (1e-9, 10, 100, 1000), (0, 0.3, 0.6))
]


class RealSet:
    def __init__(self, log: EventLog) -> None:
        self.log = log
        closing = outputs(Engine(CONFIG, keep_examples=True), log, True, [])
        self.examples = sorted((e for o in closing for e in o.examples), key=lambda e: e.start)
        self.sizes = {example.cascade_id: example.size for example in self.examples}

    def said(self, models: list[Model], model_of: Callable[[str], int | None]) -> list[Prediction]:
        return replay_apart(self.log, CONFIG, models, model_of, True).checkpoints

    def crossed(self, fold_of: dict[str, int]) -> list[Prediction]:
        return self.said(fold_models(self.examples, fold_of, CONFIG, 5000), fold_of.get)

    def show(self, what: str, records: Sequence[Prediction]) -> None:
        """Beside the untrained forecast of the same cascades."""
        ids, cells = {record.cascade_id for record in records}, []
        plain = self.said([untrained(CONFIG)], lambda name: 0 if name in ids else None)
        for age in AGES:
            (ours, covered), (theirs, _) = (self._score(r, age) for r in (records, plain))
            cells.append(f"{ours:.3f} ({theirs:.3f}) | {covered:.0%}")
        print(f"| {what} | {' | '.join(cells)} |", flush=True)

    def _score(self, records: Iterable[Prediction], age: float) -> tuple[float, float]:
        rows = [(r, self.sizes[r.cascade_id]) for r in records if r.age == age]
        covered = np.mean([r.final_size_low <= size <= r.final_size_high for r, size in rows])
        return float(np.median([abs(r.final_size / size - 1) for r, size in rows])), float(covered)


def _fit(examples: Sequence[Example]) -> Model:
    return train([entry(example).example for example in examples], np.ones(len(examples)), CONFIG)


def splits(name: str, real: RealSet) -> None:
    records = real.crossed(assign_folds(real.sizes, 5))
    unused = [r for r in records if xxh3_64_intdigest(r.cascade_id.encode()) % 2]
    real.show(f"{name}: the half not scored during design", unused)
    if name == "news":
        stories = sorted({cascade.rpartition("-")[0] for cascade in real.sizes})
        story_of = {cascade: stories.index(cascade.rpartition("-")[0]) for cascade in real.sizes}
        real.show("news: each story, trained on the others", real.crossed(story_of))
    if name != "auspol":  # It has no dates.
        half = len(real.examples) // 2
        later = dict.fromkeys((example.cascade_id for example in real.examples[half:]), 0)
        for count in (10, 30, half):
            records = real.said([_fit(real.examples[:count])], later.get)
            real.show(f"{name}: the later half, trained on the first {count}", records)


def leave_one_set_out(sets: dict[str, RealSet]) -> None:
    """The untrained forecast over SEISMIC, with its constants chosen on the other sets alone."""
    theirs = {}
    for (name, real), age in itertools.product(sets.items(), AGES):
        begun = [e for e in real.examples if e.ages[CONFIG.min_events - 1] <= age]
        errors = [abs(seismic(e.ages, e.followers, age) / e.size - 1) for e in begun]
        theirs[name, age] = np.median(errors)

    def log_ratio(name: str, seen: Moments, allow: Allowances) -> float:
        rates = remaining_rate(seen.readings, POWER_LAW, CONFIG.horizon, allow)
        missed = abs(whole(log_quantiles(*rates)[:, MEDIAN]) - seen.rest)
        errors = missed / (seen.readings["observed"] + seen.rest)
        at = (seen.is_checkpoint & (seen.readings["age"] == age) for age in AGES)
        ours = [max(np.median(errors[rows]), 0.01) for rows in at]
        return float(np.mean(np.log(np.divide(ours, [theirs[name, age] for age in AGES]))))

    shipped, chosen = [], []
    for name, real in sets.items():
        others = {other: sets[other].examples for other in sets if other != name}
        pooled = [example for examples in others.values() for example in examples]
        weights = np.concatenate([np.full(len(e), 1 / len(e)) for e in others.values()])
        priors = learn_priors(pooled, weights / weights.mean(), POWER_LAW, CONFIG.horizon)
        model = untrained(CONFIG)._replace(priors=priors)
        seen = {other: moments(sets[other].examples, CONFIG, model) for other in sets}
        losses = [sum(log_ratio(other, seen[other], allow) for other in others) for allow in _GRID]
        chosen.append(log_ratio(name, seen[name], _GRID[int(np.argmin(losses))]))
        default = moments(real.examples, CONFIG, untrained(CONFIG))
        shipped.append(log_ratio(name, default, Allowances()))
    for what, logs in (("as shipped", shipped), ("leaving each set out", chosen)):
        each = ", ".join(f"{name} {math.exp(x):.2f}" for name, x in zip(sets, logs, strict=True))
        print(f"Untrained over SEISMIC, {what}: {math.exp(np.mean(logs)):.2f} ({each})")


if __name__ == "__main__":
    real_sets = {name: RealSet(read_log([str(real_log(file))])) for name, file in FILES.items()}
    print(
        "| Test | 10 min (untrained) | Covered | 1 h (untrained) | Covered |\n" + "|---" * 5 + "|"
    )
    for item in real_sets.items():
        splits(*item)
    leave_one_set_out(real_sets)

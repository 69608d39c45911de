"""Replays a log with models that have not seen the cascades that they forecast."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from pipeline.engine.clock import log_end
from pipeline.engine.engine import Engine
from pipeline.engine.examples import Example
from pipeline.engine.results import Output
from pipeline.engine_config import EngineConfig
from pipeline.forecasting.model import Model
from pipeline.learning.challenge import BEFORE_ALL, challenge
from pipeline.learning.sample import Sample, worth_trying
from pipeline.learning.training import train
from pipeline.records import Alert, Prediction
from pipeline.sources.batches import select
from pipeline.sources.log import EventLog
from pipeline.sources.progress import progress_bar

_STEPS_IN_ORDER = 500


class Plan(NamedTuple):
    complete: bool
    folds: int = 5
    in_order: bool = False
    without_hawkes: bool = False
    sample_size: int = 5000


@dataclass(slots=True)
class Said:
    """What one method published, less the running records."""

    checkpoints: list[Prediction] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)

    def add(self, output: Output) -> None:
        self.checkpoints += [one for one in output.predictions if one.kind == "checkpoint"]
        self.alerts += output.alerts


def assign_folds(ids: Iterable[str], folds: int) -> dict[str, int]:
    """Equal folds, in an order that depends on the ids alone."""
    shuffled = sorted(ids, key=lambda name: xxh3_64_intdigest(name.encode(), seed=1))
    return {name: place % folds for place, name in enumerate(shuffled)}


def fold_models(
    examples: Sequence[Example],
    fold_of: Mapping[str, int],
    config: EngineConfig,
    sample_size: int,
    hawkes_features: bool = True,
) -> list[Model]:
    """For each fold, a model trained on the others."""
    models, folds = [], max(fold_of.values()) + 1
    with progress_bar("Training", folds) as show:
        for fold in range(folds):
            sample = Sample(sample_size)
            sample.offer(one for one in examples if fold_of[one.cascade_id] != fold)
            entries, weights = sample.weighed()
            models.append(train([one.example for one in entries], weights, config, hawkes_features))
            show(fold + 1)
    return models


def replay_apart(
    log: EventLog,
    config: EngineConfig,
    models: Sequence[Model],
    model_of: Callable[[str], int | None],
    complete: bool,
) -> Said:
    """Each cascade through the engine of its own model, or through none."""
    engines, said, done = [Engine(config, model) for model in models], Said(), 0
    with progress_bar("Testing", len(log)) as show:
        for events in log.batches():
            owners = np.array(list(map(model_of, events.cascade_ids)), float)[events.cascade]
            for number, engine in enumerate(engines):
                said.add(engine.process(select(events, np.flatnonzero(owners == number))))
            show(done := done + len(events))
    for engine in engines:
        said.add(engine.end(log_end(log.last_times(), config.horizon), complete))
    return said


def replay_in_order(log: EventLog, config: EngineConfig, model: Model, plan: Plan) -> Said:
    """Learn as the workers do. A cascade's size is known only once the engine has closed it."""
    engine, said = Engine(config, model, keep_examples=True), Said()
    sample, through, untried, done = Sample(plan.sample_size), BEFORE_ALL, 0, 0
    with progress_bar("Testing", len(log)) as show:
        for events in log.batches(min(len(log) // _STEPS_IN_ORDER + 1, 65536)):
            said.add(output := engine.process(events))
            sample.offer(output.examples, engine.clock)
            untried += len(output.examples)
            # In a long log the sample turns over ever more slowly, and so does the training.
            if worth_trying(sample.offered, untried):
                untried, result = 0, challenge(*sample.weighed(), model, through, config)
                if result is not None and result.won:
                    model, through = result.model, result.through
                    engine.use(model)
            show(done := done + len(events))
    said.add(engine.end(complete=plan.complete))
    return said

"""Replaying a log with models that have not seen the cascades that they forecast."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.progress import progress_bar
from pipeline.forecasting.learning.lessons import as_one, learn_each
from pipeline.forecasting.learning.sample import Samples
from pipeline.forecasting.models.model import Model
from pipeline.runtime.in_process import LaterStages, Results
from pipeline.schema.batches import select
from pipeline.schema.records import Alert, Prediction
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.clock import log_end
from pipeline.stages.cascades.containers.slots import text_keys
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.examples import Example
from pipeline.stages.cascades.moments import identities


class Plan(NamedTuple):
    complete: bool
    folds: int = 5
    in_order: bool = False
    without_hawkes: bool = False
    features: tuple[str, ...] = ()


@dataclass(slots=True)
class Said:
    """What one method published. Of the running records, only the probabilities are kept."""

    checkpoints: list[Prediction] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    chances: list[tuple[str, int, float]] = field(default_factory=list)
    """Each is a cascade, a size that it had not reached, and the probability that it would."""

    def add(self, results: Results) -> None:
        for one in results.predictions:
            if one.kind == "checkpoint":
                self.checkpoints.append(one)
            passing = ((int(size), chance) for size, chance in one.p_pass.items())
            self.chances += [(one.cascade_id, n, p) for n, p in passing if one.observed < n and p]
        self.alerts += results.alerts


def assign_folds(ids: Iterable[str], folds: int) -> dict[str, int]:
    """Deal the ids into equal folds, in an order that depends on the ids alone."""
    shuffled = sorted(ids, key=lambda name: xxh3_64_intdigest(name.encode(), seed=1))
    return {name: place % folds for place, name in enumerate(shuffled)}


def fold_models(
    streams: Mapping[str, np.ndarray],
    examples: Sequence[Example],
    fold_of: Mapping[str, int],
    config: EngineConfig,
    sample_size: int,
    hawkes_features: bool = True,
) -> list[Model]:
    """Train a model for each fold on the moments of the other folds."""
    keys, starts = text_keys(e.cascade_id for e in examples), np.array([e.start for e in examples])
    names, folds = identities(keys, starts), np.array([fold_of[e.cascade_id] for e in examples])
    models = []
    with progress_bar("Training", folds.max() + 1) as show:
        for fold in range(folds.max() + 1):
            samples, others = Samples(sample_size), names[folds != fold]
            samples.add(
                (name, own[np.isin(own["cascade"], others)]) for name, own in streams.items()
            )
            kept = {name: sample.trim() for name, sample in samples.items()}
            models.append(as_one(learn_each(kept, config, hawkes_features), config))
            show(fold + 1)
    return models


def replay_apart(
    log: EventLog,
    config: EngineConfig,
    models: Sequence[Model],
    model_of: Callable[[str], int | None],
    complete: bool,
) -> Said:
    """Replay each cascade under the model that `model_of` picks, or leave it out for None."""
    engines, said, done = [Engine(config, model) for model in models], Said(), 0
    later = LaterStages(config, len(engines))
    with progress_bar("Testing", len(log)) as show:
        for events in log.batches():
            owners = np.array(list(map(model_of, events.cascade_ids)), float)[events.cascade]
            for number, engine in enumerate(engines):
                own = select(events, np.flatnonzero(owners == number))
                said.add(later.take(engine.process(own), number))
            show(done := done + len(events))
    end = None if complete else log_end(log.last_times(), config.horizon)
    for number, engine in enumerate(engines):
        said.add(later.take(engine.end(end, complete), number))
    return said

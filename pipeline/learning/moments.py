"""The moments at which the engine would have forecast closed cascades, and what it saw then."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats
from pipeline.engine.containers.slots import ids_of
from pipeline.engine.engine import Engine
from pipeline.engine.examples import Example
from pipeline.engine.results import Output
from pipeline.engine.state import CHECKPOINT_KIND, FINAL_KIND
from pipeline.engine_config import EngineConfig
from pipeline.events import Events
from pipeline.forecasting.model import Model

# A model serves any checkpoints, so it learns at these ages as well as the configured ones.
_AGES = (60.0, 150.0, 300.0, 600.0, 1000.0, 1800.0, 3600.0, 7200.0, 21600.0, 86400.0, 259200.0)


class Moments(NamedTuple):
    """One row for each forecast."""

    example: np.ndarray
    readings: np.ndarray
    times: Floats
    is_checkpoint: np.ndarray
    rest: Floats
    """How many events were still to come."""

    def where(self, kept: np.ndarray) -> "Moments":
        return Moments(*(column[kept] for column in self))


class _Recorder(Engine):
    """An engine that keeps its readings, and makes no records of them."""

    def __init__(self, config: EngineConfig, model: Model) -> None:
        super().__init__(config, model)
        self.kept: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def _publish(self, emitted: np.ndarray, readings: np.ndarray, output: Output) -> None:
        numbers = list(map(int, ids_of(self._tables, emitted["slot"])))
        self.kept.append((np.array(numbers), emitted["kind"].copy(), readings.copy()))


def moments(examples: Sequence[Example], config: EngineConfig, model: Model) -> Moments:
    """Replay the examples side by side from age 0, under the model's priors."""
    ages = sorted({*config.checkpoints, *(age for age in _AGES if age < config.horizon)})
    least = min(config.min_events, *(len(example.ages) for example in examples))
    engine = _Recorder(replace(config, checkpoints=tuple(ages), min_events=least, alerts=()), model)
    cascade = np.repeat(np.arange(len(examples), dtype=np.int32), [len(e.ages) for e in examples])
    times = np.concatenate([example.ages for example in examples])
    followers = np.concatenate([example.followers for example in examples])
    order = np.argsort(times, kind="stable")
    ids = [str(number) for number in range(len(examples))]
    engine.tick(0.0)
    engine.process(Events(ids, cascade[order], times[order], followers[order], order))
    engine.end(complete=True)

    number, kind, readings = (np.concatenate(column) for column in zip(*engine.kept, strict=True))
    starts, sizes, cuts = np.array(
        [(e.start, e.size, e.later[0] if len(e.later) else np.inf) for e in examples]
    )[number].T
    rest = np.maximum(sizes - readings["observed"], 0.0)
    found = Moments(number, readings, starts + readings["age"], kind == CHECKPOINT_KIND, rest)
    return found.where((kind != FINAL_KIND) & (readings["age"] < cuts))

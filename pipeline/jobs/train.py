"""Trains a model on a log."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.progress import progress_bar
from pipeline.connectors.files.report import Rejection, counted
from pipeline.errors import UserError
from pipeline.forecasting.learning.lessons import Lesson, as_one, learn_each
from pipeline.forecasting.learning.sample import Samples
from pipeline.forecasting.models.model_file import named, untrained
from pipeline.jobs.own_features import doubts
from pipeline.jobs.replay import account, outputs
from pipeline.settings.declared import Settings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.moments import FEWEST_CASCADES, with_training_ages

Tell = Callable[[str], None]


def train(
    log: EventLog,
    settings: Settings,
    complete: bool,
    tell: Tell,
    features: tuple[str, ...] = (),
    warn: Tell | None = None,
) -> Lesson:
    """Return one model of all the log's streams, with the figures of the largest one's lesson."""
    config = replace(settings.engine(), stories=False, groups=False, features=features)
    streams = moments_of(log, config, complete, settings.sample_size, tell)
    for doubt in doubts(streams, features).values():
        (warn or tell)(doubt)
    with progress_bar("Training", None):
        lessons = learn_each(streams, config)
    if lessons:
        for stream in sorted(streams.keys() - lessons.keys()):
            tell(f"The stream {stream} has too few cascades, so it gets no model of its own.")
        largest = max(lessons.values(), key=lambda one: one.model.cascades)
        closed = sum(one.closed for one in lessons.values())
        return largest._replace(model=as_one(lessons, config), closed=closed)
    if features or not complete or not (count := _cascades(streams)):
        raise UserError(
            f"fewer than {FEWEST_CASCADES} cascades reached {config.min_events} events "
            "(--min-events), were seen whole, and were followed for some time; give a longer "
            "log, or if its cascades are whole, give --complete"
        )
    tell(f"With fewer than {FEWEST_CASCADES} cascades, it forecasts as the untrained model does.")
    return Lesson(named(untrained(config)._replace(cascades=count)), np.nan, np.nan, count, 0.0)


def moments_of(
    log: EventLog, config: EngineConfig, complete: bool, size: int, tell: Tell
) -> dict[str, np.ndarray]:
    """Return the moments of a sample of `size` cascades of each stream."""
    engine, samples = Engine(replace(with_training_ages(config), alerts=())), Samples(size)
    engine.cutoff, started, rejections = -np.inf, time.monotonic(), list[Rejection]()
    for results in outputs(engine, log, complete, rejections):
        samples.add(results.output.moments)
        engine.cutoffs = samples.cutoffs
    samples.add(engine.survey(-np.inf))  # The last that is known of the open ones.
    streams = {stream: sample.trim() for stream, sample in samples.items()}
    result = counted(_cascades(streams), "cascade") + " to learn from"
    tell(account(engine.counts, rejections, result, time.monotonic() - started))
    return streams


def _cascades(streams: Mapping[str, np.ndarray]) -> int:
    return sum(len(np.unique(moments["cascade"])) for moments in streams.values())

"""From a sample of moments to a model. The same moments always give the same model."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hawkes_core.internal import LEVELS, Floats
from pipeline.forecasting.learning.outcomes import Outcomes, outcomes
from pipeline.forecasting.learning.regression import Effort, fit_correction
from pipeline.forecasting.models import features as f
from pipeline.forecasting.models.correction import ABOVE, BELOW, CENTRE, OUTPUTS, Correction
from pipeline.forecasting.models.count_features import FIT_GROWTH, FROM_THE_FIT
from pipeline.forecasting.models.model import Model
from pipeline.forecasting.models.model_file import named, untrained, with_model
from pipeline.forecasting.models.own_columns import scaled, with_own
from pipeline.forecasting.models.surfaces import Surface
from pipeline.schema.own_features import PREFIX
from pipeline.schema.streams import EVENTS
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.moments import FEWEST_CASCADES

_QUICK, _QUICK_ROWS = Effort(bumps=48, rounds=5), 12_000
_THOROUGH, _THOROUGH_ROWS = Effort(bumps=300, rounds=9), 80_000


class Lesson(NamedTuple):
    model: Model
    loss: float
    """The loss is the mean of |log(forecast / size)| on unseen cascades, as far as is known."""
    untrained_loss: float
    closed: int
    """This many of the lesson's cascades had closed."""
    reach: float
    """The lesson has seen some cascades up to this age."""


def learn(
    moments: np.ndarray,
    config: EngineConfig,
    current: Model | None = None,
    thorough: bool = False,
    hawkes_features: bool = True,
    stream: str = EVENTS,
) -> Lesson | None:
    """Learn from tidy moments made by `current`. Return None if too few cascades are seen twice.

    Without `hawkes_features` it sees only counts, marks and the time of day, which shows what the
    fit adds.
    """
    effort, most = (_THOROUGH, _THOROUGH_ROWS) if thorough else (_QUICK, _QUICK_ROWS)
    model, freedom = untrained(config, stream), np.ones(f.FEATURES)
    known = outcomes(moments, config.kernel, config.horizon, most, model.polled)
    if known.cascades < FEWEST_CASCADES:
        return None
    # A second stage helped with no set of polls that was tried, and harmed one.
    start, effort = model.layer, effort._replace(reshaped=not model.polled)
    assert isinstance(start, Correction)
    if not hawkes_features and model.polled:  # The start takes the fit out of the offsets again.
        start, freedom[list(FROM_THE_FIT)] = plain_start(start.surface, FIT_GROWTH, -1.0), 0.0
    elif not hawkes_features:
        start, freedom[list(f.FROM_THE_FIT)] = plain_start(start.surface, f.LOG_COUNT), 0.0
    values = {name: known.moments[PREFIX + name] for name in config.features}
    own = tuple(map(scaled, values, values.values()))
    x = with_own(known.moments["x"], own, values)
    # One thread: the result then does not depend on the cores, and a worker keeps its own.
    with threadpool_limits(1):
        fitted = fit_correction(known, start, freedom, effort, np.ones(len(known)), x)
    priors, model = (current or model).priors, model._replace(own=own)
    model = named(model._replace(priors=priors, cascades=known.cascades, layer=fitted.correction))
    closed = len(np.unique(known.cascade[known.latest < 0]))
    return Lesson(model, fitted.loss, fitted.start_loss, closed, _reach(known, config.horizon))


def learn_each(
    streams: Mapping[str, np.ndarray], config: EngineConfig, hawkes_features: bool = True
) -> dict[str, Lesson]:
    """Take a thorough lesson on each stream's tidy moments, if it has enough of them."""
    lessons = {
        stream: learn(moments, config, None, True, hawkes_features, stream)
        for stream, moments in streams.items()
    }
    return {stream: lesson for stream, lesson in lessons.items() if lesson}


def as_one(lessons: Mapping[str, Lesson], config: EngineConfig) -> Model:
    """Return one model that holds each stream's, under one name."""
    models = untrained(config)
    for stream, lesson in lessons.items():
        models = with_model(models, stream, lesson.model)
    return named(models) if lessons else models


def may_replace(new: Model, current: Model, sample_size: int) -> bool:
    """Tell whether a new model has seen enough cascades to replace the current one."""
    return 2 * new.cascades >= min(current.cascades, sample_size // 2)


def plain_start(surface: Surface, feature: int, factor: float = 1.0) -> Correction:
    """Return a correction whose centre is a multiple of one feature, on the scales of `surface`."""
    slopes = np.zeros((len(OUTPUTS), f.FEATURES + 1))
    slopes[CENTRE, feature], slopes[CENTRE, -1] = 1 / surface.per_sd[feature], surface.mean[feature]
    slopes[CENTRE] *= factor
    slopes[[BELOW, ABOVE], -1] = np.log(0.6)
    knots: Floats = np.tile(np.log(LEVELS / (1 - LEVELS)), (2, 1))
    return Correction(surface._replace(slopes=slopes), knots, 1.0)


def _reach(known: Outcomes, horizon: float) -> float:
    ages = np.zeros(known.cascades)
    ages[known.cascade] = np.where(known.latest < 0, horizon, known.moments["age"][known.latest])
    return float(np.sort(ages)[-FEWEST_CASCADES])

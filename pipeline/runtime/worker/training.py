"""The models in Redis: which is current, and one lesson to better it."""

import time

import numpy as np

from pipeline.errors import UserError
from pipeline.forecasting.learning.sample import by_cascade, tidy
from pipeline.forecasting.models.model import UNTRAINED, Model
from pipeline.forecasting.models.model_file import decode_model, encode_model, untrained
from pipeline.runtime.storage.learning import LearningTables, Promotion
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.state import FINAL_KIND

_ENOUGH_CLOSED = 100  # Cascades. From about this many, a thorough lesson is the more accurate.


def stored_model(tables: LearningTables, name: str, config: EngineConfig) -> Model:
    if name == UNTRAINED:
        return untrained(config, tables.stream)
    if (data := tables.model(name)) is None:
        raise UserError(f"Redis holds no model {name!r}; `hawkes models list` shows what it does")
    return decode_model(data, f"{name} in Redis", config)


def offer(tables: LearningTables, moments: np.ndarray, config: EngineConfig, size: int) -> float:
    """Add to the shared sample, and give its cutoff. It is safe to repeat."""
    moments = tidy(moments)
    return tables.offer(moments, *by_cascade(moments), size, _made_with(config))


def retrain(tables: LearningTables, config: EngineConfig, sample_size: int) -> str:
    """Learn from the sample, make the model current, and say what happened."""
    from pipeline.forecasting.learning.first_sample import as_moments
    from pipeline.forecasting.learning.lessons import (  # Loads SciPy, which a worker spares.
        learn,
        may_replace,
    )

    current = stored_model(tables, tables.status().current, config)
    for entries in tables.take_first_sample():
        offer(tables, as_moments(entries, config, current), config, sample_size)
    status, moments = tables.status(), tidy(*tables.sample(_made_with(config)))
    # Once the sample is large or has aged, lessons are rare enough to take their time.
    aged = np.sum(moments["kind"] == FINAL_KIND) >= _ENOUGH_CLOSED
    thorough = bool(aged or len(moments) > 8 * sample_size)
    lesson = learn(moments, config, current, thorough, stream=tables.stream)
    if lesson is None or not may_replace(lesson.model, current, sample_size):
        outcome = f"Kept {current.name}: too few cascades have been followed for long enough."
    elif lesson.model.name == current.name:
        outcome = f"Kept {current.name}: the sample has not changed."
    else:
        model, loss, untrained_loss, closed, reach = lesson
        names = model.name, current.name
        note = Promotion(*names, time.time(), model.cascades, loss, untrained_loss, closed, reach)
        if tables.promote(note, encode_model(model)):
            outcome = f"Promoted {model.name} over {current.name} ({note.summary()})."
        else:
            outcome = "A new model was learned, but the current one is held or has changed."
    tables.note_attempt(status.untried, outcome)
    return outcome


def _made_with(config: EngineConfig) -> str:
    """The settings on which the moments' features depend."""
    return f"{config.kernel} {config.horizon:g}"

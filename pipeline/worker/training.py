"""The models in Redis: which is current, and one attempt to better it."""

import time

from pipeline.engine_config import EngineConfig
from pipeline.errors import UserError
from pipeline.forecasting.model import UNTRAINED, Model, untrained
from pipeline.forecasting.model_file import decode_model, encode_model
from pipeline.learning.sample import weigh
from pipeline.tables.learning import LearningTables, Promotion


def stored_model(tables: LearningTables, name: str, config: EngineConfig) -> Model:
    if name == UNTRAINED:
        return untrained(config)
    if (data := tables.model(name)) is None:
        raise UserError(f"Redis holds no model {name!r}; `hawkes models list` shows what it does")
    return decode_model(data, f"{name} in Redis", config)


def retrain(tables: LearningTables, config: EngineConfig) -> str:
    """Train on the sample, promote the model if it wins, and say what happened."""
    from pipeline.learning.challenge import BEFORE_ALL, challenge  # Loads scikit-learn.

    status = tables.status()
    current = stored_model(tables, status.current, config)
    through = next((n.through for n in tables.history() if n.name == current.name), BEFORE_ALL)
    result = challenge(*weigh(*tables.sample()), current, through, config)
    if result is None:
        outcome = f"Kept {current.name}: too few new cascades have closed to test another."
    else:
        note = Promotion(
            result.model.name,
            current.name,
            time.time(),
            result.model.cascades,
            result.through,
            result.tested_on,
            float(result.loss),
            float(result.current_loss),
        )
        scores = (
            f"loss {result.loss:.4f} against {result.current_loss:.4f} "
            f"on {result.tested_on:,} unseen cascades"
        )
        if not result.won:
            outcome = f"Kept {current.name}: a new model was not clearly better ({scores})."
        elif tables.promote(note, encode_model(result.model)):
            outcome = f"Promoted {note.name} over {current.name} ({scores})."
        else:
            outcome = f"A new model won ({scores}), but the current one is held or has changed."
    tables.note_attempt(status.untried, outcome)
    return outcome

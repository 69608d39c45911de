"""How the checkpoints' forecasts turned out, for the cascades that closed most recently."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.past_forecasts import CHECKPOINT, model_key

_FORECAST = ("age", "model", "observed", "final_size", "final_size_low", "final_size_high")
OUTCOME = np.dtype([(name, "f8") for name in (*_FORECAST, "actual")])
_NAMED_MODELS, _SHOWN_MODELS, _EXAMPLES = 1000, 10, 400


class AccuracyStore:
    """Keeps the last `capacity` forecasts whose outcome is known."""

    def __init__(self, database: HistoryDatabase, capacity: int = 200_000) -> None:
        self._database, self._outcomes = database, np.zeros(capacity, OUTCOME)
        stored = b"".join(cells for (cells,) in database.run("SELECT cells FROM verdicts"))
        self._outcomes[: len(stored) // OUTCOME.itemsize] = np.frombuffer(stored, OUTCOME)
        self._scored = database.load_value("scored", int, 0)
        self._names = {
            model_key(name): name for name in database.load_value("models", list[str], [])
        }

    def learn_names(self, models: Iterable[str]) -> None:
        for name in sorted(name for name in models if model_key(name) not in self._names):
            self._names[model_key(name)] = name
            if len(self._names) > _NAMED_MODELS:
                del self._names[next(iter(self._names))]
            self._database.save_value("models", list(self._names.values()))

    def score(self, points: np.ndarray, actual: int) -> None:
        """Score the past forecasts of a cascade that has closed at the size `actual`."""
        for forecast in points[points["kind"] == CHECKPOINT][list(_FORECAST)].tolist():
            place, self._scored = self._scored % len(self._outcomes), self._scored + 1
            self._outcomes[place] = (*forecast, actual)
            row = place, self._outcomes[place].tobytes()
            self._database.run("REPLACE INTO verdicts VALUES (?, ?)", row)
        self._database.save_value("scored", self._scored)

    def report(self, min_observed: int = 0) -> dict[str, Any]:
        """Report on forecasts that had seen so many events, by model and by checkpoint."""
        rows = np.roll(self._outcomes[: self._scored], -self._scored)
        rows = rows[rows["observed"] >= min_observed]
        keys = [key for key in reversed(self._names) if (rows["model"] == key).any()]
        models = []
        for key in keys[:_SHOWN_MODELS]:
            own = rows[rows["model"] == key]
            ages = np.unique(own["age"]).tolist()
            checkpoints = [{"age": age, **scores(own[own["age"] == age])} for age in ages]
            models.append({"model": self._names[key], **scores(own), "checkpoints": checkpoints})
        recent = rows[-_EXAMPLES:][["age", *_FORECAST[3:], "actual"]]
        return {
            **(scores(rows) if len(rows) else {"forecasts": 0}),
            "models": models,
            "recent": [
                dict(zip(recent.dtype.names or (), r, strict=True)) for r in recent.tolist()
            ],
        }


def scores(rows: np.ndarray) -> dict[str, float]:
    actual = rows["actual"]
    errors = np.abs(rows["final_size"] - actual) / actual
    covered = (rows["final_size_low"] <= actual) & (actual <= rows["final_size_high"])
    return {
        "forecasts": len(rows),
        "median_error": float(np.median(errors)),
        "mean_error": float(errors.mean()),
        "baseline_error": float(np.median(np.abs(rows["observed"] - actual) / actual)),
        "coverage": float(covered.mean()),
    }

"""What training and a backtest give."""

import os
from dataclasses import dataclass
from typing import Any

import msgspec
import pyarrow as pa

from hawkes_stream._errors import ModelError, raising
from hawkes_stream._tables import Table, like
from pipeline.forecasting.backtests.report import BacktestReport
from pipeline.forecasting.backtests.text import as_text
from pipeline.forecasting.models import model, model_file
from pipeline.jobs.evaluate import Evaluation
from pipeline.jobs.writing import replacing
from pipeline.schema.durations import name_duration

_FORECAST = (
    "cascade_id",
    "time",
    "age",
    "observed",
    "final_size",
    "final_size_median",
    "final_size_low",
    "final_size_high",
    "p_double",
)


class Model:
    """A trained model. Get one from `train` or `load_model`, and pass it as `model=`."""

    def __init__(self, _model: model.Model) -> None:
        self._model = _model

    @property
    def name(self) -> str:
        """The model's name, which is in the `model` column of its forecasts."""
        return self._model.name

    @property
    def cascades(self) -> int:
        """The number of cascades that the model was trained on."""
        return self._model.all_cascades

    @property
    def features(self) -> tuple[str, ...]:
        """The columns of your own that the model was trained with, and so needs."""
        return self._model.feature_names

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `hawkes train` would, which the commands take as --model."""
        with raising(ModelError), replacing(os.fspath(path)) as file:
            file.write(model_file.encode_model(self._model))

    def __repr__(self) -> str:
        settings = f"{self._model.kernel} kernel, horizon {name_duration(self._model.horizon)}"
        settings += f", features {', '.join(self.features)}" * bool(self.features)
        return f"<Model {self.name}: {self.cascades:,} cascades, {settings}>"


@dataclass(frozen=True, repr=False)
class Backtest:
    """The figures of `hawkes evaluate`. The tables are of the same kind as the events were."""

    scores: Table
    """A table with a row for each checkpoint and method."""
    forecasts: Table
    """Each checkpoint's forecast by each of our methods, beside its cascade's `outcome`."""
    alerts: Table
    reliability: Table
    by_hour: Table
    features: Table
    """A table with a row for each of your own features, which says what it is worth."""
    _report: BacktestReport

    def to_dict(self) -> dict[str, Any]:
        """Return what `hawkes evaluate --json` prints."""
        return dict(msgspec.json.decode(msgspec.json.encode(self._report)))

    def __repr__(self) -> str:
        return as_text(self._report)


def as_backtest(evaluation: Evaluation, events: Any) -> Backtest:
    report, said, truth = evaluation
    plain = msgspec.to_builtins(report)
    scores = [
        {"age": at["age"], "cascades": at["cascades"]} | _flat(score)
        for at in plain["checkpoints"]
        for score in at["methods"]
    ]
    forecasts = [
        {"method": method}
        | {name: getattr(record, name) for name in _FORECAST}
        | {"outcome": truth[record.cascade_id].size}
        for method, own in said.items()
        for record in own.checkpoints
        if record.cascade_id in truth
    ]
    alerts = [
        {name: rule[name] for name in ("rule", "size", "reached")} | score
        for rule in plain["alerts"]
        for score in rule["methods"]
    ]
    worths = [msgspec.structs.asdict(one) | {"verdict": one.verdict} for one in report.features]
    parts = (scores, forecasts, alerts, plain["reliability"], plain["by_hour"], worths)
    a, b, c, d, e, f = (like(events, pa.Table.from_pylist(rows)) for rows in parts)
    return Backtest(a, b, c, d, e, f, report)


def _flat(score: dict[str, Any]) -> dict[str, Any]:
    ahead = score.pop("ahead")
    return score | {f"ahead.{span}": error for span, error in ahead.items()}

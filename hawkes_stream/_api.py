"""The public functions. docs/guides/notebooks.md describes their common arguments."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from hawkes_core.internal import moment
from hawkes_stream._errors import ModelError, SettingError, raising
from hawkes_stream._options import parse
from hawkes_stream._results import Backtest, Model, as_backtest
from hawkes_stream._tables import Table, like, opened
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.progress import progress_bar
from pipeline.connectors.files.repeats import Repeats
from pipeline.connectors.files.report import Rejection
from pipeline.forecasting.backtests.backtest import Plan
from pipeline.forecasting.models import model as models
from pipeline.forecasting.models import model_file
from pipeline.jobs import evaluate, exports, replay
from pipeline.jobs import train as training
from pipeline.runtime.in_process import LaterStages, Results
from pipeline.schema.event_table import events_table
from pipeline.schema.records import Prediction
from pipeline.settings.declared import Settings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.results import Output

Path = str | os.PathLike[str]
Columns = Mapping[str, str] | None


def forecast(
    events: Path | Table,
    *,
    complete: bool = False,
    model: Model | Path | None = None,
    columns: Columns = None,
    latest: bool = False,
    learn: bool = False,
    **settings: Any,
) -> Table:
    """Return the records of `hawkes replay`, with the columns of its Parquet file.

    `complete` says that the cascades are whole, so each is run to its horizon. `latest` keeps one
    row for each cascade: its newest forecast. `learn` learns from the events as they go by.
    """
    chosen, reading, start = _prepare(model, columns, settings)
    engine, rejections = replay.engine_for(chosen, start, _switch(learn)), list[Rejection]()
    with opened(events, reading) as log:
        made = replay.outputs(engine, log, complete, rejections)
        answer = _newest(made, chosen.engine()) if latest else _records(made, chosen.engine())
    if rejections:
        warnings.warn(f"left out {engine.counts.rejected:,} events: {rejections[0]}", stacklevel=2)
    return like(events, answer)


def train(
    events: Path | Table, *, complete: bool = False, columns: Columns = None, **settings: Any
) -> Model:
    """Train a model on these events, as `hawkes train` does. Open cascades count too."""
    chosen, reading, _ = _prepare(None, columns, settings)
    with opened(events, reading) as log:
        return Model(training.train(log, chosen, complete, lambda _: None).model)


def load_model(path: Path) -> Model:
    """Read a model that `Model.save` or `hawkes train` wrote."""
    with raising(ModelError):
        return Model(model_file.read_model(os.fspath(path)))


def backtest(
    events: Path | Table,
    *,
    complete: bool = False,
    model: Model | Path | None = None,
    columns: Columns = None,
    folds: int = 5,
    in_order: bool = False,
    without_hawkes: bool = False,
    **settings: Any,
) -> Backtest:
    """Test forecasts against the sizes that came, as `hawkes evaluate` does.

    It cross-validates in so many `folds`, unless it is given a `model` to test, or is to learn
    `in_order` as a worker would.
    """
    if not 2 <= folds <= 100:
        raise SettingError(f"folds must be from 2 to 100, not {folds}")
    if without_hawkes and (in_order or model is not None):
        raise SettingError("without_hawkes goes with cross-validation, not in_order or a model")
    chosen, reading, start = _prepare(model, columns, settings)
    with opened(events, reading) as log:
        plan = Plan(complete, folds, in_order, without_hawkes)
        return as_backtest(evaluate.evaluate(log, chosen, start, plan, lambda _: None), events)


def read(path: Path | Table, *, columns: Columns = None, **options: Any) -> Table:
    """Return the events of any supported file or folder in time order, dated in epoch seconds."""
    with opened(path, parse(options | {"columns": columns}, known=())[1]) as log:
        parts = list(map(events_table, map(Repeats().without, log.batches())))
    return like(path, pa.concat_tables(parts, promote_options="default"))


class Forecaster:
    """The engine, for your own loop. It takes the settings of `forecast`, and serves one thread.

    Each method gives the new records, in a table of the kind that was last pushed.
    """

    def __init__(
        self,
        *,
        model: Model | Path | None = None,
        columns: Columns = None,
        learn: bool = False,
        **settings: Any,
    ) -> None:
        chosen, self._reading, start = _prepare(model, columns, settings)
        self._engine = replay.engine_for(chosen, start, _switch(learn))
        self._later = LaterStages(self._engine.config)
        self._kind: Any = None

    def push(self, events: Table) -> Table:
        """Take more events: a table, or a list of dictionaries. After an error, none was taken."""
        with opened(events, self._reading, may_be_empty=True) as log:
            self._engine.erase(sorted(log.report.deleted))
            self._engine.remove(list(log.report.removed.items()))
            made = list(map(self._engine.process, log.batches()))
        self._kind = events.head(0) if hasattr(events, "head") else None
        return self._answer(made)

    def tick(self, time: Any) -> Table:
        """Say that event time has reached `time`, so that checkpoints fire though no event came."""
        if not math.isfinite(seconds := moment(time)):
            raise SettingError(f"time must be a date or epoch seconds, not {time!r}")
        return self._answer([self._engine.tick(seconds)])

    def end(self, complete: bool = False) -> Table:
        """Say that the events have ended. With `complete`, every cascade runs to its horizon."""
        return self._answer([self._engine.end(complete=complete)])

    def __repr__(self) -> str:
        counts = (
            f"{self._engine.counts.counted:,} events, {self._engine.open_cascades:,} open cascades"
        )
        return f"<Forecaster: {counts}, model {self._engine.model.name}>"

    def _answer(self, made: list[Output]) -> Table:
        if refused := [one.cause for output in made for one in output.rejected]:
            warnings.warn(f"left out {len(refused):,} events: {refused[0]}", stacklevel=3)
        return like(self._kind, _records(map(self._later.take, made), self._engine.config))


def _prepare(
    model: Model | Path | None, columns: Columns, given: dict[str, Any]
) -> tuple[Settings, ReadOptions, models.Model]:
    """Read a caller's arguments. A model's own horizon and kernel are the defaults."""
    own = model if model is None or isinstance(model, Model) else load_model(model)
    defaults = {"horizon": own._model.horizon, "kernel": own._model.kernel} if own else {}
    settings, reading = parse(defaults | given | {"columns": columns})
    config = settings.engine()
    with raising(ModelError):
        start = (
            model_file.suited(own._model, own.name, config) if own else model_file.untrained(config)
        )
    with progress_bar("Compiling the model, which only the first run does", None):
        Engine.warm_up(config)
    return settings, reading, start


def _switch(value: object) -> bool:
    if value not in (True, False, "on", "off"):
        raise SettingError(f"learn must be True or False, not {value!r}")
    return value in (True, "on")


def _records(made: Iterable[Results], config: EngineConfig) -> pa.Table:
    parts = [exports.as_table(page.records(), config) for output in made for page in output.pages]
    return pa.concat_tables(parts or [exports.as_table([], config)])


def _newest(made: Iterable[Results], config: EngineConfig) -> pa.Table:
    """Return each cascade's newest record, which need not be its last, largest forecast first."""
    newest: dict[str, Prediction] = {}
    for record in (record for output in made for record in output.predictions):
        known = newest.get(record.cascade_id, record)
        if (record.time, record.observed) >= (known.time, known.observed):
            newest[record.cascade_id] = record
    return exports.as_table(sorted(newest.values(), key=lambda one: -one.final_size), config)

"""The public functions. docs/guides/notebooks.md describes their common arguments."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa

from hawkes_core.internal import moment
from hawkes_stream._errors import InputError, ModelError, SettingError, raising
from hawkes_stream._options import parse
from hawkes_stream._results import Backtest, Model, as_backtest
from hawkes_stream._tables import Table, like, opened
from hawkes_stream._times import are_bare, as_columns, watched_until
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.progress import progress_bar
from pipeline.connectors.files.repeats import Repeats
from pipeline.connectors.files.report import Rejection
from pipeline.forecasting.backtests.backtest import Plan
from pipeline.forecasting.models import model as models
from pipeline.forecasting.models import model_file
from pipeline.jobs import evaluate, exports, replay
from pipeline.jobs import train as training
from pipeline.jobs.group_tables import groups_table, pairs_table
from pipeline.jobs.groups import groups_of
from pipeline.jobs.own_features import reading_for
from pipeline.jobs.stories import stories_of
from pipeline.runtime.in_process import LaterStages, Results
from pipeline.schema.event_table import events_table
from pipeline.settings.declared import Settings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.results import Output

Path = str | os.PathLike[str]
Columns = Mapping[str, str] | None
_SAME_TIME = 1e-6  # Seconds by which a running record's time can differ from its event's.


def forecast(
    events: Path | Table,
    followers: Any = None,
    *,
    complete: bool = False,
    model: Model | Path | None = None,
    columns: Columns = None,
    latest: bool = False,
    now: Any = None,
    learn: bool = False,
    corrected: bool = True,
    **settings: Any,
) -> Table:
    """Return the records of `hawkes replay`, with the columns of its Parquet file.

    The events may be one cascade's bare times, with their `followers` if those are known.

    `now` says until when they were watched: a time, or a length of time since the first event.
    Later events are left out. With `now` or with bare times, the table ends with each open
    cascade's forecast as of then, or else as of the last event. `latest` keeps one row for each
    cascade: that forecast, or its final record. `complete` says that the cascades are whole, so
    each is run to its horizon. `learn` learns from the events as they go by.

    The sizes differ from those of `hawkes_core.fit`. Both make the same Hawkes fit, but here a
    model that has learned from real cascades then corrects its forecast. `corrected=False` leaves
    that out, and gives the sizes of `hawkes_core.fit`.
    """
    if complete and now is not None:
        raise SettingError("give now or complete=True, which says that no more events will come")
    if not corrected and (model is not None or _switch(learn)):
        raise SettingError("corrected=False uses no model, so it goes without model and learn")
    if not (bare := are_bare(events)) and followers is not None:
        raise InputError("followers goes with bare times; a table has them in a column")
    chosen, reading, start = _prepare(model, columns, settings, _switch(learn))
    start = start if corrected else model_file.uncorrected(chosen.engine())
    engine = replay.engine_for(chosen, start, _switch(learn), reading.features)
    with opened(as_columns(events, followers) if bare else events, reading) as log:
        if log.report.polls and not corrected:
            raise SettingError("corrected=False is for events; polled counts always need a model")
        until = float(log.last_times()[-1]) if bare else None
        until = until if now is None else watched_until(now, log, reading)
        rejections: list[Rejection] = []
        made = replay.outputs(engine, log, complete, rejections, until, lookahead=True)
        if latest:
            answer = _newest(made, engine)
        elif bare or now is not None:
            answer = _up_to_now(made, engine)
        else:
            answer = _records(made, engine.config)
    if rejections:
        warnings.warn(f"left out {engine.counts.rejected:,} events: {rejections[0]}", stacklevel=2)
    if bare and not len(answer):
        raise InputError(
            f"a forecast needs {chosen.min_events} events within the horizon, and there are "
            f"{engine.counts.counted}; min_events can lower that to 2"
        )
    return like(events, answer)


def stories(
    events: Path | Table,
    *,
    complete: bool = False,
    model: Model | Path | None = None,
    columns: Columns = None,
    learn: bool = False,
    **settings: Any,
) -> Table:
    """Return a row for each story, as `hawkes stories` does, largest forecast first.

    A story is a set of posts about the same thing. A post that belongs with no other has a row of
    its own, so `posts > 1` picks the others. `explode("cascade_ids")` gives each post's story.
    """
    chosen, reading, start = _prepare(model, columns, settings, _switch(learn))
    rejections: list[Rejection] = []
    with opened(events, replace(reading, lone_posts=True)) as log:
        rows = stories_of(
            log, chosen, start, complete, rejections, _switch(learn), reading.features
        )
    if rejections:
        warnings.warn(f"left out some events: {rejections[0]}", stacklevel=2)
    table = pa.Table.from_pylist(rows)
    for name in ("platform", "label_from"):  # A column of only None would have no type.
        table = table.set_column(table.column_names.index(name), name, table[name].cast("string"))
    return like(events, table)


def groups(
    events: Path | Table, *, pairs: bool = False, columns: Columns = None, **settings: Any
) -> Table:
    """Return a row for each group of accounts, as `hawkes groups` does, largest first.

    Two accounts are linked if they shared `min_posts` posts or links within `window` of each other,
    and a group is a set that links connect. With `pairs`, there is a row for each link instead.
    """
    chosen, reading, _ = _prepare(None, columns, settings, False)
    with opened(events, reading) as log:
        found = groups_of(log, chosen, with_pairs=pairs)
    for note in found.notes:
        warnings.warn(note, stacklevel=2)
    return like(events, pairs_table(found.groups) if pairs else groups_table(found.groups))


def train(
    events: Path | Table, *, complete: bool = False, columns: Columns = None, **settings: Any
) -> Model:
    """Train a model on these events, as `hawkes train` does. Open cascades count too.

    `features=[...]` names columns of your own numbers, for the model to learn from as well.
    """
    (chosen, reading, _), doubts = _prepare(None, columns, settings, True), list[str]()
    with opened(events, reading) as log:
        lesson = training.train(
            log, chosen, complete, lambda _: None, reading.features, doubts.append
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return Model(lesson.model)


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
    `in_order` as a worker would. With `features=[...]`, or a model that has some, it is repeated
    without each of them, to show what each is worth.
    """
    if not 2 <= folds <= 100:
        raise SettingError(f"folds must be from 2 to 100, not {folds}")
    if without_hawkes and (in_order or model is not None):
        raise SettingError("without_hawkes goes with cross-validation, not in_order or a model")
    chosen, reading, start = _prepare(model, columns, settings, in_order or model is None)
    with opened(events, reading) as log:
        plan = Plan(complete, folds, in_order, without_hawkes, reading.features)
        evaluation = evaluate.evaluate(log, chosen, start, plan, lambda _: None)
    for doubt in filter(None, (one.warning for one in evaluation.report.features)):
        warnings.warn(doubt, stacklevel=2)
    return as_backtest(evaluation, events)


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
        chosen, self._reading, start = _prepare(model, columns, settings, _switch(learn))
        self._engine = replay.engine_for(chosen, start, _switch(learn), self._reading.features)
        self._had: set[str] = set()
        self._later = LaterStages(self._engine.config)
        self._kind: Any = None

    def push(self, events: Table) -> Table:
        """Take more events: a table, or a list of dictionaries. After an error, none was taken."""
        with opened(events, self._reading, may_be_empty=True, had=self._had) as log:
            self._had |= log.report.features.given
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
    model: Model | Path | None, columns: Columns, given: dict[str, Any], learns: bool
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
    with raising(SettingError):
        reading = reading_for(start, reading, learns)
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


def _up_to_now(made: Iterable[Results], engine: Engine) -> pa.Table:
    """Return the records, and last each open cascade's forecast as of the end of the log."""
    records = [record for output in made for page in output.pages for record in page.records()]
    # A running record of that very time may rest on an earlier fit, and so gives way.
    kept = [one for one in records if one.kind != "running" or one.time < engine.clock - _SAME_TIME]
    timed = {r.cascade_id for r in kept if r.kind == "checkpoint" and r.time == engine.clock}
    last = [one for one in engine.last_forecasts().predictions if one.cascade_id not in timed]
    return exports.as_table(kept + last, engine.config)


def _newest(made: Iterable[Results], engine: Engine) -> pa.Table:
    """Return each cascade's forecast as of the end, or its final record, largest first."""
    newest = {r.cascade_id: r for output in made for r in output.predictions if r.kind == "final"}
    newest |= {record.cascade_id: record for record in engine.last_forecasts().predictions}
    return exports.as_table(sorted(newest.values(), key=lambda r: -r.final_size), engine.config)

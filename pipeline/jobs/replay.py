"""Runs logs through the stages, with progress and an account of every event."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.progress import progress_bar
from pipeline.connectors.files.report import LISTED, Rejection, counted, listing
from pipeline.forecasting.models.model import Model
from pipeline.infra.lookahead import ahead
from pipeline.runtime.in_process import LaterStages, Results
from pipeline.schema.batches import select
from pipeline.settings.declared import Settings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.results import Counts, Output


def engine_for(
    settings: Settings, model: Model, learn: bool, features: tuple[str, ...] = ()
) -> Engine:
    config = replace(settings.engine().for_alerts(), features=features)
    return engine_with(config, settings, model, learn)


def engine_with(config: EngineConfig, settings: Settings, model: Model, learn: bool) -> Engine:
    if not learn:
        return Engine(config, model)
    from pipeline.runtime.learning_engine import LearningEngine  # It loads SciPy, which is slow.

    return LearningEngine(config, model, settings.sample_size)


def outputs(
    engine: Engine,
    log: EventLog,
    complete: bool,
    rejections: list[Rejection],
    now: float | None = None,
    later: LaterStages | None = None,
    lookahead: bool = False,
) -> Generator[Results]:
    """Yield each batch's results. The first events that are refused are added to `rejections`.

    The log was watched until `now`, or else until its last event. Later events are left out.
    With `lookahead`, the engine is already on the next batch, so leave it alone until the end.
    """
    done, later = 0, later or LaterStages(engine.config)
    steps = _steps(engine, log, complete, now)
    with (
        progress_bar("Replaying", len(log)) as show,
        closing(ahead(steps) if lookahead else steps) as made,
    ):
        for count, output in made:
            for refused in output.rejected[: LISTED - len(rejections)]:
                rejections.append(log.report.locate(refused.position, refused.cause))
            if rejections and log.report.strict:
                raise log.report.stopped(rejections[0])
            yield later.take(output)
            show(done := done + count)


def _steps(
    engine: Engine, log: EventLog, complete: bool, now: float | None
) -> Generator[tuple[int, Output]]:
    for events in log.batches():
        if now is not None and events.time[-1] > now:
            seen = select(events, slice(events.time.searchsorted(now, "right")))
            yield len(seen), engine.process(seen)
            break
        yield len(events), engine.process(events)
    unfinished = True
    while unfinished:
        output = engine.end(now, complete, most=50_000)
        unfinished = output.unfinished
        yield 0, output


def account(counts: Counts, rejections: list[Rejection], result: str, seconds: float) -> str:
    """Say what became of every event."""
    fates = {
        "counted": counts.counted,
        "dropped as repeats": counts.repeats,
        "after their cascade's horizon": counts.after_close,
        "rejected": counts.rejected,
        "still waiting": counts.waiting,
    }
    events = counted(sum(fates.values()), "event")
    parts = ", ".join(f"{count:,} {fate}" for fate, count in fates.items() if count)
    late = f" ({counts.late:,} of the counted came late)" if counts.late else ""
    head = f"Replayed {events} in {seconds:.1f} s into {result}: {parts}{late}."
    return "\n  ".join([head, *listing(rejections, counts.rejected)])

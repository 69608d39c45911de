"""Logs through the engine, with progress and an account of every event."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pipeline.engine.engine import Engine
from pipeline.engine.results import Counts, Output
from pipeline.engine_config import EngineConfig
from pipeline.errors import UserError
from pipeline.jobs.compiling import compile_notice
from pipeline.sources.log import EventLog, read_log
from pipeline.sources.options import ReadOptions
from pipeline.sources.progress import progress_bar
from pipeline.sources.report import LISTED, Rejection, counted, listing


@contextmanager
def opened(paths: Sequence[str], options: ReadOptions, config: EngineConfig) -> Iterator[EventLog]:
    """The log, once its reading is reported and the engine is compiled."""
    with read_log(paths, options) as log:
        print(log.report.summary(), file=sys.stderr)
        with compile_notice():
            Engine.warm_up(config)
        yield log


def outputs(
    engine: Engine, log: EventLog, complete: bool, rejections: list[Rejection]
) -> Iterator[Output]:
    """One for each batch. The first events that the engine refuses are added to `rejections`."""
    done = 0
    with progress_bar("Replaying", len(log)) as show:
        for count, output in _steps(engine, log, complete):
            for refused in output.rejected[: LISTED - len(rejections)]:
                rejections.append(log.report.locate(refused.position, refused.cause))
            if rejections and log.report.strict:
                raise UserError(f"{rejections[0]} (stopped by --strict)")
            yield output
            show(done := done + count)


def _steps(engine: Engine, log: EventLog, complete: bool) -> Iterator[tuple[int, Output]]:
    for events in log.batches():
        yield len(events), engine.process(events)
    unfinished = True
    while unfinished:
        output = engine.end(complete=complete, most=50_000)
        unfinished = output.unfinished
        yield 0, output


def account(counts: Counts, rejections: list[Rejection], result: str, seconds: float) -> str:
    """What became of every event."""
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

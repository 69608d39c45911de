"""`hawkes serve FILE`: the dashboard of a log, with no Kafka or Redis."""

import asyncio
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import Rejection, counted, printable
from pipeline.dashboard.app import serving
from pipeline.dashboard.logs.state import LogState, Replay
from pipeline.forecasting.models.model_file import load_model
from pipeline.jobs.compile_notice import compile_notice
from pipeline.jobs.replay import account, engine_with, outputs
from pipeline.jobs.running import tell, until_stopped
from pipeline.settings.declared import Settings, with_starter_rule
from pipeline.stages.cascades.engine import Engine


@contextmanager
def log_state(
    settings: Settings, paths: Sequence[str], reading: ReadOptions, complete: bool
) -> Iterator[LogState]:
    """Read some logs, and yield the state of their dashboard, which has yet to `run`."""
    settings = with_starter_rule(settings)
    model = load_model(settings.model, settings.engine())
    with read_log(paths, reading) as log:
        engine, rejections = (
            engine_with(settings.engine(), settings, model, settings.learn),
            list[Rejection](),
        )
        started = time.monotonic()

        def told() -> str:
            made = counted(state.cascades.records, "forecast")
            return account(engine.counts, rejections, made, time.monotonic() - started)

        results = outputs(engine, log, complete, rejections)
        with closing(LogState(settings, Replay(_name(paths), log, engine, results, told))) as state:
            yield state


def announce(state: LogState) -> None:
    """Report the reading of a log, and compile what its replay needs."""
    tell(state.reading)
    with compile_notice():
        Engine.warm_up(state.settings.engine())


def run_serve(
    settings: Settings, paths: Sequence[str], reading: ReadOptions, complete: bool, port: int
) -> None:
    """Serve the dashboard of some logs until a signal."""
    with until_stopped() as run, log_state(settings, paths, reading, complete) as state:
        announce(state)

        async def work() -> None:
            async with serving(state, port) as url:
                print(f"Dashboard  {url}", flush=True)
                await state.run()
                tell(f"{state.account}\nCtrl-C stops the dashboard. Nothing is kept.")
                await asyncio.Event().wait()

        run(work())


def _name(paths: Sequence[str]) -> str:
    first = "standard input" if paths[0] == "-" else os.path.basename(os.path.abspath(paths[0]))
    return printable(first) + f" and {len(paths) - 1:,} more" * (len(paths) > 1)

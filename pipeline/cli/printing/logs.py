"""Opening a user's logs, with the account of the reading on standard error."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pipeline.connectors.files.log import EventLog, read_log
from pipeline.connectors.files.options import ReadOptions
from pipeline.jobs.compile_notice import compile_notice
from pipeline.jobs.running import tell
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine


@contextmanager
def opened(paths: Sequence[str], options: ReadOptions, config: EngineConfig) -> Iterator[EventLog]:
    """Yield the log, once its reading is reported and the engine is compiled."""
    with read_log(paths, options.under(config.platforms)) as log:
        tell(log.report.summary())
        with compile_notice():
            Engine.warm_up(config)
        yield log

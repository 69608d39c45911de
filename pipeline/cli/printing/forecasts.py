"""`hawkes replay`: a log's records as JSON Lines, or its top cascades as a table."""

import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import closing, nullcontext

from pipeline.cli.printing.logs import opened
from pipeline.cli.printing.top_cascades import print_top
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import Rejection, counted
from pipeline.forecasting.models.model_file import load_model
from pipeline.jobs.exports import Write, exporting, json_lines
from pipeline.jobs.own_features import reading_for
from pipeline.jobs.replay import account, engine_for, outputs
from pipeline.runtime.in_process import Results
from pipeline.settings.declared import Settings


def run_replay(
    settings: Settings,
    paths: Sequence[str],
    options: ReadOptions,
    complete: bool,
    path: str | None,
    learn: bool,
) -> None:
    """Forecasts and alerts go to `path` or standard output, and the account to standard error."""
    model = load_model(settings.model, settings.engine())
    options = reading_for(model, options, learn)
    engine = engine_for(settings, model, learn, options.features)
    config, to_file = engine.config, path not in (None, "-")
    target = (
        exporting(path, paths, config)
        if path and to_file
        else nullcontext(json_lines(sys.stdout.buffer))
    )
    with target as write, opened(paths, options, config) as log:
        rejections: list[Rejection] = []
        started, summary = time.monotonic(), path is None and sys.stdout.isatty()
        with closing(outputs(engine, log, complete, rejections, lookahead=True)) as batches:
            records = print_top(batches) if summary else _write_all(batches, write)
        seconds = time.monotonic() - started
        print(
            account(engine.counts, rejections, counted(records, "record"), seconds), file=sys.stderr
        )
        if not records:
            print(
                f"No cascade reached {config.min_events} events, which a forecast needs "
                "(--min-events).",
                file=sys.stderr,
            )


def _write_all(batches: Iterable[Results], write: Write) -> int:
    records = 0
    for page in (page for output in batches for page in output.pages):
        write(page)
        records += len(page.forecasts) + len(page.alerts)
    sys.stdout.buffer.flush()
    return records

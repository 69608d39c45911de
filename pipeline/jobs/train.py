"""`hawkes train`: a model file from the cascades that close in some logs."""

import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pipeline.durations import name_duration
from pipeline.engine.engine import Engine
from pipeline.engine.results import Output
from pipeline.engine_config import EngineConfig
from pipeline.errors import UserError
from pipeline.forecasting.model_file import encode_model
from pipeline.jobs.replay import account, opened, outputs
from pipeline.jobs.writing import replacing
from pipeline.learning.sample import Sample
from pipeline.learning.training import FEWEST, STEPS, train
from pipeline.settings import Settings
from pipeline.sources.log import EventLog
from pipeline.sources.options import ReadOptions
from pipeline.sources.progress import progress_bar
from pipeline.sources.report import Rejection, counted, printable


def run_train(
    settings: Settings, paths: Sequence[str], options: ReadOptions, complete: bool, path: str
) -> None:
    config, sample = settings.engine(), Sample(settings.sample_size)
    with replacing(path, paths) as file:
        with opened(paths, options, config) as log:
            for output in closing_cascades(replace(config, checkpoints=()), log, complete):
                sample.offer(output.examples)
        entries, weights = sample.weighed()
        with progress_bar("Training", STEPS) as show:
            model = train([one.example for one in entries], weights, config, progress=show)
        file.write(encode_model(model))
    drawn = f", drawn from {sample.offered:,}" if sample.offered > len(entries) else ""
    said = (
        f"Wrote {model.name} to {printable(path)}, from {counted(len(entries), 'cascade')}{drawn}."
    )
    if model.layer is None:
        said += f" With fewer than {FEWEST}, it stays close to the untrained model."
    print(said, file=sys.stderr)


def closing_cascades(config: EngineConfig, log: EventLog, complete: bool) -> Iterator[Output]:
    """An untrained replay that keeps examples. It is an error if there is none."""
    engine, started = Engine(config, keep_examples=True), time.monotonic()
    rejections: list[Rejection] = []
    whole = closed = 0
    for output in outputs(engine, log, complete, rejections):
        whole += len(output.examples)
        closed += sum(page.lines.count(b'"kind":"final"') for page in output.pages)
        yield output
    result = counted(whole, "whole cascade")
    print(account(engine.counts, rejections, result, time.monotonic() - started), file=sys.stderr)
    left_out = []
    if closed > whole:
        left_out.append(f"{closed - whole:,} were seen only in part")
    if engine.open_cascades:
        left_out.append(
            f"{engine.open_cascades:,} were under {name_duration(config.horizon)} old "
            "when the log ended; if they are whole, give --complete"
        )
    if not whole:
        cause = "; ".join(left_out) or f"none reached {config.min_events} events (--min-events)"
        raise UserError(f"no cascade has a known final size: {cause}")
    if left_out:
        print(f"Cascades left out: {'; '.join(left_out)}.", file=sys.stderr)

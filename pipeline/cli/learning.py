"""The commands that make, test and choose models."""

from contextlib import nullcontext
from functools import partial
from typing import Annotated

import msgspec
import typer

from pipeline.cli.options import with_settings
from pipeline.cli.reading import AsJson, Complete, Files, with_reading
from pipeline.connectors.files.options import ReadOptions
from pipeline.errors import UserError
from pipeline.settings.declared import ENGINE, FORECASTS, REDIS_SECURITY, Settings

models = typer.Typer(help="See and choose the workers' learned models.", no_args_is_help=True)
_in_redis = with_settings("redis", "prefix", *REDIS_SECURITY)
_STREAM_HELP = "A stream that `models list` shows, such as hackernews:polls."
_Stream = Annotated[str | None, typer.Option(help=_STREAM_HELP)]


@with_settings(*ENGINE, "platforms", "sample_size")
@with_reading
def train(
    settings: Settings,
    reading: ReadOptions,
    files: Files,
    output: Annotated[str, typer.Option(metavar="FILE", help="The model file to write.")],
    complete: Complete = False,
) -> None:
    """Learn a model from these logs. Cascades that are still open count too."""
    from pipeline.cli.printing.logs import opened
    from pipeline.connectors.files.report import counted, printable
    from pipeline.forecasting.models.model_file import encode_model
    from pipeline.jobs.running import tell
    from pipeline.jobs.train import train
    from pipeline.jobs.writing import replacing

    with replacing(output, files) as file, opened(files, reading, settings.engine()) as log:
        lesson = train(log, settings, complete, tell, reading.features)
        file.write(encode_model(lesson.model))
    tell(
        f"Wrote {lesson.model.name} to {printable(output)}, from "
        f"{counted(lesson.model.all_cascades, 'cascade')}, of which {lesson.closed:,} had closed."
    )


@with_settings(*ENGINE, *FORECASTS, "sample_size")
@with_reading
def evaluate(
    settings: Settings,
    reading: ReadOptions,
    files: Files,
    complete: Complete = False,
    folds: Annotated[int, typer.Option(min=2, max=100, help="Of the cross-validation.")] = 5,
    in_order: Annotated[
        bool, typer.Option("--in-order", help="Learn as a worker would, in time order.")
    ] = False,
    without_hawkes: Annotated[
        bool, typer.Option("--without-hawkes", help="Also test a model blind to the Hawkes fit.")
    ] = False,
    as_json: AsJson = False,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also draw a .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Backtest beside baselines: by cross-validation, with --model, or --in-order."""
    from pipeline.cli.printing.logs import opened
    from pipeline.forecasting.backtests.backtest import Plan
    from pipeline.forecasting.backtests.text import as_text
    from pipeline.forecasting.models.model_file import load_model
    from pipeline.jobs.evaluate import evaluate
    from pipeline.jobs.own_features import reading_for
    from pipeline.jobs.pictures import picture_file
    from pipeline.jobs.running import tell

    if without_hawkes and (in_order or settings.model):
        raise UserError("--without-hawkes goes with cross-validation, not --in-order or --model")
    model = load_model(settings.model, config := settings.engine())
    reading = reading_for(model, reading, learns=in_order or not settings.model)
    plan = Plan(complete, folds, in_order, without_hawkes, reading.features)
    picture = nullcontext() if plot is None else picture_file(plot, files, dpi=130)
    with picture as save, opened(files, reading, config) as log:
        report = evaluate(log, settings, model, plan, tell).report
        # In JSON, what is infinite or undefined becomes null.
        print(msgspec.json.encode(report).decode() if as_json else as_text(report))
        if save:
            from pipeline.forecasting.backtests.plot import draw

            save(draw(report))


@models.command("list")
@_in_redis
def list_models(settings: Settings) -> None:
    """Show the current model, the earlier ones, and how learning stands."""
    from pipeline.jobs.models import chosen, describe, for_each, learning_tables

    with learning_tables(settings) as tables:
        print(for_each(chosen(tables), describe, "\n"))


@models.command()
@_in_redis
def rollback(
    settings: Settings,
    name: Annotated[
        str | None, typer.Argument(help="A listed model, or untrained; by default the one before.")
    ] = None,
    stream: _Stream = None,
) -> None:
    """Make every worker use an earlier model, and hold it until `resume`."""
    from pipeline.jobs.models import learning_tables, only, roll_back

    with learning_tables(settings) as tables:
        print(roll_back(only(tables, stream), name))


@models.command()
@_in_redis
def resume(settings: Settings, stream: _Stream = None) -> None:
    """Let new models be promoted again."""
    from pipeline.jobs.models import learning_tables, only

    with learning_tables(settings) as tables:
        (own := only(tables, stream)).resume()
        print(f"The next lesson will replace {own.status().current}.")


@models.command()
@with_settings("redis", "prefix", *ENGINE, "sample_size", *REDIS_SECURITY)
def retrain(
    settings: Settings, stream: Annotated[list[str] | None, typer.Option(help=_STREAM_HELP)] = None
) -> None:
    """Learn a model from the sample now, and make it current. Workers run this themselves."""
    from pipeline.jobs.models import chosen, for_each, learning_tables
    from pipeline.runtime.worker import training

    lesson = partial(training.retrain, config=settings.engine(), sample_size=settings.sample_size)
    with learning_tables(settings) as tables:
        print(for_each(chosen(tables, stream or ()), lesson, " "))


COMMANDS = (train, evaluate)

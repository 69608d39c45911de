"""The commands that work on files, with no services."""

from typing import TYPE_CHECKING, Annotated

import typer

from pipeline.cli.options import seconds, with_flags, with_settings
from pipeline.cli.reading import FILE_HELP, AsJson, Complete, Files, with_reading
from pipeline.connectors.files.options import ReadOptions, one_of
from pipeline.errors import UserError
from pipeline.settings.declared import ENGINE, FORECASTS, Settings

if TYPE_CHECKING:
    from pipeline.jobs.fit import Request

Learn = Annotated[
    str, typer.Option(metavar="on|off", help="Learn from the log as it goes, as a worker does.")
]
_KINDS = ("all", "events", "forecast", "tree", "qq", "kernel", "histogram")


@with_settings(*ENGINE, *FORECASTS, "sample_size")
@with_reading
def replay(
    settings: Settings,
    reading: ReadOptions,
    files: Files,
    complete: Complete = False,
    output: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a .jsonl, .csv or .parquet file.")
    ] = None,
    learn: Learn = "off",
) -> None:
    """Forecast from logs as a worker would: JSON Lines when piped, a summary on a terminal."""
    from pipeline.cli.printing.forecasts import run_replay

    run_replay(
        settings, files, reading, complete, output, one_of("--learn", learn, "on", "off") == "on"
    )


@with_settings(*ENGINE, "platforms", "model", "sample_size")
@with_reading
def stories(
    settings: Settings,
    reading: ReadOptions,
    files: Files,
    complete: Complete = False,
    learn: Learn = "off",
) -> None:
    """Group a log's posts into stories: JSON Lines when piped, the largest on a terminal."""
    from pipeline.cli.printing.stories import run_stories

    run_stories(settings, files, reading, complete, one_of("--learn", learn, "on", "off") == "on")


@with_settings("window", "min_posts")
@with_reading
def groups(
    settings: Settings,
    reading: ReadOptions,
    files: Files,
    pairs: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE", help="Write the linked pairs as .csv, or as .graphml for Gephi."
        ),
    ] = None,
) -> None:
    """Find accounts that repeatedly share together: JSON Lines when piped, else a table."""
    from pipeline.cli.printing.groups import run_groups

    run_groups(settings, files, reading, pairs or [])


def _fit_request(
    file: Annotated[str, typer.Argument(metavar="FILE", help=FILE_HELP)],
    observe: Annotated[
        str | None,
        typer.Option(metavar="AGE", help="Fit the events up to this age, such as 600 or 10m."),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="bayes|mle|paper",
            help="The pipeline runs bayes.",
            show_default="bayes; mle with --background",
        ),
    ] = None,
    cascade: Annotated[
        str | None, typer.Option(metavar="ID", help="Which cascade, if the file holds several.")
    ] = None,
    background: Annotated[
        bool, typer.Option("--background", help="Events also arrive of themselves, at a rate mu.")
    ] = False,
    marked: Annotated[
        bool, typer.Option("--marked", help="With --background, use the followers.")
    ] = False,
    start: Annotated[
        float | None,
        typer.Option(
            metavar="TIME",
            help="With --background, when observation began.",
            show_default="first event",
        ),
    ] = None,
) -> "Request":
    from pipeline.jobs.fit import Request

    if start is not None and not background:
        raise UserError("--start goes with --background; a cascade starts with its original")
    age = None if observe is None else seconds("--observe", observe)
    method = one_of(
        "--method", method or ("mle" if background else "bayes"), "bayes", "mle", "paper"
    )
    return Request(file, cascade, age, method, background, marked, start)


@with_settings("kernel", "horizon")
@with_reading
@with_flags("request", _fit_request)
def fit(
    settings: Settings, reading: ReadOptions, request: "Request", as_json: AsJson = False
) -> None:
    """Fit one cascade and forecast its final size, or fit a sequence with a background."""
    from pipeline.cli.printing.fit import run_fit

    run_fit(settings, reading, request, as_json)


@with_settings("kernel", "horizon")
@with_reading
@with_flags("request", _fit_request)
def plot(
    settings: Settings,
    reading: ReadOptions,
    request: "Request",
    output: Annotated[str, typer.Option(metavar="FILE", help="A .png, .svg or .pdf.")] = "plot.png",
    kind: Annotated[str, typer.Option(metavar="|".join(_KINDS), help="Which picture.")] = "all",
) -> None:
    """Draw a fit: events and intensity, the forecast, the branching tree, a QQ plot, the kernel."""
    from pipeline.jobs.plot import run_plot

    run_plot(settings, reading, request, one_of("--kind", kind, *_KINDS), output)


def simulate(
    posts: Annotated[
        int, typer.Option(min=1, max=10_000_000, metavar="N", help="Original posts.")
    ] = 2000,
    duration: Annotated[
        str, typer.Option(help="Posts appear over this long; reposts go on for 7 days.")
    ] = "1h",
    seed: Annotated[
        int, typer.Option(min=0, max=2**64 - 1, metavar="N", help="Same seed, same bytes.")
    ] = 0,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Epoch seconds, ISO 8601 or now.", show_default="2024-01-01"
        ),
    ] = None,
    output: Annotated[
        str,
        typer.Option(metavar="FILE", help="A .csv or .jsonl, maybe .gz; - is CSV on the output."),
    ] = "-",
    words: Annotated[
        bool, typer.Option("--words", help="Add invented texts and authors, as the demo has.")
    ] = False,
) -> None:
    """Write a realistic stream: most posts die at once, and a few go viral."""
    from pipeline.jobs.simulate import run_simulate

    run_simulate(posts, seconds("--duration", duration), seed, start, output, words)


@with_settings("min_events")
@with_reading
def inspect(settings: Settings, reading: ReadOptions, files: Files) -> None:
    """Show what a file is taken for: its layout and columns, its events and its cascades."""
    from pipeline.jobs.inspect import describe

    print("\n".join(describe(files, reading, settings.min_events)))


@with_settings("horizon")
@with_reading
def influence(
    settings: Settings,
    reading: ReadOptions,
    files: Files,
    by: Annotated[
        str, typer.Option(metavar="COLUMN", help="It names each event's community or account.")
    ],
    kernel: Annotated[
        str, typer.Option(metavar="exponential|power-law", help="How influence fades.")
    ] = "exponential",
    top: Annotated[
        int, typer.Option(min=1, max=98, metavar="N", help="Keep the N largest, and join the rest.")
    ] = 10,
    daily: Annotated[bool, typer.Option("--daily", help="Allow each a daily rhythm.")] = False,
    pooled: Annotated[
        bool,
        typer.Option("--pooled", help="Take all events as one stream, whatever their cascade."),
    ] = False,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw a heat map: .png, .svg or .pdf.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Tell which communities, platforms or accounts drive which."""
    from pipeline.cli.printing.influence import run_influence
    from pipeline.jobs.influence import Question

    kernel = one_of("--kernel", kernel, "exponential", "power-law")
    run_influence(
        files, reading, Question(by, kernel, top, daily, pooled, settings.horizon), plot, as_json
    )


COMMANDS = (inspect, replay, stories, groups, fit, plot, influence, simulate)

"""`hawkes report`."""

import math
import sys
from contextlib import nullcontext
from datetime import datetime, tzinfo
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipeline.cli.options import seconds, with_flags, with_settings
from pipeline.cli.reading import OF_LOGS, Complete, SomeFiles, check_files, with_reading
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.table.dates import as_zone
from pipeline.errors import UserError
from pipeline.settings.declared import Settings

if TYPE_CHECKING:
    from pipeline.jobs.report import Wanted

_FURTHEST = 5e10


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


def _time(flag: str, text: str | None, zone: tzinfo, otherwise: float) -> float:
    if text is None:
        return otherwise
    try:
        moment = datetime.fromisoformat(text) if "-" in text[1:] else None
        time = moment.replace(tzinfo=moment.tzinfo or zone).timestamp() if moment else float(text)
    except ValueError:
        time = math.nan
    if not abs(time) < _FURTHEST:
        raise UserError(
            f"{flag}: {text!r} is no time; write 2024-03-25, 2024-03-25T14:30 or epoch seconds"
        )
    return time


def _wanted(
    search: Annotated[str, _option("WORDS", "Only posts that this finds in the dashboard.")] = "",
    watchlist: Annotated[str, _option("NAME", "Only posts on this watchlist.")] = "",
    lang: Annotated[str, _option("CODE", "Only posts in this language.")] = "",
    since: Annotated[str | None, _option("TIME", "Only posts from this date or time on.")] = None,
    until: Annotated[str | None, _option("TIME", "Only posts from before this.")] = None,
    last: Annotated[str | None, _option("DURATION", "Only the last posts, such as 1d.")] = None,
    at: Annotated[str | None, _option("TIME", "Rewind to this moment.")] = None,
    posts: Annotated[int, typer.Option(min=1, max=50, help="How many posts to describe.")] = 6,
    time_zone: Annotated[
        str, typer.Option(metavar="NAME", help="The zone of the report, and of these times.")
    ] = "UTC",
) -> "Wanted":
    from pipeline.jobs.report import Wanted

    try:
        zone = as_zone(time_zone)
    except ValueError as error:
        raise UserError(f"--time-zone: {error}") from None
    span = (_time("--since", since, zone, -math.inf), _time("--until", until, zone, math.inf))
    if span[0] >= span[1]:
        raise UserError("--until must come after --since; for one day, give the next as --until")
    moment = _time("--at", at, zone, math.inf)
    return Wanted(search, watchlist, lang, *span, seconds("--last", last), moment, posts, zone)


@with_settings("dashboard_url", "token", *OF_LOGS, dashboard_url="http://127.0.0.1:8000/")
@with_reading
@with_flags("wanted", _wanted)
def report(
    settings: Settings,
    reading: ReadOptions,
    wanted: "Wanted",
    files: SomeFiles = None,
    complete: Complete = False,
    output: Annotated[
        str, typer.Option(metavar="FILE", help="The HTML file to write; - is the output.")
    ] = "report.html",
) -> None:
    """Write a printable report on a log. Without a log, ask the running dashboard for one."""
    import asyncio

    from pipeline.jobs.report import of_dashboard, of_logs
    from pipeline.jobs.running import tell
    from pipeline.jobs.writing import replacing

    has_logs = check_files(files, reading, complete)
    if output.lower().endswith(".pdf"):
        raise UserError("--output: a report is an HTML file; for a PDF, print it from a browser")
    with (
        nullcontext(sys.stdout.buffer) if output == "-" else replacing(output, files or ()) as file
    ):
        if has_logs:
            file.write(of_logs(settings, files or (), reading, complete, wanted))
        else:
            file.write(asyncio.run(of_dashboard(settings, wanted)))
    if output != "-":
        tell(f"Wrote {output}.")

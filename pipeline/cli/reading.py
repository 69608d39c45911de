"""The flags of every command that reads files."""

from typing import Annotated, Any

import typer

from pipeline.cli.options import flag, with_flags
from pipeline.connectors.files.options import CHOICES, PARSERS, ReadOptions
from pipeline.errors import UserError
from pipeline.settings.declared import ENGINE, FORECASTS

FILE_HELP = "A log in any known format, or a folder of them; - is standard input."
Files = Annotated[list[str], typer.Argument(metavar="FILE...", help=FILE_HELP)]
SomeFiles = Annotated[list[str] | None, typer.Argument(metavar="[FILE]...", help=FILE_HELP)]
OF_LOGS = (*ENGINE, *FORECASTS, "learn", "sample_size")
"""The settings by which a dashboard replays a log."""
Complete = Annotated[
    bool, typer.Option("--complete", help="The cascades are whole: run each to its horizon.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]

_FLAGS = {  # What the help calls the value, or None for a switch; and the help.
    "format": (
        "NAME",
        "table, parquet, tideh, deephawkes, jsonl, twitter, x, jetstream or tweetoscope; "
        "jetstream-all keeps labelled posts. "
        "Detected by default.",
    ),
    "columns": ("FIELD=NAME,...", "The file's own names, such as time=posted_at."),
    "features": ("NAME,...", "Your own columns of numbers, for a model to learn from."),
    "rows": ("|".join(CHOICES["rows"]), "Whether a row is a post or repost, or a polled total."),
    "step": ("DURATION", "In counts, the unit of ages that name none, such as 20m for TS1, TS2."),
    "platform": (
        "NAME,...",
        "Start ids with NAME: for a model and tops of their own. One, or one for each FILE.",
    ),
    "encoding": ("NAME", "For a file in neither UTF-8 nor UTF-16, such as cp1252."),
    "decimal": ("|".join(CHOICES["decimal"]), "The decimal mark."),
    "date_order": ("|".join(CHOICES["date_order"]), "How to read 03/04/2024."),
    "time_unit": ("|".join(CHOICES["time_unit"]), "The unit of numeric times."),
    "zone": ("NAME", "For dates with no clear zone, such as America/Chicago or +05:30."),
    "verbatim_ids": (None, "Accept ids such as 1.23E+18 and NA."),
    "strict": (None, "Stop at the first rejected line."),
    "lenient": (None, "Go on even if most lines are rejected."),
}


def check_files(files: list[str] | None, reading: ReadOptions, complete: bool) -> bool:
    """Say whether there are logs to read, and refuse the flags for reading if there are none."""
    if not files and (complete or reading != ReadOptions(strict=False)):
        raise UserError("--complete and the flags for reading need a log to read")
    return bool(files)


def _reading(**given: Any) -> ReadOptions:
    return ReadOptions(**{name: PARSERS[name](v) for name, v in given.items() if v is not None})


def _flag(name: str, metavar: str | None, help: str) -> Any:
    spelled = f"--{name.replace('_', '-')}"
    option = typer.Option(spelled, metavar=metavar, help=help, rich_help_panel="Reading files")
    return flag(name, option, is_switch=not metavar)


with_reading = with_flags("reading", _reading, [_flag(name, *own) for name, own in _FLAGS.items()])
"""Gives a command the flags for reading, and passes it the result as `reading`."""

"""`hawkes stories`: a log's stories as JSON Lines, or the largest as a table."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import msgspec

from pipeline.cli.printing.logs import opened
from pipeline.cli.printing.top_cascades import one_line
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import Rejection, counted, listing
from pipeline.forecasting.models.model_file import load_model
from pipeline.jobs.own_features import reading_for
from pipeline.jobs.running import tell
from pipeline.jobs.stories import stories_of
from pipeline.settings.declared import Settings

_TOP = 20
_DATED_FROM = 1e8  # Earlier times count from a log's own start, and are no dates.


def run_stories(
    settings: Settings, paths: Sequence[str], options: ReadOptions, complete: bool, learn: bool
) -> None:
    """The stories go to standard output, and the account of them to standard error."""
    model, rejections = load_model(settings.model, settings.engine()), list[Rejection]()
    options = replace(reading_for(model, options, learn), lone_posts=True)
    with opened(paths, options, settings.engine()) as log:
        found = stories_of(log, settings, model, complete, rejections, learn, options.features)
    several = [story for story in found if story["posts"] > 1]
    if sys.stdout.isatty():
        _print_table(found)
    else:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(found))
        sys.stdout.buffer.flush()
    posts, alone = sum(len(story["cascade_ids"]) for story in several), len(found) - len(several)
    stories = "1 story" if len(several) == 1 else f"{len(several):,} stories"
    said = f"Found {stories} with {counted(posts, 'post')}, and {counted(alone, 'post')} alone."
    tell("\n  ".join([said, *listing(rejections, len(rejections))]))


def _print_table(found: Sequence[dict[str, Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    table.add_column("Story", overflow="fold", min_width=24)
    for heading in ("Began, UTC", "Posts", "Events", "Final size", "80% range"):
        table.add_column(heading, justify="right", no_wrap=True)
    for story in found[:_TOP]:
        began, interval = story["began"], (story["final_size_low"], story["final_size_high"])
        table.add_row(
            Text(one_line(story["label"]) or "(no words)"),
            f"{datetime.fromtimestamp(began, UTC):%b %d %H:%M}" if began > _DATED_FROM else "",
            *(f"{story[name]:,.0f}" for name in ("posts", "observed", "final_size")),
            "closed" if story["closed"] else "-".join(f"{end:,.0f}" for end in interval),
        )
    console = Console(highlight=False)
    console.print(table)
    console.print("\nFor every story with its posts, as JSON Lines, pipe or redirect the output.")

"""The table of top cascades that `hawkes replay` shows on a terminal."""

import heapq
from collections.abc import Iterable

from pipeline.connectors.files.report import counted, printable
from pipeline.runtime.in_process import Results
from pipeline.schema.durations import name_duration, rough_duration
from pipeline.schema.posts import Post, shortened
from pipeline.schema.records import Alert, Prediction

_TOP, _LONGEST_AUTHOR = 15, 30
_HEADINGS = ("Age", "Events", "n*", "Final size", "80% range", "Early forecast", "Alert")
_JOINERS = dict.fromkeys(map(ord, "\u200c\u200d"))  # Emoji and Persian have them in plain words.


def print_top(batches: Iterable[Results]) -> int:
    """Print the cascades with the largest forecasts, and return how many records there were."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    latest: dict[str, Prediction] = {}
    posts: dict[str, Post] = {}
    early: dict[str, str] = {}
    alerted: dict[str, float] = {}
    records = 0
    for record in (one for output in batches for page in output.pages for one in page.records()):
        records += 1
        if isinstance(record, Alert):
            alerted.setdefault(record.cascade_id, record.age)
            continue
        latest[record.cascade_id] = record
        if record.post:
            posts[record.cascade_id] = record.post
        if record.kind == "checkpoint" and record.cascade_id not in early:
            early[record.cascade_id] = f"{record.final_size:,.0f} at {name_duration(record.age)}"
    if not latest:
        return records
    top = heapq.nlargest(_TOP, latest.values(), key=lambda record: record.final_size)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    table.add_column("Cascade", overflow="fold")
    for heading in _HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    for record in top:
        interval = f"{record.final_size_low:,.0f}-{record.final_size_high:,.0f}"
        table.add_row(
            Text(printable(record.cascade_id)),
            rough_duration(record.age),
            f"{record.observed:,}",
            f"{record.n_star:.2f}",
            f"{record.final_size:,.0f}",
            "closed" if record.kind == "final" else interval,
            early.get(record.cascade_id, ""),
            rough_duration(alerted[record.cascade_id]) if record.cascade_id in alerted else "",
            end_section=True,
        )
    console = Console(highlight=False)
    console.print(
        f"Top {len(top)} of {counted(len(latest), 'cascade')} with a forecast; "
        f"{len(alerted):,} raised an alert\n"
    )
    # A cell cannot span the table, so each post's words go between its lines. A blank line, which
    # ends each section, shows where a row ends even if its id was folded.
    words = (_words(posts.get(record.cascade_id)) for record in top)
    for line in [*console.render_lines(table, pad=False), []]:
        shown = Text.assemble(*((part.text, part.style or "") for part in line))
        if shown.plain.strip():
            console.print(shown, no_wrap=True)
        elif said := next(words, ""):
            console.print(Text(f"  {said}", "dim"), no_wrap=True, overflow="ellipsis")
    console.print("\nFor every record as JSON Lines, pipe or redirect the output.")
    return records


def _words(post: Post | None) -> str:
    """Return a post's author and words as one line."""
    if post is None:
        return ""
    author = post.author and f"@{shortened(post.author, _LONGEST_AUTHOR)}"
    return one_line(": ".join(filter(None, [author, post.text or post.url])))


def one_line(text: str) -> str:
    """Return a text as one line, with nothing that a terminal would act on."""
    return printable(" ".join(text.translate(_JOINERS).split()))

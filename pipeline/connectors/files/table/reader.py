"""The table format: find the header, split the rows, convert the cells."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from pipeline.connectors.files.blocks import Block
from pipeline.connectors.files.report import COUNTS
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.cells import Cells, cell_text, dated
from pipeline.connectors.files.table.header import TableHeader, find_header
from pipeline.connectors.files.table.index import Index
from pipeline.connectors.files.table.linking import as_links, linked
from pipeline.connectors.files.table.names import plain
from pipeline.connectors.files.table.polls import Polls
from pipeline.connectors.files.table.rows import Rows, split_rows
from pipeline.schema.batches import compact, select
from pipeline.schema.events import Events
from pipeline.schema.limits import Faults

_LAYOUTS = {
    "named": "each row names its cascade, or all are one",
    "linked": "each row has its own id, and a repost a link to its original",
    "shares": "each row is a share, with a link to its original",
    "marked": "a repost is its post's row again, with who reposted it and when",
    "thread": "each row has its own id, and a reply is followed to its root",
    "comments": "each row is a comment, with the post that it is under",
    "reddit": "Reddit's submissions and comments",
    "by text": "reposts are matched to originals by `RT @name: text`",
    "counts": COUNTS,
}


def recognises(start: list[bytes]) -> bool:
    """Anything may be a table; if not, the search for its header says what is missing."""
    return True


def read(blocks: Iterable[Block], source: Source) -> Iterator[Events]:
    """Yield the events of each block."""
    blocks = iter(blocks)
    first = next(blocks)
    header = find_header(first.data, source)
    source.report.skipped += header.line - 1
    below = first.data.split(b"\n", header.line)[-1]
    body = chain([Block(below, header.line + 1, first.lines - header.line)], blocks)
    yield from read_rows(split_rows(body, header), header, source)


def read_rows(batches: Iterable[Rows], header: TableHeader, source: Source) -> Iterator[Events]:
    """Yield the events of each batch of rows."""
    source.time_unit = source.time_unit or header.time_unit
    cells, unproven = Cells(source, header.delimiter), header.tweet_id
    numbered = restarts = 0
    index = Index(source.index) if source.index and "cascade_id" not in header.columns else None
    source.report.layouts[_LAYOUTS[header.kind]] = None
    if header.kind == "by text" and "text" in header.words:
        source.note("no column links the rows, so cascades were rebuilt from `RT @name: text`")
    elif header.kind == "by text":
        source.note("no column links the rows, so each row is a post")
    polls = Polls(header.polling, cells, source) if header.polling else None
    for rows in map(as_links, batches) if header.kind == "marked" else batches:
        events, faults = polls.convert(rows) if polls else convert(rows, cells)
        if header.kind not in ("named", "counts"):
            events = linked(events, rows, cells, header.kind, source.report, faults)
        if unproven and len(events) > 1:
            _check_tweet_id(events, header, source)
            unproven = False
        places = (
            rows.lines.searchsorted(events.position) if len(events) != len(rows.lines) else None
        )
        of = {row: row if places is None else int(places[row]) for row in faults}
        blank = [row for row in faults if _is_blank_or_header(rows, of[row], header)]
        if blank:
            kept = np.delete(np.arange(len(events)), blank)
            events = select(events, kept)
            faults = {new: faults[old] for new, old in enumerate(kept.tolist()) if old in faults}
        source.report.skipped += rows.skipped + len(blank)
        cells.report_flaws({int(rows.lines[of[row]]) for row in blank})
        restarts += int(((events.time[1:] == 0) & (events.time[:-1] > 0)).sum())
        if index:
            # A row that cannot be read still has its number.
            unread = np.searchsorted(sorted(rows.unread), events.position)
            cascade = index.cascades(numbered + 1 + np.arange(len(events)) + unread)
            numbered += len(events) + len(rows.unread)
            for row in np.flatnonzero(cascade < 0).tolist():
                faults.setdefault(row, f"no cascade of {index.name} has this row")
            events = compact(replace(events, cascade_ids=index.ids, cascade=cascade.clip(0)))
        yield source.accept(events, faults, rows.unread.items())
    if index and numbered < index.last_row:
        source.note(f"it has {numbered:,} rows, and {index.name} lists {index.last_row:,}")
    elif not index and header.kind == "named" and "cascade_id" not in header.columns and restarts:
        source.note(
            "time goes back to 0, yet all rows were read as one cascade; if they "
            "are several, add a cascade_id column, or put their index.csv beside this data.csv"
        )


def convert(rows: Rows, cells: Cells) -> tuple[Events, Faults]:
    """Return one event for each row, and the rows that give no valid one."""
    faults: Faults = {}
    events = cells.events(rows, faults)
    time = cells.times(dated(rows), "time", faults)
    for row in np.flatnonzero(np.isnan(time)).tolist():
        faults.setdefault(row, "time is missing")
    return replace(events, time=time), faults


def _is_blank_or_header(rows: Rows, row: int, header: TableHeader) -> bool:
    """Tell whether a row is empty, as spreadsheets save them, or repeats the header."""
    fields = header.columns.keys() & rows.cells.keys()
    texts = {field: cell_text(rows.cells[field][row].as_py()) for field in fields}
    return not any(texts.values()) or all(
        plain(text) == plain(header.names[header.columns[field]]) for field, text in texts.items()
    )


def _check_tweet_id(events: Events, header: TableHeader, source: Source) -> None:
    # A few repeats prove nothing: collected data often holds the same tweet twice.
    # Nor do the rows of one time, which are the edges of one tweet in an edge list.
    moments = len(np.unique(np.column_stack([events.cascade, events.time]), axis=0))
    if len(events.cascade_ids) > 0.9 * (moments if events.time.any() else len(events)):
        raise source.stop(
            header.line,
            "tweet_id hardly repeats, so it may be each row's own id and not its cascade's; give "
            "--columns repost_of=NAME for a link to the original, or cascade_id=NAME, "
            "or --columns event_id=tweet_id if all rows are one cascade",
        )

"""TiDeH's format: a count and the posting day, then each event's time and followers."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

from pipeline.connectors.files.blocks import Block
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.cells import Cells
from pipeline.connectors.files.table.header import TableHeader
from pipeline.connectors.files.table.reader import convert
from pipeline.connectors.files.table.rows import split_rows
from pipeline.schema.events import Events

_PAIR = re.compile(rb"\s*([0-9][0-9.eE+-]*)[ \t]+([0-9][0-9.eE+-]*)\s*")
_HEADER = TableHeader(1, "\t", ["time", "followers"], {"time": 0, "followers": 1}, False, {})


def recognises(start: list[bytes]) -> bool:
    """Say whether a file starts with two pairs of numbers: a count, and an event at time 0."""
    pairs = [_PAIR.fullmatch(line) for line in start if line.strip()][:2]
    return (
        len(pairs) == 2
        and pairs[0] is not None
        and pairs[1] is not None
        and pairs[0][1].isdigit()
        and not pairs[1][1].strip(b"0.")
    )


def read(blocks: Iterable[Block], source: Source) -> Iterator[Events]:
    blocks = iter(blocks)
    first = next(blocks)
    above = len(first.data) - len(first.data.lstrip())
    skipped = first.data.count(b"\n", 0, above) + 1
    title, _, rest = first.data[above:].partition(b"\n")
    if not (pair := _PAIR.fullmatch(title)) or not pair[1].isdigit():
        raise source.stop(skipped, "a TiDeH file starts with its count of reposts and a day")
    source.report.skipped += skipped
    body = chain([Block(rest, skipped + 1, first.lines - skipped)], blocks)
    tabbed = (block._replace(data=_tabbed(block.data)) for block in body)
    cells, count, fractions = Cells(source, "\t"), 0, False
    for rows in split_rows(tabbed, _HEADER):
        source.report.skipped += rows.skipped
        events = source.accept(*convert(rows, cells), rows.unread.items())
        cells.report_flaws(set())
        count, fractions = count + len(events), fractions or bool((events.time % 1).any())
        yield events
    if count < int(pair[1]):
        source.note(f"its first line counts {int(pair[1]):,} reposts, but it has {count:,} events")
    if fractions and not source.options.time_unit:
        source.note("times were read as seconds; if they are hours, give --time-unit h")


def _tabbed(data: bytes) -> bytes:
    return b"\n".join([b"\t".join(line.split()) for line in data.split(b"\n")])

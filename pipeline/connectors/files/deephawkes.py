"""DeepHawkes and CasFlow: a cascade a line, as id, poster, time, count and `a/b:seconds` paths."""

import re
from collections.abc import Iterable, Iterator
from itertools import dropwhile
from operator import not_

from pipeline.connectors.files.blocks import Block
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.dates import parse_date
from pipeline.schema import limits
from pipeline.schema.batches import as_columns
from pipeline.schema.event_fields import Event
from pipeline.schema.events import Events

_FIELD = r'"?([^\t,;|"]+)"?[\t,;|]'
_PATH = r"([^\s:]+):([0-9]+(?:\.[0-9]+)?)"
_LINE = re.compile(rf'{_FIELD * 3}"?[0-9]+(?:\.0+)?"?[\t,;|]"?((?:{_PATH}\s*)++)"?\s*')


def recognises(start: list[bytes]) -> bool:
    lines = [line.decode(errors="replace") for line in start if line.strip()][:10]
    found = list(dropwhile(not_, map(_LINE.fullmatch, lines)))  # A title may come first.
    return 2 * sum(map(bool, found)) > len(found)


def read(blocks: Iterable[Block], source: Source) -> Iterator[Events]:
    for block in blocks:
        events, lines, unread = list[Event](), list[int](), []
        for number, line in enumerate(block.data.split(b"\n")[:-1], block.first_line):
            if not line.strip(b" \t\r,;|"):
                source.report.skipped += 1
                continue
            try:
                events += (found := _cascade(line.decode(errors="replace"), source))
                lines += [number] * len(found)
            except ValueError as error:
                unread.append((number, str(error)))
        yield source.accept(as_columns(events, lines), {}, unread)


def _cascade(line: str, source: Source) -> list[Event]:
    if not (match := _LINE.fullmatch(line)):
        raise ValueError("it is not an id, a poster, a time, a count and paths such as a/b:60")
    name, poster, posted = (part.strip() for part in match.groups()[:3])
    if fault := limits.id_fault("the id", name):
        raise ValueError(fault)
    try:
        start = float(posted) / limits.PER_SECOND[limits.epoch_unit(float(posted))]
    except ValueError:
        try:
            start = parse_date(posted, source.options.date_order, source.options.zone)
        except ValueError:
            raise ValueError(f"the time {limits.quote(posted)} is not a date") from None
    steps = [(path, float(age)) for path, age in re.findall(_PATH, match[4])]
    if own := next((step for step in steps if "/" not in step[0] and not step[1]), None):
        steps.remove(own)
    reposts = (
        Event(name, start + age, original=False, author=path.rpartition("/")[2])
        for path, age in steps
    )
    return [Event(name, start, original=True, author=poster), *reposts]

"""Cascades as CSV, in which no user's text is a formula."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from pipeline.dashboard.store.cascade_queries import StoredCascade
from pipeline.rules.words import as_cell
from pipeline.schema.posts import FIRST_FIELDS, LATER_FIELDS

_NUMBERS = ("observed", "final_size", "final_size_low", "final_size_high", "n_star")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(0, 253_000_000_000)  # Seconds that a date can hold.
_FIGURES = ("posted", "state", *_NUMBERS, "overperformance")


def _line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerow(cells)
    return text.getvalue()


HEADER = "\ufeff" + _line(["cascade_id", *FIRST_FIELDS, *_FIGURES, *LATER_FIELDS])
"""The first line. Without its byte order mark, Excel would not take the file for UTF-8."""


def as_line(cascade: StoredCascade) -> str:
    record = cascade.record
    words = [record.cascade_id, *(getattr(record.post, name, None) for name in FIRST_FIELDS)]
    later = [as_cell(getattr(record.post, name, None)) for name in LATER_FIELDS]
    posted = int(record.time - record.age)
    date = (_EPOCH + timedelta(seconds=posted)).isoformat() if posted in _YEARS else ""
    state = "closed" if record.kind == "final" else "open"
    numbers = [getattr(record, name) for name in _NUMBERS]
    return _line([*map(as_cell, words), date, state, *numbers, cascade.overperformance, *later])

"""Cascades as CSV, in which no user's text is a formula."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from pipeline.dashboard.store.cascades import StoredCascade
from pipeline.rules.words import as_cell
from pipeline.schema.posts import FIRST_FIELDS, LATER_FIELDS

_NUMBERS = ("observed", "final_size", "final_size_low", "final_size_high", "n_star")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(0, 253_000_000_000)  # Seconds that a date can hold.


def as_csv(cascades: Iterable[StoredCascade]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    figures = ["posted", "state", *_NUMBERS, "overperformance"]
    writer.writerow(["cascade_id", *FIRST_FIELDS, *figures, *LATER_FIELDS])
    for record, _, _, ratio, _ in cascades:
        words = [record.cascade_id, *(getattr(record.post, name, None) for name in FIRST_FIELDS)]
        later = [as_cell(getattr(record.post, name, None)) for name in LATER_FIELDS]
        posted = int(record.time - record.age)
        date = (_EPOCH + timedelta(seconds=posted)).isoformat() if posted in _YEARS else ""
        state = "closed" if record.kind == "final" else "open"
        numbers = [getattr(record, name) for name in _NUMBERS]
        writer.writerow([*map(as_cell, words), date, state, *numbers, ratio, *later])
    return text.getvalue().encode("utf-8-sig")  # Or Excel would not take it for UTF-8.

"""Turning a table's cells into ids, numbers and times.

Arrow converts a clean column whole. Any other goes through Python, each distinct value once.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.dates import (
    AmbiguousDate,
    AmbiguousZone,
    date_order,
    parse_date,
)
from pipeline.connectors.files.table.rows import Rows
from pipeline.schema.durations import parse_duration
from pipeline.schema.event_fields import EVENT_FIELDS, REACTIONS, Field, Kind, fields_of
from pipeline.schema.events import Column, Events
from pipeline.schema.limits import Faults, count_faults, id_fault, quote
from pipeline.schema.own_features import LARGEST, PREFIX
from pipeline.schema.posts import limited
from pipeline.schema.strings import Strings, mended_utf8

Floats = NDArray[np.float64]

_NUMERIC = (*fields_of(Kind.TIME, Kind.COUNT, Kind.REACTION), "age")
_SCALES = {"k": 1e3, "m": 1e6, "b": 1e9}
_NO_ID = frozenset(("NA", "N/A", "#N/A", "NULL", "null", "NaN", "nan", "None", "\\N"))
_NO_NUMBER = frozenset(("", "-", "–", "—", *(word.lower() for word in _NO_ID)))
# A cell that matches is its own value, unless it is too long or stands for nothing.
_INK = r'[^\pZ\pC@"]'
_TRIMMED = rf"(?s)^{_INK}(.*{_INK})?$"
_AS_THEY_STAND = {
    Kind.ID: r"^[!#-*,-~]+$",
    Kind.TEXT: _TRIMMED,
    Kind.NAME: _TRIMMED,
    Kind.LINK: r"^https?://[\w.:-]+(/[!#-;=?-Z_a-~]*)?$",
    Kind.LANGUAGE: r"^[a-z-]+$",
    Kind.LINKS: r"^https?://[\w.:-]+(/[!#-;=?-Z_a-~]*)?$",
    Kind.TAGS: r"^\w+$",
    Kind.LANGUAGES: r"^[a-z-]+$",
}
_FLAGS = {"1": 1.0, "true": 1.0, "0": 0.0, "false": 0.0}
_ROUNDED_ID = re.compile(r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]{2}")
_ROUNDED_TIME = re.compile(r"[0-9](?:[.,][0-9]{1,5})?E\+(?:09|1[0-9])")
_SPACED_THOUSANDS = re.compile(r"(?<=[0-9])[ '’_](?=[0-9]{3}(?![0-9]))")
_EITHER_MARK = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_MARKS = {"point": (".", ","), "comma": (",", ".")}
# These patterns are read by both `re` and Arrow's RE2.
_NUMBERS = {
    name: (
        rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{2,3}})*[{group}][0-9]{{3}}|[0-9]+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for name, (mark, group) in _MARKS.items()
}
_IS_NUMBER = {name: re.compile(pattern).fullmatch for name, pattern in _NUMBERS.items()}


def cell_text(cell: bytes) -> str:
    """Return a cell unpadded. Invalid UTF-8 passes as Latin-1, whose digits are the same."""
    try:
        text = cell.decode()
    except UnicodeDecodeError:
        text = cell.decode("latin-1")
    text = text.strip("\0").strip()
    if text.endswith('"') and text.startswith(('"', '="')):  # Excel's way to keep digits as text.
        return text.removeprefix("=")[1:-1]
    return text[1:] if text[:1] == "'" and len(text) > 16 and text[1:].isdecimal() else text


def dated(rows: Rows) -> Rows:
    """Join the date, the clock and the zone in `time`, where each has a column."""
    if "date" not in rows.cells and "zone" not in rows.cells:
        return rows
    parts = [rows.cells[field] for field in ("date", "time", "zone") if field in rows.cells]
    if "date" in rows.cells:  # A spreadsheet gives a date its midnight.
        parts[0] = pc.replace_substring_regex(parts[0], "[T ]00:00:00$", "")
    joined = pc.binary_join_element_wise(*parts, pa.scalar(b" "))
    unknown = pc.equal(pc.binary_length(rows.cells["time"]), 0)
    return rows._replace(cells={"time": pc.if_else(unknown, rows.cells["time"], joined)})


def _unchanged(column: pa.BinaryArray, field: Field) -> tuple[Strings, NDArray[np.intp]]:
    """Return the cells that are their own values, and the rows that are still to be converted."""
    offsets = np.frombuffer(column.buffers()[1], np.int32)[column.offset :][: len(column) + 1]
    starts, lengths = offsets[:-1].astype(np.int64), np.diff(offsets).astype(np.int64)
    data = bytes(memoryview(column.buffers()[2] or b"")[offsets[0] : offsets[-1]])
    try:
        text = column.cast(pa.string())
        fit = pc.match_substring_regex(text, _AS_THEY_STAND[field.kind])
        fit = pc.and_not(fit, pc.is_in(text, pa.array(_NO_ID))).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:  # It is not all UTF-8.
        fit = np.zeros(len(column), bool)
    fit = fit & (lengths <= field.most)
    cells = Strings(data, starts - offsets[0], lengths)
    return cells.only(fit), np.flatnonzero(~fit & (lengths > 0))


def _word(cell: bytes, field: Field) -> str | None:
    whole = mended_utf8(cell)
    text = whole.decode() if _is_utf8(whole) else cell.decode("cp1252", "replace")
    return None if text.strip() in _NO_ID else limited(field, text)


class Cells:
    """Converts one file's columns, and remembers the conventions that it has shown."""

    def __init__(self, source: Source, delimiter: str) -> None:
        self._source = source
        self._delimiter = delimiter
        given = source.options.decimal
        self._features = tuple(PREFIX + name for name in source.options.features)
        self._decimals = dict.fromkeys(_NUMERIC + self._features, given) if given else {}
        self._date_order = source.options.date_order
        self.flaws: Faults = {}
        """The batch's bad cells that cost no event."""

    def report_flaws(self, skipped: set[int]) -> None:
        """Report the batch's flaws, apart from those of the `skipped` lines."""
        for row, cause in sorted(self.flaws.items()):
            if (line := int(self._lines[row])) not in skipped:
                self._source.report.flaw(self._source.origin + line, cause)

    def _start(self, rows: Rows, flaws: Faults | None = None) -> None:
        """Settle each column's decimal mark by those of its numbers that have only one reading."""
        self.flaws, self._lines = flaws or {}, rows.lines
        for field in _NUMERIC + self._features:
            column = rows.cells.get(field)
            if column is not None and field not in self._decimals and _holds(column, b".", b","):
                point, comma = (_matching(column, _NUMBERS[mark]) for mark in ("point", "comma"))
                if lead := int(point.sum()) - int(comma.sum()):
                    self._decimals[field] = "point" if lead > 0 else "comma"

    def events(self, rows: Rows, faults: Faults, apart: tuple[str, ...] = ()) -> Events:
        """Begin a batch, and return its rows with every field but `time` and those set `apart`."""
        self._start(rows)
        ids, cascade = [self._source.sole_cascade], np.zeros(len(rows.lines), np.int32)
        if "cascade_id" in rows.cells:
            ids, cascade = self.ids(rows, "cascade_id", faults)
        columns = {
            name: self._column(rows, field, faults)
            for name, field in EVENT_FIELDS.items()
            if name in rows.cells and name not in ("cascade_id", "time", *apart)
        }
        columns |= {key: self._feature(rows, key) for key in self._features if key in rows.cells}
        return Events.of(ids, cascade, rows.lines, {"time": np.zeros(len(cascade)), **columns})

    def totals(self, rows: Rows, name: str) -> Floats:
        """Return one time's totals. Such tables mark a poll that was not made by -1."""
        cells = pc.replace_substring_regex(rows.cells[f":{name}"], r"^\s*-1([.,]0*)?\s*$", "")
        self._start(rows := rows._replace(cells={"count": cells}), self.flaws)
        return self.counts(rows, "count", self.flaws)

    def ages(self, rows: Rows, unit: float, faults: Faults) -> Floats:
        """Return the column of ages in seconds. A cell may name its own unit, as 90m does."""

        def convert(text: str) -> float:
            number = self._number("age", text)
            return parse_duration(text) if number is None else number * unit

        return self._each(rows, *_distinct_text(rows.cells["age"]), convert, faults)

    def _feature(self, rows: Rows, field: str) -> Floats:
        """Return one of the user's own features, in which true is 1 and false is 0."""

        def convert(text: str) -> float:
            number = _FLAGS[text.lower()] if text.lower() in _FLAGS else self._number(field, text)
            if number is None or abs(number) > LARGEST:
                raise ValueError(f"{field.removeprefix(PREFIX)} {quote(text)} is not a number")
            return number

        numbers = self._plain_numbers(field, rows.cells[field])
        if numbers is None or (np.abs(numbers) > LARGEST).any():
            return self._each(rows, *_distinct_text(rows.cells[field]), convert, self.flaws)
        return numbers

    def _column(self, rows: Rows, field: Field, faults: Faults) -> Column:
        """Convert an optional field. A bad id is one of the `faults`, and a bad number a flaw."""
        name, cells = field.name, rows.cells[field.name]
        if field.kind is Kind.TIME:
            return self.times(rows, name, self.flaws)
        if field.kind in (Kind.COUNT, Kind.REACTION):
            return self.counts(rows, name, self.flaws)
        if field.kind is Kind.FLAG:
            texts, codes = _distinct_text(cells)
            return np.array([_FLAGS.get(text.lower(), math.nan) for text in texts])[codes]
        found, rest = _unchanged(cells, field)
        if not len(rest):
            return found
        if field.kind is Kind.ID:
            ids, codes = self.ids(rows, name, faults)
            return found.patched(rest, [ids[code] or None for code in codes[rest].tolist()])
        distinct, codes = _distinct(cells.take(rest))
        return found.patched(rest, Strings.of([_word(cell, field) for cell in distinct])[codes])

    def ids(self, rows: Rows, field: str, faults: Faults) -> tuple[list[str], NDArray[np.int32]]:
        """Return a column's distinct ids, with "" for none, and each row's index into them."""
        cells, codes = _distinct(rows.cells[field])
        verbatim = self._source.options.verbatim_ids
        ids, causes = list(map(cell_text, cells)), {}
        for code, (cell, text) in enumerate(zip(cells, ids, strict=True)):
            if not cell.isascii() and not _is_utf8(cell):
                causes[code] = self._source.undecodable(
                    f"{field} {quote(cell)[1:]}", rows.lines[codes == code].tolist()
                )
            elif "+" in text and not verbatim and _ROUNDED_ID.fullmatch(text):
                raise self._source.stop(
                    rows.lines[codes == code][0],
                    f"{field} {quote(text)} looks like a long number that a spreadsheet rounded, "
                    "which merges different ids; export the column as text, or give --verbatim-ids",
                )
            elif not text or (text in _NO_ID and not verbatim):
                ids[code] = ""
                if field == "cascade_id":
                    hint = f" ({text}; if that is an id, give --verbatim-ids)" if text else ""
                    causes[code] = f"cascade_id is missing{hint}"
            elif (fault := id_fault(field, text)) and (field != "repost_of" or text[0] != "["):
                causes[code] = fault
        _blame(causes, codes, faults)
        return ids, codes

    def counts(self, rows: Rows, field: str, faults: Faults) -> Floats:
        """Return a column of counts, with NaN where unknown or impossible."""
        column = rows.cells[field]

        def convert(text: str) -> float:
            if field in ("count", *REACTIONS) and (scale := _SCALES.get(text[-1:].lower())):
                with suppress(ValueError, OverflowError):  # As a page shows it, such as 1.2K.
                    return round(float(text[:-1].replace(",", ".")) * scale)
            if (number := self._number(field, text)) is None:
                raise ValueError(f"{field} {quote(text)} is not a number")
            return number

        numbers = self._plain_numbers(field, column)
        if numbers is None:
            numbers = self._each(rows, *_distinct_text(column), convert, faults)
        impossible = count_faults(field, numbers)
        for row, cause in impossible.items():
            faults.setdefault(row, cause)
        if impossible:
            numbers = numbers.copy()
            numbers[list(impossible)] = np.nan
        return numbers

    def times(self, rows: Rows, field: str, faults: Faults) -> Floats:
        """Return a column of times in seconds, with NaN where unknown."""
        column = rows.cells[field]
        numbers = None if _holds(column, b":", b"E") else self._plain_numbers(field, column)
        if numbers is not None:
            return self._source.seconds(numbers)
        if not self._source.options.zone and (dates := _iso_dates(column)) is not None:
            return dates
        texts, codes = _distinct_text(column)
        if self._date_order is None and (orders := Counter(filter(None, map(date_order, texts)))):
            self._date_order = orders.most_common(1)[0][0]
        dated = set()

        def convert(text: str) -> float:
            if _ROUNDED_TIME.fullmatch(text):
                raise ValueError(
                    f"{field} {quote(text)} was rounded by a spreadsheet; export all its digits"
                )
            if (number := self._number(field, text)) is not None:
                return number
            dated.add(text)
            return self._date(field, text)

        values = self._each(rows, texts, codes, convert, faults)
        numeric = np.array([text not in dated for text in texts], bool)[codes]
        values[numeric] = self._source.seconds(values[numeric])
        return values

    def _plain_numbers(self, field: str, column: pa.BinaryArray) -> Floats | None:
        if self._decimals.get(field) != "point" and _holds(column, b"."):
            return None
        numbers = _cast(column, pa.float64())
        return None if numbers is None else numbers.to_numpy(zero_copy_only=False)

    def _each(
        self,
        rows: Rows,
        texts: list[str],
        codes: NDArray[np.int32],
        convert: Callable[[str], float],
        faults: Faults,
    ) -> Floats:
        values, causes = np.full(len(texts), np.nan), {}
        for code, text in enumerate(texts):
            try:
                values[code] = convert(text)
            except _Doubt as doubt:
                raise self._source.stop(rows.lines[codes == code][0], str(doubt)) from None
            except ValueError as error:
                causes[code] = str(error)
        _blame(causes, codes, faults)
        return values[codes]

    def _number(self, field: str, text: str) -> float | None:
        """Return a cell's number: NaN for an absent value, and None for what is no number."""
        if text.lower() in _NO_NUMBER:
            return math.nan
        text = unicodedata.normalize("NFKC", text)  # Full-width digits, and spaces of any width.
        digits = _SPACED_THOUSANDS.sub("", text.removeprefix("'").replace("−", "-"))
        decimal = self._decimals.get(field) or self._likely_decimal(field, digits)
        if not _IS_NUMBER[decimal](digits):
            return None
        mark, group = _MARKS[decimal]
        return float(digits.replace(group, "").replace(mark, "."))

    def _likely_decimal(self, field: str, digits: str) -> str:
        if not re.fullmatch(_EITHER_MARK, digits):
            return "point" if _IS_NUMBER["point"](digits) else "comma"
        # Times have fractions and counts have thousands, but that alone would be a guess: another
        # column must use the mark that it implies, or the delimiter go with it.
        has_fractions = field.endswith(("time", "age")) or field in self._features
        natural = "point" if ("." in digits) == has_fractions else "comma"
        if field in ("count", *REACTIONS) and not digits.endswith(".000"):
            return natural  # A total is a whole number.
        if natural in self._decimals.values() or (natural == "point" and self._delimiter in ",\t"):
            return natural
        raise _Doubt(
            f"in {field} {quote(digits)}, the mark may set off decimals or thousands; "
            "give --decimal point or --decimal comma"
        )

    def _date(self, field: str, text: str) -> float:
        try:
            return parse_date(text, self._date_order, self._source.options.zone)
        except AmbiguousZone as doubt:
            raise _Doubt(f"in {field} {quote(text)}, {doubt}") from None
        except AmbiguousDate:
            raise _Doubt(
                f"in {field} {quote(text)}, the day or the month may come first; "
                "give --date-order dmy or --date-order mdy"
            ) from None
        except ValueError:
            raise ValueError(
                f"{field} {quote(text)} is neither a number nor a date like 2024-03-25T14:30:00Z"
            ) from None


class _Doubt(Exception):
    """A value with two readings, which only the user can settle."""


def _is_utf8(cell: bytes) -> bool:
    return cell.decode(errors="ignore").encode() == cell


def _holds(column: pa.BinaryArray, *characters: bytes) -> bool:
    data = bytes(column.buffers()[2] or b"")
    return any(character in data for character in characters)


def _matching(column: pa.BinaryArray, pattern: str) -> Any:
    found = pc.match_substring_regex(column, rf"^\s*(?:{pattern})\s*$")
    return found.to_numpy(zero_copy_only=False)


def _cast(column: pa.BinaryArray, kind: pa.DataType) -> pa.Array | None:
    """Return a column as `kind` with empty cells null, or None if any is something else."""
    text = column.view(pa.string())
    if pc.min(lengths := pc.binary_length(column)).as_py() == 0:
        text = pc.if_else(pc.cast(lengths, pa.bool_()), text, pa.nulls(len(text), pa.string()))
    try:
        pc.cast(text[:16], kind)  # A cast that fails is slow to do so.
        return pc.cast(text, kind)
    except (pa.ArrowInvalid, UnicodeDecodeError):
        return None


def _iso_dates(column: pa.BinaryArray) -> Floats | None:
    for zone in ("UTC", None):
        if (dates := _cast(column, pa.timestamp("us", zone))) is not None:
            return np.asarray(dates.view(pa.int64()).to_numpy(zero_copy_only=False) / 1e6)
    return None


def _distinct(column: pa.BinaryArray) -> tuple[list[bytes], NDArray[np.int32]]:
    encoded = column.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def _distinct_text(column: pa.BinaryArray) -> tuple[list[str], NDArray[np.int32]]:
    cells, codes = _distinct(column)
    return list(map(cell_text, cells)), codes


def _blame(causes: dict[int, str], codes: NDArray[np.int32], faults: Faults) -> None:
    """Give each row the cause that its value has, unless it has one already."""
    if causes:
        for row in np.flatnonzero(np.isin(codes, list(causes))).tolist():
            faults.setdefault(row, causes[int(codes[row])])

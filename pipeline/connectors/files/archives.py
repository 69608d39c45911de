"""The files inside a zip archive, and a workbook's sheet as CSV."""

import csv
import io
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import date, time
from itertools import islice
from typing import IO, Any

from pipeline.connectors.files.paths import is_data
from pipeline.connectors.files.report import Report, printable
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.grouping import ACCOUNTS
from pipeline.connectors.files.table.header import find_header
from pipeline.errors import LineError, UserError
from pipeline.schema.limits import quote

MAGIC = b"PK\x03\x04"
# Logs shrink 5 to 30 times. A bomb's parts shrink a thousandfold, or overlap.
_MOST_RATIO, _ALWAYS_ALLOWED, _MOST_FILES = 200, 64 << 20, 100_000
_EXACT = 10**15  # A spreadsheet keeps 15 digits.
_SAMPLE, _NO_TABLE = 300, ("no time column", "no column", ACCOUNTS)
_BROKEN = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def members(file: io.BufferedReader, source: Source) -> Iterator[tuple[str, io.BufferedReader]]:
    """Yield each data file of an archive with its name. A workbook gives one, with no name."""
    with ExitStack() as stack:
        whole: IO[bytes] = file
        if not file.seekable():  # Its contents are listed at its end.
            shutil.copyfileobj(file, whole := stack.enter_context(tempfile.TemporaryFile()))
        try:
            archive = stack.enter_context(zipfile.ZipFile(whole))
            _check_size(archive, whole.seek(0, io.SEEK_END), source)
            if "xl/workbook.xml" in (names := archive.namelist()):
                yield "", stack.enter_context(_sheet(whole, source))
                return
            for name in sorted(set(names)):
                if not name.endswith("/") and is_data(name):
                    member: Any = stack.enter_context(archive.open(name))
                    yield printable(name), io.BufferedReader(member)
        except _BROKEN as error:
            cause = "it needs a password" if "encrypted" in str(error) else printable(str(error))
            raise UserError(f"cannot unpack {source.name}: {cause}") from None


def _check_size(archive: zipfile.ZipFile, packed: int, source: Source) -> None:
    """Refuse a zip bomb. `zipfile` gives no more of a member than its stated size."""
    size = sum(member.file_size for member in archive.infolist())
    if size > max(_MOST_RATIO * packed, _ALWAYS_ALLOWED) or len(archive.infolist()) > _MOST_FILES:
        raise UserError(
            f"{source.name} would unpack to {size:,} bytes in {len(archive.infolist()):,} files; "
            f"the limit is {_MOST_RATIO} times its size and {_MOST_FILES:,} files. If you trust "
            "it, unpack it yourself"
        )


@contextmanager
def _sheet(file: IO[bytes], source: Source) -> Iterator[Any]:
    """Yield as a temporary CSV file the sheet whose columns best make cascades."""
    import openpyxl

    with tempfile.TemporaryFile() as copy, warnings.catch_warnings(action="ignore"):
        text = io.TextIOWrapper(copy, "utf-8", "replace", newline="")
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                sheet, *others = book.worksheets
                if others:
                    sheet = max(book.worksheets, key=lambda one: _merit(one, source))
                rounded = _write(sheet, text)
        except Exception as error:  # openpyxl has no error of its own for a damaged file.
            raise UserError(
                f"{source.name} is a damaged workbook: {printable(str(error))}"
            ) from None
        if len(book.sheetnames) > 1:
            source.note(f"read the sheet {quote(sheet.title)}, chosen by its columns, and no other")
        if rounded:
            source.note(
                f"{_cell(rounded)} is stored as a number, of which a spreadsheet keeps 15 digits; "
                "such ids may have lost digits, and some may have merged. Export them as text"
            )
        text.flush()
        copy.seek(0)
        yield copy


def _merit(sheet: Any, source: Source) -> tuple[int, int]:
    """Rank a sheet by whether it can be read, and has cascades, and only then by its length."""
    length, start = sheet.max_row or 0, io.StringIO()
    _write(sheet, start, _SAMPLE)
    trial = replace(source, report=Report())
    try:
        header = find_header(start.getvalue().encode(errors="replace"), trial)
    except UserError as error:
        doubt = isinstance(error, LineError) and not error.cause.startswith(_NO_TABLE)
        return 1 if doubt else 0, length  # A flag may settle it.
    return 3 if header.kind != "named" or "cascade_id" in header.columns else 2, length


def _write(sheet: Any, text: IO[str], rows: int | None = None) -> object:
    """Write a sheet as CSV, and return a number in it that has lost digits, if there is one."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    writer, width, rounded = csv.writer(text, lineterminator="\n"), 0, None
    for row in islice(sheet.iter_rows(values_only=True), rows):
        rounded = rounded or next(filter(_is_long, row), None)
        width = max(width, len(row))  # Empty cells at a row's end are not stored.
        writer.writerow([*map(_cell, row), *[""] * (width - len(row))])
    return rounded


def _is_long(value: object) -> bool:
    return isinstance(value, int | float) and _EXACT <= abs(value) < 1e30


def _cell(value: Any) -> object:
    if isinstance(value, date | time):
        return value.isoformat()
    whole = isinstance(value, float) and value.is_integer()
    return int(value) if whole else value.replace("\n", " ") if isinstance(value, str) else value

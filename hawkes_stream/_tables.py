"""Events from a path or from any library's table, and answers of the same kind."""

import os
import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa

from hawkes_stream._errors import InputError, in_python
from pipeline.connectors.files.log import EventLog, read_log, read_table
from pipeline.connectors.files.options import FIELDS, ReadOptions
from pipeline.connectors.files.report import Report
from pipeline.errors import LineError, UserError

Table = Any
"""A pandas or Polars DataFrame, or an Arrow table."""
_ROWS = 1 << 18


def like(events: Any, answer: pa.Table) -> Table:
    """Return `answer` as a table of the library that `events` came in, or else of Arrow."""
    if (library := _library(events)) == "pandas":
        return answer.to_pandas()
    if library == "polars":
        import polars

        return polars.from_arrow(answer)
    return answer


@contextmanager
def opened(
    events: Any, options: ReadOptions, may_be_empty: bool = False, had: Container[str] = ()
) -> Iterator[EventLog]:
    """Yield the events as a log. By default a table's bad row raises, and a file's only warns.

    The events must give a value for each feature, apart from those that earlier events `had`.
    """
    paths = _paths(events)
    options = replace(options, strict=not paths if options.strict is None else options.strict)
    report = Report(bool(options.strict))
    try:
        with read_log(paths, options, report) if paths else _read(events, options, report) as log:
            if not (len(log) or may_be_empty):
                raise InputError("the table holds no usable event")
            report.features.require(n for n in options.features if len(log) and n not in had)
            if report.rejected or report.notes or report.flawed:
                warnings.warn(in_python(report.summary()), stacklevel=4)
            yield log
    except LineError as error:
        field = next((word for word in error.cause.split()[:2] if word in FIELDS), None)
        column, cause = report.columns.get(field or "", field), in_python(error.cause)
        column = next((n for n in options.features if error.cause.startswith(f"{n} '")), column)
        if paths:
            raise InputError(in_python(str(error)), column, error.line) from None
        if not report.columns:  # The names of the columns are at fault.
            raise InputError(cause) from None
        where = f"column {column!r}, " * bool(column) + f"row {error.line - 1}"
        hint = "; to skip such rows, give strict=False" * ("stopped by" in str(error))
        raise InputError(f"{where}: {cause}{hint}", column, error.line - 1) from None
    except UserError as error:
        raise InputError(in_python(str(error))) from None


def _library(events: Any) -> str | None:
    names = (kind.__module__.partition(".")[0] for kind in type(events).__mro__)
    return next((name for name in names if name in ("pandas", "polars")), None)


def _paths(events: Any) -> list[str]:
    several = events if isinstance(events, list | tuple) else [events]
    return (
        list(map(os.fspath, several))
        if all(isinstance(p, str | os.PathLike) for p in several)
        else []
    )


def _read(events: Any, options: ReadOptions, report: Report) -> EventLog:
    columns = _columns(events)
    if not columns:
        return EventLog.empty(report)
    names, count = list(columns), len(next(iter(columns.values())))
    if any(len(column) != count for column in columns.values()):
        raise InputError("the columns have different lengths")

    def batches(wanted: list[str]) -> Iterator[pa.RecordBatch]:
        # Only these are converted, as another may hold anything.
        table = pa.table({name: _as_arrow(columns[name]) for name in wanted})
        return table.combine_chunks().to_batches(_ROWS)

    return read_table(names, batches, options, report)


def _columns(events: Any) -> dict[str, Any]:
    library = _library(events)
    if library == "pandas" and hasattr(events, "columns"):
        named = [name for name in events.index.names if name and name not in events.columns]
        pairs = [*events.items(), *((name, events.index.get_level_values(name)) for name in named)]
    elif library == "polars" and hasattr(events, "lazy"):
        pairs = [(column.name, column.to_arrow()) for column in events.lazy().collect()]
    elif isinstance(events, Mapping):
        pairs = list(events.items())
    elif isinstance(events, Sequence) and all(isinstance(row, Mapping) for row in events):
        names = dict.fromkeys(name for row in events for name in row)
        pairs = [(name, [row.get(name) for row in events]) for name in names]
    elif library is None and hasattr(events, "__arrow_c_stream__"):
        table = pa.table(events)
        pairs = list(zip(table.column_names, table.columns, strict=True))
    else:
        kind = type(events).__name__
        raise InputError(f"events must be a path, or a pandas, Polars or Arrow table, not {kind}")
    columns = {str(name): column for name, column in pairs}
    if len(columns) < len(pairs):
        twice = max(columns, key=[str(name) for name, _ in pairs].count)
        raise InputError(f"two columns are called {twice!r}", twice)
    return columns


def _as_arrow(column: Any) -> Any:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    try:
        return pa.array(column, from_pandas=True)
    except (
        pa.ArrowException,
        OverflowError,
        TypeError,
        UnicodeEncodeError,
    ):  # Mixed, so read as a file's cells.
        texts = [None if cell is None or repr(cell) == "<NA>" else str(cell) for cell in column]
        return pa.array(
            [text and text.encode(errors="surrogatepass") for text in texts], pa.binary()
        )

"""Parquet, and tables in memory. Their columns are named, and converted, as a CSV's are."""

import io
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.cells import cell_text
from pipeline.connectors.files.table.header import name_columns
from pipeline.connectors.files.table.reader import read_rows
from pipeline.connectors.files.table.rows import Rows
from pipeline.connectors.files.table.wide import is_age
from pipeline.errors import UserError
from pipeline.schema.events import Events
from pipeline.schema.limits import PER_SECOND, quote

_SAMPLE = 5000


def read(file: io.BufferedReader, source: Source) -> Iterator[Events]:
    """Yield the events of a Parquet file. A row's number stands for its line."""
    with ExitStack() as stack:
        whole: IO[bytes] = file
        if not file.seekable():  # Its layout is described at its end.
            shutil.copyfileobj(file, whole := stack.enter_context(tempfile.TemporaryFile()))
        try:
            table = pyarrow.parquet.ParquetFile(whole)
            yield from read_columns(table.schema_arrow.names, partial(_batches, table), source)
        except (pa.ArrowException, OSError) as error:
            raise UserError(f"{source.name} is damaged Parquet: {error}") from None


def _batches(table: Any, names: list[str]) -> Iterator[pa.RecordBatch]:
    return table.iter_batches(columns=names)


def read_columns(
    names: list[str], batches: Callable[[list[str]], Iterable[Any]], source: Source
) -> Iterator[Events]:
    """Yield the events of a table with these columns, of which `batches` reads the wanted ones."""
    source.options = replace(source.options, decimal=source.options.decimal or "point")

    def sample(name: str) -> list[str]:
        batch = next(iter(batches([name])), None)
        if batch is None or not _is_flat((column := batch[name][:_SAMPLE]).type):
            return [""] * (0 if batch is None else len(column))
        return list(map(cell_text, _as_cells(column, name, source).to_pylist()))

    header = name_columns(names, sample, source)
    used = {field: header.names[i] for field, i in header.used.items()}

    def rows() -> Iterator[Rows]:
        first = 1
        for batch in batches(sorted(set(used.values()))):
            timed = used.get("time") or used.get("root_time")
            kind = batch[timed].type if timed else pa.null()
            if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
                source.time_unit = "s"
            cells = {
                field: _as_cells(batch[name], name, source)
                for field, name in used.items()
                if field in header.columns or _is_flat(batch[name].type)
            }
            yield Rows(cells, np.arange(first, first + len(batch)), {}, 0)
            first += len(batch)

    return read_rows(rows(), header, source)


def _is_flat(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType))


def _as_cells(column: pa.Array, name: str, source: Source) -> pa.BinaryArray:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_nested(column.type):
        raise UserError(f"{source.name}: the column {quote(name)} is nested; flatten it")
    if pa.types.is_duration(column.type) and is_age(name):  # Each cell states its unit.
        seconds = _as_cells(column, "", source)
        return pc.replace_substring_regex(seconds, "([0-9])$", r"\1s")
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        # In two parts, as a float cannot hold a count of nanoseconds.
        ticks, per_second = column.view(pa.int64()), int(PER_SECOND[column.type.unit])
        whole = pc.divide(ticks, per_second)
        part = pc.subtract(ticks, pc.multiply(whole, per_second)).cast(pa.float64())
        column = pc.add(whole.cast(pa.float64(), safe=False), pc.divide(part, float(per_second)))
    if not (pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)):
        column = column.cast(pa.string())
    return column.cast(pa.binary()).fill_null(b"")

"""Records into a file: JSON Lines, CSV or Parquet, by its name."""

import csv
import gzip
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, cast

from pipeline.engine.results import Page
from pipeline.errors import UserError
from pipeline.jobs.writing import replacing
from pipeline.records import Alert, Prediction
from pipeline.sources.limits import quote

Write = Callable[[Page], object]

_ONLY_ALERTS = ("rule", "prediction_id")
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")


@contextmanager
def exporting(path: str, inputs: Sequence[str]) -> Iterator[Write]:
    """A function that adds records to the file, which appears only if the block succeeds."""
    name = path.lower()
    kind = name.removesuffix(".gz").rpartition(".")[2]
    if kind not in ("jsonl", "ndjson", "json", "csv", "parquet") or name.endswith(".parquet.gz"):
        raise UserError(
            f"--output: {quote(path)} must end in .jsonl or .csv (either maybe .gz), or .parquet"
        )
    with ExitStack() as stack:
        file = stack.enter_context(replacing(path, inputs))
        if name.endswith(".gz"):
            file = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)))
        if kind in ("csv", "parquet"):
            yield stack.enter_context((_csv if kind == "csv" else _parquet)(file))
        else:
            yield json_lines(file)


def json_lines(file: BinaryIO) -> Write:
    return lambda page: file.write(page.with_alerts())


def _columns(records: Sequence[Prediction]) -> dict[str, list[Any]]:
    """A table, in which `params` becomes `params.kappa` and so on. A run's keys never vary."""
    columns: dict[str, list[Any]] = {}
    for name in Alert.__struct_fields__:
        values: list[Any] = [getattr(record, name, None) for record in records]
        if values and isinstance(values[0], dict):
            columns |= {f"{name}.{key}": [value[key] for value in values] for key in values[0]}
        else:
            columns[name] = list(map(" ".join, values)) if name == "flags" else values
    return columns


@contextmanager
def _csv(file: BinaryIO) -> Iterator[Write]:
    started = False

    def write(records: Sequence[Prediction]) -> None:
        nonlocal started
        columns, text = _columns(records), io.StringIO()
        for name in ("cascade_id", "rule"):
            columns[name] = list(map(_inert, columns[name]))
        # A spreadsheet that splits at semicolons or tabs must still see each id as one cell.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        if not started:
            csv.writer(text).writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
        file.write(text.getvalue().encode())
        started = True

    yield lambda page: write(page.records())
    if not started:
        write([])


def _inert(text: str | None) -> str | None:
    """A spreadsheet takes what follows an apostrophe as text."""
    return f"'{text}" if text and _FORMULA.match(text) else text


@contextmanager
def _parquet(file: BinaryIO) -> Iterator[Write]:
    import pyarrow as pa
    import pyarrow.parquet

    writer = None

    def write(records: Sequence[Prediction]) -> None:
        nonlocal writer
        columns = _columns(records)
        columns |= {name: pa.array(columns[name], pa.string()) for name in _ONLY_ALERTS}
        table = pa.table(columns)
        writer = writer or pyarrow.parquet.ParquetWriter(file, table.schema)
        writer.write_table(table)

    try:
        yield lambda page: write(page.records())
        if writer is None:
            write([])
    finally:
        if writer is not None:
            writer.close()

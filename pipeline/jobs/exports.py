"""Writes records into a file as JSON Lines, CSV or Parquet, whichever its name says."""

import csv
import gzip
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, cast

from msgspec.inspect import BoolType, FloatType, IntType

from pipeline.errors import UserError
from pipeline.jobs.writing import replacing
from pipeline.rules.words import as_cell
from pipeline.runtime.in_process import RecordPage
from pipeline.schema.limits import quote
from pipeline.schema.posts import FIRST_FIELDS, LATER_FIELDS
from pipeline.schema.records import Alert, Prediction, Reactions, declared
from pipeline.schema.stories import StoryNumbers
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.forecasts import keys_of_objects

Write = Callable[[RecordPage], object]

_ONLY_ALERTS = ("rule", "prediction_id")
_LAST = ("post", "one_account", "rule_text", "platform", "polled_at", "reactions", "features")
"""These come last, so that a released column keeps its place."""
_STRUCTS = {"post": (FIRST_FIELDS, "string"), "reactions": (Reactions.__struct_fields__, "int64")}
_FIRST = tuple(name for name in declared(Prediction) if name not in _LAST)
_ARROW_TYPES: dict[type, str] = {FloatType: "double", IntType: "int64", BoolType: "bool"}


@contextmanager
def exporting(path: str, inputs: Sequence[str], config: EngineConfig) -> Iterator[Write]:
    """Give a function that adds records to the file, which appears only if the block succeeds."""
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
            yield stack.enter_context((_csv if kind == "csv" else _parquet)(file, config))
        else:
            yield json_lines(file)


def json_lines(file: BinaryIO) -> Write:
    return lambda page: file.write(page.lines())


def _column_types(config: EngineConfig) -> dict[str, str]:
    """Return each column's name and Arrow type. An object's keys are columns, as `params.beta`."""
    types, keys, fields = dict[str, str](), keys_of_objects(config), declared(Alert)
    for name in (*_FIRST, *_ONLY_ALERTS, *_LAST):
        if name in _STRUCTS:
            own, kind = _STRUCTS[name]
            types |= {f"{name}.{key}": kind for key in own}
        elif name == "polled_at":
            types[name] = "double"
        elif name in keys:
            types |= {f"{name}.{key}": "double" for key in keys[name]}
        else:
            types[name] = _ARROW_TYPES.get(type(fields[name].type), "string")
    types |= {f"post.{key}": "string" for key in LATER_FIELDS} | {"group_share": "double"}
    return types | {
        f"story.{n}": _ARROW_TYPES.get(type(one.type), "string")
        for n, one in declared(StoryNumbers).items()
    }


def _columns(records: Sequence[Prediction], names: Iterable[str]) -> dict[str, list[Any]]:
    columns = {}
    for name in names:
        field, _, key = name.partition(".")
        values: list[Any] = [getattr(record, field, None) for record in records]
        if field in _STRUCTS or field == "story":
            values = [struct and getattr(struct, key) for struct in values]
        elif key:
            values = [value.get(key) if value else None for value in values]
        columns[name] = list(map(" ".join, values)) if name == "flags" else values
    return columns


@contextmanager
def _csv(file: BinaryIO, config: EngineConfig) -> Iterator[Write]:
    names = list(_column_types(config))
    from_users = [n for n in names if n in ("cascade_id", "rule", "rule_text") or "post." in n]

    def write(page: RecordPage) -> None:
        columns, text = _columns(page.records(), names), io.StringIO()
        for name in from_users:
            columns[name] = list(map(as_cell, columns[name]))
        # A spreadsheet that splits at semicolons or tabs must still see each id as one cell.
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
            zip(*columns.values(), strict=True)
        )
        file.write(text.getvalue().encode())

    file.write(f"{','.join(names)}\r\n".encode())
    yield write


@contextmanager
def _parquet(file: BinaryIO, config: EngineConfig) -> Iterator[Write]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetWriter(file, as_table([], config).schema) as writer:
        yield lambda page: writer.write_table(as_table(page.records(), config))


def as_table(records: Sequence[Prediction], config: EngineConfig) -> Any:
    """Return an Arrow table with a row for each record."""
    import pyarrow as pa

    types = _column_types(config)
    return pa.table(_columns(records, types), pa.schema(types))

"""JSON objects as a table, whose columns are dotted paths."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.connectors.files.documents import Pieces
from pipeline.connectors.files.pages import rows_in
from pipeline.connectors.files.platforms.reader import parse
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.header import TableHeader
from pipeline.connectors.files.table.names import LATER, WRAPPERS, plain
from pipeline.connectors.files.table.reader import read_rows
from pipeline.connectors.files.table.rows import Rows
from pipeline.schema.events import Events
from pipeline.schema.messages import Control, decode_messages

_DEPTH, _MOST_NAMES = 8, 5000


def paths(sample: list[dict[str, Any]]) -> list[str]:
    """Return the names of these objects' values, and those that their layout may yet bring."""
    found = dict.fromkeys(name for one in sample for name in _names(one, "", _DEPTH))
    for mark, (under, later) in LATER.items():
        if any(name.partition(".")[0] == mark for name in found):
            found.pop(under, None)
            known = set(map(plain, found))
            names = (f"{under}.{name}".lstrip(".") for name in later.split())
            found |= dict.fromkeys(name for name in names if plain(name) not in known)
    return list(found)[:_MOST_NAMES]


def _names(message: dict[str, Any], prefix: str, depth: int) -> Iterator[str]:
    for key, value in message.items():
        if not isinstance(value, dict):
            yield prefix + key
        elif depth:
            yield from _names(value, prefix if key in WRAPPERS else f"{prefix}{key}.", depth - 1)


def cell(message: Any, path: str) -> str:
    """Return the value at a dotted path, in which a number picks from a list, or else ""."""
    value = _at(message, path, _DEPTH)
    if value is None or isinstance(value, dict):
        return ""
    return value if isinstance(value, str) else json.dumps(value)


def _at(message: Any, path: str, depth: int) -> Any:
    key, _, rest = path.partition(".")
    if isinstance(message, list) and key.isdecimal() and int(key) < len(message):
        return _at(message[int(key)], rest, depth) if rest else message[int(key)]
    if not isinstance(message, dict):
        return None
    if path in message:
        return message[path]
    if rest and key in message:
        return _at(message[key], rest, depth)
    for wrapper in WRAPPERS if depth else ():
        if wrapper in message and (value := _at(message[wrapper], path, depth - 1)) is not None:
            return value
    return None


def read(pieces: Iterable[Pieces], header: TableHeader, source: Source) -> Iterator[Events]:
    return read_rows((_rows(part, header, source) for part in pieces), header, source)


def _rows(pieces: Pieces, header: TableHeader, source: Source) -> Rows:
    objects, lines = [], []
    for line, text in zip(pieces.lines, pieces.texts, strict=True):
        control = decode_messages([text], [line])[0] if b'"control"' in text else None
        if isinstance(control, Control):
            source.report.note_deletions(control)
            pieces.blank += 1
            continue
        try:
            found = parse(text)
            if not all(isinstance(one, dict) for one in found):
                raise ValueError("not a JSON object")
            objects += (found := [row for one in found for row in rows_in(one)])
            pieces.blank += not found
            lines += [line] * len(found)
        except ValueError as error:
            pieces.unread.append((line, str(error)))
    source.reject(pieces.unread)
    cells = {
        field: pa.array([cell(one, header.names[i]).encode() for one in objects], pa.binary())
        for field, i in header.used.items()
    }
    return Rows(cells, np.array(lines, np.int64), {}, pieces.blank)

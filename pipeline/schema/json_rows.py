"""Columns as JSON Lines, with no Python object for each row or field.

msgspec spells each group of columns in one call, and compiled code deals the pieces out.
"""

from collections.abc import Mapping, Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats, borrowing

Bytes = NDArray[np.uint8]
Places = NDArray[np.int64]
Value = str | bytes | Floats | Mapping[str, Floats]
"""A field is the same JSON in every row, a stream, a column, or an object of columns."""

_encoder = msgspec.json.Encoder()
_LINE_FEED = ord("\n")


def values(items: Sequence[object]) -> bytes:
    """Return a stream: pieces of JSON that each end in a line feed, which JSON has nowhere else."""
    return _encoder.encode_lines(items)


def objects(fields: Mapping[str, Value], endings: bytes, rows: int) -> bytes:
    """Return a line with an object for each row. The stream `endings` has any further fields."""
    parts: list[tuple[bytes, int]] = []  # Each is fixed text, or else the number of a stream.
    streams, numbers = [b"", endings], list[Floats]()
    _lay_out(fields, parts, streams, numbers)
    parts += [(b"", 1), (b"}\n", -1)]
    streams[0] = values(np.column_stack(numbers).ravel().tolist())
    fixed = b"".join(text for text, _ in parts)
    out = np.empty(rows * len(fixed) + sum(map(len, streams)), np.uint8)
    length = _fill(
        np.frombuffer(fixed, np.uint8),
        np.array([(len(text), stream) for text, stream in parts], np.int64),
        np.frombuffer(b"".join(streams), np.uint8),
        np.cumsum([0, *map(len, streams)], dtype=np.int64),
        rows,
        out,
    )
    return out[:length].tobytes()


def _lay_out(
    fields: Mapping[str, Value],
    parts: list[tuple[bytes, int]],
    streams: list[bytes],
    numbers: list[Floats],
) -> None:
    """Add an object's parts. As a closure this would be a cycle, which keeps the streams alive."""
    parts.append((b"{", -1))
    for place, (name, value) in enumerate(fields.items()):
        parts.append((f'{"," * bool(place)}"{name}":'.encode(), -1))
        if isinstance(value, str):
            parts.append((value.encode(), -1))
        elif isinstance(value, bytes):
            parts.append((b"", len(streams)))
            streams.append(value)
        elif isinstance(value, np.ndarray):
            parts.append((b"", 0))
            numbers.append(value)
        else:
            _lay_out(value, parts, streams, numbers)
            parts.append((b"}", -1))


@borrowing
def _fill(
    fixed: Bytes, parts: Places, pieces: Bytes, cursors: Places, rows: int, out: Bytes
) -> int:
    to, one = np.uint64(0), np.uint64(1)  # Unsigned, so that no index is checked for its sign.
    for _ in range(rows):
        at = np.uint64(0)
        for part in range(len(parts)):
            length, stream = np.uint64(parts[part, 0]), parts[part, 1]
            if stream < 0:
                for k in range(length):
                    out[to + np.uint64(k)] = fixed[at + np.uint64(k)]
                to, at = to + length, at + length
            else:
                cursor = np.uint64(cursors[stream])
                while pieces[cursor] != _LINE_FEED:
                    out[to] = pieces[cursor]
                    to, cursor = to + one, cursor + one
                cursors[stream] = cursor + one
    return int(to)

"""Copying bytes between buffers in compiled code."""

import numpy as np

from hawkes_core.internal import borrowing
from pipeline.schema.strings import Bytes, Places


@borrowing
def copy_bytes(target: Bytes, to: int, source: Bytes, at: int, length: int) -> None:
    for k in range(length):  # Unsigned, so that no index is checked for its sign.
        target[np.uint64(to + k)] = source[np.uint64(at + k)]


@borrowing
def _copy_all(target: Bytes, source: Bytes, starts: Places, sizes: Places) -> bool:
    to = 0
    for row in range(len(starts)):
        at, size = starts[row], sizes[row]
        if size > 0:
            if not 0 <= at <= len(source) - size:
                return False
            copy_bytes(target, to, source, at, size)
            to += size
    return True


def gathered(data: bytes, starts: Places, sizes: Places) -> bytes:
    """Return the spans of a buffer end to end. No size is negative."""
    found, source = np.empty(sizes.sum(), np.uint8), np.frombuffer(data, np.uint8)
    source.flags.writeable = False  # With the copies below, one compiled form serves all callers.
    if not _copy_all(found, source, np.array(starts, np.int64), np.array(sizes, np.int64)):
        raise ValueError("a row lies outside its column's buffer")
    return found.tobytes()

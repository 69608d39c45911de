"""Blocks of 24-byte rows, whose sizes are powers of two: each cascade's events, and its id.

A free block's `key` leads to the next free one of its size.
"""

import numpy as np

from hawkes_core.internal import Record, borrowing
from pipeline.engine.state import NONE


@borrowing
def _order(rows: int) -> int:
    order = 0
    while 1 << order < rows:
        order += 1
    return order


@borrowing
def allocate(head: Record, pool: np.ndarray, rows: int) -> int:
    """The first row of a block for so many. The pool must have twice that to spare."""
    order = _order(rows)
    block = head["pool_free"][order]
    if block == NONE:
        block = head["pool_used"]
        head["pool_used"] += 1 << order
    else:
        head["pool_free"][order] = pool[block]["key"]
    return int(block)


@borrowing
def release(head: Record, pool: np.ndarray, block: int, rows: int) -> None:
    order = _order(rows)
    pool[block]["key"], head["pool_free"][order] = head["pool_free"][order], block

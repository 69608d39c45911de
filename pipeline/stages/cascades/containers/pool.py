"""Handing out rows: an active cascade's, and blocks of the pool for a cascade's events and id.

A block's size is a power of two, which leaves room to grow, or for a *tight* block one of four
steps to each doubling. A free block's `key` leads to the next free one of its size.
"""

import numpy as np

from hawkes_core.internal import Record, borrowing
from pipeline.stages.cascades.state import NONE, Tables


@borrowing
def _size(rows: int, tight: bool) -> tuple[int, int]:
    """Return the size of a block for so many rows, and the number of its list of free blocks."""
    order = 0
    while 1 << order < rows:
        order += 1
    step = (1 << order) >> 3
    fewer = ((1 << order) - rows) // step if tight and step else 0
    return (1 << order) - fewer * step, 4 * order - fewer


@borrowing
def allocate(head: Record, pool: np.ndarray, rows: int, tight: bool = False) -> int:
    """Return the first row of a new block of `rows`. The pool must have twice that to spare."""
    size, kind = _size(rows, tight)
    block = head["pool_free"][kind]
    if block == NONE:
        block = head["pool_used"]
        head["pool_used"] += size
    else:
        head["pool_free"][kind] = pool[block]["key"]
    return int(block)


@borrowing
def release(head: Record, pool: np.ndarray, block: int, rows: int, tight: bool = False) -> None:
    kind = _size(rows, tight)[1]
    pool[block]["key"], head["pool_free"][kind] = head["pool_free"][kind], block


@borrowing
def activate(tables: Tables, cascade: Record) -> None:
    """Give a cascade a running state, with no fit yet, and a PROGRESS row. There must be room."""
    head = tables.head[0]
    row = head["active_free"]
    if row == NONE:
        row = head["active_used"]
        head["active_used"] += 1
    else:
        head["active_free"] = tables.progress[row]["checkpoint"]
    head["active_live"] += 1
    cascade["active"], step, tables.running[row]["theta"] = row, tables.progress[row], 0.0
    step["checkpoint"] = step["record_events"] = step["accounts"] = step["unbuilt"] = 0
    for i in range(3):
        step["first_forecast"][i] = 0.0


@borrowing
def deactivate(head: Record, progress: np.ndarray, row: int) -> None:
    progress[row]["checkpoint"], head["active_free"] = head["active_free"], row
    head["active_live"] -= 1

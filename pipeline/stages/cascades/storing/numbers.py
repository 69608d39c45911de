"""Numbers in few bytes, with nothing lost. Each function takes a place, and gives the next one.

A number is a varint whose low two bits say how to read the rest: as a step from the number before,
in units, thousandths or millionths; or as infinity; or as a sign that all eight bytes follow.
"""

import math

import numpy as np

from hawkes_core.internal import borrowing, compiled, int64
from pipeline.schema.strings import Bytes

MOST_NUMBER = 9
MOST_EVENT = 2 * MOST_NUMBER + 8
"""The bytes that a time, a count of followers and a key can take."""
_RAW, _INFINITY = 3, 7


@borrowing
def put_word(data: Bytes, at: int, word: int) -> int:
    for k in range(8):
        data[at + k] = word >> 8 * k & 0xFF
    return at + 8


@borrowing
def get_word(data: Bytes, at: int) -> int:
    word = 0
    for k in range(8):
        word |= int64(data[at + k]) << 8 * k
    return word


@compiled
def put_number(data: Bytes, at: int, value: float, before: float) -> int:
    code, scale = _INFINITY if value == math.inf else _RAW, 1.0
    if abs(value) < 4e9 and abs(before) < 4e9:
        for unit in range(3):
            if np.rint(value * scale) / scale == value:
                step = int64(np.rint(value * scale) - np.rint(before * scale))
                code = (step << 1 ^ step >> 63) << 2 | unit
                break
            scale *= 1000.0
    rest = code
    while rest >= 0x80:
        data[at], at, rest = rest & 0x7F | 0x80, at + 1, rest >> 7
    data[at] = rest
    return (
        put_word(data, at + 1, int64(np.float64(value).view(np.int64))) if code == _RAW else at + 1
    )


@compiled
def get_number(data: Bytes, at: int, before: float) -> tuple[float, int]:
    code = 0
    for shift in range(0, 63, 7):
        code, at = code | int64(data[at] & 0x7F) << shift, at + 1
        if data[at - 1] < 0x80:
            break
    if code == _RAW:
        return float(np.int64(get_word(data, at)).view(np.float64)), at + 8
    if code == _INFINITY:
        return math.inf, at
    scale = 1.0 if code & 3 == 0 else 1e3 if code & 3 == 1 else 1e6
    return (np.rint(before * scale) + (code >> 3 ^ -(code >> 2 & 1))) / scale, at

"""The hashes of a column of ids: XXH3 with no seed, whose values stored state depends on.

Compiled code follows the xxHash specification for inputs of up to 240 bytes. The `xxhash` package
hashes longer ones.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest, xxh3_128_intdigest

from hawkes_core.internal import borrowing, inlined
from pipeline.schema.strings import Bytes, Places, Spans

_U: Any = np.uint64
_LONGEST = 240
_SECRET = np.frombuffer(
    bytes.fromhex(
        "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671fcb79e64eccc0e578825ad07d"
        "ccff7221b8084674f743248ee03590e6813a264c3c2852bb91c300cb88d0658b1b532ea371644897a20df94e"
        "3819ef46a9deacd8a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364eac5ac83"
        "34d3ebc3"
    ),
    np.uint8,
)
_KEY = np.array([_SECRET[at : at + 8].view("<u8")[0] for at in range(len(_SECRET) - 7)])
"""The word of the secret that starts at each of its bytes."""
_P1, _P2, _P3, _P4 = map(
    _U, (0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x85EBCA77C2B2AE63)
)
_MX1, _MX2, _LOW, _HALF = map(_U, (0x165667919E3779F9, 0x9FB21C651E98DF25, 2**32 - 1, 32))


def keys_of(ids: Spans) -> NDArray[np.int64]:
    """Return each id's key, which is its 64-bit hash made odd; and 0 for None."""
    return np.where(ids.known, hashes_of(ids).view(np.int64) | 1, 0)


def checks_of(ids: Spans) -> NDArray[np.int64]:
    """Return a second hash of each id: the first eight bytes of its 128-bit digest."""
    return hashes_of(ids, True).byteswap().view(np.int64)


def hashes_of(ids: Spans, wide: bool = False) -> NDArray[np.uint64]:
    """Return each id's 64-bit hash, or the high half of its `wide` one."""
    found = np.empty(len(ids), np.uint64)
    with np.errstate(over="ignore"):  # The sums wrap round, also when Numba is switched off.
        left = _hash_all(*ids.arrays, wide, found)
    if left:
        for row in np.flatnonzero((ids.lengths > _LONGEST) | (ids.lengths == 0)).tolist():
            text = Spans.__getitem__(ids, row)
            found[row] = xxh3_128_intdigest(text) >> 64 if wide else xxh3_64_intdigest(text)
    return found


@borrowing
def _hash_all(data: Bytes, starts: Places, lengths: Places, wide: bool, found: np.ndarray) -> bool:
    """Fill in the hashes, or the high halves of the `wide` ones. Tell whether any id was left."""
    left = False
    for row in range(len(starts)):
        at, size = starts[row], lengths[row]
        if 0 < size <= 16:
            found[row] = _short_wide(data, at, size) if wide else _short(data, at, size)
        elif 16 < size <= _LONGEST:
            found[row] = _medium_wide(data, at, size) if wide else _medium(data, at, size)
        else:
            left |= size >= 0
    return left


@borrowing
def _short(data: Bytes, at: int, size: int) -> Any:
    if size < 4:
        return _avalanche_64(_packed(data, at, size) ^ (_KEY[0] ^ _KEY[4]) & _LOW)
    if size <= 8:
        h = (_read(data, at + size - 4, 4) | _read(data, at, 4) << _HALF) ^ _KEY[8] ^ _KEY[16]
        h = (h ^ (h << _U(49) | h >> _U(15)) ^ (h << _U(24) | h >> _U(40))) * _MX2
        h = (h ^ (h >> _U(35)) + _U(size)) * _MX2
        return h ^ h >> _U(28)
    first = _read(data, at, 8) ^ _KEY[24] ^ _KEY[32]
    last = _read(data, at + size - 8, 8) ^ _KEY[40] ^ _KEY[48]
    return _avalanche(_U(size) + _swapped(first) + last + (first * last ^ _high(first, last)))


@borrowing
def _short_wide(data: Bytes, at: int, size: int) -> Any:
    if size < 4:
        h = _swapped(_packed(data, at, size)) >> _HALF
        return _avalanche_64(((h << _U(13) | h >> _U(19)) ^ _KEY[8] ^ _KEY[12]) & _LOW)
    if size <= 8:
        h = (_read(data, at, 4) | _read(data, at + size - 4, 4) << _HALF) ^ _KEY[16] ^ _KEY[24]
        factor = _P1 + _U(4 * size)
        return _avalanche(_high(h, factor) + (h * factor << _U(1)))
    last = _read(data, at + size - 8, 8)
    h, last = _read(data, at, 8) ^ last ^ _KEY[32] ^ _KEY[40], last ^ _KEY[48] ^ _KEY[56]
    high = _high(h, _P1) + last + (last & _LOW) * _U(0x85EBCA76)
    low = h * _P1 + (_U(size - 1) << _U(54)) ^ _swapped(high)
    return _avalanche(_high(low, _P2) + high * _P2)


@borrowing
def _medium(data: Bytes, at: int, size: int) -> Any:
    h = _U(size) * _P1
    if size <= 128:
        for i in range((size + 31) // 32):
            h += _mix(data, at + 16 * i, 32 * i) + _mix(data, at + size - 16 * i - 16, 32 * i + 16)
        return _avalanche(h)
    for i in range(size // 16):
        h += _mix(data, at + 16 * i, 16 * i if i < 8 else 16 * i - 125)
        h = _avalanche(h) if i == 7 else h
    return _avalanche(h + _mix(data, at + size - 16, 119))


@borrowing
def _medium_wide(data: Bytes, at: int, size: int) -> Any:
    low, high = _U(size) * _P1, _U(0)
    rounds = (size + 31) // 32 if size <= 128 else size // 32 + 1
    for i in range(rounds):
        if size <= 128:
            back = 16 * (rounds - 1 - i)
            one, other, key = at + back, at + size - back - 16, 2 * back
        elif i < rounds - 1:
            one, other, key = at + 32 * i, at + 32 * i + 16, 32 * i if i < 4 else 32 * i - 125
        else:
            one, other, key = at + size - 16, at + size - 32, 103
        low = low + _mix(data, one, key) ^ _read(data, other, 8) + _read(data, other + 8, 8)
        high = high + _mix(data, other, key + 16) ^ _read(data, one, 8) + _read(data, one + 8, 8)
        if size > 128 and i == 3:
            low, high = _avalanche(low), _avalanche(high)
    return _U(0) - _avalanche(low * _P1 + high * _P4 + _U(size) * _P2)


@inlined
def _read(data: Bytes, at: int, size: int) -> Any:
    word = _U(0)
    for i in range(size):
        word |= _U(data[_U(at) + _U(i)]) << _U(8 * i)
    return word


@borrowing
def _packed(data: Bytes, at: int, size: int) -> Any:
    first, middle, last = _U(data[at]), _U(data[at + size // 2]), _U(data[at + size - 1])
    return last | _U(size) << _U(8) | first << _U(16) | middle << _U(24)


@borrowing
def _mix(data: Bytes, at: int, key: int) -> Any:
    a, b = _read(data, at, 8) ^ _KEY[key], _read(data, at + 8, 8) ^ _KEY[key + 8]
    return a * b ^ _high(a, b)


@borrowing
def _high(a: Any, b: Any) -> Any:
    """Return the high 64 bits of a product."""
    cross = (a >> _HALF) * (b & _LOW) + ((a & _LOW) * (b & _LOW) >> _HALF)
    carry = (cross & _LOW) + (a & _LOW) * (b >> _HALF) >> _HALF
    return (a >> _HALF) * (b >> _HALF) + (cross >> _HALF) + carry


@borrowing
def _swapped(word: Any) -> Any:
    swapped = _U(0)
    for i in range(8):
        swapped = swapped << _U(8) | word >> _U(8 * i) & _U(255)
    return swapped


@borrowing
def _avalanche(h: Any) -> Any:
    h = (h ^ h >> _U(37)) * _MX1
    return h ^ h >> _HALF


@borrowing
def _avalanche_64(h: Any) -> Any:
    h = (h ^ h >> _U(33)) * _P2
    h = (h ^ h >> _U(29)) * _P3
    return h ^ h >> _HALF

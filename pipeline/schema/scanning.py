"""Decodes plain events in compiled code, with no Python object for each.

A message is plain if it is a flat object in valid UTF-8 with a cascade_id and a time, whose numbers
have no sign or exponent. All others, valid or not, are left to `messages`.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hawkes_core.internal import Floats, borrowing, compiled, int64
from pipeline.schema.event_fields import EVENT_FIELDS, MAX_ID_LENGTH, Kind
from pipeline.schema.events import Column, Events
from pipeline.schema.hashing import keys_of
from pipeline.schema.limits import MAX_MESSAGE_BYTES
from pipeline.schema.messages import BadMessage, Control, decode_messages, screened
from pipeline.schema.posts import limited
from pipeline.schema.strings import Bytes, Places, Spans, Strings

# A field's number is its row among the strings, or else its row among the numbers, after those.
_STRINGS = [field for field in EVENT_FIELDS.values() if field.kind >= Kind.ID]
_NUMBERS = [field for field in EVENT_FIELDS.values() if field.kind < Kind.ID]
_FIELDS = [*_STRINGS, *_NUMBERS]
_NAMES = np.array([field.name.encode() for field in _FIELDS])[:, None].view(np.uint8)
_SIZES = np.count_nonzero(_NAMES, axis=1)
_FLAG, _ID, _NAME, _LINK, _LANGUAGE, _LISTS = map(
    int, (Kind.FLAG, Kind.ID, Kind.NAME, Kind.LINK, Kind.LANGUAGE, Kind.LINKS)
)
_OTHER = -1  # The kind of a field that is not declared, whose number follows all the others.
_KINDS = np.array([*(field.kind for field in _FIELDS), _OTHER])
_MOST = np.array([field.most for field in _STRINGS])
_CASCADE_ID, _TIME = 0, len(_STRINGS)

_LITERALS = np.array([b"false", b"true", b"null", b"http://", b"https://"])[:, None].view(np.uint8)
_LITERAL_SIZES, _NULL, _HTTP = np.count_nonzero(_LITERALS, axis=1), 2, 3
_TENS = 10.0 ** np.arange(16)
_QUOTE, _ESCAPE, _OPEN, _CLOSE, _COLON, _COMMA, _POINT, _ZERO, _U, _AT = b'"\\{}:,.0u@'
_SLASH, _QUERY, _HASH, _DASH, _LESS, _MORE = b"/?#-<>"
_HEX = np.array([int(chr(n), 16) if n in b"0123456789abcdefABCDEF" else -1 for n in range(256)])
_ESCAPED = np.full(256, -1)
_ESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_SPACES = np.array([chr(code).isspace() for code in range(0x3001)])
_u = np.uint64  # An unsigned index is not checked for its sign.


def decode_spans(values: Spans, positions: ArrayLike) -> list[Events | Control | BadMessage]:
    """Return what `decode_messages` does, perhaps in more pieces."""
    count, places = len(values), np.asarray(positions, np.int64)
    spans, numbers = np.full((2, len(_STRINGS), count), -1), np.full((len(_NUMBERS), count), np.nan)
    plain, untidy = np.empty(count, bool), np.zeros((len(_STRINGS), count), bool)
    out = np.empty(np.maximum(values.lengths, 0).sum(), np.uint8)
    text = out[: _scan_all(*values.arrays, out, spans, numbers, untidy, plain)].tobytes()
    edges = [0, *(np.flatnonzero(plain[1:] != plain[:-1]) + 1).tolist(), count]
    if len(edges) > 4 + count // 200:  # Each piece has a cost of its own.
        return decode_messages(list(values), places.tolist())
    decoded: list[Events | Control | BadMessage] = []
    for rows in map(slice, edges, edges[1:]):
        if not plain[rows].any():
            decoded += decode_messages(list(values[rows]), places[rows].tolist())
            continue
        columns = dict(_columns(text, spans[..., rows], numbers[:, rows], untidy[:, rows]))
        del columns["cascade_id"]
        ids = Strings(text, *spans[:, _CASCADE_ID, rows])
        codes, firsts = _distinct(*ids.arrays, keys_of(ids))
        decoded += screened(Events.of(ids[firsts], codes, places[rows], columns, values[rows]))
    return decoded


def _columns(
    text: bytes, spans: Places, numbers: Floats, untidy: NDArray[np.bool_]
) -> Iterator[tuple[str, Column]]:
    """Yield the fields that any row has. Words that may break a limit go through `limited`."""
    for n in np.flatnonzero(~np.isnan(numbers).all(axis=1)).tolist():
        yield _NUMBERS[n].name, numbers[n]
    for n in np.flatnonzero(spans[1].max(axis=1) >= 0).tolist():
        field, column = _STRINGS[n], Strings(text, spans[0, n], spans[1, n])
        if len(rows := untidy[n].nonzero()[0]):
            column = column.patched(rows, [limited(field, value) for value in column[rows]])
        yield field.name, column


@borrowing
def _scan_all(
    data: Bytes,
    starts: Places,
    lengths: Places,
    out: Bytes,
    spans: Places,
    numbers: Floats,
    untidy: np.ndarray,
    plain: np.ndarray,
) -> int:
    """Fill in the columns. The strings go into `out`, and the bytes that they take are returned."""
    used = int64(0)
    for row in range(len(starts)):
        at, end, to = starts[row], starts[row] + lengths[row], -1
        if 0 < lengths[row] <= MAX_MESSAGE_BYTES:
            to = _scan(data, at, end, out, used, spans, numbers, row)
        plain[row], used = to >= 0, max(used, to)
        for field in range(len(_MOST) if plain[row] else 0):
            if _KINDS[field] != _ID and spans[1, field, row] >= 0:
                at = spans[0, field, row]
                untidy[field, row] = not _is_tidy(out, at, at + spans[1, field, row], field)
    return used


@borrowing
def _scan(
    data: Bytes, at: int, end: int, out: Bytes, to: int, spans: Places, numbers: Floats, row: int
) -> int:
    """Decode one message. Return the place in `out` after its strings, or -1 if it is not plain."""
    at, before = _after_spaces(data, at, end), _OPEN
    while at < end and data[at] == before:
        at, after = _string(data, _after_spaces(data, at + 1, end), end, out, to)
        if at < 0:
            return -1
        field, at = _field(out, to, after - to), _after_spaces(data, at, end)
        kind, start = _KINDS[field], _after_spaces(data, at + 1, end)
        if start >= end or data[at] != _COLON:
            return -1
        value, length = np.nan, -1
        if data[start] == _QUOTE:
            at, after = _string(data, start, end, out, to)
            fits, length = kind >= _ID, after - to
        elif _ZERO <= data[start] <= _ZERO + 9:
            at, value, whole = _number(data, start, end)
            fits = (whole and kind in (_ID, _NAME)) or (kind < _FLAG and not np.isnan(value))
            length = at - start
            for k in range(length if kind >= _ID else 0):
                out[to + k] = data[start + k]
        else:
            at, word = _literal(data, start, end, int64(0), int64(_NULL))
            value = np.nan if word == _NULL else float(word)
            fits = kind == _FLAG or (word == _NULL and field not in (_CASCADE_ID, _TIME))
        if at < 0 or not (fits or kind == _OTHER):
            return -1
        if kind == _ID and (length == 0 or length > MAX_ID_LENGTH or _is_mended(out, to, length)):
            return -1
        if kind >= _ID:
            spans[0, field, row], spans[1, field, row], to = to, length, to + max(length, 0)
        elif kind != _OTHER:
            numbers[field - _TIME, row] = value
        at, before = _after_spaces(data, at, end), _COMMA
    closed = at < end and data[at] == _CLOSE and _after_spaces(data, at + 1, end) == end
    return to if closed and spans[1, _CASCADE_ID, row] > 0 and not np.isnan(numbers[0, row]) else -1


@borrowing
def _after_spaces(data: Bytes, at: int, end: int) -> int:
    while at < end and data[at] == 32:
        at += 1
    return at


@borrowing
def _string(data: Bytes, at: int, end: int, out: Bytes, to: int) -> tuple[int, int]:
    """Unescape a JSON string into `out`. Return the places after both, or -1 for a bad string."""
    if at >= end or data[at] != _QUOTE:
        return -1, to
    at += 1
    while at < end:
        byte = data[_u(at)]
        if 32 <= byte < 128 and byte != _QUOTE and byte != _ESCAPE:
            out[_u(to)], at, to = byte, at + 1, to + 1
            continue
        if byte == _QUOTE:
            return at + 1, to
        at, code = _escape(data, at, end) if byte == _ESCAPE else _character(data, at, end)
        if code < 0 or byte < 32:
            break
        more = 1 * (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
        out[to] = code >> 6 * more | (0xFF80 >> more & 0xFF if more else 0)
        for k in range(1, more + 1):
            out[to + k] = 0x80 | code >> 6 * (more - k) & 0x3F
        to += more + 1
    return -1, to


@borrowing
def _escape(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return the place after an escape, and its code point or -1. A lone surrogate is U+FFFD."""
    if at + 1 < end and data[at + 1] != _U:
        return at + 2, _ESCAPED[data[at + 1]]
    code, low = _code_unit(data, at, end), _code_unit(data, at + 6, end)
    if 0xD800 <= code < 0xDC00 <= low < 0xE000:
        return at + 12, 0x10000 + (code - 0xD800 << 10) + low - 0xDC00
    return at + 6, 0xFFFD if 0xD800 <= code < 0xE000 else code


@borrowing
def _code_unit(data: Bytes, at: int, end: int) -> int:
    if at + 6 > end or data[at] != _ESCAPE or data[at + 1] != _U:
        return -1
    code = 0
    for place in range(at + 2, at + 6):
        code = code << 4 | _HEX[data[place]]  # One bad digit leaves it negative.
    return code


@borrowing
def _character(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return the place after a character of UTF-8, and its code point or -1."""
    code = int64(data[at])
    more = 1 * (code >= 0xC0) + (code >= 0xE0) + (code >= 0xF0)
    if more == 0 or at + more >= end or code >= 0xF8:
        return at + 1, code if code < 0x80 else -1
    code &= 0x3F >> more
    for place in range(at + 1, at + more + 1):
        code = code << 6 | (data[place] & 0x3F if data[place] & 0xC0 == 0x80 else -1)
    valid = (0x80, 0x800, 0x10000)[more - 1] <= code < 0x110000 and not 0xD800 <= code < 0xE000
    return at + more + 1, code if valid else -1


@borrowing
def _is_mended(text: Bytes, at: int, length: int) -> bool:
    """Tell whether a string may hold U+FFFD, by the first of that character's bytes."""
    found = False
    for place in range(at, at + length):
        found |= text[_u(place)] == 0xEF
    return found


@borrowing
def _is_tidy(text: Bytes, at: int, end: int, field: int) -> bool:
    """Tell whether it is certain that `limited` would leave these words as they are."""
    kind, last, characters = _KINDS[field], end - 1, end - at
    for place in range(at, end if characters > _MOST[field] else at):
        characters -= text[place] & 0xC0 == 0x80
    if kind >= _LISTS or not 0 < characters <= _MOST[field]:
        return False
    if kind == _LINK:
        return _is_link(text, at, end)
    for place in range(at, end if kind == _LANGUAGE else at):
        if not (97 <= text[place] <= 122 or 48 <= text[place] <= 57 or text[place] == _DASH):
            return False
    while text[last] & 0xC0 == 0x80:
        last -= 1
    for place in (at, last):
        _, code = _character(text, place, end)
        if code < len(_SPACES) and _SPACES[code]:
            return False
    return bool(kind != _NAME or text[at] != _AT)


@borrowing
def _is_link(text: Bytes, at: int, end: int) -> bool:
    host, _ = _literal(text, at, end, int64(_HTTP), int64(_HTTP + 1))
    if not 0 <= host < end or text[host] in (_SLASH, _QUERY, _HASH):
        return False
    in_host = True
    for place in range(host, end):
        byte = text[_u(place)]
        in_host &= byte not in (_SLASH, _QUERY, _HASH)
        odd = byte in (_ESCAPE, _QUOTE, _LESS, _MORE) or (in_host and byte == _AT)
        if odd or not 32 < byte < 127:
            return False
    return True


@borrowing
def _field(text: Bytes, at: int, length: int) -> int:
    for field in range(len(_SIZES)):
        if _SIZES[field] == length:
            same = 0
            while same < length and text[_u(at + same)] == _NAMES[field, same]:
                same += 1
            if same == length:
                return field
    return len(_SIZES)


@borrowing
def _literal(data: Bytes, at: int, end: int, first: int, last: int) -> tuple[int, int]:
    """Match one of the literals `first` to `last`. Return the place after it or -1, and which."""
    for word in range(first, last + 1):
        length, same = _LITERAL_SIZES[word], 0
        while same < length and at + same < end and data[at + same] == _LITERALS[word, same]:
            same += 1
        if same == length:
            return at + length, word
    return -1, last


@borrowing
def _number(data: Bytes, start: int, end: int) -> tuple[int, float, bool]:
    """Return the place after a number or -1, its value or NaN if inexact, and if it is whole."""
    at, whole, part, decimals = start, 0.0, 0.0, 0
    while at < end and _ZERO <= data[at] <= _ZERO + 9:
        whole, at = 10.0 * whole + (data[at] - 48.0), at + 1
    if at - start > 19 or (data[start] == _ZERO and at - start > 1):
        return -1, 0.0, False
    if at == end or data[at] != _POINT:
        return at, whole if whole < 2.0**53 else np.nan, True
    at += 1
    while at < end and _ZERO <= data[at] <= _ZERO + 9:
        part, at, decimals = 10.0 * part + (data[at] - 48.0), at + 1, decimals + 1
    if not 0 < decimals < len(_TENS):
        return -1, 0.0, False
    if (
        whole * _TENS[decimals] + part < 2.0**53
    ):  # Both are exact, so their quotient is the nearest.
        return at, (whole * _TENS[decimals] + part) / _TENS[decimals], False
    # Among epoch times, no such decimal comes close enough to a tie for two roundings to matter.
    exact = 2.0**29 <= whole < 2.0**53 and decimals <= 12
    return at, whole + part / _TENS[decimals] if exact else np.nan, False


@compiled
def _distinct(
    data: Bytes, starts: Places, lengths: Places, keys: Places
) -> tuple[NDArray[np.int32], Places]:
    """Return each text's number among the distinct ones, and the first row of each of those."""
    codes, firsts, found = np.empty(len(starts), np.int32), np.empty(len(starts), np.int64), 0
    mask = 1
    while mask < 2 * len(starts):
        mask = 2 * mask + 1
    table = np.zeros(mask + 1, np.int32)
    for row in range(len(starts)):
        at, length, cell = starts[row], lengths[row], keys[row] >> 1 & mask
        while table[cell] != 0:
            other = firsts[table[cell] - 1]
            same = keys[other] == keys[row] and lengths[other] == length
            for k in range(length if same else 0):
                same &= data[_u(at + k)] == data[_u(starts[other] + k)]
            if same:
                break
            cell = (cell + 1) & mask
        if table[cell] == 0:
            firsts[found], found = row, found + 1
            table[cell] = found
        codes[row] = table[cell] - 1
    return codes, firsts[:found]

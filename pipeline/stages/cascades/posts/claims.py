"""What each event claims of its cascade's original, and the record that keeps the best claim.

A record is a HEADING and then the post as JSON, spelled as `Post` is, so that records carry it as
it lies.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats, borrowing, int64
from pipeline.schema.accounts import BLUESKY_PROFILE, Keys, accounts_in
from pipeline.schema.events import Events
from pipeline.schema.hashing import keys_of
from pipeline.schema.posts import FIELDS, ROOT_FIELDS
from pipeline.schema.strings import Bytes, Places, Spans, Strings
from pipeline.stages.cascades.containers.shelf import LIVE, PAGE, labels_of

# Where a post was found, best first.
DELETED, _ORIGINAL, _COPY, EARLIEST, _REPOST, NOWHERE = range(6)
HEADING = np.dtype(
    [
        ("tag", "u1"),
        ("length", "<u2"),
        ("spare", "<u2"),
        ("source", "u1"),  # A claim's rank is this, `first` and `second`. The lowest wins.
        ("key", "<i8"),
        ("check", "<i8"),
        ("serial", "<f8"),  # In the place of a label's origin, so that a shelf can find the oldest.
        ("first", "<f8"),
        ("second", "<f8"),
    ]
)
"""It starts with a shelf's LABEL, under the names that its fields have here."""
_HEADING = HEADING.itemsize

# Which of an event's words make the post: for each field of a post, a row of `WordColumns` or -1.
OWN, _ROOT, _UNSIGNED, _NOTHING = range(4)
_FIELDS, _TEXT, _AUTHOR = len(FIELDS), FIELDS.index("text"), FIELDS.index("author")
_TAKEN = np.array(
    [
        range(_FIELDS),
        range(_FIELDS, 2 * _FIELDS),
        [row if name not in ("author", "url") else -1 for row, name in enumerate(FIELDS)],
        [-1] * _FIELDS,
    ]
)
CLAIM = np.dtype([("taken", "u1"), ("late", "?"), ("kept", "?")])
"""Of an event: which words it offers, whether they replace a post that a record may have carried,
and whether its post is undeleted."""
_COLON, _SLASH, _OPEN, _CLOSE, _COMMA, _QUOTE, _ESCAPE = b':/{},"\\'
_URL = FIELDS.index("url")
_KEYS = np.array([f'"{name}":"'.encode() for name in FIELDS])[:, None].view(np.uint8)
_KEY_SIZES = np.count_nonzero(_KEYS, axis=1)
_ESCAPES = np.array([msgspec.json.encode(chr(code))[1:-1] for code in range(128)])[:, None].view(
    np.uint8
)
_ESCAPE_SIZES = np.append(np.count_nonzero(_ESCAPES, axis=1), np.ones(128, np.int64))
"""How many bytes JSON takes for each byte of a text."""


class WordColumns(NamedTuple):
    """The columns FIELDS and then ROOT_FIELDS of a batch, a row for each."""

    data: tuple[Bytes, ...]
    starts: Places
    lengths: Places


def words_of(events: Events) -> WordColumns:
    absent = Strings.absent(len(events)).arrays
    columns = [
        events.strings(name).arrays if name in events.optional else absent
        for name in (*FIELDS, *ROOT_FIELDS)
    ]
    data, starts, lengths = zip(*columns, strict=True)
    return WordColumns(data, np.array(starts), np.array(lengths))


def ids_for_names(events: Events) -> NDArray[np.bool_]:
    """Mark the events whose author only repeats the cascade's id, as in `scheme://author/post`."""
    found, authors = np.zeros(len(events), bool), events.strings("author").arrays
    _are_authorities(*Strings.of(events.cascade_ids).arrays, events.cascade, *authors, found)
    return found


@borrowing
def _are_authorities(
    ids: Bytes,
    id_starts: Places,
    id_lengths: Places,
    cascade: NDArray[np.int32],
    names: Bytes,
    starts: Places,
    lengths: Places,
    found: np.ndarray,
) -> None:
    for row in range(len(cascade)):
        at, size = id_starts[cascade[row]], lengths[row]
        last = at + id_lengths[cascade[row]] - size - 4 if size > 0 else at
        while at < last and ids[at] != _COLON:
            at += 1
        if at < last and ids[at + 1] == ids[at + 2] == ids[at + 3 + size] == _SLASH:
            same = 0
            while same < size and ids[at + 3 + same] == names[starts[row] + same]:
                same += 1
            found[row] = same == size


@borrowing
def weigh(
    start: int,
    stop: int,
    cascade: NDArray[np.int32],
    numbers: Floats,
    lengths: Places,
    nameless: np.ndarray,
    serials: Places,
    min_events: int,
    sizes: Places,
    best: np.ndarray,
    chosen: Places,
    headings: np.ndarray,
    claims: np.ndarray,
) -> None:
    """Set each event's claim against the `best` of its cascade so far. A wordless one has serial 0.

    An event that wins gets its entry of `headings`. It is `chosen` for its cascade, or else late.
    """
    for row in range(start, stop):
        own, claim, before = best[cascade[row]], claims[row], sizes[cascade[row]]
        sizes[cascade[row]] += 1 if math.isnan(numbers[4, row]) else min_events  # One poll can do.
        if serials[row] == 0:
            continue
        source, first, second, claim["taken"] = _claim(numbers, lengths, nameless[row], row)
        better = (source, first, second) < (int64(own["source"]), own["first"], own["second"])
        if better or own["serial"] < 0:
            own["source"], own["first"], own["second"] = source, first, second
            own["serial"] = serials[row] if own["serial"] < 0 else own["serial"]
            headings[row] = own
            claim["late"] = better and before > 0 and before + 1 >= min_events
            chosen[cascade[row]] = chosen[cascade[row]] if claim["late"] else row
        claim["kept"] = own["source"] != DELETED


@borrowing
def _claim(
    numbers: Floats, lengths: Places, nameless: bool, row: int
) -> tuple[int, float, float, int]:
    """Return the rank of what an event says of its original, and which of its words say it."""
    time, followers, root_time = numbers[0, row], numbers[1, row], numbers[2, row]
    original, lacks_text = numbers[3, row], lengths[_TEXT, row] < 0
    for field in range(_FIELDS, 2 * _FIELDS):
        if lengths[field, row] >= 0:
            no_text, no_author = lengths[_FIELDS + _TEXT, row], lengths[_FIELDS + _AUTHOR, row]
            return _COPY, 1.0 * (no_text < 0), 1.0 * (no_author < 0), _ROOT
    if original == 1.0 or (original != 0.0 and root_time == time):
        if nameless:  # A copy that is as full and names the author is better.
            return _COPY, 1.0 * lacks_text, 0.5, OWN
        return _ORIGINAL, time, -followers, OWN
    if original != 0.0 and math.isnan(root_time):
        return EARLIEST, time, -followers, OWN
    return (NOWHERE, 0.0, 0.0, _NOTHING) if lacks_text else (_REPOST, time, -followers, _UNSIGNED)


def pack(
    headings: np.ndarray, taken: Bytes, words: WordColumns, rows: Places
) -> tuple[Bytes, Places]:
    """Return a record for each of these rows of `words`, and the places at which they start."""
    most = len(rows) * (_HEADING + _KEY_SIZES.sum() + 3 * _FIELDS)
    most += _ESCAPES.shape[1] * np.maximum(words.lengths[:, rows], 0).sum()
    data, starts = np.empty(most, np.uint8), np.empty(len(rows), np.int64)
    size = _pack(headings, taken, *words, rows, data, labels_of(data, HEADING), starts)
    return data[:size], starts


@borrowing
def _pack(
    headings: np.ndarray,
    taken: Bytes,
    texts: tuple[Bytes, ...],
    places: Places,
    lengths: Places,
    rows: Places,
    data: Bytes,
    labels: np.ndarray,
    starts: Places,
) -> int:
    to = int64(0)
    for i, row in enumerate(rows):
        starts[i], labels[to], before = to, headings[i], _OPEN
        to += _HEADING
        for field, column in enumerate(_TAKEN[taken[i]]):
            if column >= 0 and lengths[column, row] >= 0:
                data[to], before = before, _COMMA
                to = _copy_row(data, to + 1, _KEYS, field, _KEY_SIZES[field])
                for byte in texts[column][places[column, row] :][: lengths[column, row]]:
                    if _ESCAPE_SIZES[byte] == 1:
                        data[np.uint64(to)], to = byte, to + 1
                    else:
                        to = _copy_row(data, to, _ESCAPES, int64(byte), _ESCAPE_SIZES[byte])
                data[to], to = _QUOTE, to + 1
        if before == _COMMA:
            data[to], to = _CLOSE, to + 1
        labels[starts[i]]["tag"], labels[starts[i]]["length"] = LIVE, to - starts[i]
    return to


@borrowing
def _copy_row(data: Bytes, to: int, table: Bytes, row: int, size: int) -> int:
    for k in range(size):
        data[to + k] = table[row, k]
    return to + size


def spellings(names: Sequence[str]) -> Keys:
    """Return the keys by which `accounts` gives these names, which are escaped in a record."""
    return keys_of(Spans.of(msgspec.json.encode(name)[1:-1] for name in names))


def accounts(text: Bytes, data: bytes, used: Places) -> tuple[Places, Keys]:
    """Return the owners of the posts in these pages, each with its record's place."""
    found = np.full((3, 2, used.sum() // _HEADING), -1)
    count = _find_owners(text, labels_of(text), used, found)
    places, starts, lengths = found[..., :count]
    authors, urls = (Spans(data, starts[n], lengths[n]) for n in range(2))
    keys = np.append(keys_of(authors), keys_of(accounts_in(urls, BLUESKY_PROFILE)))
    return places.ravel()[keys != 0], keys[keys != 0]


@borrowing
def _find_owners(text: Bytes, labels: np.ndarray, used: Places, found: Places) -> int:
    """Note each post's place, and the start and the length of its author and its address."""
    count = 0
    for page in range(len(used)):
        place = page * PAGE
        while place < page * PAGE + used[page]:
            at, end = place + _HEADING, place + labels[place]["length"]
            for field in range(_URL + 1):
                size, same = _KEY_SIZES[field], 0
                while (
                    same < size
                    and at + 1 + size < end
                    and text[at + 1 + same] == _KEYS[field, same]
                ):
                    same += 1
                if same == size:
                    start = at = at + 1 + size
                    while at < end and text[at] != _QUOTE:
                        at += 1 + (text[at] == _ESCAPE)
                    if field >= _AUTHOR and at < end:
                        n = field - _AUTHOR
                        found[0, n, count], found[1, n, count] = place, start
                        found[2, n, count] = at - start
                    at += 1
            count, place = count + (end > place + _HEADING), end
    return count


def unpack(text: Bytes, places: Places) -> list[bytes]:
    """Return the JSON of the records that start at these places."""
    ends, view = places + labels_of(text)["length"][places], text.data
    spans = zip((places + _HEADING).tolist(), ends.tolist(), strict=True)
    return [view[start:end].tobytes() for start, end in spans]

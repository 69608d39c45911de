"""Packed cascades, end to end in a log of pages, with a `shelf_index` and a due time a page.

A record is only ever appended. Taking one out marks it dead and appends a tombstone. The pages with
the most dead bytes go, once their live records have been appended anew, and so have those of their
tombstones whose records are still in a page. So the pages alone say what is on the shelf.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

from hawkes_core.internal import Floats, borrowing, int64
from pipeline.schema.copying import copy_bytes
from pipeline.stages.cascades.containers import shelf_index
from pipeline.stages.cascades.containers.keyset import Keys

Bytes = NDArray[np.uint8]

DEAD, TOMBSTONE, LIVE = range(3)
LABEL = np.dtype(
    [
        ("tag", "u1"),
        ("length", "<u2"),  # Of the whole record.
        ("events", "u1"),
        ("stage", "u1"),  # How many checkpoints are still to come.
        ("flags", "u1"),
        ("key", "<i8"),  # In a tombstone, which ends here: how far back its record lies.
        ("check", "<i8"),
        ("origin", "<f8"),
    ]
)
"""The fields with which every record starts."""
_LABEL, _TOMBSTONE = LABEL.itemsize, 14
PAGE = 16384
_FILL = PAGE - 32  # With Redis's own header, a page still fits a block of 16 KB.
_PAGES = np.dtype(
    [("serial", "<i8"), ("used", "<i8"), ("live", "<i8"), ("carried", "<i8"), ("due", "<f8")]
)
"""The bytes `carried` are tombstones that were still needed when their own page went."""
_FREE = -1
_NO_PAGE = (_FREE, 0, 0, 0, math.inf)
_WASTE = 0.06
_PAGES_AT_ONCE = 128


class _Arrays(NamedTuple):
    """A shelf's arrays, as compiled code takes them."""

    text: Bytes
    labels: np.ndarray
    """The LABEL that would start at each byte of `text`."""
    pages: np.ndarray
    newest: Keys
    """The page being filled, and its serial number."""
    cells: Keys
    ages: Floats


def labels_of(text: Bytes, label: np.dtype = LABEL) -> np.ndarray:
    """Return a view of the label that would start at each byte."""
    return np.ndarray(max(len(text) - label.itemsize + 1, 0), label, text, strides=(1,))


def plain(piece: bytes) -> bytes:
    """Return a stored piece as it lies in its page, or nothing if it is damaged."""
    if not piece.startswith(zstandard.FRAME_HEADER):  # Which is no tag.
        return piece
    try:
        return zstandard.decompress(piece) if zstandard.frame_content_size(piece) <= PAGE else b""
    except zstandard.ZstdError:
        return b""


class Shelf:
    """A store of packed records, which go in and out as bytes and the places where they start."""

    def __init__(self, ages: Floats, compressed: bool = False) -> None:
        """If it is `compressed`, so is the stored form of each full page.

        That saves more than its bytes, as Redis's allocator pads each block of 16 KB by a quarter.
        """
        self._compress = (
            zstandard.ZstdCompressor(1, write_checksum=True).compress if compressed else None
        )
        self._text, self._pages = np.zeros(0, np.uint8), np.zeros(0, _PAGES)
        self._newest, self._cells, self._ages = np.full(2, _FREE), np.zeros(1, np.int64), ages
        self._pieces: dict[int, list[int]] = {}
        self._dropped: list[int] = []
        self._stored_to = self._credit = self.count = 0

    @property
    def due(self) -> float:
        """The time before which no record is due."""
        return float(self._pages["due"].min()) if self.count else math.inf

    @property
    def labels(self) -> np.ndarray:
        """The LABEL at each place. Keep no reference to it, as the shelf grows where it lies."""
        return labels_of(self._text)

    @property
    def text(self) -> Bytes:
        """The pages, end to end. Keep no reference to them either."""
        return self._text

    @property
    def pages(self) -> np.ndarray:
        """Each page's `serial` number and its bytes `used`, for reading only."""
        return self._pages

    def put(self, data: Bytes, starts: Keys) -> None:
        # A record of over a third of a page can leave up to half of one empty.
        long = len(data) > PAGE and labels_of(data)["length"][starts].max(initial=0) > _FILL // 3
        self._make_room(len(data), len(starts), slack=2.0 if long else 1.5)
        _put(self._arrays(), data, labels_of(data), starts)
        self.count += len(starts)

    def find(self, keys: Keys, checks: Keys) -> Keys:
        """Return the place of each key's record, or -1 if it is not here."""
        if not self.count:
            return np.full(len(keys), -1)
        return shelf_index.find(self._cells, self.labels, keys, checks)

    def take(self, places: Keys, tombstones: bool = True) -> tuple[Bytes, Keys]:
        ends = np.cumsum(lengths := self.labels["length"][places], dtype=np.int64)
        data = np.empty(ends[-1], np.uint8)
        self._make_room(_TOMBSTONE * len(places), 0)
        _take(self._arrays(), places, data, tombstones)
        self.count -= len(places)
        self._credit += len(data) * tombstones
        return data, ends - lengths

    def every(self) -> Keys:
        return self._scan(np.flatnonzero(self._pages["live"]), math.inf, take=False)

    def soonest(self, before: float) -> Keys:
        """Return the places of the first records due before a time. The caller must take them."""
        dues = self._pages["due"]
        if len(dues) > _PAGES_AT_ONCE:
            last = np.partition(dues, _PAGES_AT_ONCE)[_PAGES_AT_ONCE]
            before = min(before, math.nextafter(last, math.inf))
        return self._scan(np.flatnonzero(dues < before), before, take=True)

    def tidy(self) -> None:
        """Drop the pages that are dead, and the deadest ones while too much of the log is."""
        if not self.count:
            if self._newest[0] != _FREE:
                self._drop(self._pages["serial"] != _FREE)
            self._newest[0], self._credit = _FREE, 0
            return
        names = ("serial", "used", "live", "carried")
        serials, used, live, carried = (self._pages[name] for name in names)
        full = (serials != _FREE) & (serials != self._newest[1])
        goes = full & (live == 0)
        if goes.any():  # Carried tombstones are not needed once they are older than any record.
            goes &= (carried == 0) | (serials < serials[live > 0].min())
        spare = (used - live - carried) * (full & ~goes)
        if (excess := spare.sum() - _WASTE * used.sum()) > 3 * PAGE:
            # In step with the deaths, so that no one commit rewrites the whole log.
            most = min(2 + round(1 / _WASTE) * self._credit // PAGE, 8 * _PAGES_AT_ONCE)
            worst = np.flatnonzero(spare > _WASTE * PAGE)
            worst = worst[np.argsort(-spare[worst], kind="stable")][:most]
            goes[worst[: spare[worst].cumsum().searchsorted(excess + PAGE) + 1]] = True
        self._credit = 0
        if goes.any():
            self._drop(goes)

    def changes(self) -> dict[str, bytes | None]:
        """Return the log's new pieces, named by where they start, and None for each that goes."""
        found: dict[str, bytes | None] = dict.fromkeys(map(str, self._dropped))
        serials, self._dropped = self._pages["serial"], []
        grown = np.flatnonzero(serials >= self._stored_to // PAGE)
        for page in grown[np.argsort(serials[grown])].tolist():
            serial, used = int(serials[page]), int(self._pages["used"][page])
            start = serial * PAGE
            if serial < self._newest[1] or serial not in self._pieces:
                found |= self._whole(page)
            elif (skip := self._stored_to - start) < used:
                self._pieces[serial].append(start + skip)
                found[str(start + skip)] = self._text[page * PAGE :][skip:used].tobytes()
            self._stored_to = start + used
        return found

    def restore(self, pieces: Mapping[str, bytes], count: int) -> bool:
        """Load what `changes` gave, and say whether it is whole and holds `count` records."""
        if not (starts := sorted(map(int, pieces))):
            return count == 0
        serials, places = np.unique(np.array(starts) // PAGE, return_inverse=True)
        self._make_room(len(serials) * _FILL, count, slack=1)
        pages = self._pages[: len(serials)]
        pages["serial"] = serials
        for start, page in zip(starts, places.tolist(), strict=True):
            data, at = plain(pieces[str(start)]), start % PAGE
            if at != pages["used"][page] or not 0 < len(data) <= _FILL - at:
                return False
            self._text[page * PAGE + at :][: len(data)] = np.frombuffer(data, np.uint8)
            pages["used"][page] += len(data)
            self._pieces.setdefault(start // PAGE, []).append(start)
        self._newest[:], self.count = (len(serials) - 1, serials[-1]), count
        self._stored_to = int(serials[-1] * PAGE + pages["used"][-1])
        return _restore(self._arrays(), serials, count)

    def _whole(self, page: int) -> dict[str, bytes | None]:
        """Return the changes that store a page as one piece."""
        serial, used = self._pages[["serial", "used"]][page].item()
        data = self._text[page * PAGE :][:used].tobytes()
        if self._compress and serial < self._newest[1]:
            data = min(data, self._compress(data), key=len)
        before, self._pieces[serial] = self._pieces.get(serial, ()), [serial * PAGE]
        return dict.fromkeys(map(str, before)) | {str(serial * PAGE): data}

    def _drop(self, goes: NDArray[np.bool_]) -> None:
        """Free the marked pages, and append what is still needed of them."""
        serials, gone = self._pages["serial"].copy(), np.flatnonzero(goes)
        gone, staying = (
            gone[np.argsort(serials[gone])],
            np.sort(serials[~goes & (serials != _FREE)]),
        )
        if len(staying):
            self._make_room(int((self._pages["used"] - self._pages["live"])[gone].sum()), 0, 1.01)
        _carry(self._arrays(), gone, staying)
        places = self._scan(gone, math.inf, take=True)
        moved = self.take(places, tombstones=False) if len(places) else None
        for serial in serials[gone].tolist():
            self._dropped += self._pieces.pop(serial, ())
        self._pages[gone] = _NO_PAGE
        if moved:
            self.put(*moved)

    def _scan(self, pages: Keys, before: float, take: bool) -> Keys:
        if not len(pages):
            return pages
        places = np.empty(self._pages["live"][pages].sum() // _LABEL, np.int64)
        return places[: _scan(self._arrays(), pages, before, take, places)]

    def _arrays(self) -> _Arrays:
        return _Arrays(self._text, self.labels, self._pages, self._newest, self._cells, self._ages)

    def _make_room(self, size: int, records: int, slack: float = 1.5) -> None:
        """Make room for more records. `slack` allows for pages' ends, where one may not fit."""
        lacking = int(slack * size) // _FILL + 2 - np.count_nonzero(self._pages["serial"] == _FREE)
        if lacking > 0:
            more = np.empty(max(int(lacking), len(self._pages) // 32), _PAGES)
            more[:] = _NO_PAGE
            self._pages = np.append(self._pages, more)
            self._text.resize(len(self._pages) * PAGE, refcheck=False)  # With no second copy.
        self._cells = shelf_index.with_room(self._cells, self.count + records)


@borrowing
def _extend(pages: np.ndarray, newest: Keys, length: int) -> int:
    """Add `length` bytes to the log, and return their place."""
    if newest[0] == _FREE or pages[newest[0]]["used"] + length > _FILL:
        newest[0] = (newest[0] + 1) % len(pages)
        while pages[newest[0]]["serial"] != _FREE:
            newest[0] = (newest[0] + 1) % len(pages)
        newest[1] += 1
        pages[newest[0]]["serial"] = newest[1]
    pages[newest[0]]["used"] += length
    return int(newest[0] * PAGE + pages[newest[0]]["used"] - length)


@borrowing
def _due(labels: np.ndarray, ages: Floats, place: int) -> float:
    return float(labels[place]["origin"] + ages[len(ages) - 1 - labels[place]["stage"]])


@borrowing
def _index(shelf: _Arrays, place: int) -> None:
    page, label = shelf.pages[place // PAGE], shelf.labels[place]
    page["live"] += label["length"]
    page["due"] = min(page["due"], _due(shelf.labels, shelf.ages, place))
    shelf_index.add(shelf.cells, label["key"], place)


@borrowing
def _put(shelf: _Arrays, data: Bytes, labels: np.ndarray, starts: Keys) -> None:
    for start in starts:
        length = int64(labels[start]["length"])
        place = _extend(shelf.pages, shelf.newest, length)
        copy_bytes(shelf.text, place, data, start, length)
        _index(shelf, place)


@borrowing
def _bury(shelf: _Arrays, position: int) -> None:
    """Append a tombstone for the record at this position in the whole log."""
    at = _extend(shelf.pages, shelf.newest, int64(_TOMBSTONE))
    stone = shelf.labels[at]
    stone["tag"], stone["length"] = TOMBSTONE, _TOMBSTONE
    stone["key"] = shelf.newest[1] * PAGE + at % PAGE - position


@borrowing
def rank_in(numbers: Keys, number: int) -> int:
    """Return where a number is among these sorted ones, or -1."""
    low, high = 0, len(numbers)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if numbers[middle] < number else (low, middle)
    return low if low < len(numbers) and numbers[low] == number else -1


@borrowing
def _carry(shelf: _Arrays, gone: Keys, staying: Keys) -> None:
    """Append those tombstones of the `gone` pages whose records are in the `staying` ones."""
    for page in gone:
        start = shelf.pages[page]["serial"] * PAGE
        at = 0
        while at < shelf.pages[page]["used"]:
            label = shelf.labels[page * PAGE + at]
            position, at = start + at - label["key"], at + label["length"]
            if label["tag"] == TOMBSTONE and rank_in(staying, position // PAGE) >= 0:
                _bury(shelf, position)
                shelf.pages[shelf.newest[0]]["carried"] += _TOMBSTONE


@borrowing
def _take(shelf: _Arrays, places: Keys, data: Bytes, tombstones: bool) -> None:
    pages, to = shelf.pages, 0
    for place in places:
        label, page = shelf.labels[place], pages[place // PAGE]
        copy_bytes(data, to, shelf.text, place, int64(label["length"]))
        shelf_index.remove(shelf.cells, label["key"], place)
        label["tag"], to = DEAD, to + label["length"]
        page["live"] -= label["length"]
        if page["live"] == 0:
            page["due"] = math.inf
        if tombstones:
            _bury(shelf, page["serial"] * PAGE + place % PAGE)


@borrowing
def _scan(shelf: _Arrays, pages: Keys, before: float, take: bool, places: Keys) -> int:
    found = 0
    for page in pages:
        place, rest = page * PAGE, math.inf
        while place < page * PAGE + shelf.pages[page]["used"]:
            if shelf.labels[place]["tag"] == LIVE:
                due = _due(shelf.labels, shelf.ages, place)
                if due < before:
                    places[found], found = place, found + 1
                else:
                    rest = min(rest, due)
            place += shelf.labels[place]["length"]
        if take:
            shelf.pages[page]["due"] = rest
    return found


@borrowing
def _restore(shelf: _Arrays, serials: Keys, count: int) -> bool:
    """Index pages that are in order. One pass marks the dead, and a second indexes the rest."""
    for indexing in range(2):
        for page in range(len(serials)):
            place, end = page * PAGE, page * PAGE + shelf.pages[page]["used"]
            while place < end:
                label = shelf.labels[place]
                least = _TOMBSTONE if label["tag"] == TOMBSTONE else _LABEL
                if label["tag"] > LIVE or not least <= label["length"] <= end - place:
                    return False
                if label["tag"] == TOMBSTONE and not indexing:
                    position = serials[page] * PAGE + place % PAGE - label["key"]
                    own = rank_in(serials, position // PAGE)
                    if own >= 0 and label["key"] > 0:
                        shelf.labels[own * PAGE + position % PAGE]["tag"] = DEAD
                elif indexing and label["tag"] == LIVE:
                    if count == 0 or label["stage"] >= len(shelf.ages):
                        return False
                    _index(shelf, place)
                    count -= 1
                place += label["length"]
    return count == 0

"""Finds the records on a shelf that name an account, without reading the whole shelf.

Each page has a Bloom filter of its accounts, a thirty-second of its size. The filters are made from
the pages when a removal needs them, so they are never stored and cost nothing until then.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pipeline.schema.strings import Bytes, Places
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.shelf import PAGE, Shelf

_BITS, _SHIFTS = 4096, np.array([1, 13, 25])
_PAGES_AT_ONCE = 64

Accounts = Callable[[Bytes, bytes, Places], tuple[Places, Keys]]
"""Takes some pages, as an array and as bytes, and how much of each is used. Gives the key of each
account that a record names, live or dead, and the record's place."""


class AccountIndex:
    """The accounts that one shelf's pages name."""

    def __init__(self, shelf: Shelf, accounts: Accounts) -> None:
        self._shelf, self._accounts = shelf, accounts
        self._filters = np.zeros((0, _BITS // 8), np.uint8)
        self._seen = np.zeros((0, 2), np.int64)
        """The serial number and the length of each page when its filter was made."""

    def find(self, keys: Keys) -> Places:
        """Return the places of the records, live or dead, that name one of these accounts."""
        self._renew()
        bits = _bits(keys)
        has = self._filters[:, bits >> 3] >> (bits & 7).astype(np.uint8) & 1
        pages = np.flatnonzero(has.min(axis=2).max(axis=1))
        found = [places[np.isin(own, keys)] for _, places, own in self._read(pages)]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *found]))

    def _renew(self) -> None:
        now = np.column_stack([self._shelf.pages["serial"], self._shelf.pages["used"]])
        if more := len(now) - len(self._seen):
            self._filters = np.pad(self._filters, ((0, more), (0, 0)))
            self._seen = np.pad(self._seen, ((0, more), (0, 0)))
        for pages, places, keys in self._read(np.flatnonzero((now != self._seen).any(axis=1))):
            has = np.zeros((len(pages), _BITS), bool)
            has[pages.searchsorted(places // PAGE)[:, None], _bits(keys)] = True
            self._filters[pages] = np.packbits(has, axis=1, bitorder="little")
        self._seen = now

    def _read(self, wanted: Places) -> Iterator[tuple[Places, Places, Keys]]:
        for start in range(0, len(wanted), _PAGES_AT_ONCE):
            pages = wanted[start : start + _PAGES_AT_ONCE]
            text = self._shelf.text.reshape(-1, PAGE)[pages].ravel()
            places, keys = self._accounts(text, text.tobytes(), self._shelf.pages["used"][pages])
            yield pages, pages[places // PAGE] * PAGE + places % PAGE, keys


def _bits(keys: Keys) -> Places:
    return keys[:, None] >> _SHIFTS & _BITS - 1

"""An index that takes many keys at a time, for streams too fast to give each key a row."""

from collections.abc import Iterable, Iterator
from heapq import merge
from typing import NamedTuple

import numpy as np

from pipeline.dashboard.store.database import HistoryDatabase

_PAGE = 500  # Pairs.
_MERGED_AT_ONCE, _LARGEST_MERGED = 16, 65_536
_STALE_PART = 8  # A run is written anew once one part in so many of its range has expired.


class _Run(NamedTuple):
    page: int
    """The number of its first page. The others follow."""
    size: int
    least: int
    greatest: int
    fences: bytes
    """The first key of each page, or the highest of all keys if the page has been emptied."""


class RunIndex:
    """Pairs of a key and a number. The numbers rise with time, and the lowest expire first.

    Pairs are stored in *runs*, each of which is in the order of its keys and cut into pages. A key
    is looked up in every run, so small runs are merged.
    """

    def __init__(self, database: HistoryDatabase, name: str, key: str = "<i8") -> None:
        self._database, self._name, self._key = database, name, key
        self._pair = np.dtype([("key", key), ("number", "<i8")])
        self._highest = b"\xff" if key.startswith("S") else 2**63 - 1

    def add(self, keys: np.ndarray, numbers: np.ndarray) -> None:
        if not len(keys):
            return
        pairs = np.empty(len(keys), self._pair)
        pairs["key"], pairs["number"] = keys, numbers
        self._write(pairs.take(np.argsort(keys)))
        small = self._runs(smaller_than=_LARGEST_MERGED)
        for level in range(5):
            alike = [run for run in small if run.size.bit_length() // 4 == level]
            if len(alike) >= _MERGED_AT_ONCE:
                pairs = self._take_out(alike)
                self._write(pairs.take(np.argsort(pairs["key"], kind="stable")))

    def find(self, keys: Iterable[object]) -> list[int]:
        """Return the numbers that go with any of these keys, in order."""
        wanted = np.array(list(keys), self._key)
        pairs = self._read(page for run in self._runs() for page in self._pages(run, wanted))
        return list(np.unique(pairs["number"][np.isin(pairs["key"], wanted)]).tolist())

    def between(self, low: bytes, high: bytes) -> Iterator[tuple[bytes, int]]:
        """Yield the pairs with keys in a range, in order, reading no further than is asked for."""

        def own(run: _Run) -> Iterator[tuple[bytes, int]]:
            pages, fences = self._fences(run)
            first, end = max(fences.searchsorted(low) - 1, 0), fences.searchsorted(high, "right")
            for page in pages[first:end].tolist():
                pairs = self._read([page])
                yield from pairs[(low <= pairs["key"]) & (pairs["key"] <= high)].tolist()

        return merge(*map(own, self._runs()))

    def drop(self, keys: np.ndarray, numbers: np.ndarray) -> None:
        """Erase these pairs."""
        gone = set(zip(keys.tolist(), numbers.tolist(), strict=True))
        for run in self._runs():
            own = np.unique(keys[(run.least <= numbers) & (numbers <= run.greatest)])
            fences = np.frombuffer(run.fences, self._key).copy()
            for page in self._pages(run, own):
                pairs = self._read([page])
                nearest = own[own.searchsorted(pairs["key"]).clip(max=len(own) - 1)]
                alike = np.flatnonzero(nearest == pairs["key"])
                rows = zip(alike.tolist(), pairs.take(alike).tolist(), strict=True)
                if not (going := [row for row, pair in rows if pair in gone]):
                    continue
                pairs = pairs.take(np.delete(np.arange(len(pairs)), going))
                statement = "UPDATE run_pages SET pairs = ? WHERE page = ?"
                self._database.run(statement, (pairs.tobytes(), page))
                fences[page - run.page] = pairs["key"][0] if len(pairs) else self._highest
            if fences.tobytes() != run.fences:
                statement = "UPDATE runs SET fences = ? WHERE page = ?"
                self._database.run(statement, (fences.tobytes(), run.page))

    def expire(self, below: int) -> int:
        """Forget most numbers below this one. Return one below which none is left."""
        for run in self._runs():
            if _STALE_PART * (below - run.least) > run.greatest - run.least:
                pairs = self._take_out([run])
                self._write(pairs[pairs["number"] >= below])
        return min([below, *(run.least for run in self._runs())])

    def clear(self) -> None:
        self._delete(self._runs())

    def _runs(self, smaller_than: int = 2**62) -> list[_Run]:
        query = f"SELECT {', '.join(_Run._fields)} FROM runs WHERE name = ? AND size < ?"
        return list(map(_Run._make, self._database.run(query, (self._name, smaller_than))))

    def _fences(self, run: _Run) -> tuple[np.ndarray, np.ndarray]:
        """Return the pages of a run that are not empty, and their first keys."""
        fences = np.frombuffer(run.fences, self._key)
        places = np.flatnonzero(fences != self._highest)
        return run.page + places, fences[places]

    def _pages(self, run: _Run, keys: np.ndarray) -> list[int]:
        """Return the pages of a run on which these keys would be."""
        (pages, fences), keys = self._fences(run), np.unique(keys)
        firsts, ends = (fences.searchsorted(keys) - 1).clip(0), fences.searchsorted(keys, "right")
        spans = map(range, firsts.tolist(), ends.tolist())
        return list(pages[list({place for span in spans for place in span})].tolist())

    def _read(self, pages: Iterable[int]) -> np.ndarray:
        rows = self._database.select_in("SELECT pairs FROM run_pages WHERE page IN", list(pages))
        return np.frombuffer(b"".join([pairs for (pairs,) in rows]), self._pair)

    def _write(self, pairs: np.ndarray) -> None:
        if not len(pairs):
            return
        database, numbers = self._database, pairs["number"]
        page = database.run("SELECT coalesce(max(page), 0) + 1 FROM run_pages").fetchone()[0]
        pages = (pairs[start : start + _PAGE].tobytes() for start in range(0, len(pairs), _PAGE))
        database.run_many("INSERT INTO run_pages VALUES (?, ?)", enumerate(pages, page))
        extent = len(pairs), int(numbers.min()), int(numbers.max())
        row = (self._name, page, *extent, pairs["key"][::_PAGE].tobytes())
        database.run("INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?)", row)

    def _take_out(self, runs: list[_Run]) -> np.ndarray:
        pairs = self._read(page for run in runs for page in _all_pages(run))
        self._delete(runs)
        return pairs

    def _delete(self, runs: list[_Run]) -> None:
        pages = [page for run in runs for page in _all_pages(run)]
        self._database.select_in("DELETE FROM run_pages WHERE page IN", pages)
        self._database.select_in("DELETE FROM runs WHERE page IN", [run.page for run in runs])


def _all_pages(run: _Run) -> range:
    return range(run.page, run.page - (-run.size // _PAGE))

"""How the log of shares is stored, so that a commit writes little more than its own new rows.

The rows lie in pieces, each named by the serial number of its first. When the pieces reach the end
of a block of BLOCK rows, one piece replaces them. Each block has a bitmap of its evidence.
"""

from collections.abc import Mapping

import numpy as np

from pipeline.stages.groups.share_log import ENTRY, ShareLog
from pipeline.stages.stored import Fields, damaged

BLOCK = 4096
_ROWS, _EVIDENCE, _VERSION = "r", "e", b"\x01"


class StoredLog:
    """What is stored of a log, whose row 1 has the serial number `first`."""

    def __init__(self, stored: Mapping[str, bytes], first: int) -> None:
        if any(data[:1] != _VERSION for data in stored.values()):
            raise damaged("the log of shares, or a later release wrote it")
        self._names = set(stored)
        self._pieces = sorted(int(name[1:]) for name in stored if name[0] == _ROWS)
        self._first, self._end, self._changed_blocks = first, first, set[int]()
        self._dropped: Fields = {}

    def read(self, stored: Mapping[str, bytes], count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the `count` stored entries, and which of them are evidence."""
        data = b"".join(memoryview(stored[f"{_ROWS}{first}"])[1:] for first in self._pieces)
        if len(data) != count * ENTRY.itemsize:
            raise damaged("the log of shares")
        evidence = np.zeros(count + BLOCK, np.bool_)
        for name in (name for name in stored if name[0] == _EVIDENCE):
            bits = np.unpackbits(np.frombuffer(stored[name], np.uint8, offset=1))
            evidence[int(name[1:]) - self._first :][: len(bits)] = bits
        self._end = self._first + count
        return np.frombuffer(data, ENTRY), evidence[:count]

    def note_evidence(self, rows: np.ndarray) -> None:
        """Note that these rows of the log have become evidence, or ceased to be."""
        self._changed_blocks.update(((rows.astype(np.int64) - 1 + self._first) // BLOCK).tolist())

    def start_at(self, first: int) -> None:
        """Drop all before a serial number, which is the start of a block."""
        self._first, self._end = first, max(first, self._end)
        self._pieces = [one for one in self._pieces if one >= first]
        self._changed_blocks = {one for one in self._changed_blocks if one * BLOCK >= first}
        self._dropped |= dict.fromkeys(name for name in self._names if int(name[1:]) < first)

    def changes(self, log: ShareLog) -> Fields:
        found, self._dropped, end = self._dropped, {}, self._first + log.end - 1

        def rows(start: int, stop: int) -> slice:
            return slice(start - self._first + 1, min(stop, end) - self._first + 1)

        while self._end < end:
            start, stop = self._end, (self._end // BLOCK + 1) * BLOCK
            if stop <= end:
                start = stop - BLOCK
                while self._pieces and self._pieces[-1] >= start:
                    found[f"{_ROWS}{self._pieces.pop()}"] = None
            found[f"{_ROWS}{start}"] = _VERSION + log.entries(rows(start, stop)).tobytes()
            self._pieces.append(start)
            self._end = min(stop, end)
        for start in (BLOCK * block for block in self._changed_blocks):
            bits = np.packbits(log.rows["evidence"][rows(start, start + BLOCK)])
            found[f"{_EVIDENCE}{start}"] = _VERSION + bits.tobytes().rstrip(b"\0")
        self._changed_blocks = set()
        for name, data in found.items():
            (self._names.discard if data is None else self._names.add)(name)
        return found

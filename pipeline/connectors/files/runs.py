"""Sorting more events than memory holds: sorted runs in a temporary file, merged when read."""

from collections.abc import Iterator

import msgspec
import numpy as np

from pipeline.connectors.files.spool import Spool
from pipeline.schema.batches import in_time_order, join, packed, select
from pipeline.schema.events import Events
from pipeline.schema.strings import Strings

PAGE = 16_384
"""Events of each run that a merge holds at a time."""


class Runs:
    """Sorted runs on disk. Events of equal time come out in the order of their runs."""

    def __init__(self) -> None:
        self._spool = Spool("sort the log in", "room for about 50 bytes an event")
        self._pages: list[list[tuple[int, int]]] = []

    def close(self) -> None:
        self._spool.close()

    def add(self, events: Events) -> None:
        """Store a run, which is in time order."""
        self._pages.append([])
        for start in range(0, len(events), PAGE):
            data = _encode(packed(select(events, slice(start, start + PAGE))))
            self._pages[-1].append((self._spool.append(data), len(data)))

    def merged(self) -> Iterator[Events]:
        readers = [
            (_decode(self._spool.read(at, size)) for at, size in pages) for pages in self._pages
        ]
        held = {run: next(reader) for run, reader in enumerate(readers)}
        while held:
            # Nothing still on disk comes before the end of the page that ends first.
            bound, first = min((page.time[-1], run) for run, page in held.items())
            due = []
            for run, page in held.items():
                if cut := int(page.time.searchsorted(bound, "right" if run <= first else "left")):
                    due.append(packed(select(page, slice(cut))))
                    held[run] = select(page, slice(cut, None))
            if (following := next(readers[first], None)) is None:
                del held[first]
            else:
                held[first] = following
            yield due[0] if len(due) == 1 else in_time_order(join(due))


def _encode(page: Events) -> bytes:
    """Encode a packed batch. A column is its numbers, or its strings' places and their bytes."""
    columns = {
        name: (np.array(column.arrays[1:]).tobytes(), column.data)
        if isinstance(column, Strings)
        else (np.asarray(column, float).tobytes(), None)
        for name, column in page.columns.items()
    }
    places = np.array([page.cascade, page.position], np.int64).tobytes()
    return msgspec.msgpack.encode((list(page.cascade_ids), places, columns))


def _decode(data: bytes) -> Events:
    def pair(numbers: bytes) -> np.ndarray:
        return np.frombuffer(numbers, np.int64).reshape(2, -1).copy()

    ids, places, stored = msgspec.msgpack.decode(data)
    columns = {
        name: np.frombuffer(numbers) if text is None else Strings(text, *pair(numbers))
        for name, (numbers, text) in stored.items()
    }
    cascade, position = pair(places)
    return Events.of(ids, cascade.astype(np.int32), position, columns)

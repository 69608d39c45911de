"""A log's events by cascade. They take the place of those that workers keep in Redis."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.dashboard.logs.spool import Spool
from pipeline.runtime.storage.reader import History
from pipeline.schema.events import Events
from pipeline.schema.hashing import keys_of
from pipeline.schema.records import Prediction
from pipeline.schema.strings import Strings
from pipeline.stages.cascades.posts.vias import Traces

_NUMBERS = ("time", "followers", "root_time", "root_followers", "original")
_ROW = np.dtype(
    [(name, "<f8") for name in _NUMBERS] + [("key", "<i8"), ("via", "<i8"), ("name_length", "<i4")]
)
_ROUNDING = 1e-4  # Seconds by which a post's time, as a record gives it, can be off.
_SAME_POST = 1.0  # Seconds by which `root_time` may precede the original that it names.


class _Batch(NamedTuple):
    """Where each cascade of a batch has its rows and its names in the spool."""

    keys: NDArray[np.int64]
    rows: NDArray[np.int64]
    """These and `names` have one more entry than `keys`, at which the last cascade's end."""
    names: NDArray[np.int64]


class LogEvents:
    """One thread adds the events, in the order of time, while others read them."""

    def __init__(self, spool: Spool, horizon: float) -> None:
        self._spool, self._horizon, self._batches = spool, horizon, list[_Batch]()

    def add(self, events: Events) -> None:
        cascades = keys_of(Strings.of(events.cascade_ids))[events.cascade]
        order = np.flatnonzero(~events.polls)
        order = order[np.argsort(cascades[order], kind="stable")]
        rows, names = np.empty(len(order), _ROW), events.strings("author")[order].packed()
        for name in _NUMBERS:
            rows[name] = events.numbers(name)[order]
        rows["key"], rows["via"] = (keys_of(events.strings(n))[order] for n in ("event_id", "via"))
        rows["name_length"] = names.lengths.clip(0)
        keys, firsts = np.unique(cascades[order], return_index=True)
        row_starts = _ROW.itemsize * np.append(firsts, len(rows))
        name_starts = np.append(names.starts[firsts], len(names.data))
        places = self._spool.append(rows.tobytes()), self._spool.append(names.data)
        self._batches.append(_Batch(keys, places[0] + row_starts, places[1] + name_starts))

    def history(self, record: Prediction, most: int) -> History | None:
        """Return the first `most` of the events that the engine counts for a record's cascade."""
        rows, text = self._read(record.cascade_id)
        ends = np.cumsum(rows["name_length"])
        posted = record.time - record.age
        ages = rows["time"] - posted
        kept = np.flatnonzero((ages >= -_ROUNDING) & (ages <= self._horizon + _ROUNDING / 1000))
        is_first = rows["key"][kept] == 0
        is_first[np.unique(rows["key"][kept], return_index=True)[1]] = True
        if not len(kept := kept[is_first]):
            return None
        if rebuilt := "original-rebuilt" in record.flags:
            witness = np.argsort(np.fmin(rows["root_time"][kept], np.inf), kind="stable")[0]
            followers = rows["root_followers"][kept[witness]]
        else:
            own = rows[kept[place := _original(rows[kept], posted)]]
            followers, kept = own["followers"], np.delete(kept, place)
        total, kept = len(kept) + 1, kept[: most - (not rebuilt)]
        reposts = rows[kept]
        spans = zip(ends[kept].tolist(), reposts["name_length"].tolist(), strict=True)
        links = np.column_stack([reposts["key"], reposts["via"]])
        return History(
            np.append(posted, np.maximum(reposts["time"], posted)),
            np.append(followers, reposts["followers"]),
            total,
            keys=np.append(0, reposts["key"]),
            traces=Traces(links[links.all(axis=1)]),
            authors=[None, *(text[end - length : end].decode() or None for end, length in spans)],
        )

    def _read(self, cascade_id: str) -> tuple[np.ndarray, bytes]:
        (key,), rows, names = keys_of(Strings.of([cascade_id])), list[bytes](), list[bytes]()
        for batch in list(self._batches):
            if (at := batch.keys.searchsorted(key)) < len(batch.keys) and batch.keys[at] == key:
                for found, starts in ((rows, batch.rows), (names, batch.names)):
                    found.append(self._spool.read(starts[at], starts[at + 1] - starts[at]))
        return np.frombuffer(b"".join(rows), _ROW), b"".join(names)


def _original(rows: np.ndarray, posted: float) -> int:
    """Return the place of the event that says it is the original, or else is most like it."""
    claimed = rows["root_time"]
    is_repost = (rows["original"] == 0) | (rows["time"] >= claimed + _SAME_POST)
    is_other = np.abs(rows["followers"] - rows["root_followers"]) > 0
    fame = np.nan_to_num(rows["followers"], nan=-1.0)
    ranks = (-fame, rows["time"] - posted, is_repost | is_other, rows["original"] != 1)
    return int(np.lexsort(ranks)[0])

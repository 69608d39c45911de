"""Each cascade's count and events, as the workers tell of them. They outlive its closing."""

import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.event_chunks import EventChunks
from pipeline.runtime.storage.reader import History
from pipeline.schema.accounts import Removals
from pipeline.schema.counted import MOST_EVENTS, STANDING, Counted
from pipeline.schema.records import Prediction
from pipeline.stages.cascades.posts.vias import Traces

_ROUNDING = 1e-4  # Seconds by which a post's time, as a record gives it, can be off.
_EXPIRED_AT_ONCE = 2000
_FRESH_SECONDS = 5.0  # A count's age is renewed no more often, as that rewrites an index.


class Count(NamedTuple):
    """A cascade's count, and the time of the latest event or poll behind it."""

    total: float
    time: float
    polled: bool


class EventStore:
    """Messages may come twice, and before or after their cascades' forecasts."""

    def __init__(self, database: HistoryDatabase, keep_text: bool) -> None:
        self._database, self._chunks = database, EventChunks(database, keep_text)

    def add(self, counted: Counted) -> dict[str, Count]:
        """Store a message, and return the counts that its cascades now have."""
        database, now = self._database, time.time()
        ids = [name.decode(errors="replace") for name in counted.ids]
        query = "SELECT id, number, total, time, polled, stored FROM counts WHERE id IN"
        known = {row[0]: row for row in database.select_in(query, ids)}
        free = database.run("SELECT coalesce(max(number), 0) + 1 FROM counts").fetchone()[0]
        standings, numbers, counts = counted.standings, [], {}
        new, changed, stale = [], [], []
        origins = np.minimum(standings["first_time"], standings["claimed_time"]).tolist()
        news = standings[["count", "time", "polled"]].tolist()
        roots = standings.view(f"V{STANDING.itemsize}").tolist()
        for name, (total, at, polled), origin, root in zip(ids, news, origins, roots, strict=True):
            if (row := known.get(name)) is None:
                known[name] = (name, free, total, at, polled, now)
                new.append((name, free, total, at, int(polled), root, now))
                numbers.append(free)
                counts[name], free = Count(total, at, polled), free + 1
                continue
            _, number, old_total, old_time, was_polled, stored = row
            numbers.append(number)
            if origin > old_time:  # The id had closed, and is in use again.
                self._chunks.forget([number])
                stored = 0.0
            elif was_polled or polled:
                if (polled, at) < (was_polled, old_time):
                    continue
            elif total < old_total:
                continue
            elif at < old_time:
                at = old_time
            counts[name] = Count(total, at, polled)
            changed.append((number, total, at, int(polled), root))
            if stored is not None and stored < now - _FRESH_SECONDS:
                stale.append((now, number))
        columns = "id, number, total, time, polled, standing, stored"
        database.run_many(f"INSERT INTO counts ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?)", new)
        cells = "total = ?2, time = ?3, polled = ?4, standing = ?5"
        database.run_many(f"UPDATE counts SET {cells} WHERE number = ?1", changed)
        database.run_many("UPDATE counts SET stored = ? WHERE number = ?", stale)
        self._chunks.add(counted, ids, np.array(numbers, np.int64))
        return counts

    def counts(self, ids: Sequence[str]) -> dict[str, Count]:
        query = "SELECT id, total, time, polled FROM counts WHERE id IN"
        return {name: Count(*rest) for name, *rest in self._database.select_in(query, ids)}

    def set_counts(self, counts: Mapping[str, Count]) -> None:
        statement = "REPLACE INTO counts (id, total, time, polled) VALUES (?, ?, ?, ?)"
        self._database.run_many(statement, ((name, *count) for name, count in counts.items()))

    def counts_at(self, ids: Sequence[str], moment: float) -> dict[str, Count]:
        """Return the counts that these cascades had at a moment, where they are known."""
        found, query = {}, "SELECT id, number, total, time, polled FROM counts WHERE id IN"
        for name, number, *rest in self._database.select_in(query, ids):
            count = Count(*rest)
            if then := count if count.time <= moment else self._count_at(number, moment):
                found[name] = then
        return found

    def _count_at(self, number: int, moment: float) -> Count | None:
        rows = self._chunks.rows(number)
        is_poll, is_past = rows["size"] == 0, rows["time"] <= moment
        if len(polls := rows[is_poll & is_past]):
            poll = polls[polls["time"].argmax()]
            return Count(float(poll["followers"]), float(poll["time"]), True)
        if not is_past.any():
            return None
        listed, later = int(rows["size"].max()), int(np.count_nonzero(~is_poll & ~is_past))
        last = float(rows["time"][is_past].max())
        return Count(listed - later, last, False) if later or listed < MOST_EVENTS else None

    def history(self, record: Prediction) -> History | None:
        """Return the events of a record's cascade, or None unless they are held from its start."""
        query = "SELECT number, total, standing FROM counts WHERE id = ?"
        if (known := self._database.run(query, (record.cascade_id,)).fetchone()) is None:
            return None
        number, total, root = known[0], int(known[1]), np.frombuffer(known[2], STANDING)[0]
        (rows, keys, names), posted = self._chunks.events(number), record.time - record.age
        is_other = abs(min(root["first_time"], root["claimed_time"]) - posted) > record.age + 1
        if not len(rows) or is_other or len(rows) < rows["size"][-1] - 1:
            return None
        kept = np.argsort(rows["time"], kind="stable")
        followers = root["first_followers"]
        if "original-rebuilt" in record.flags:
            followers = root["claimed_followers"]
        elif len(rows) >= rows["size"][-1]:  # The original is among them.
            same = (rows["time"] == root["first_time"]) & (rows["followers"] == followers)
            kept = np.delete(kept, np.flatnonzero(same[kept])[:1])
        if record.kind == "final":  # An original that came late can leave events past the horizon.
            kept, total = kept[rows["time"][kept] <= record.time + _ROUNDING], record.observed
        rows, keys = rows[kept], keys[kept]
        marks, links = np.append(followers, rows["followers"]), keys[keys["via"] != 0]
        return History(
            np.append(posted, np.maximum(rows["time"], posted)),
            np.where(marks < 0, np.nan, marks),
            max(total, record.observed),
            keys=np.append(0, keys["id"]),
            traces=Traces(np.column_stack([links["id"], links["via"]])),
            authors=[
                None,
                *(name.decode(errors="replace") if name else None for name in names[kept]),
            ],
        )

    def erase(self, ids: Sequence[str]) -> None:
        """Take the names off the events of these deleted posts."""
        self._chunks.erase(self._numbers(ids))

    def remove_accounts(self, removals: Removals) -> None:
        """Take these accounts' names off their events, each up to its time."""
        self._chunks.remove(removals)

    def forget(self, ids: Sequence[str]) -> None:
        numbers = self._numbers(ids)
        self._chunks.forget(numbers)
        self._database.select_in("DELETE FROM counts WHERE number IN", numbers)

    def expire(self, before: float) -> bool:
        """Forget some cascades that never had a forecast, and say whether more are left."""
        query = "SELECT id, id IN (SELECT id FROM cascades) FROM counts WHERE stored < ? LIMIT ?"
        old = self._database.run(query, (before, _EXPIRED_AT_ONCE)).fetchall()
        self.forget([name for name, is_listed in old if not is_listed])
        # The others go with their cascades, so they need not be looked at again.
        listed = [name for name, is_listed in old if is_listed]
        self._database.select_in("UPDATE counts SET stored = NULL WHERE id IN", listed)
        self._chunks.tidy()
        return len(old) == _EXPIRED_AT_ONCE

    def release(self) -> None:
        """Let every cascade expire by itself, as the forecasts have been forgotten."""
        self._database.run("UPDATE counts SET stored = ? WHERE stored IS NULL", (time.time(),))

    def clear(self) -> None:
        self._database.run("DELETE FROM counts")
        self._chunks.clear()

    def _numbers(self, ids: Sequence[str]) -> list[int]:
        return [
            n for (n,) in self._database.select_in("SELECT number FROM counts WHERE id IN", ids)
        ]

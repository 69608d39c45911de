"""Each cascade's count and events, as the workers tell of them. They outlive its closing."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.runtime.storage.reader import History
from pipeline.schema.accounts import Removals, times_of
from pipeline.schema.counted import MOST_EVENTS, STANDING, Counted
from pipeline.schema.records import Prediction
from pipeline.schema.strings import Spans
from pipeline.stages.cascades.posts.vias import Traces

_ROUNDING = 1e-4  # Seconds by which a post's time, as a record gives it, can be off.
_EXPIRED_AT_ONCE = 2000
_ACCOUNTS = ("account", "permanent")
_NAMELESS = "UPDATE events SET author = NULL, account = NULL, permanent = NULL"
_READ = np.dtype([("size", "i8"), ("time", "f8"), ("followers", "f8"), ("id", "i8"), ("via", "i8")])


class Count(NamedTuple):
    """A cascade's count, and the time of the latest event or poll behind it."""

    total: float
    time: float
    polled: bool


class EventStore:
    """Messages may come twice, and before or after their cascades' forecasts."""

    def __init__(self, database: HistoryDatabase, keep_text: bool) -> None:
        self._database, self._keep_text = database, keep_text
        if not keep_text:
            database.run(f"{_NAMELESS} WHERE account IS NOT NULL")

    def add(self, counted: Counted) -> dict[str, Count]:
        """Store a message, and return the counts that its cascades now have."""
        database, now = self._database, time.time()
        ids = [name.decode(errors="replace") for name in counted.ids]
        columns = "id, number, total, time, polled"
        query = f"SELECT {columns} FROM counts WHERE id IN"
        known = {name: rest for name, *rest in database.select_in(query, ids)}
        free = database.run("SELECT coalesce(max(number), 0) + 1 FROM counts").fetchone()[0]
        standings, numbers, counts, rows = counted.standings, [], {}, []
        origins = np.minimum(standings["first_time"], standings["claimed_time"]).tolist()
        news = map(Count._make, standings[["count", "time", "polled"]].tolist())
        roots = Spans.end_to_end(standings.tobytes(), np.full(len(ids), STANDING.itemsize))
        for name, count, origin, root in zip(ids, news, origins, roots, strict=True):
            number, is_news = free, True
            if name not in known:
                free += 1
            else:
                number, *held = known[name]
                before = Count(*held)
                if origin > before.time:  # The id had closed, and is in use again.
                    database.run("DELETE FROM events WHERE cascade = ?", (number,))
                elif before.polled or count.polled:
                    is_news = (count.polled, count.time) >= (before.polled, before.time)
                else:
                    is_news = count.total >= before.total
                    count = count._replace(time=max(count.time, before.time))
            numbers.append(number)
            if is_news:
                counts[name] = count
                rows.append((name, number, *count, root, now))
        values = f"({columns}, standing, stored) VALUES (?, ?, ?, ?, ?, ?, ?)"
        database.run_many(f"REPLACE INTO counts {values}", rows)
        self._add_events(counted, ids, np.array(numbers, np.int64))
        return counts

    def _add_events(self, counted: Counted, ids: list[str], numbers: np.ndarray) -> None:
        events = counted.events
        order = np.argsort(cascades := numbers[events["cascade"]], kind="stable")
        own = (events[name][order] for name in ("size", "time", "followers"))
        columns: list[list[Any]] = [column.tolist() for column in (cascades[order], *own)]
        names = "cascade, size, time, followers"
        if len(counted.keys):
            named = self._may_be_named(counted, ids)[order]
            keys, authors = counted.keys[order], counted.authors[order].only(named)
            columns += [keys["id"].tolist(), keys["via"].tolist(), list(authors)]
            columns += ([n or None for n in (keys[c] * named).tolist()] for c in _ACCOUNTS)
            names += ", id, via, author, account, permanent"
        insert = f"INSERT OR IGNORE INTO events ({names}) VALUES ({','.join('?' * len(columns))})"
        self._database.run_many(insert, zip(*columns, strict=True))

    def _may_be_named(self, counted: Counted, ids: list[str]) -> np.ndarray:
        """Mark the events whose post is not deleted, and whose author is not removed."""
        deleted, events = self._database.deleted(ids), counted.events
        named = np.array([name not in deleted for name in ids])[events["cascade"]]
        for accounts in (counted.keys[name] for name in _ACCOUNTS):
            if removals := self._database.removals(np.unique(accounts).tolist()):
                named &= ~(events["time"] <= times_of(removals)(accounts))
        return np.asarray(named & counted.authors.known & self._keep_text)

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
        run, own = self._database.run, "FROM events WHERE cascade = ?1 AND size"
        poll = f"SELECT followers, time {own} = 0 AND time <= ?2 ORDER BY time DESC LIMIT 1"
        if row := run(poll, (number, moment)).fetchone():
            return Count(row[0], row[1], True)
        sums = "SELECT max(size), total(time > ?2), max(time) FILTER (WHERE time <= ?2)"
        listed, later, last = run(f"{sums} {own} > 0", (number, moment)).fetchone()
        is_known = last is not None and (later or listed < MOST_EVENTS)
        return Count(listed - later, last, False) if is_known else None

    def history(self, record: Prediction) -> History | None:
        """Return the events of a record's cascade, or None unless they are held from its start."""
        query = "SELECT number, total, standing FROM counts WHERE id = ?"
        if (known := self._database.run(query, (record.cascade_id,)).fetchone()) is None:
            return None
        number, total, root = known[0], int(known[1]), np.frombuffer(known[2], STANDING)[0]
        columns = "size, time, followers, id, via, author"
        own = "FROM events WHERE cascade = ? AND size > 0 ORDER BY size"
        found = self._database.run(f"SELECT {columns} {own}", (number,)).fetchall()
        rows, posted = np.array([row[:-1] for row in found], _READ), record.time - record.age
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
        rows = rows[kept]
        marks, links = np.append(followers, rows["followers"]), rows[rows["via"] != 0]
        return History(
            np.append(posted, np.maximum(rows["time"], posted)),
            np.where(marks < 0, np.nan, marks),
            max(total, record.observed),
            keys=np.append(0, rows["id"]),
            traces=Traces(np.column_stack([links["id"], links["via"]])),
            authors=[None, *_decoded(found[row][-1] for row in kept.tolist())],
        )

    def erase(self, ids: Sequence[str]) -> None:
        """Take the names off the events of these deleted posts."""
        self._database.select_in(f"{_NAMELESS} WHERE cascade IN", self._numbers(ids))

    def remove_accounts(self, removals: Removals) -> None:
        """Take these accounts' names off their events, each up to its time."""
        for column in _ACCOUNTS:
            statement = f"{_NAMELESS} WHERE {column} = ? AND time <= ?"
            self._database.run_many(statement, removals.items())

    def forget(self, ids: Sequence[str]) -> None:
        numbers = self._numbers(ids)
        self._database.select_in("DELETE FROM events WHERE cascade IN", numbers)
        self._database.select_in("DELETE FROM counts WHERE number IN", numbers)

    def expire(self, before: float) -> bool:
        """Forget some cascades that never had a forecast, and say whether more are left."""
        query = "SELECT id, id IN (SELECT id FROM cascades) FROM counts WHERE stored < ? LIMIT ?"
        old = self._database.run(query, (before, _EXPIRED_AT_ONCE)).fetchall()
        self.forget([name for name, is_listed in old if not is_listed])
        # The others go with their cascades, so they need not be looked at again.
        listed = [name for name, is_listed in old if is_listed]
        self._database.select_in("UPDATE counts SET stored = NULL WHERE id IN", listed)
        return len(old) == _EXPIRED_AT_ONCE

    def release(self) -> None:
        """Let every cascade expire by itself, as the forecasts have been forgotten."""
        self._database.run("UPDATE counts SET stored = ? WHERE stored IS NULL", (time.time(),))

    def clear(self) -> None:
        for table in ("counts", "events"):
            self._database.run(f"DELETE FROM {table}")

    def _numbers(self, ids: Sequence[str]) -> list[int]:
        return [
            n for (n,) in self._database.select_in("SELECT number FROM counts WHERE id IN", ids)
        ]


def _decoded(names: Iterator[bytes | None]) -> Iterator[str | None]:
    return (name.decode(errors="replace") if name else None for name in names)

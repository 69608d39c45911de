"""What each account posted and reposted, and the search for an account by its name."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import msgspec
import numpy as np

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.rules.words import account
from pipeline.schema.accounts import Removals, account_key, merged, times_of
from pipeline.schema.activity import POLL, REPOST, Activity, PackedActivity
from pipeline.schema.between_stages import VERSION
from pipeline.schema.strings import Spans

_COUNT, _SWEPT = "account events", "accounts swept"
_SLICES = 256
"""Each expiry looks at so small a part of the keys, which spares the tables an index by age."""
MOST_LISTED, _MOST_WAITING = 10_000, 100_000
_JOINED = "FROM account_events JOIN account_posts ON key = post WHERE identity = ?"
_LAST_LETTER = "\U0010ffff"


class _Message(msgspec.Struct):
    """The fields of a `StageMessage` that are read here. Its forecasts are passed over."""

    version: int
    activity: PackedActivity | None = None


_MESSAGE, _PAGE = msgspec.msgpack.Decoder(_Message), msgspec.msgpack.Decoder(PackedActivity)


class AccountStore:
    """The latest `capacity` events that name their account. With `keep_text` unset, none.

    An account goes by its *identity*, the key of its permanent id or else of its name, and may have
    had several names. A post goes by its key, which leads to nothing once the post is deleted.

    The keys are random, so each event would rewrite a page of each index. Events therefore wait in
    `account_pages`, and are indexed many at a time, or as soon as anything is asked or deleted.
    """

    def __init__(
        self, database: HistoryDatabase, keep_text: bool = True, capacity: int = 5_000_000
    ) -> None:
        self._database, self._keep_text, self._capacity = database, keep_text, capacity
        self._waiting = 0
        if not keep_text:
            self.clear()

    def add_messages(self, values: Sequence[bytes]) -> None:
        """Store the activity in messages between stages. One that comes twice does no harm."""
        pages = []
        for value in values:
            with suppress(msgspec.DecodeError, ValueError, TypeError):
                message = _MESSAGE.decode(value)
                if message.version == VERSION and message.activity is not None:
                    page = Activity.unpack(message.activity)
                    pages += [page] * (len(page.cascade_ids) == len(page.authors) == len(page))
        if pages:
            self.add(Activity.join(pages))

    def add(self, activity: Activity) -> None:
        rows = activity.rows
        named = (rows["account"] != 0) & activity.authors.known & activity.cascade_ids.known
        named &= (rows["role"] != POLL) & (np.abs(rows["time"]) < 1e12) & self._keep_text
        if len(page := activity.select(np.flatnonzero(named))):
            body = msgspec.msgpack.encode(replace(page, posts=Spans.absent(len(page))).pack())
            self._database.run("INSERT INTO account_pages (body) VALUES (?)", (body,))
            self._waiting += len(page)
        if self._waiting >= _MOST_WAITING:
            self._index_waiting()

    def _index_waiting(self) -> None:
        bodies = self._database.run("SELECT body FROM account_pages ORDER BY number").fetchall()
        if pages := [Activity.unpack(_PAGE.decode(body)) for (body,) in bodies]:
            with self._database.writing():
                self._index(Activity.join(pages))
                self._database.run("DELETE FROM account_pages")
        self._waiting = 0

    def _index(self, activity: Activity) -> None:
        rows, database = activity.rows, self._database
        if removals := database.removals(np.union1d(rows["account"], rows["permanent"]).tolist()):
            until = np.fmax(*map(times_of(removals), (rows["account"], rows["permanent"])))
            activity = activity.select(np.flatnonzero(~(rows["time"] <= until)))
        rows, now, identities = activity.rows, int(time.time()), activity.identities
        count = database.load_value(_COUNT, int, 0) + len(rows)
        keys, firsts = np.unique(activity.keys, return_index=True)
        ids = [name.decode(errors="replace") for name in activity.cascade_ids[firsts]]
        deleted = database.deleted(ids)
        posts = [
            (k, n, count, now) for k, n in zip(keys.tolist(), ids, strict=True) if n not in deleted
        ]
        keys, firsts = np.unique(rows["account"], return_index=True)
        names = [name.decode(errors="replace") for name in activity.authors[firsts]]
        accounts = zip(
            keys.tolist(), identities[firsts].tolist(), names, map(account, names), strict=True
        )
        order = np.argsort(identities, kind="stable")
        columns = (identities, rows["role"] == REPOST, rows["time"], rows["key"])
        events = zip(*(column[order].tolist() for column in columns), strict=True)
        database.run_many("REPLACE INTO account_posts VALUES (?, ?, ?, ?)", posts)
        database.run_many("INSERT OR IGNORE INTO accounts VALUES (?, ?, ?, ?)", accounts)
        database.run_many(
            f"REPLACE INTO account_events VALUES (?, ?, ?, ?, {count}, {now})", events
        )
        database.save_value(_COUNT, count)

    def erase(self, ids: Sequence[str]) -> None:
        """Forget who made and who reposted these deleted posts."""
        self._index_waiting()
        keys = list(map(account_key, ids))
        self._database.select_in("DELETE FROM account_posts WHERE key IN", keys)

    def remove(self, removals: Removals) -> dict[int, float]:
        """Forget these accounts, and return the removals under all the keys that they have had."""
        self._index_waiting()
        database, known = self._database, "SELECT key, identity FROM accounts WHERE"
        by_name = database.select_in(f"{known} key IN", list(removals))
        removals = merged(removals, *({own: removals[key]} for key, own in by_name))
        names = database.select_in(f"{known} identity IN", list(removals))
        database.run_many(
            "DELETE FROM account_events WHERE identity = ? AND time <= ?", removals.items()
        )
        for identity in {identity for _, identity in names}:
            self._drop_unused_names(identity, identity)
        return merged(removals, *({key: removals[own]} for key, own in names))

    def expire(self, before: float) -> None:
        """Forget the old events in the next slice of the keys."""
        self._index_waiting()
        database = self._database
        turn = database.load_value(_SWEPT, int, 0) % _SLICES
        low, high = (n * (2**64 // _SLICES) - 2**63 for n in (turn, turn + 1))
        oldest = database.load_value(_COUNT, int, 0) - self._capacity
        for table, key in (("account_events", "identity"), ("account_posts", "key")):
            old = f"{key} BETWEEN ? AND ? AND (stored < ? OR number <= ?)"
            database.run(f"DELETE FROM {table} WHERE {old}", (low, high - 1, before, oldest))
        self._drop_unused_names(low, high - 1)
        database.save_value(_SWEPT, turn + 1)

    def clear(self) -> None:
        with self._database.writing():
            for table in ("accounts", "account_events", "account_posts", "account_pages"):
                self._database.run(f"DELETE FROM {table}")

    def search(self, typed: str, most: int) -> list[str]:
        """Return the names that start with a text, in any case."""
        if not (start := account(typed)):
            return []
        self._index_waiting()
        known = "SELECT 1 FROM account_events JOIN account_posts p ON p.key = post"
        tests = f"folded BETWEEN ? AND ? AND EXISTS ({known} WHERE identity = accounts.identity)"
        query = f"SELECT name FROM accounts WHERE {tests} ORDER BY folded LIMIT ?"
        return [name for (name,) in self._database.run(query, (start, start + _LAST_LETTER, most))]

    def names(self, name: str) -> tuple[int, list[str]]:
        """Return the identity of the account with a name or permanent id, and all its names."""
        self._index_waiting()
        query = "SELECT identity FROM accounts WHERE key = ? OR folded = ? ORDER BY name != ?"
        row = self._database.run(query, (account_key(name), account(name), name)).fetchone()
        identity = row[0] if row else account_key(name)
        own = "SELECT name FROM accounts WHERE identity = ? ORDER BY key = identity, name"
        return identity, [one for (one,) in self._database.run(own, (identity,))]

    def events(self, identity: int, reposts: bool) -> list[tuple[str, float]]:
        """Return the id and time of an account's reposts, or of its posts, latest first."""
        query = f"SELECT id, time {_JOINED} AND repost = ? ORDER BY time DESC LIMIT {MOST_LISTED}"
        return self._database.run(query, (identity, reposts)).fetchall()

    def _drop_unused_names(self, low: int, high: int) -> None:
        used = "SELECT 1 FROM account_events WHERE identity = accounts.identity"
        unused = f"identity BETWEEN ? AND ? AND NOT EXISTS ({used})"
        self._database.run(f"DELETE FROM accounts WHERE {unused}", (low, high))

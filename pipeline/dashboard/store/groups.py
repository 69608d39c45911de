"""The latest record of each group of accounts, found by its id, its accounts and its posts."""

import math
import time
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.decoding import decoded
from pipeline.schema.accounts import Removals, account_key
from pipeline.schema.groups import SCHEMA, Evidence, Group

SORTS = {"latest": "last_time", "size": "size", "posts": "posts"}
_GROUP = msgspec.json.Decoder(Group)
_LONGEST, _NAMED, _MOST_MERGES = 2**20, 5, 100
_TABLES = ("groups", "group_accounts", "group_posts")
_ROWS = "group_id, status, size, posts, found_at, last_time, names FROM groups"
_AS_OF = "group shares as of"


class _Shares(msgspec.Struct):
    """The fields of `Overperformance` that are read here."""

    as_of: float = 0.0
    group_shares: dict[str, float] = {}


_SHARES = msgspec.json.Decoder(_Shares)


class GroupStore:
    """The groups that the dashboard has read. With `keep_text` unset, it keeps none."""

    def __init__(self, database: HistoryDatabase, keep_text: bool = True) -> None:
        self._database, self._keep_text, self.skipped = database, keep_text, 0
        if not keep_text:
            self.clear()

    def add(self, values: Sequence[bytes]) -> None:
        sound = [one for one, _ in decoded(_GROUP, values, _LONGEST) if _is_sound(one)]
        self.skipped += len(values) - len(sound)
        newest = {one.group_id: one for one in sorted(sound, key=lambda one: one.revision)}
        query = "SELECT group_id, revision FROM groups WHERE group_id IN"
        stored = dict(self._database.select_in(query, list(newest)))
        with self._database.writing():
            for group in newest.values() if self._keep_text else ():
                if group.revision >= stored.get(group.group_id, 0):
                    self._save(group, time.time())

    def add_shares(self, messages: Sequence[bytes]) -> None:
        """Store the shares of reposts from groups that are in messages of overperformance."""
        values, as_of = dict[str, float](), self._database.load_value(_AS_OF, float, 0.0)
        for one, _ in decoded(_SHARES, messages, _LONGEST):
            if (as_of := max(as_of, one.as_of)) == one.as_of:
                values |= one.group_shares
        rows = ((name, value, time.time()) for name, value in values.items() if 0 <= value <= 1)
        with self._database.writing():
            self._database.run_many("REPLACE INTO group_shares VALUES (?, ?, ?)", rows)
            self._database.save_value(_AS_OF, as_of)

    def clear_shares(self) -> None:
        self._database.run("DELETE FROM group_shares")
        self._database.save_value(_AS_OF, 0.0)

    def share_of(self, cascade_id: str) -> float | None:
        rows = self._database.select_in("SELECT value FROM group_shares WHERE id IN", [cascade_id])
        return rows[0][0] if rows else None

    def erase(self, ids: Sequence[str]) -> None:
        """Take deleted posts out of the groups. The history must already know of the deletions."""
        self._screen_again([account_key(one) for one in ids], "group_posts")

    def remove(self, removals: Removals) -> None:
        """Take removed accounts out of the groups. The history must already know of them."""
        self._screen_again(list(removals), "group_accounts")

    def expire(self, before: float) -> None:
        old = self._database.run("SELECT group_id FROM groups WHERE stored < ?", (before,))
        self._delete([group_id for (group_id,) in old])
        unclaimed = "stored < ? AND id NOT IN (SELECT id FROM cascades)"
        self._database.run(f"DELETE FROM group_shares WHERE {unclaimed}", (before,))

    def clear(self) -> None:
        with self._database.writing():
            for table in _TABLES:
                self._database.run(f"DELETE FROM {table}")

    def page(self, sort: str, limit: int, offset: int) -> tuple[list[dict[str, Any]], int]:
        """Return one page of the active groups in brief, and how many there are."""
        active = "WHERE status = 'active'"
        order = f"ORDER BY {SORTS[sort]} DESC, group_id LIMIT ? OFFSET ?"
        rows = self._database.run(f"SELECT {_ROWS} {active} {order}", (limit, offset))
        (total,) = self._database.run(f"SELECT count(*) FROM groups {active}").fetchone()
        return _in_brief(rows), total

    def find(self, group_id: str) -> Group | None:
        """Return a group's record, or that of the group that it has merged into."""
        group = None
        for _ in range(_MOST_MERGES):
            query = self._database.run("SELECT body FROM groups WHERE group_id = ?", (group_id,))
            if (row := query.fetchone()) is None:
                break
            if (group := _GROUP.decode(row[0])).merged_into is None:
                break
            group_id = group.merged_into
        return group

    def of_accounts(self, names: Iterable[str]) -> list[dict[str, Any]]:
        return self._having("group_accounts", names)

    def of_post(self, cascade_id: str) -> list[dict[str, Any]]:
        """Return in brief the groups in whose evidence a post is."""
        return self._having("group_posts", [cascade_id])

    def _having(self, table: str, names: Iterable[str]) -> list[dict[str, Any]]:
        ids = self._ids(table, [account_key(name) for name in names])
        found = _in_brief(self._database.select_in(f"SELECT {_ROWS} WHERE group_id IN", ids))
        return sorted(found, key=lambda one: (-one["size"], one["group_id"]))

    def _ids(self, table: str, keys: list[int]) -> list[str]:
        rows = self._database.select_in(f"SELECT group_id FROM {table} WHERE key IN", keys)
        return sorted({group_id for (group_id,) in rows})

    def _screen_again(self, keys: list[int], table: str) -> None:
        query = "SELECT body, stored FROM groups WHERE group_id IN"
        for body, stored in self._database.select_in(query, self._ids(table, keys)):
            self._save(_GROUP.decode(body), stored)

    def _save(self, group: Group, stored: float) -> None:
        group = self._screened(group)
        self._delete([group_id := group.group_id])
        last = max((one.last_time for one in group.evidence), default=group.time)
        names, body = map(msgspec.json.encode, (group.accounts[:_NAMED], group))
        row = (group_id, group.revision, group.status, group.size, group.posts, group.found_at)
        self._database.run(
            "INSERT INTO groups VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*row, last, stored, names, body),
        )
        for table, own in (("group_accounts", group.accounts), ("group_posts", _posts(group))):
            rows = ((account_key(name), group_id) for name in own)
            self._database.run_many(f"REPLACE INTO {table} VALUES (?, ?)", rows)

    def _delete(self, ids: list[str]) -> None:
        for table in _TABLES:
            self._database.select_in(f"DELETE FROM {table} WHERE group_id IN", ids)

    def _screened(self, group: Group) -> Group:
        """Return a record without what was deleted since, as an old one may be read again."""
        keys = {account_key(name): name for name in group.accounts}
        latest = {s.account: s.time for one in group.evidence[::-1] for s in one.shares}
        removals = self._database.removals(list(keys)).items()
        names = {keys[k] for k, until in removals if latest.get(keys[k], -math.inf) <= until}
        posts = self._database.deleted(list(_posts(group)))
        return _without(group, names, posts) if names or posts else group


def _is_sound(group: Group) -> bool:
    times = (t for one in group.evidence for t in (one.first_time, one.last_time))
    return (
        group.schema == SCHEMA
        and all(0 <= number < 2**53 for number in (group.revision, group.size, group.posts))
        and all(abs(one) < 1e12 for one in (group.time, group.found_at, *times))
    )


def _posts(group: Group) -> set[str]:
    held = (share.cascade_id for one in group.evidence for share in one.shares)
    return set(filter(None, [*group.cascade_ids, *(e.cascade_id for e in group.evidence), *held]))


def _without(group: Group, names: set[str], posts: set[str]) -> Group:
    evidence: list[Evidence] = []
    for one in (one for one in group.evidence if one.cascade_id not in posts):
        shares = [s for s in one.shares if s.account not in names and s.cascade_id not in posts]
        before, after = ({s.account for s in own} for own in (one.shares, shares))
        if (accounts := one.accounts - len(before) + len(after)) > 1:
            evidence.append(msgspec.structs.replace(one, accounts=accounts, shares=shares))
    group = msgspec.structs.replace(
        group,
        size=group.size - len(names),
        posts=group.posts - len(group.evidence) + len(evidence),
        accounts=[name for name in group.accounts if name not in names],
        cascade_ids=[name for name in group.cascade_ids if name not in posts],
        evidence=evidence,
        pairs=[pair for pair in group.pairs if not names & {pair.a, pair.b}],
    )
    if group.size > 1 and group.posts >= group.min_posts:
        return group
    nothing: dict[str, Any] = {n: [] for n in ("accounts", "cascade_ids", "evidence", "pairs")}
    return msgspec.structs.replace(group, status="ended", size=0, posts=0, **nothing)


def _in_brief(rows: Iterable[Any]) -> list[dict[str, Any]]:
    names = ("group_id", "status", "size", "posts", "found_at", "last_time", "accounts")
    return [dict(zip(names, (*row, msgspec.json.decode(own)), strict=True)) for *row, own in rows]

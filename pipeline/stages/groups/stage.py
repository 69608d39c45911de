"""Finds groups of accounts that repeatedly share the same posts or links within a short window.

A group is a set of accounts that links connect (see `steps`). It rests on evidence in the log of
the latest shares, and shrinks or ends when that is deleted or leaves the log.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

import msgspec
import numpy as np
from xxhash import xxh3_64_hexdigest

from hawkes_core.internal import Floats
from pipeline.schema.activity import REPOST, ROW, Activity
from pipeline.schema.forecasts import Forecasts
from pipeline.schema.groups import SCHEMA, Group
from pipeline.schema.strings import Spans
from pipeline.stages.groups import steps
from pipeline.stages.groups.evidence import WHOLE, Lengths, described
from pipeline.stages.groups.membership import Member, Membership, Standing
from pipeline.stages.groups.named_shares import RecentNames, shares_in
from pipeline.stages.groups.regrouping import regrouped
from pipeline.stages.groups.share_log import ENTRY, NAMED, ShareLog
from pipeline.stages.groups.steps import Ints, Keys
from pipeline.stages.groups.stored_log import BLOCK, StoredLog
from pipeline.stages.stored import Fields, StoredTable, Versioned, read_versioned

TABLES = _LOG, _RECENT, _LABELS, _MEMBERS = (
    "group_shares",
    "group_recent",
    "group_labels",
    "group_members",
)
MOST_SHARES = 1500 * BLOCK
"""When the log has this many rows, it loses the oldest quarter."""
_SUMMARY, _VERSION = "v", 1


class _Summary(Versioned):
    window: float
    min_posts: int
    first: int = 0
    count: int = 0
    passed: float = -math.inf


class GroupStage:
    """What it gives depends on the activity and its order, and not on how that is cut in pages."""

    def __init__(
        self,
        window: float,
        min_posts: int,
        stored: Mapping[str, Mapping[str, bytes]],
        most_shares: int = MOST_SHARES,
    ) -> None:
        self._window, self._min_posts, self.most_shares = float(window), min_posts, most_shares
        self.publishes = True
        """If this is unset, no records fall due, and `groups` gives the result."""
        log, recent, labels, members = (stored.get(name, {}) for name in TABLES)
        self._summary, summary = members.get(_SUMMARY), _Summary(_VERSION, window, min_posts)
        if self._summary is not None:
            summary = read_versioned(self._summary, _Summary, _VERSION)
        self._first, self._passed = summary.first, summary.passed
        self._stored, self._recent = StoredLog(log, self._first), RecentNames(recent)
        self._labels, self._membership = StoredTable(str, labels), Membership(members)
        self._told = StoredTable(float, members, "s")
        self._log = ShareLog(window, min_posts)
        self._index(*self._stored.read(log, summary.count))
        if (summary.window, summary.min_posts) != (window, min_posts):
            self._regroup(self._membership.groups, changed=True)

    @property
    def is_empty(self) -> bool:
        return self._log.end == 1

    @property
    def has_groups(self) -> bool:
        return bool(self._membership.members)

    @property
    def crowded(self) -> int:
        """The number of shares that had more in their window than they were compared with."""
        return int(self._log.head["crowded"])

    def take(self, activity: Activity) -> list[Group]:
        """Take the next activity, and return the records that fell due before or during it."""
        (entries, shares), records, start = shares_in(activity), [], 0
        while start < len(entries):
            if self._log.end > self.most_shares:
                records += self._due(float(entries["time"][start]))
                self._forget_oldest()
            part = slice(start, start + max(1, self.most_shares + 1 - self._log.end))
            records += self._take(entries[part], shares.select(part))
            start = part.stop
        return records

    def advance(self, time: float) -> list[Group]:
        """Note that all activity before a time has been given, and return the records then due."""
        return self._due(time)

    def flush(self) -> list[Group]:
        """Return the records of all groups that have changed, though they are not yet due."""
        waiting = [name for _, name in self._membership.falling_due(math.inf)]
        return self._records(waiting, self._now)

    def end_log(self) -> list[Group]:
        """Forget everything, as the next log may start at any date. Return the waiting records."""
        records, membership = self.flush(), self._membership
        for key in list(membership.members):
            membership.drop(key)
        for group_id in list(membership.groups):
            membership.revise(group_id)
        self._recent.forget_before(math.inf, 0)
        self._passed = -math.inf
        self._start_at(-(-(self._log.end - 1) // BLOCK) * BLOCK)
        return records

    def groups(self, with_pairs: bool = True) -> list[Group]:
        """Return every group as it stands, largest first, with no list cut short."""
        lengths = WHOLE if with_pairs else WHOLE._replace(paired_accounts=0)
        found = [
            self._record(group_id, standing, self._now, lengths)
            for group_id, standing in self._membership.groups.items()
            if self._membership.accounts[group_id]
        ]
        return sorted(found, key=lambda one: (-one.size, -one.posts, one.group_id))

    def shares(
        self, keys: Keys, times: Floats, known_by: Floats, pending: Activity | None = None
    ) -> Floats:
        """Return the share of each cascade's named reposts, up to a time, that came from accounts
        which were in a group by `known_by`. It is NaN where no reposter is named.

        The reposts in `pending` are counted too, and nothing is learned from them.
        """
        counts = self._log.reposts(keys, times, known_by)
        if pending is not None and len(pending):
            named = (pending.rows["role"] == REPOST) & (pending.rows["account"] != 0)
            pending = pending.select(np.flatnonzero(named & np.isin(pending.keys, keys)))
            rows = pending.rows
            accounts = self._log.accounts.rows[self._log.accounts.find(pending.identities)]
            joined = np.where(accounts["parent"] != 0, accounts["joined"], np.nan)
            for i in np.flatnonzero(np.isin(keys, rows["key"])).tolist():
                own = (rows["key"] == keys[i]) & (rows["time"] <= times[i])
                counts[:, i] += own.sum(), (joined[own] <= known_by[i]).sum()
        return np.where(counts[0] > 0, counts[1] / np.maximum(counts[0], 1), np.nan)

    def changed_shares(self, forecasts: Forecasts, shares: Floats) -> dict[str, float]:
        """Return by cascade those of these forecasts' `shares` that differ from the last given.

        A cascade starts at 0, so nothing is said of the many that no group has touched.
        """
        found, told, final = {}, self._told, forecasts.final
        keys = set(forecasts.keys[shares > 0].tolist())
        if told.packed:
            keys.update(key for key in set(forecasts.keys.tolist()) if str(key) in told.packed)
        for row in np.flatnonzero(np.isin(forecasts.keys, list(keys))).tolist() if keys else ():
            name, share = str(forecasts.keys[row]), float(shares[row])
            if share >= 0 and share != (told.get(name) or 0.0):
                found[forecasts.cascade_ids[row].decode()] = told.put(name, share)
            if final[row] or share == 0:
                told.drop(name)
        return found

    def erase(self, cascade_keys: Iterable[int]) -> list[Group]:
        """Take deleted posts out of all evidence, and return the groups that this changes."""
        keys = np.unique(np.fromiter(cascade_keys, np.int64))
        keys = keys[self._log.things.find(keys) != 0]
        if not len(keys):
            return []
        self._recent.wipe(keys, {})
        entries = np.zeros(len(keys), ENTRY)
        entries["thing"], entries["post"], entries["kind"] = keys, keys, steps.ERASURE
        self._void(entries)
        labelled = [key for key in keys.tolist() if str(key) in self._labels.packed]
        for key in labelled:
            self._labels.drop(str(key))
        if not (labelled and self._membership.members):
            return []
        log = self._log
        rows = np.flatnonzero(log.rows["evidence"][: log.end]).astype(np.int32)
        return self._regroup_now(log.account_keys(rows[log.void(rows)]).tolist())

    def remove(self, removals: Mapping[int, float]) -> list[Group]:
        """Forget what accounts shared up to these times. Return the groups that this changes."""
        if not removals:
            return []
        by_name = self._membership.by_name
        found = {by_name.get(key, key): time for key, time in removals.items()}
        found |= self._recent.wipe(np.zeros(0, np.int64), removals)
        entries = np.zeros(len(found), ENTRY)
        entries["account"], entries["time"] = zip(*sorted(found.items()), strict=True)
        entries["kind"] = steps.REMOVAL
        self._void(entries[self._log.accounts.find(entries["account"]) != 0])
        return self._regroup_now(found)

    def changes(self) -> dict[str, Fields]:
        """Return the fields of each of TABLES that have changed since the last call."""
        members, count = self._membership.changes() | self._told.changes(), self._log.end - 1
        summary = _Summary(
            _VERSION, self._window, self._min_posts, self._first, count, self._passed
        )
        if (packed := msgspec.msgpack.encode(summary)) != self._summary and (
            count or self._summary
        ):
            members[_SUMMARY] = self._summary = packed
        return {
            _LOG: self._stored.changes(self._log),
            _RECENT: self._recent.changes(),
            _LABELS: self._labels.changes(),
            _MEMBERS: members,
        }

    @staticmethod
    def warm_up() -> None:
        """Compile, or load from Numba's cache, all that the stage runs."""
        rows = np.array([(0.0, 1, account, 0, 2.0, REPOST, 0) for account in (3, 5)], ROW)
        stage, names = GroupStage(1.0, 1, {}), Spans.of([b"a", b"b"])
        stage.take(Activity(rows, names, names, Spans.absent(2)))
        stage.shares(rows["key"], rows["time"], rows["time"])
        stage.remove({3: 1.0})

    @property
    def _now(self) -> float:
        return max(self._log.clock, self._passed)

    def _take(self, entries: np.ndarray, shares: Activity) -> list[Group]:
        log, records = self._log, list[Group]()
        self._recent.add(self._first + log.end - 1, shares)
        log.head["named_from"] = (self._recent.first or 0) - self._first + 1
        log.append(entries)
        while log.taken < log.end:
            records += self._due(float(log.rows["time"][log.taken]))
            self._apply(log.take(self._membership.next_due if self.publishes else math.inf))
        self._recent.forget_before(log.clock - self._window, self._first + log.end - 1 - NAMED)
        return records

    def _due(self, time: float) -> list[Group]:
        records: list[Group] = []
        if self.publishes and self._membership.next_due <= time:
            for due, group_id in self._membership.falling_due(time):
                records += self._records([group_id], due)
                self._passed = max(self._passed, due)
        return records

    def _records(self, group_ids: Iterable[str], time: float) -> list[Group]:
        """Return these groups' next records. None tells of the end of one that was never told."""
        found = [self._record(name, self._membership.revise(name), time) for name in group_ids]
        return [one for one in found if one.status == "active" or one.revision > 1]

    def _record(
        self, group_id: str, standing: Standing, time: float, lengths: Lengths | None = None
    ) -> Group:
        record = Group(
            schema=SCHEMA,
            id=f"{group_id}-{standing.revision}",
            group_id=group_id,
            revision=standing.revision,
            status="active",
            time=time,
            found_at=standing.found_at,
            window=self._window,
            min_posts=self._min_posts,
            size=0,
            posts=0,
            accounts=[],
            cascade_ids=[],
            evidence=[],
            pairs=[],
        )
        if not (keys := self._membership.accounts.get(group_id)):
            record.merged_into = standing.merged_into
            record.status = "merged" if record.merged_into else "ended"
            return record
        shares = self._log.entries(self._log.evidence_of(np.fromiter(keys, np.int64)))
        names = {key: self._membership.members[key].name for key in keys}
        return described(record, shares, names, lambda key: self._labels.get(str(key)), lengths)

    def _apply(self, notes: Ints) -> None:
        """Keep the names that the compiled loop found to be needed, and follow its links."""
        if not len(notes):
            return
        log, membership = self._log, self._membership
        rows, what = notes.T
        self._label(rows[what == steps.NEEDS_LABEL])
        pairs = notes[what > 0]
        for pair, keys in zip(pairs.tolist(), log.account_keys(pairs).tolist(), strict=True):
            self._link(pair, keys)
        if len(new := rows[what == steps.NEW_EVIDENCE]):
            self._stored.note_evidence(new)
            keys = log.account_keys(new).tolist()
            for group_id, count in Counter(membership.members[k].group_id for k in keys).items():
                membership.touch(group_id, log.clock, count)

    def _label(self, rows: Ints) -> None:
        entries = self._log.entries(rows)[["thing", "post"]].tolist()
        for row, (thing, post) in zip(rows.tolist(), entries, strict=True):
            shares, place = self._recent.find(self._first + row - 1)
            self._labels.put(str(post), shares.cascade_ids[place].decode())
            if thing != post:
                self._labels.put(str(thing), shares.posts[place].decode())

    def _link(self, rows: list[int], keys: list[int]) -> None:
        membership, time = self._membership, float(self._log.rows["time"][rows[0]])
        groups = [membership.members[key].group_id for key in keys if key in membership.members]
        if len(groups) == 2:
            return membership.merge(groups[0], groups[1], time)
        if groups:
            group_id = groups[0]
        else:
            thing = int(self._log.entries(np.array(rows))["thing"][0])
            group_id = self._found(keys, time, thing)
        for row, key in zip(rows, keys, strict=True):
            if key not in membership.members:
                shares, place = self._recent.find(self._first + row - 1)
                name, name_key = shares.authors[place].decode(), int(shares.rows["account"][place])
                membership.put(key, Member(name, name_key, time, group_id), group_id)
        return membership.touch(group_id, time)

    def _found(self, keys: Iterable[int], time: float, cause: int | str) -> str:
        """The id may not depend on a row's number: deletions take rows too, and they can come at
        another point when lost work is done again."""
        group_id = xxh3_64_hexdigest(f"{sorted(keys)} {time} {cause}".encode())[:12]
        self._membership.found(group_id, time)
        return group_id

    def _void(self, entries: np.ndarray) -> None:
        self._log.append(entries)
        self._log.take()

    def _regroup_now(self, accounts: Iterable[int]) -> list[Group]:
        members = self._membership.members
        changed = self._regroup({members[key].group_id for key in accounts if key in members})
        return self._records(changed, self._now) if self.publishes else []

    def _regroup(self, group_ids: Iterable[str], changed: bool = False) -> list[str]:
        """Work these groups out afresh from what is left of their evidence. Return those that
        changed, and those that split off. The largest part of a group keeps its id."""
        log, membership, found = self._log, self._membership, []
        for group_id in sorted(group_ids):
            if not (joined := membership.joined(group_id)):
                continue
            rows = log.evidence_of(np.fromiter(joined, np.int64))
            void = log.void(rows)
            if not (changed or void.any()) and len(rows) == membership.groups[group_id].evidence:
                continue
            parts, holds = regrouped(log.entries(rows[~void]), self._window, self._min_posts)
            log.rows["evidence"][lost := np.append(rows[void], rows[~void][~holds])] = False
            self._stored.note_evidence(lost)
            left = joined.keys() - {key for part, _ in parts for key in part}
            log.enrol({key: joined[key] for key in left}, together=False)
            for key in left:
                membership.drop(key)
            membership.groups[group_id].evidence = 0
            cause = f"{group_id}-{membership.groups[group_id].revision}"
            for number, (part, evidence) in enumerate(parts or [([], 0)]):
                own = self._found(part, self._now, cause) if number else group_id
                for key in part if number else ():
                    membership.put(key, membership.members[key], own)
                log.enrol(membership.joined(own))
                membership.touch(own, self._now, evidence)
                found.append(own)
        return found

    def _forget_oldest(self) -> None:
        self._start_at(max(1, self.most_shares // 4 // BLOCK) * BLOCK)
        self._regroup(self._membership.groups)

    def _start_at(self, dropped: int) -> None:
        """Drop so many rows from the start of the log, and the labels that only they needed."""
        kept, crowded = slice(dropped + 1, self._log.end), self.crowded
        entries, evidence = self._log.entries(kept), self._log.rows["evidence"][kept].copy()
        self._first += dropped
        self._stored.start_at(self._first)
        self._log = ShareLog(self._window, self._min_posts)
        self._index(entries, evidence)
        self._log.head["crowded"] = crowded
        keys = np.fromiter(map(int, self._labels.packed), np.int64)
        for key in keys[self._log.things.find(keys) == 0].tolist():
            self._labels.drop(str(key))

    def _index(self, entries: np.ndarray, evidence: np.ndarray) -> None:
        """Fill an empty log with entries that were taken before."""
        if not len(entries):
            return
        log = self._log
        for start in range(0, len(entries), 16 * BLOCK):
            log.append(entries[start : start + 16 * BLOCK])
            while log.taken < log.end:
                log.take(links=False)
        log.rows["evidence"][1 : log.end], log.things.rows["labelled"] = evidence, False
        labelled = log.things.find(np.fromiter(map(int, self._labels.packed), np.int64))
        log.things.rows["labelled"][labelled] = True
        for group_id in self._membership.groups:
            log.enrol(self._membership.joined(group_id))

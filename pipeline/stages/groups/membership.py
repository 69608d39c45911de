"""Which accounts are in which group, and when each group's next record is due."""

import heapq
import math
from collections.abc import Iterator, Mapping

import msgspec

from pipeline.stages.groups.steps import PERIOD
from pipeline.stages.stored import Fields, StoredTable

_SHARES_A_PERIOD = 1000
"""A group with more evidence than this is described less often, in proportion."""


class Member(msgspec.Struct, array_like=True, gc=False):
    name: str
    name_key: int
    joined: float
    group_id: str


class Standing(msgspec.Struct, array_like=True, gc=False):
    """What is kept of a group beside its members."""

    found_at: float
    evidence: int = 0
    described: int = 0
    """How much evidence it had at its last record."""
    revision: int = 0
    due: float = math.inf
    merged_into: str | None = None


class Membership:
    """The groups, each a set of accounts' keys. One that merged is kept until that is published."""

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self._stored_members = StoredTable(Member, stored, "a")
        self._stored_groups = StoredTable(Standing, stored, "g")
        self.members = {int(key): member for key, member in self._stored_members.items()}
        self.groups = dict(self._stored_groups.items())
        self.accounts: dict[str, set[int]] = {group_id: set() for group_id in self.groups}
        self.by_name = {member.name_key: key for key, member in self.members.items()}
        for key, member in self.members.items():
            self.accounts[member.group_id].add(key)
        self._due = sorted(
            (one.due, name) for name, one in self.groups.items() if one.due < math.inf
        )

    @property
    def next_due(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def joined(self, group_id: str) -> dict[int, float]:
        return {key: self.members[key].joined for key in self.accounts[group_id]}

    def found(self, group_id: str, time: float) -> None:
        self.groups[group_id], self.accounts[group_id] = Standing(time), set()

    def put(self, key: int, member: Member, group_id: str) -> None:
        """Put an account in a group, and out of any other."""
        self.accounts[member.group_id].discard(key)
        member.group_id, self.by_name[member.name_key] = group_id, key
        self.accounts[group_id].add(key)
        self.members[key] = self._stored_members.put(str(key), member)

    def drop(self, key: int) -> None:
        member = self.members.pop(key)
        self.accounts[member.group_id].discard(key)
        if self.by_name.get(member.name_key) == key:
            del self.by_name[member.name_key]
        self._stored_members.drop(str(key))

    def merge(self, one: str, other: str, time: float) -> None:
        """Move the smaller group's accounts to the larger, or the younger's to the older."""
        kept, gone = sorted(
            (one, other), key=lambda n: (-len(self.accounts[n]), self.groups[n].found_at, n)
        )
        for key in list(self.accounts[gone]):
            self.put(key, self.members[key], kept)
        standing = self.groups[gone]
        self.groups[kept].found_at = min(self.groups[kept].found_at, standing.found_at)
        self.touch(kept, time, standing.evidence)
        standing.merged_into, standing.evidence = kept, 0
        self.touch(gone, time)

    def touch(self, group_id: str, time: float, evidence: int = 0) -> None:
        """Note that a group has changed, and has so much more evidence."""
        standing = self._stored_groups.put(group_id, self.groups[group_id])
        standing.evidence += evidence
        due = (time // PERIOD + 1 + standing.described // _SHARES_A_PERIOD) * PERIOD
        if due < standing.due:
            standing.due = due
            heapq.heappush(self._due, (due, group_id))

    def falling_due(self, time: float) -> Iterator[tuple[float, str]]:
        """Yield the groups whose records are due by a time, each with its own time."""
        while self._due and self._due[0][0] <= time:
            due, group_id = heapq.heappop(self._due)
            if group_id in self.groups and self.groups[group_id].due == due:
                yield due, group_id

    def revise(self, group_id: str) -> Standing:
        """Count a record of a group, and forget the group if it has no accounts."""
        standing = self._stored_groups.put(group_id, self.groups[group_id])
        standing.revision, standing.due = standing.revision + 1, math.inf
        standing.described = standing.evidence
        if not self.accounts[group_id]:
            del self.groups[group_id], self.accounts[group_id]
            self._stored_groups.drop(group_id)
        return standing

    def changes(self) -> Fields:
        return self._stored_members.changes() | self._stored_groups.changes()

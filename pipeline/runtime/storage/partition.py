"""One partition's keys in Redis, as its owner reads and writes them."""

import secrets
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import redis
from cramjam import lz4

from pipeline.errors import UserError
from pipeline.infra.redis.deletions import Deletions
from pipeline.runtime.storage import scripts
from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.storage.topic import TopicTable
from pipeline.stages.stored import Changes, State

LAYOUT = 3
_CLAIM_FIELDS = ("epoch", "commits", "offset", "bookmark")
_MOST_STEP = 2**20  # In microseconds, so the clock soon passes an epoch again.
_SCAN_BYTES = 4 * 2**20
_PAGE = 1000  # Items to a command, so that none holds Redis up.


class Fenced(Exception):
    """The tables have another owner, or are not as this one left them."""


class OutboxPage(msgspec.Struct, array_like=True, gc=False):
    """Messages in the outbox, one for each key. `topic` lacks the prefix."""

    topic: str
    keys: list[bytes]
    lines: bytes
    """The messages as JSON Lines, unless they are in `values`."""
    values: list[bytes] = []


class Claim(NamedTuple):
    """The right to write, which lasts while `epoch` and `commits` are those in Redis."""

    epoch: int
    commits: int
    offset: int
    """Of the first message that the state does not hold."""
    bookmark: Bookmark


class PartitionTables:
    """Every method blocks, and may be called again after a failure or a lost reply."""

    def __init__(self, client: redis.Redis, prefix: str, partition: int | str) -> None:
        self._client: Any = client  # Its declared results are those of the async client too.
        # The braces make a hash tag: Redis Cluster keeps such keys on one node.
        self._tag = f"{{{prefix}:{partition}}}"
        self._meta, self._closed, self._outbox = map(self._key, ("meta", "closed", "outbox"))
        self._deletions = Deletions(client, prefix)
        self._absent = f"{self._tag}:absent"  # Never written: naming it waits out a slot's move.
        self._held: Claim | None = None
        self._read_script = client.register_script(scripts.READ)
        self._claim = client.register_script(scripts.CLAIM)
        self._commit = client.register_script(scripts.COMMIT)
        self._clear_outbox = client.register_script(scripts.CLEAR_OUTBOX)
        self._move = client.register_script(scripts.MOVE)

    def claimed(self) -> bool:
        """Say whether any worker has ever owned the partition."""
        return bool(self._client.exists(self._meta))

    def claim(self, tables: Sequence[str] = ()) -> tuple[Claim, Claim]:
        """Take the partition over. Returns the last claim, which is now fenced, and the new one."""
        step = 1 + secrets.randbelow(_MOST_STEP)
        keys = [self._meta, self._closed, *map(self._key, tables)]
        status, *values = self._claim(keys, [LAYOUT, step])
        if status == b"layout":
            raise self._other_layout(values[0])
        self._check(status)
        before = _as_claim(values[1])
        self._held = before._replace(epoch=int(values[0]))
        return before, self._held

    def holds(self, claim: Claim) -> bool:
        return _as_claim(self._client.hmget(self._meta, _CLAIM_FIELDS)) == claim

    def glance(self) -> tuple[Claim, bytes | None, int]:
        """Return the last claim, the header and the count of rows, and claim nothing."""
        *values, header, layout = self._client.hmget(self._meta, *_CLAIM_FIELDS, "header", "layout")
        if layout not in (None, *(b"%d" % number for number in range(1, LAYOUT + 1))):
            raise self._other_layout(layout)
        return _as_claim(values), header, self._client.hlen(self._key("rows"))

    def move(self, claim: Claim, offset: int) -> Claim:
        """Go on from `offset` of a log that is not the one read so far."""
        bookmark = msgspec.structs.replace(
            claim.bookmark, last=None, topic_id=None, leader_epoch=None
        )
        self._check(
            self._move([self._meta], [*claim[:2], offset, msgspec.msgpack.encode(bookmark)])
        )
        return claim._replace(offset=offset, bookmark=bookmark)

    def delete(self) -> None:
        # Until the last key has gone, workers refuse the partition.
        self._client.hset(self._meta, mapping={"writing": 1, "epoch": 0})
        while others := self._other_keys():
            for start in range(0, len(others), _PAGE):
                self._client.unlink(*others[start : start + _PAGE])
        self._client.delete(self._meta)

    def _other_keys(self) -> list[bytes]:
        self._client.exists(self._meta, self._absent)
        keys = set(self._client.scan_iter(f"{self._tag}:*", count=10 * _PAGE))
        self._client.exists(self._meta, self._absent)
        return list(keys - {self._meta.encode()})

    def load(
        self, claim: Claim, names: Sequence[str], has_history: Callable[[bytes], bool] | None = None
    ) -> State | None:
        """Return the state as of `claim`, or None if nothing was ever committed."""
        tables = {name: self._scan(claim, self._key(name)) for name in names}
        wanted = [one for one, row in tables[names[0]].items() if has_history and has_history(row)]
        pages = [
            self._read(claim, "MGET", [*map(self._history, wanted[start : start + _PAGE])])
            for start in range(0, len(wanted), _PAGE)
        ]
        closed = self._read(claim, "GET", [self._closed])
        *values, header = self._client.hmget(self._meta, *_CLAIM_FIELDS, "header")
        if _as_claim(values) != claim:
            raise Fenced
        histories = dict(zip(wanted, chain.from_iterable(pages), strict=True))
        if None in histories.values():
            raise self._damaged("lack a cascade's history (was it evicted or deleted?)")
        return None if header is None else State(header, tables, histories, closed or b"")

    def _scan(self, claim: Claim, key: str) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        count = 16
        # A cursor means nothing to another server, so a scan that changes server can miss some.
        while len(found) < self._read(claim, "HLEN", [key]):
            cursor = None
            while cursor != b"0":
                cursor, page = self._read(claim, "HSCAN", [key], cursor or 0, "COUNT", count)
                found.update(zip(map(bytes.decode, page[::2]), page[1::2], strict=True))
                size = sum(map(len, page[:200])) / max(len(page[:200]) // 2, 1)
                count = min(int(_SCAN_BYTES / (size + 1)) + 1, 4 * count, 10 * _PAGE)
        return found

    def commit(
        self,
        claim: Claim,
        offset: int,
        bookmark: Bookmark,
        changes: Changes,
        outbox: Sequence[OutboxPage],
    ) -> Claim:
        """Store all of these or none, and return the next claim."""
        self._deletions.add(changes.deleted)  # First, as it does no harm twice or too early.
        self._deletions.add_accounts(changes.removed)
        keys = [self._meta, self._closed, self._outbox, *map(self._key, changes.tables)]
        keys += map(self._history, chain(changes.removed_histories, changes.appended))
        keys.append(self._absent)
        groups: list[Sequence[Any]] = []
        for fields in changes.tables.values():
            groups.append([name for name, data in fields.items() if data is None])
            groups.append([part for pair in fields.items() if pair[1] is not None for part in pair])
        groups += (list(changes.appended.values()), list(chain.from_iterable(changes.closed)))
        arguments: list[int | str | bytes] = [*claim[:2], offset, changes.header]
        arguments.append(msgspec.msgpack.encode(bookmark))
        arguments += (LAYOUT, len(changes.removed_histories), len(changes.tables))
        arguments += map(len, groups)
        arguments += chain.from_iterable(groups)
        arguments += (bytes(lz4.compress_block(msgspec.msgpack.encode(page))) for page in outbox)
        self._check(self._commit(keys, arguments))
        self._held = Claim(claim.epoch, claim.commits + 1, offset, bookmark)
        return self._held

    def outbox(self) -> list[OutboxPage]:
        """Return the messages that are committed and not known to be published, oldest first."""
        if self._held is None:
            pages = self._client.lrange(self._outbox, 0, -1)
        else:
            pages = self._read(self._held, "LRANGE", [self._outbox], 0, -1)
        return [
            msgspec.msgpack.decode(bytes(lz4.decompress_block(p)), type=OutboxPage) for p in pages
        ]

    def clear_outbox(self, claim: Claim) -> None:
        """Forget the messages committed up to `claim`."""
        self._check(self._clear_outbox([self._meta, self._outbox], claim[:2]))

    def _read(self, claim: Claim, command: str, keys: list[str], *arguments: Any) -> Any:
        """Return a command's reply, from a server whose state is that of `claim`."""
        status, *reply = self._read_script([self._meta, *keys], [*claim[:2], command, *arguments])
        self._check(status)
        return reply[0]

    def _key(self, name: str) -> str:
        return f"{self._tag}:{name}"

    def _history(self, cascade_id: str) -> str:
        return f"{self._tag}:history:{cascade_id}"

    def _check(self, status: bytes) -> None:
        if status == b"fenced":
            raise Fenced
        if status == b"torn":
            raise self._damaged("hold half of a write, the rest of which Redis refused")
        if status == b"orphaned":
            raise self._damaged("hold state but no offset (was the meta key evicted or deleted?)")
        if status == b"too long":
            raise UserError(
                f"one of the Redis keys {self._tag}:* would pass 512 MB, so nothing was written; "
                "lower --remember-closed or --horizon, under another --prefix"
            )

    def _damaged(self, how: str) -> UserError:
        return UserError(
            f"the Redis keys {self._tag}:* {how}; after `hawkes state reset`, the workers rebuild "
            "the state from the events that Kafka still holds"
        )

    def _other_layout(self, layout: bytes) -> UserError:
        return UserError(
            f"the Redis keys {self._tag}:* have layout {layout.decode(errors='replace')}, "
            f"and this release reads layout {LAYOUT}; upgrade it, or use another --prefix"
        )


def stored_partitions(client: redis.Redis, prefix: str) -> list[int]:
    """Return the partitions of the cascades stage of which Redis holds any key."""
    keys = client.scan_iter(f"{{{prefix}:[0-9]*}}:*", count=10 * _PAGE)
    found = {int(key[len(prefix) + 2 :].partition(b"}")[0]) for key in keys}
    # No scan reaches a cluster's new node until its first slot has finished moving in.
    others = set(range(TopicTable(client, prefix).partitions())) - found
    return sorted(found | {n for n in others if PartitionTables(client, prefix, n).claimed()})


def _as_claim(values: Sequence[bytes | None]) -> Claim:
    epoch, commits, offset = (int(value or 0) for value in values[:3])
    bookmark = msgspec.msgpack.decode(values[3], type=Bookmark) if values[3] else Bookmark()
    return Claim(epoch, commits, offset, bookmark)

"""One partition's keys in Redis, as its owner reads and writes them."""

from collections.abc import Callable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import msgspec
import redis
from cramjam import lz4

from pipeline.engine.results import Changes
from pipeline.errors import UserError
from pipeline.tables import scripts
from pipeline.tables.bookmark import Bookmark

LAYOUT = 1
_CLAIM_FIELDS = ("epoch", "commits", "offset", "bookmark")
_PAGE = 1000  # Items to a command, so that none holds Redis up.


class Fenced(Exception):
    """The tables have another owner, or are not as this one left them."""


class Letters(msgspec.Struct, array_like=True, gc=False):
    """Messages in the outbox: a line of JSON for each key. `topic` lacks the prefix."""

    topic: str
    keys: list[bytes]
    lines: bytes


class Claim(NamedTuple):
    """The right to write, which lasts while `epoch` and `commits` are those in Redis."""

    epoch: int
    commits: int
    offset: int
    """Of the first message that the state does not hold."""
    bookmark: Bookmark


class State(NamedTuple):
    """What `Engine.restore` takes."""

    header: bytes
    rows: dict[str, bytes]
    histories: dict[str, bytes]
    closed: bytes


class PartitionTables:
    """Every method blocks, and may be called again after a failure or a lost reply."""

    def __init__(self, client: redis.Redis, prefix: str, partition: int) -> None:
        self._client: Any = client  # Its declared results are those of the async client too.
        # The braces make a hash tag: Redis Cluster keeps such keys on one node.
        self._tag = f"{{{prefix}:{partition}}}"
        self._meta, self._rows, self._closed, self._outbox = (
            f"{self._tag}:{name}" for name in ("meta", "rows", "closed", "outbox")
        )
        self._claim = client.register_script(scripts.CLAIM)
        self._commit = client.register_script(scripts.COMMIT)
        self._clear_outbox = client.register_script(scripts.CLEAR_OUTBOX)
        self._move = client.register_script(scripts.MOVE)

    def claimed(self) -> bool:
        """Whether any worker has ever owned the partition."""
        return bool(self._client.exists(self._meta))

    def claim(self) -> tuple[Claim, Claim]:
        """Take the partition over. Returns the last claim, which is now fenced, and the new one."""
        status, *values = self._claim([self._meta, self._rows, self._closed], [LAYOUT])
        if status == b"layout":
            raise self._other_layout(values[0])
        self._check(status)
        before = _as_claim(values[1])
        return before, before._replace(epoch=int(values[0]))

    def holds(self, claim: Claim) -> bool:
        return _as_claim(self._client.hmget(self._meta, _CLAIM_FIELDS)) == claim

    def glance(self) -> tuple[Claim, bytes | None, int]:
        """The last claim, the header and the count of open cascades, with no claim of its own."""
        *values, header, layout = self._client.hmget(self._meta, *_CLAIM_FIELDS, "header", "layout")
        if layout not in (None, b"%d" % LAYOUT):
            raise self._other_layout(layout)
        return _as_claim(values), header, self._client.hlen(self._rows)

    def move(self, claim: Claim, offset: int) -> Claim:
        """Go on from `offset` of a log that is not the one read so far."""
        bookmark = msgspec.structs.replace(claim.bookmark, last=None)
        self._check(
            self._move([self._meta], [*claim[:2], offset, msgspec.msgpack.encode(bookmark)])
        )
        return claim._replace(offset=offset, bookmark=bookmark)

    def delete(self) -> None:
        # Until the last key has gone, workers refuse the partition.
        self._client.hset(self._meta, mapping={"writing": 1, "epoch": 0})
        keys = self._client.scan_iter(f"{self._tag}:*", count=10 * _PAGE)
        others = (key for key in keys if key != self._meta.encode())
        while page := list(islice(others, _PAGE)):
            self._client.unlink(*page)
        self._client.delete(self._meta)

    def load(self, claim: Claim, has_history: Callable[[bytes], bool]) -> State | None:
        """The state as of `claim`, or None if nothing was ever committed."""
        rows: dict[str, bytes] = {}
        cursor = None
        while cursor != 0:
            cursor, page = self._client.hscan(self._rows, cursor or 0, count=10 * _PAGE)
            rows.update(zip(map(bytes.decode, page), page.values(), strict=True))
        wanted = [cascade_id for cascade_id, row in rows.items() if has_history(row)]
        pipeline = self._client.pipeline(transaction=False)
        for start in range(0, len(wanted), _PAGE):
            pipeline.mget([*map(self._history, wanted[start : start + _PAGE])])
        pipeline.get(self._closed)
        # Last, because only an unchanged epoch shows that all these reads saw one state.
        pipeline.hmget(self._meta, *_CLAIM_FIELDS, "header")
        *pages, closed, (*values, header) = pipeline.execute()
        if _as_claim(values) != claim:
            raise Fenced
        histories = dict(zip(wanted, chain.from_iterable(pages), strict=True))
        if None in histories.values():
            raise self._damaged("lack a cascade's history (was it evicted or deleted?)")
        return None if header is None else State(header, rows, histories, closed or b"")

    def commit(
        self,
        claim: Claim,
        offset: int,
        bookmark: Bookmark,
        changes: Changes,
        letters: Sequence[Letters],
    ) -> Claim:
        """Store all of these, or none. Gives the next claim."""
        keys = [self._meta, self._rows, self._closed, self._outbox]
        keys += map(self._history, chain(changes.removed_histories, changes.appended))
        arguments: list[int | str | bytes] = [*claim[:2], offset, changes.header]
        arguments.append(msgspec.msgpack.encode(bookmark))
        arguments += map(len, (changes.removed, changes.rows, changes.appended, changes.closed))
        arguments.append(len(changes.removed_histories))
        arguments += changes.removed
        arguments += chain.from_iterable(changes.rows.items())
        arguments += changes.appended.values()
        for place, data in changes.closed:
            arguments += (place, data)
        arguments += (bytes(lz4.compress_block(msgspec.msgpack.encode(page))) for page in letters)
        self._check(self._commit(keys, arguments))
        return Claim(claim.epoch, claim.commits + 1, offset, bookmark)

    def outbox(self) -> list[Letters]:
        """The letters that are committed and not known to be published, oldest first."""
        pages = self._client.lrange(self._outbox, 0, -1)
        return [msgspec.msgpack.decode(bytes(lz4.decompress_block(p)), type=Letters) for p in pages]

    def clear_outbox(self, claim: Claim) -> None:
        """Forget the letters committed up to `claim`."""
        self._check(self._clear_outbox([self._meta, self._outbox], claim[:2]))

    def _history(self, cascade_id: str) -> str:
        return f"{self._tag}:history:{cascade_id}"

    def _check(self, status: bytes) -> None:
        if status == b"fenced":
            raise Fenced
        if status == b"torn":
            raise self._damaged("hold half of a write, the rest of which Redis refused")
        if status == b"orphaned":
            raise self._damaged(
                "hold cascades but no offset (was the meta key evicted or deleted?)"
            )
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
    """The partitions of which Redis holds any key."""
    keys = client.scan_iter(f"{{{prefix}:[0-9]*}}:*", count=10 * _PAGE)
    return sorted({int(key[len(prefix) + 2 :].partition(b"}")[0]) for key in keys})


def _as_claim(values: Sequence[bytes | None]) -> Claim:
    epoch, commits, offset = (int(value or 0) for value in values[:3])
    bookmark = msgspec.msgpack.decode(values[3], type=Bookmark) if values[3] else Bookmark()
    return Claim(epoch, commits, offset, bookmark)

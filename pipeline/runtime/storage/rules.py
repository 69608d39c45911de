"""The rules and watchlists that users store in Redis, and what the judging worker says of them."""

import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec
import redis
from xxhash import xxh3_64_hexdigest

from pipeline.errors import UserError

T = TypeVar("T")

LAYOUT = 1
_REPORT_SECONDS = 15

# The KEYS of each script are meta, rules, watchlists, flags and report.
_READ = """
return {redis.call('HMGET', KEYS[1], 'layout', 'revision', 'stamp'),
  redis.call('HGETALL', KEYS[2]), redis.call('HGETALL', KEYS[3])}
"""
_GLANCE = """
return {redis.call('HGET', KEYS[1], 'stamp'), redis.call('HGET', KEYS[4], 'digest'),
  redis.call('GET', KEYS[5])}
"""
# ARGV: the stamp to replace; the new layout, revision and stamp; then for each change the number
# of its key, a name, and the value or nothing.
_WRITE = """
local stamp = redis.call('HGET', KEYS[1], 'stamp') or ''
if stamp == ARGV[4] then return 1 end
if stamp ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], 'layout', ARGV[2], 'revision', ARGV[3], 'stamp', ARGV[4])
for i = 5, #ARGV, 3 do
  local key = KEYS[tonumber(ARGV[i])]
  if ARGV[i + 2] == '' then redis.call('HDEL', key, ARGV[i + 1])
  else redis.call('HSET', key, ARGV[i + 1], ARGV[i + 2]) end
end
return 1
"""
# ARGV: the report or nothing, its seconds, the digest of the flags, and perhaps the flags.
_REPORT = """
if ARGV[1] == '' and redis.call('EXISTS', KEYS[5]) == 1 then return 1 end
if redis.call('HGET', KEYS[4], 'digest') ~= ARGV[3] then
  if not ARGV[4] then return 0 end
  redis.call('HSET', KEYS[4], 'digest', ARGV[3], 'flags', ARGV[4])
end
if ARGV[1] ~= '' then redis.call('SET', KEYS[5], ARGV[1], 'EX', ARGV[2]) end
return 1
"""


class StoredRule(msgspec.Struct, frozen=True):
    text: str
    """The rule as its user typed it, without its name."""
    paused: bool = False
    revision: int = 0
    """The revision that last changed it."""


class StoredWatchlist(msgspec.Struct, frozen=True):
    entries: tuple[str, ...]
    revision: int = 0


class StoredRules(NamedTuple):
    """All that users have stored, as of one edit."""

    revision: int = 0
    stamp: str = ""
    """This tells edits apart, as a revision is given out again if Redis loses its last writes."""
    rules: Mapping[str, StoredRule] = {}
    watchlists: Mapping[str, StoredWatchlist] = {}

    def next(self) -> "StoredRules":
        """Return the same rules and watchlists as the start of the next revision."""
        return self._replace(revision=self.revision + 1, stamp=uuid.uuid4().hex)


class FlagRules(msgspec.Struct, frozen=True):
    """The texts of the rules, and the watchlists, that a worker has from its settings."""

    rules: dict[str, str] = {}
    watchlists: dict[str, tuple[str, ...]] = {}
    stages_off: dict[str, str] = {}


class JudgingReport(msgspec.Struct, frozen=True):
    """What the worker that runs the alerts stage has reached. It lapses if it is not renewed."""

    revision: int
    stamp: str
    problems: dict[str, str]
    """Why the worker cannot use a stored rule, by the rule's name."""


class RuleMarks(NamedTuple):
    """The little that shows whether the stored rules or the flags must be read again."""

    stamp: str
    flags_digest: str
    report: JudgingReport | None


class RuleTables:
    """Every method blocks, and may be called again after a failure."""

    def __init__(self, client: redis.Redis, prefix: str) -> None:
        self._client: Any = client
        self._tag = f"{{{prefix}:rules}}"
        names = ("meta", "rules", "watchlists", "flags", "report")
        self._keys = [f"{self._tag}:{name}" for name in names]
        scripts = map(self._client.register_script, (_READ, _GLANCE, _WRITE, _REPORT))
        self._read, self._glance, self._write, self._report = scripts
        self._packed: tuple[FlagRules, str, bytes] | None = None

    def glance(self) -> RuleMarks:
        stamp, digest, report = self._glance(self._keys)
        found = self._decode(report, JudgingReport, "report") if report else None
        return RuleMarks((stamp or b"").decode(), (digest or b"").decode(), found)

    def read(self) -> StoredRules:
        (layout, revision, stamp), rules, watchlists = self._read(self._keys)
        if layout not in (None, b"%d" % LAYOUT):
            raise UserError(
                f"the Redis keys {self._tag}:* have layout {layout.decode()}, and this release "
                f"reads layout {LAYOUT}; upgrade it"
            )
        return StoredRules(
            int(revision or 0),
            (stamp or b"").decode(),
            self._decode_hash(rules, StoredRule, "rules"),
            self._decode_hash(watchlists, StoredWatchlist, "watchlists"),
        )

    def replace(self, old: StoredRules, new: StoredRules) -> bool:
        """Store `new` in one step, unless another edit has come since `old` was read."""
        arguments: list[Any] = [old.stamp, LAYOUT, new.revision, new.stamp]
        tables = ((2, old.rules, new.rules), (3, old.watchlists, new.watchlists))
        for number, before, after in tables:
            for name in before.keys() | after.keys():
                if (value := after.get(name)) != before.get(name):
                    arguments += [number, name, msgspec.json.encode(value) if value else b""]
        return bool(self._write(self._keys, arguments))

    def flags(self) -> FlagRules | None:
        """Return the flags of the worker that judges, or that last did."""
        data = self._client.hget(self._keys[3], "flags")
        return self._decode(data, FlagRules, "flags") if data else None

    def report(self, flags: FlagRules, report: JudgingReport | None) -> None:
        """Say what this worker judges by. With no `report`, offer its flags if nobody judges."""
        if self._packed is None or self._packed[0] is not flags:
            data = msgspec.json.encode(flags)
            self._packed = flags, xxh3_64_hexdigest(data), data
        _, digest, data = self._packed
        said = msgspec.json.encode(report) if report else b""
        arguments: list[Any] = [said, _REPORT_SECONDS, digest]
        if not self._report(self._keys, arguments):  # The flags may run to megabytes.
            self._report(self._keys, [*arguments, data])

    def _decode_hash(self, flat: list[bytes], kind: type[T], key: str) -> dict[str, T]:
        pairs = sorted(zip(flat[::2], flat[1::2], strict=True))
        return {name.decode(): self._decode(data, kind, key) for name, data in pairs}

    def _decode(self, data: bytes, kind: type[T], key: str) -> T:
        try:
            return msgspec.json.decode(data, type=kind)
        except ValueError as error:
            raise UserError(
                f"the Redis key {self._tag}:{key} is damaged ({error}); restore or delete it"
            ) from None

"""What Redis keeps of one receiver: its position, what it was sent, and who serves it."""

import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import msgspec
import redis

from pipeline.errors import UserError

T = TypeVar("T")

LAYOUT = 1
LEASE_SECONDS = 10
_REMEMBERED = 100_000

# ARGV: who asks, and for how many seconds. 0 gives the lease up.
_LEASE = """
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1])
return redis.call('EXPIRE', KEYS[1], ARGV[2])
"""
# KEYS: position, sent. ARGV: the position, then any alert's time and id, and the last rank to drop.
_SAVE = """
if ARGV[2] then
  redis.call('ZADD', KEYS[2], ARGV[2], ARGV[3])
  redis.call('ZREMRANGEBYRANK', KEYS[2], 0, ARGV[4])
end
redis.call('SET', KEYS[1], ARGV[1])
"""
# KEYS: sent, folded. ARGV: a time too early to count against the cap, the id, now, the alert.
_FOLD = """
redis.call('ZADD', KEYS[2], ARGV[3], ARGV[4])
redis.call('ZADD', KEYS[1], ARGV[1], ARGV[2])
"""
# KEYS: folded, digest. ARGV: the time by which the oldest must have come, and the most to take.
# A digest's length is stored before it is sent, so that it is the same digest after a crash.
_OPEN_DIGEST = """
local length = tonumber(redis.call('GET', KEYS[2]))
if not length and redis.call('ZCOUNT', KEYS[1], '-inf', ARGV[1]) == 0 then return {} end
local alerts = redis.call('ZRANGE', KEYS[1], 0, math.min(length or math.huge, ARGV[2]) - 1)
if #alerts > 0 then redis.call('SET', KEYS[2], #alerts) else redis.call('DEL', KEYS[2]) end
return alerts
"""
_CLOSE_DIGEST = "redis.call('ZREM', KEYS[1], unpack(ARGV)) redis.call('DEL', KEYS[2])"
# KEYS: folded, digest. ARGV: an alert and its new form. A digest that is under way must not change.
_REWORD = """
local score = redis.call('ZSCORE', KEYS[1], ARGV[1])
local under_way = tonumber(redis.call('GET', KEYS[2])) or 0
if score and redis.call('ZRANK', KEYS[1], ARGV[1]) >= under_way then
  redis.call('ZREM', KEYS[1], ARGV[1])
  redis.call('ZADD', KEYS[1], score, ARGV[2])
end
"""
_ASK = "redis.call('RPUSH', KEYS[1], ARGV[1]) redis.call('EXPIRE', KEYS[1], ARGV[2])"
_HOUR, _TEST_SECONDS = 3600.0, 30
LONGEST_DIGEST = 1000


class Position(NamedTuple):
    offset: int
    """The offset of the next alert to deliver."""
    last: int | None = None
    """The fingerprint of the message before `offset`, which shows a topic that was made anew."""


class DeliveryReport(msgspec.Struct):
    """How a receiver is doing. No text in it holds the receiver's address."""

    last_success: float | None = None
    error: str | None = None
    """The cause of the last failure, which may have passed."""
    error_time: float | None = None
    failing_for: float = 0.0
    """The seconds for which the alert in hand has been failing."""
    stopped: bool = False
    """Whether the receiver has said that its address takes nothing any more."""
    backlog: int | None = None
    """Alerts in the topic that have not been looked at."""
    layout: int = LAYOUT


class Told(msgspec.Struct):
    """The parts of the pipeline that a receiver believes to have a problem."""

    parts: list[str] = []
    stamp: str = msgspec.field(default_factory=lambda: uuid.uuid4().hex)
    """The next notice's key is made from this, so it is the same after a crash."""
    layout: int = LAYOUT


class _WithLayout(msgspec.Struct):
    layout: int


class _StoredPositions(_WithLayout):
    partitions: msgspec.Raw


class DeliveryLog:
    """One receiver's keys in Redis. Each method blocks, and may be repeated after a failure."""

    def __init__(self, client: redis.Redis, prefix: str, receiver: str) -> None:
        self._client: Any = client
        self._tag = f"{{{prefix}:delivery}}:{receiver}"
        self._position, self._sent, self._lease, self._folded, self._digest = (
            f"{self._tag}:{part}" for part in ("position", "sent", "lease", "folded", "digest")
        )
        self._holder = uuid.uuid4().hex

    def lease(self, seconds: int = LEASE_SECONDS) -> bool:
        """Take or renew the sole right to serve the receiver, unless another process has it."""
        return bool(self._client.eval(_LEASE, 1, self._lease, self._holder, seconds))

    def load(self) -> dict[int, Position]:
        """Return the receiver's position in each partition, or none for a new receiver."""
        if (data := self._client.get(self._position)) is None:
            return {}
        try:
            stored = msgspec.json.decode(data, type=_StoredPositions)
            if stored.layout != LAYOUT:
                raise UserError(
                    f"the Redis key {self._position} has layout {stored.layout}, and this release "
                    f"reads layout {LAYOUT}; upgrade it"
                )
            return msgspec.json.decode(stored.partitions, type=dict[int, Position])
        except msgspec.DecodeError:
            raise UserError(
                f"the Redis key {self._position} is damaged; delete it, and start with --since"
            ) from None

    def was_sent(self, alert_id: str) -> bool:
        return self._client.zscore(self._sent, alert_id) is not None

    def sent_this_hour(self) -> int:
        return int(self._client.zcount(self._sent, time.time() - _HOUR, "+inf"))

    def fold(self, alert_id: str, alert: bytes) -> None:
        """Keep an alert that is over the cap for the next digest."""
        now = time.time()
        self._client.eval(_FOLD, 2, self._sent, self._folded, now - 2 * _HOUR, alert_id, now, alert)

    def open_digest(self, before: float, most: int) -> list[bytes]:
        """Return the digest that is under way, or else begin one if an alert came `before`."""
        return list(self._client.eval(_OPEN_DIGEST, 2, self._folded, self._digest, before, most))

    def close_digest(self, alerts: list[bytes]) -> None:
        self._client.eval(_CLOSE_DIGEST, 2, self._folded, self._digest, *alerts)

    def folded(self) -> list[bytes]:
        return list(self._client.zrange(self._folded, 0, -1))

    def reword(self, alert: bytes, new: bytes) -> None:
        """Replace an alert that waits for a digest."""
        self._client.eval(_REWORD, 2, self._folded, self._digest, alert, new)

    def count_folded(self) -> int:
        return int(self._client.zcard(self._folded))

    def report(self) -> DeliveryReport:
        return self._read("report", DeliveryReport) or DeliveryReport()

    def note_report(self, report: DeliveryReport) -> None:
        self._client.set(f"{self._tag}:report", msgspec.json.encode(report))

    def told(self) -> Told:
        while (told := self._read("told", Told)) is None:
            self._client.set(f"{self._tag}:told", msgspec.json.encode(Told()), nx=True)
        return told

    def note_told(self, told: Told) -> None:
        self._client.set(f"{self._tag}:told", msgspec.json.encode(told))

    def ask_for_test(self) -> str:
        """Ask whoever serves the receiver to send it a test, and return the test's key."""
        self._client.eval(_ASK, 1, f"{self._tag}:tests", key := uuid.uuid4().hex, _TEST_SECONDS)
        return key

    def next_test(self) -> str | None:
        key = self._client.lpop(f"{self._tag}:tests")
        return key.decode() if key else None

    def note_test(self, key: str, failure: str | None) -> None:
        self._client.set(f"{self._tag}:test:{key}", failure or "", ex=_TEST_SECONDS)

    def test_failure(self, key: str) -> str | None:
        """Return why a test failed, which is "" if it did not, or None while it is under way."""
        failure = self._client.get(f"{self._tag}:test:{key}")
        return None if failure is None else failure.decode()

    def _read(self, part: str, kind: type[T]) -> T | None:
        if (data := self._client.get(key := f"{self._tag}:{part}")) is None:
            return None
        with suppress(msgspec.DecodeError):
            if msgspec.json.decode(data, type=_WithLayout).layout == LAYOUT:
                return msgspec.json.decode(data, type=kind)
        raise UserError(f"the Redis key {key} is damaged, or of a later release; delete it")

    def save(self, positions: Mapping[int, Position], sent: str | None) -> None:
        stored = msgspec.json.encode({"layout": LAYOUT, "partitions": positions})
        alert = () if sent is None else (time.time(), sent, -_REMEMBERED - 1)
        self._client.eval(_SAVE, 2, self._position, self._sent, stored, *alert)

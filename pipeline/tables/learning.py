"""What the workers share for learning: the sample of closed cascades, and the models."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import redis

from pipeline.engine.examples import Example
from pipeline.errors import UserError
from pipeline.forecasting.model import UNTRAINED
from pipeline.learning.sample import Entry

LAYOUT = 1
_KEPT_MODELS = 10
_PAGE = 200

# KEYS: meta, priorities, examples. ARGV: size, count offered, then key, priority and bytes of each.
_OFFER = """
local meta, priorities, examples = KEYS[1], KEYS[2], KEYS[3]
local cutoff = tonumber(redis.call('HGET', meta, 'cutoff')) or -math.huge
for i = 3, #ARGV, 3 do
  local wanted = tonumber(ARGV[i + 1]) > cutoff
  if wanted and redis.call('HSETNX', examples, ARGV[i], ARGV[i + 2]) == 1 then
    redis.call('ZADD', priorities, ARGV[i + 1], ARGV[i])
    redis.call('HINCRBY', meta, 'added', 1)
  end
end
redis.call('HINCRBY', meta, 'offered', ARGV[2])
while redis.call('ZCARD', priorities) > tonumber(ARGV[1]) do
  local least = redis.call('ZPOPMIN', priorities)
  redis.call('HDEL', examples, least[1])
  redis.call('HSET', meta, 'cutoff', least[2])
end
return redis.call('HGET', meta, 'cutoff')
"""
# KEYS: meta, models, history. ARGV: the model to replace, and the new one's name, bytes and note.
_PROMOTE = """
local meta, models, history = KEYS[1], KEYS[2], KEYS[3]
local state = redis.call('HMGET', meta, 'current', 'held')
if (state[1] or 'untrained') ~= ARGV[1] or state[2] then return 0 end
redis.call('HSET', models, ARGV[2], ARGV[3])
redis.call('HSET', meta, 'current', ARGV[2])
if redis.call('LPUSH', history, ARGV[4]) > tonumber(ARGV[5]) then
  redis.call('HDEL', models, cjson.decode(redis.call('RPOP', history)).name)
end
return 1
"""
_NOTE_ATTEMPT = """
redis.call('HINCRBY', KEYS[1], 'tried', ARGV[1])
redis.call('HSET', KEYS[1], 'outcome', ARGV[2])
"""


class Promotion(msgspec.Struct):
    """The note kept with a model that was promoted."""

    name: str
    replaced: str
    at: float
    cascades: int
    through: tuple[float, float]
    """The `order` of the newest entry that it was trained on."""
    tested_on: int
    loss: float
    replaced_loss: float


class Status(NamedTuple):
    current: str
    held: bool
    """Set by a rollback: nothing is promoted until learning is resumed."""
    offered: int
    sampled: int
    untried: int
    """Entries added since the last attempt to train."""
    outcome: str


class LearningTables:
    """Every method blocks, and may be called again after a failure."""

    def __init__(self, client: redis.Redis, prefix: str) -> None:
        self._client: Any = client
        self._tag = f"{{{prefix}:learning}}"
        self._meta, self._priorities, self._examples, self._models, self._history = (
            f"{self._tag}:{name}"
            for name in ("meta", "priorities", "examples", "models", "history")
        )
        self._offer, self._promote = map(self._client.register_script, (_OFFER, _PROMOTE))

    def status(self) -> Status:
        meta, sampled = self._client.hgetall(self._meta), self._client.zcard(self._priorities)
        if int(meta.get(b"layout", LAYOUT)) > LAYOUT:
            raise UserError(
                f"the Redis keys {self._tag}:* have layout {int(meta[b'layout'])}, and this "
                f"release reads layout {LAYOUT}; upgrade it, or use another --prefix"
            )
        return Status(
            meta.get(b"current", UNTRAINED.encode()).decode(),
            b"held" in meta,
            int(meta.get(b"offered", 0)),
            sampled,
            int(meta.get(b"added", 0)) - int(meta.get(b"tried", 0)),
            meta.get(b"outcome", b"").decode(),
        )

    def offer(self, entries: Sequence[Entry], size: int) -> None:
        """Keep the `size` of highest priority, of these and those in the sample."""
        self._client.hsetnx(self._meta, "layout", LAYOUT)
        cutoff = self._client.hget(self._meta, "cutoff")
        for start in range(0, len(entries), _PAGE):
            page, least = entries[start : start + _PAGE], float(cutoff or -math.inf)
            arguments: list[Any] = [size, len(page)]
            for one in page:
                if (priority := one.priority) > least:
                    arguments += (one.key, priority, _encode(one))
            cutoff = self._offer([self._meta, self._priorities, self._examples], arguments)

    def sample(self) -> tuple[list[Entry], float]:
        """The entries, and the highest priority dropped so far."""
        # No HSCAN, whose cursor would skip entries if another server took over on the way.
        keys, stored = self._client.zrange(self._priorities, 0, -1), []
        for start in range(0, len(keys), _PAGE):
            stored += self._client.hmget(self._examples, keys[start : start + _PAGE])
        cutoff = float(self._client.hget(self._meta, "cutoff") or -math.inf)
        return list(map(_decode, filter(None, stored))), cutoff

    def note_attempt(self, untried: int, outcome: str) -> None:
        self._client.eval(_NOTE_ATTEMPT, 1, self._meta, untried, outcome)

    def model(self, name: str) -> bytes | None:
        data: bytes | None = self._client.hget(self._models, name)
        return data

    def history(self) -> list[Promotion]:
        """The models that are kept, newest first."""
        notes = self._client.lrange(self._history, 0, -1)
        return [msgspec.json.decode(note, type=Promotion) for note in notes]

    def promote(self, note: Promotion, model: bytes) -> bool:
        """Make it current, unless the model that it beat is no longer current, or is held."""
        arguments: Any = [note.replaced, note.name, model, msgspec.json.encode(note), _KEPT_MODELS]
        return bool(self._promote([self._meta, self._models, self._history], arguments))

    def hold(self, name: str) -> None:
        self._client.hset(self._meta, mapping={"current": name, "held": 1, "layout": LAYOUT})

    def resume(self) -> None:
        self._client.hdel(self._meta, "held")

    def lock(self, seconds: float) -> Any:
        """Held by the worker that is training."""
        return self._client.lock(f"{self._tag}:lock", seconds, blocking=False, thread_local=False)


def _encode(one: Entry) -> bytes:
    example = one.example
    arrays = [array.astype("<f4").tobytes() for array in example[3:]]
    return msgspec.msgpack.encode((one.offered, *example[:3], *arrays), enc_hook=np.generic.item)


def _decode(data: bytes) -> Entry:
    offered, cascade_id, start, size, *arrays = msgspec.msgpack.decode(data)
    events = (np.frombuffer(array, "<f4").astype(float) for array in arrays)
    return Entry(Example(cascade_id, start, size, *events), offered)

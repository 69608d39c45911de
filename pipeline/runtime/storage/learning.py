"""What the workers share for learning: the sample of moments, and the models."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import msgspec
import numpy as np
import redis

from hawkes_core.internal import Floats
from pipeline.errors import UserError
from pipeline.forecasting.models.model import UNTRAINED
from pipeline.schema.durations import rough_duration
from pipeline.schema.streams import EVENTS
from pipeline.stages.cascades.moments import MOMENT

LAYOUT = 2
"""Layout 1 had a sample of whole cascades, which the first lesson turns into moments."""
_KEPT_MODELS = 10
_PAGE = 500

# KEYS: meta, ranks, moments. ARGV: the sample's size, the bytes of a row, the settings that made
# the rows, then each cascade's name, priority and rows.
_OFFER = """
local meta, ranks, moments = KEYS[1], KEYS[2], KEYS[3]
if tonumber(redis.call('HGET', meta, 'layout') or 0) > 2 then return 'inf' end
if redis.call('HGET', meta, 'made_with') ~= ARGV[3] then
  redis.call('HSET', meta, 'layout', 2, 'made_with', ARGV[3], 'rows', 0, 'new_rows', 0)
  redis.call('HDEL', meta, 'least')
  redis.call('DEL', ranks, moments)
end
local least, added, dropped = tonumber(redis.call('HGET', meta, 'least')) or -math.huge, 0, 0
for i = 4, #ARGV, 3 do
  if tonumber(ARGV[i + 1]) > least then
    local rows = redis.call('HGET', moments, ARGV[i]) or ''
    -- A rebuild offers the same rows again. Repeats that this misses are dropped when read.
    if not string.find(rows, ARGV[i + 2], 1, true) then
      redis.call('HSET', moments, ARGV[i], rows .. ARGV[i + 2])
      redis.call('ZADD', ranks, 'GT', ARGV[i + 1], ARGV[i])
      added = added + #ARGV[i + 2] / ARGV[2]
    end
  end
end
while redis.call('ZCARD', ranks) > tonumber(ARGV[1]) do
  local lowest = redis.call('ZPOPMIN', ranks)
  dropped = dropped + redis.call('HSTRLEN', moments, lowest[1]) / ARGV[2]
  redis.call('HDEL', moments, lowest[1])
  redis.call('HSET', meta, 'least', lowest[2])
end
redis.call('HINCRBY', meta, 'rows', added - dropped)
redis.call('HINCRBY', meta, 'new_rows', added)
return redis.call('HGET', meta, 'least')
"""
# KEYS: meta, models, history. ARGV: the model to replace, and the new one's name, bytes and note.
_PROMOTE = """
local meta, models, history = KEYS[1], KEYS[2], KEYS[3]
local state = redis.call('HMGET', meta, 'current', 'held')
if (state[1] or 'untrained') ~= ARGV[1] or state[2] then return 0 end
redis.call('HSET', models, ARGV[2], ARGV[3])
redis.call('HSET', meta, 'current', ARGV[2])
redis.call('HINCRBY', meta, 'lessons', 1)
if redis.call('LPUSH', history, ARGV[4]) > tonumber(ARGV[5]) then
  redis.call('HDEL', models, cjson.decode(redis.call('RPOP', history)).name)
end
return 1
"""
_NOTE_ATTEMPT = """
redis.call('HINCRBY', KEYS[1], 'new_rows', ARGV[1])
redis.call('HSET', KEYS[1], 'outcome', ARGV[2])
"""


class Promotion(msgspec.Struct):
    """The note kept with a model that was promoted."""

    name: str
    replaced: str
    at: float
    cascades: int
    loss: float
    untrained_loss: float | None = None
    """This and the rest are as in a `Lesson`. A note of layout 1 has none of them."""
    closed: int | None = None
    reach: float | None = None

    def summary(self) -> str:
        if self.untrained_loss is None or self.reach is None:
            return f"{self.cascades:,} closed cascades"
        return (
            f"{self.cascades:,} cascades, {self.closed:,} of them closed, followed for up to "
            f"{rough_duration(self.reach)}; log error {self.loss:.2f} against "
            f"{self.untrained_loss:.2f} untrained"
        )


class Status(NamedTuple):
    current: str
    held: bool
    """Set by a rollback: nothing is promoted until learning is resumed."""
    lessons: int
    cascades: int
    rows: int
    untried: int
    """Rows added since the last attempt at a lesson."""
    outcome: str


class LearningTables:
    """One stream's tables. Every method blocks, and may be called again after a failure."""

    def __init__(self, client: redis.Redis, prefix: str, stream: str = EVENTS) -> None:
        self._client: Any = client
        self._prefix, self.stream = prefix, stream
        self._streams = f"{{{prefix}:learning}}:streams"
        self._tag = f"{{{prefix}:learning}}" + f":{stream}" * (stream != EVENTS)
        self._meta, self._ranks, self._moments, self._models, self._history = (
            f"{self._tag}:{name}" for name in ("meta", "ranks", "moments", "models", "history")
        )
        self._first = f"{self._tag}:priorities", f"{self._tag}:examples"
        self._offer, self._promote = map(self._client.register_script, (_OFFER, _PROMOTE))

    def of(self, stream: str) -> "LearningTables":
        return LearningTables(self._client, self._prefix, stream)

    def every_stream(self) -> list["LearningTables"]:
        """Return the main stream's tables, and then those of each other that has been sampled."""
        others = sorted(name.decode() for name in self._client.hgetall(self._streams))
        return [self.of(stream) for stream in (EVENTS, *others)]

    def streams_in_use(self) -> list["LearningTables"]:
        """Return `every_stream`, less a main one that is empty beside others."""
        main, *others = self.every_stream()
        status = main.status()
        return [main, *others] if status.cascades or status.lessons or not others else others

    def status(self) -> Status:
        meta = self._client.hgetall(self._meta)
        if int(meta.get(b"layout", LAYOUT)) > LAYOUT:
            raise UserError(
                f"the Redis keys {self._tag}:* have layout {int(meta[b'layout'])}, and this "
                f"release reads layout {LAYOUT}; upgrade it, or use another --prefix"
            )
        return Status(
            meta.get(b"current", UNTRAINED.encode()).decode(),
            b"held" in meta,
            int(meta.get(b"lessons", 0)),
            self._client.zcard(self._ranks) + self._client.zcard(self._first[0]),
            int(meta.get(b"rows", 0)),
            max(int(meta.get(b"new_rows", 0)), 0),
            meta.get(b"outcome", b"").decode(),
        )

    def offer(
        self, moments: np.ndarray, firsts: np.ndarray, ranks: Floats, size: int, made_with: str
    ) -> float:
        """Keep the `size` cascades of highest rank. Gives the highest that was ever dropped.

        `firsts` says where each cascade begins in `moments`.
        """
        data, least = moments.tobytes(), None
        if self.stream != EVENTS:
            self._client.hset(self._streams, self.stream, LAYOUT)
        names = moments["cascade"][firsts].tolist()
        ends = pairwise((MOMENT.itemsize * np.append(firsts, len(moments))).tolist())
        items = list(zip(names, ranks.tolist(), (data[a:b] for a, b in ends), strict=True))
        for start in range(0, len(items), _PAGE):
            page = (part for item in items[start : start + _PAGE] for part in item)
            keys = [self._meta, self._ranks, self._moments]
            least = self._offer(keys, [size, MOMENT.itemsize, made_with, *page])
        return float(least or -math.inf)

    def sample(self, made_with: str) -> tuple[np.ndarray, float]:
        """The moments in no order, and the priority above which they are complete."""
        stored = [row for page in self._pages(self._ranks, self._moments) for row in page[1]]
        least, settings = self._client.hmget(self._meta, "least", "made_with")
        data = b"".join(stored) if settings == made_with.encode() else b""
        return np.frombuffer(data, MOMENT), float(least or -math.inf)

    def take_first_sample(self) -> Iterator[list[bytes]]:
        """Pages of the sample of layout 1. Each is deleted when the next is asked for."""
        for keys, entries in self._pages(*self._first):
            if entries:
                yield entries
            self._client.hdel(self._first[1], *keys)
            self._client.zrem(self._first[0], *keys)

    def _pages(self, ranks: str, values: str) -> Iterator[tuple[list[bytes], list[bytes]]]:
        # No HSCAN, whose cursor would skip entries if another server took over on the way.
        keys = self._client.zrange(ranks, 0, -1)
        for start in range(0, len(keys), _PAGE):
            page = keys[start : start + _PAGE]
            yield page, list(filter(None, self._client.hmget(values, page)))

    def note_attempt(self, untried: int, outcome: str) -> None:
        self._client.eval(_NOTE_ATTEMPT, 1, self._meta, -untried, outcome)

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
        self._client.hset(self._meta, mapping={"current": name, "held": 1})
        self._client.hsetnx(self._meta, "layout", LAYOUT)

    def resume(self) -> None:
        self._client.hdel(self._meta, "held")

    def lock(self, seconds: float) -> Any:
        """Held by the worker that is training."""
        return self._client.lock(f"{self._tag}:lock", seconds, blocking=False, thread_local=False)

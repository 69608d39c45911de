"""The deleted posts and the removed accounts, for those who hold a copy of their words."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import redis

_REMEMBERED = 1_000_000
_PAGE = 10_000
# Each gets a score above all before it, even once the key has been lost.
_ADD = """
local last = redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]
local score = math.max(tonumber(last) or 0, redis.call('TIME')[1] * 1000000)
for i = 2, #ARGV do
  score = score + 1
  redis.call('ZADD', KEYS[1], string.format('%.0f', score), ARGV[i])
end
redis.call('ZREMRANGEBYRANK', KEYS[1], 0, ARGV[1])
"""
# KEYS: the accounts in their order, as above, and their times. ARGV: the last rank to drop, and
# then each key and time. Every partition says the same, so only a later time is news.
_ADD_ACCOUNTS = """
local last = redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]
local score = math.max(tonumber(last) or 0, redis.call('TIME')[1] * 1000000)
for i = 2, #ARGV, 2 do
  if tonumber(ARGV[i + 1]) > (tonumber(redis.call('HGET', KEYS[2], ARGV[i])) or -1) then
    score = score + 1
    redis.call('ZADD', KEYS[1], string.format('%.0f', score), ARGV[i])
    redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1])
  end
end
for _, key in ipairs(redis.call('ZRANGE', KEYS[1], 0, ARGV[1])) do
  redis.call('ZREM', KEYS[1], key)
  redis.call('HDEL', KEYS[2], key)
end
"""
_FOR_GOOD = 1e15  # Not every Lua reads infinity.


class Deletions:
    """Deletions in Redis. Every method blocks, and may be repeated after a failure."""

    def __init__(self, client: redis.Redis, prefix: str) -> None:
        self._client: Any = client
        self._key = f"{{{prefix}:deleted}}:1"  # The number is the format's version.
        self._order, self._times = f"{self._key}:accounts", f"{self._key}:times"

    def add(self, posts: Sequence[str]) -> None:
        if posts:
            self._client.eval(_ADD, 1, self._key, -_REMEMBERED - 1, *posts)

    def add_accounts(self, removals: Mapping[int, float]) -> None:
        if pairs := [n for key, until in removals.items() for n in (key, min(until, _FOR_GOOD))]:
            self._client.eval(_ADD_ACCOUNTS, 2, self._order, self._times, -_REMEMBERED - 1, *pairs)

    def among(self, posts: Sequence[str]) -> set[str]:
        """Return those of the posts that were deleted."""
        scores = self._client.zmscore(self._key, posts) if posts else []
        return {post for post, score in zip(posts, scores, strict=True) if score}

    def removals(self, accounts: Iterable[int]) -> dict[int, float]:
        """Return those of the accounts that were removed, each with the time up to which."""
        times = self._client.hmget(self._times, keys) if (keys := list(accounts)) else []
        return {key: float(at) for key, at in zip(keys, times, strict=True) if at is not None}

    def removals_after(self, score: float) -> tuple[dict[int, float], float]:
        """Return the next page of removed accounts above a score, and the score to go on from."""
        page = self._client.zrangebyscore(self._order, f"({score:.0f}", "+inf", 0, _PAGE, True)
        return self.removals(int(key) for key, _ in page), page[-1][1] if page else score

    def after(self, score: float) -> list[tuple[str, float]]:
        """Return the next page of deleted posts above a score, each with its own score."""
        page = self._client.zrangebyscore(self._key, f"({score:.0f}", "+inf", 0, _PAGE, True)
        return [(post.decode(), own) for post, own in page]

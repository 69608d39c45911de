"""Looking things up in Bluesky's public API, the AppView: beside the feed, never in it."""

import asyncio
import logging
import math
import re
import time
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import aiohttp
import msgspec
from yarl import URL

from pipeline.connectors.files.report import printable
from pipeline.infra.http.pauses import Backoff, asked_pause
from pipeline.infra.http.proxies import proxy_fault, proxy_for

log = logging.getLogger(__name__)
T = TypeVar("T")

DID = r"did:[a-z]+:[a-zA-Z0-9._:%-]*[a-zA-Z0-9._-]"
PER_CALL = 25  # The API's limit.
_AT_ONCE = 4
_TIMEOUT = 10.0
_MOST_WANTED = 5_000
_FRESH_FOR = 86400.0
# What an answer leaves out may be gone, or only too new for the AppView. It is asked for again
# after so many seconds, and then after twice as many each time.
_FIRST_MISS, _LONGEST_MISS = 2.0, 600.0


class Question(ABC, Generic[T]):
    """One kind of call, which an `AppView` makes whenever it is due and has its turn."""

    what: str
    method: str
    parameter: str
    patience = 0.0
    """The seconds after one call for which it waits for keys to fill the next."""

    def __init__(self) -> None:
        self.asked_at = -math.inf

    @abstractmethod
    def is_due(self) -> bool: ...

    @abstractmethod
    def next_keys(self) -> list[str]:
        """Take the keys for one call."""

    @abstractmethod
    def parse(self, body: bytes) -> Mapping[str, T]:
        """Return the answers in a reply, by key."""

    @abstractmethod
    def settle(self, keys: list[str], found: Mapping[str, T] | None, again: bool) -> None:
        """End the call for these keys. `found` is None if it failed, perhaps not for good."""


class _Cached(NamedTuple, Generic[T]):
    answer: T | None
    came: float
    lasts: float


class Lookup(Question[T]):
    """A cache of one kind of answer. Callers say which keys they want."""

    sound: re.Pattern[str]
    """The pattern of a valid key. The API refuses a whole call for one malformed key."""
    most_cached: int

    def __init__(self) -> None:
        super().__init__()
        self._cache: OrderedDict[str, _Cached[T]] = OrderedDict()
        """The least recently wanted comes first."""
        self._wanted: OrderedDict[str, None] = OrderedDict()
        self._asking: set[str] = set()

    def want(self, key: str) -> None:
        if cached := self._cache.get(key):
            self._cache.move_to_end(key)
            if time.monotonic() < cached.came + cached.lasts:
                return
        if key not in self._asking and self.sound.fullmatch(key):
            self._wanted[key] = None
            self._wanted.move_to_end(key)
            if len(self._wanted) > _MOST_WANTED:
                self._wanted.popitem(last=False)

    def doubt(self, key: str, seconds: float) -> None:
        """Drop a key's answer if it is older than this, so that it is fetched when next wanted."""
        if (cached := self._cache.get(key)) and time.monotonic() >= cached.came + seconds:
            del self._cache[key]

    def is_coming(self, key: str) -> bool:
        """Say whether a key has no answer yet, and may get one."""
        return key not in self._cache and (key in self._wanted or key in self._asking)

    def answer(self, key: str) -> T | None:
        return cached.answer if (cached := self._cache.get(key)) else None

    def forget(self, key: str) -> None:
        """Drop a key's answer, and any that is on its way. It is not asked for again soon."""
        if key in self._cache or self.is_coming(key):
            self._wanted.pop(key, None)
            self._asking.discard(key)
            came = self._cache[key].came if key in self._cache else time.monotonic()
            self._cache[key] = _Cached(None, came, _FRESH_FOR)

    def is_due(self) -> bool:
        waited = time.monotonic() - self.asked_at >= self.patience
        return len(self._wanted) >= (1 if waited else PER_CALL)

    def next_keys(self) -> list[str]:
        """Take the keys for one call. The newest go first, as their events may still be waiting."""
        keys = [self._wanted.popitem()[0] for _ in range(min(PER_CALL, len(self._wanted)))]
        self._asking.update(keys)
        self.asked_at = time.monotonic()
        return keys

    def settle(self, keys: list[str], found: Mapping[str, T] | None, again: bool) -> None:
        keys = [key for key in keys if key in self._asking]
        self._asking.difference_update(keys)
        for key in keys:
            if found is not None:
                lasts = _FRESH_FOR if key in found else self._after_miss(key)
                self._cache[key] = _Cached(found.get(key), time.monotonic(), lasts)
            elif again:
                self.want(key)
        while len(self._cache) > self.most_cached:
            self._cache.popitem(last=False)

    def _after_miss(self, key: str) -> float:
        if (before := self._cache.get(key)) is None or before.lasts > _LONGEST_MISS:
            return _FIRST_MISS
        return min(2 * before.lasts, _LONGEST_MISS)


class AppView:
    """A client of the API, whose look-ups take turns and share one rate and every pause."""

    def __init__(self, api: str, calls_per_second: float, lookups: Sequence[Question[Any]]) -> None:
        self._url, self._lookups = f"{api.rstrip('/')}/xrpc", lookups
        self._proxy = proxy_for(URL(self._url))
        self._interval = 1 / calls_per_second
        self._backoff = Backoff()
        self._paused_until = 0.0

    async def run(self) -> None:
        """Fetch the keys that are wanted, until cancelled."""
        calls: set[asyncio.Task[None]] = set()
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT)) as session,
            asyncio.TaskGroup() as group,
        ):
            while True:
                await asyncio.sleep(self._interval)
                calls = {call for call in calls if not call.done()}
                due = [lookup for lookup in self._lookups if lookup.is_due()]
                if due and len(calls) < _AT_ONCE and self._paused_until < time.monotonic():
                    lookup = min(due, key=lambda one: one.asked_at)
                    calls.add(group.create_task(self._ask(session, lookup, lookup.next_keys())))

    async def _ask(
        self, session: aiohttp.ClientSession, lookup: Question[Any], keys: list[str]
    ) -> None:
        url, query = f"{self._url}/{lookup.method}", [(lookup.parameter, key) for key in keys]
        found, cause, again = None, "", True
        try:
            async with session.get(url, params=query, proxy=self._proxy) as response:
                self._pause(asked_pause(response.status, response.headers))
                if response.status == 200:
                    found = lookup.parse(await response.read())
                else:
                    cause, again = f"HTTP {response.status}", response.status != 400
        except (aiohttp.ClientError, OSError) as error:
            cause = proxy_fault(error) or str(error) or "no answer"
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            cause = f"the answer cannot be read: {error}"
        lookup.settle(keys, found, again)
        if found is not None:
            self._backoff.reset()
            return
        self._pause(self._backoff.next())
        log.warning(
            "The look-up of %s failed (%s), and pauses for %.1f s. Events go on without them.",
            *(lookup.what, printable(cause), self._paused_until - time.monotonic()),
        )

    def _pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, time.monotonic() + seconds)

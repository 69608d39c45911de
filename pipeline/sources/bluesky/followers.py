"""Followers and handles from `app.bsky.actor.getProfiles`, fetched beside the feed, never in it."""

import asyncio
import logging
import re
import time
from collections import OrderedDict

import aiohttp
import msgspec
from yarl import URL

from pipeline.network.proxies import proxy_fault, proxy_for
from pipeline.posts import MAX_AUTHOR
from pipeline.sources.bluesky.pauses import Backoff, asked_pause
from pipeline.sources.limits import MAX_FOLLOWERS
from pipeline.sources.report import printable

log = logging.getLogger(__name__)

_PER_CALL = 25  # The API's limit.
_AT_ONCE = 4
_TIMEOUT = 10.0
_MOST_WANTED, _MOST_CACHED = 5_000, 200_000
_FRESH_FOR = 86400.0
# The API refuses a whole call for one malformed DID.
_DID = re.compile(r"did:[a-z]+:[a-zA-Z0-9._:%-]*[a-zA-Z0-9._-]")


class _Profile(msgspec.Struct, rename="camel", gc=False):
    did: str
    followers_count: float | None = None
    handle: object = None


class _Profiles(msgspec.Struct):
    profiles: list[_Profile]


_decode = msgspec.json.Decoder(_Profiles).decode


class Followers:
    """Say which accounts are wanted, and read their counts later, while `run` fetches them."""

    def __init__(self, api: str, calls_per_second: float) -> None:
        self._url = f"{api.rstrip('/')}/xrpc/app.bsky.actor.getProfiles"
        self._proxy = proxy_for(URL(self._url))
        self._interval = 1 / calls_per_second
        self._cache: OrderedDict[str, tuple[float | None, float, str | None]] = OrderedDict()
        """Each account's count, when it goes stale, and its handle; least recently wanted first."""
        self._wanted: OrderedDict[str, None] = OrderedDict()
        self._asking: set[str] = set()
        self._backoff = Backoff()
        self._paused_until = 0.0

    def want(self, account: str) -> None:
        if cached := self._cache.get(account):
            self._cache.move_to_end(account)
            if time.monotonic() < cached[1]:
                return
        if account not in self._asking and _DID.fullmatch(account):
            self._wanted[account] = None
            self._wanted.move_to_end(account)
            if len(self._wanted) > _MOST_WANTED:
                self._wanted.popitem(last=False)

    def is_coming(self, account: str) -> bool:
        """Whether the account has no count yet, and may get one."""
        return account not in self._cache and (account in self._wanted or account in self._asking)

    def count(self, account: str) -> float | None:
        return self._cache.get(account, (None,))[0]

    def handle(self, account: str) -> str | None:
        return self._cache.get(account, (None, 0.0, None))[2]

    async def run(self) -> None:
        """Fetch until cancelled."""
        calls: set[asyncio.Task[None]] = set()
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT)) as session,
            asyncio.TaskGroup() as group,
        ):
            while True:
                await asyncio.sleep(self._interval)
                calls = {call for call in calls if not call.done()}
                if self._wanted and len(calls) < _AT_ONCE and self._paused_until < time.monotonic():
                    # The newest first: when not all can be served, their events still wait.
                    size = min(_PER_CALL, len(self._wanted))
                    accounts = [self._wanted.popitem()[0] for _ in range(size)]
                    self._asking.update(accounts)
                    calls.add(group.create_task(self._ask(session, accounts)))

    async def _ask(self, session: aiohttp.ClientSession, accounts: list[str]) -> None:
        cause, again, query = None, True, [("actors", account) for account in accounts]
        try:
            async with session.get(self._url, params=query, proxy=self._proxy) as response:
                self._pause(asked_pause(response.status, response.headers))
                if response.status == 200:
                    self._keep(accounts, _decode(await response.read()).profiles)
                else:
                    cause, again = f"HTTP {response.status}", response.status != 400
        except (aiohttp.ClientError, OSError) as error:
            cause = proxy_fault(error) or str(error) or "no answer"
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            cause = f"the answer is not a list of profiles: {error}"
        self._asking.difference_update(accounts)
        if cause is None:
            self._backoff.reset()
            return
        self._pause(self._backoff.next())
        log.warning(
            "Follower look-up failed (%s), and pauses for %.1f s. Events go on without counts.",
            printable(cause),
            self._paused_until - time.monotonic(),
        )
        for account in accounts if again else ():
            self.want(account)

    def _keep(self, accounts: list[str], profiles: list[_Profile]) -> None:
        counts = {profile.did: profile.followers_count for profile in profiles}
        handles = {
            profile.did: profile.handle[:MAX_AUTHOR]
            for profile in profiles
            if isinstance(profile.handle, str) and profile.handle != "handle.invalid"
        }
        stale = time.monotonic() + _FRESH_FOR
        for account in accounts:  # One that is left out is gone or hidden: remember that too.
            count = counts.get(account)
            valid = count is not None and 0 <= count <= MAX_FOLLOWERS
            self._cache[account] = (count if valid else None, stale, handles.get(account))
        while len(self._cache) > _MOST_CACHED:
            self._cache.popitem(last=False)

    def _pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, time.monotonic() + seconds)

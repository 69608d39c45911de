"""Following Jetstream's WebSocket for ever, through whatever ends a connection."""

import asyncio
import logging
import string
import time
from contextlib import suppress
from typing import NoReturn
from urllib.parse import parse_qsl, quote, urlsplit

import aiohttp
import msgspec
from yarl import URL

from pipeline.connectors.files.platforms.bluesky_records import (
    POST,
    PROFILE,
    REPOST,
    SIGNED_IN_ONLY,
)
from pipeline.connectors.files.platforms.jetstream import SUBSCRIPTION, read_frame
from pipeline.connectors.files.report import printable, spell_time
from pipeline.connectors.live.bluesky.backlog import Backlog
from pipeline.errors import UserError
from pipeline.infra.http.pauses import Backoff, asked_pause
from pipeline.infra.http.proxies import proxy_fault, proxy_for, through

log = logging.getLogger(__name__)

_REWIND = 5.0  # Seconds. Servers' clocks differ a little, and the repeats are dropped.
_SKEW = 60.0  # Seconds by which a server's clock may be ahead of this machine's.
_CONNECT_SECONDS = 15.0
_LARGEST_FRAME = 32 * 1024 * 1024  # Far above any record: a refused one would come again for ever.


class _Refusal(msgspec.Struct):
    error: str = ""
    message: str = ""


def subscription(url: str, since: float | None, profiles: bool = False) -> URL:
    """Return the address for posts, reposts and any `profiles`, from a little before `since`."""
    parts = urlsplit(url)
    path = parts.path.rstrip("/") or "/subscribe"
    query = list(filter(None, parts.query.split("&")))  # As written, since it may be signed.
    name = "collections" if path.endswith(SUBSCRIPTION) else "wantedCollections"
    wanted = [f"{name}={collection}" for collection in (POST, REPOST, *[PROFILE] * profiles)]
    query += [pair for pair in wanted if pair not in query]
    if since is not None:
        query = [pair for pair in query if not pair.startswith("cursor=")]
        query.append(f"cursor={max(0, round((since - _REWIND) * 1_000_000))}")
    target = quote(f"{path}?{'&'.join(query)}", safe=string.punctuation)
    try:
        return URL(f"{URL(f'{parts.scheme}://{parts.netloc}')}{target}", encoded=True)
    except ValueError:
        raise UserError("--bluesky-url: it is not a valid URL") from None


class JetstreamClient:
    """Reads Jetstream into `backlog` from `since`, or from now. `silence` is in seconds."""

    def __init__(self, url: str, silence: float, backlog: Backlog, since: float | None) -> None:
        self._url, self._silence, self._backlog, self._since = url, silence, backlog, since
        self._host = urlsplit(url).netloc.rpartition("@")[2]
        self._proxy = proxy_for(subscription(url, None))
        query = dict(parse_qsl(urlsplit(url).query))
        if query.get("compress") == "true" or "zstdDictionary" in query:
            raise UserError(
                "--bluesky-url asks for zstd frames, which cannot be read; leave out compress and "
                "zstdDictionary, and the server is offered WebSocket compression instead"
            )
        self._has_connected = False
        self._too_old = False

    async def run(self) -> NoReturn:
        """Read and reconnect. Raise UserError if the first answer calls the address wrong."""
        backoff = Backoff()
        while True:
            pause = 0.0
            self._resume()
            profiles = SIGNED_IN_ONLY in self._backlog.moderation.withhold
            url = subscription(self._url, None if self._too_old else self._since, profiles)
            async with aiohttp.ClientSession() as session:
                try:
                    cause = await self._connection(session, url)
                except aiohttp.WSServerHandshakeError as error:
                    cause = await self._refused(session, url, error.status)
                    pause = asked_pause(error.status, error.headers or {})
                except aiohttp.InvalidURL:
                    raise UserError("--bluesky-url: it is not a valid URL") from None
                except (aiohttp.ClientError, OSError) as error:
                    cause = proxy_fault(error) or str(error) or "no answer"
            if (reached := self._backlog.time()) is not None and reached != self._since:
                self._since = reached
                backoff.reset()
            pause = max(pause, backoff.next())
            log.warning(
                "Jetstream at %s: %s. Trying again in %.1f s.", self._host, printable(cause), pause
            )
            await asyncio.sleep(pause)

    def _resume(self) -> None:
        """Have the backlog drop old frames, as a server may start an hour before its cursor."""
        if self._since is None:
            return
        if self._since <= time.time() + _SKEW:
            self._backlog.resume(self._since, _REWIND)
        else:  # If the cursor is the one that is wrong, dropping would lose all until then.
            log.warning(
                "The cursor, %s, is ahead of this machine's clock. All that Jetstream sends is "
                "taken, and what was missed cannot be told.",
                spell_time(self._since),
            )

    async def _connection(self, session: aiohttp.ClientSession, url: URL) -> str:
        """Read until the connection ends, and say why it did."""
        async with asyncio.timeout(_CONNECT_SECONDS):
            socket = await session.ws_connect(
                url, proxy=self._proxy, compress=15, max_msg_size=_LARGEST_FRAME
            )
        self._has_connected = True
        start = "now" if self._since is None or self._too_old else spell_time(self._since)
        log.info("Following Jetstream at %s%s from %s.", self._host, through(self._proxy), start)
        try:
            return await self._read(socket)
        except TimeoutError:
            return f"silent for {self._silence:g} s"
        finally:
            with suppress(TimeoutError):  # A dead server never answers the goodbye.
                async with asyncio.timeout(0.5):
                    await socket.close()

    async def _read(self, socket: aiohttp.ClientWebSocketResponse) -> str:
        ending, outdated, is_first = "the connection closed", self._too_old, True
        while True:
            async with asyncio.timeout(self._silence):  # The socket's own restarts at each ping.
                message = await socket.receive()
            if message.type is aiohttp.WSMsgType.ERROR:
                return str(message.data) or ending
            if message.type not in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
                return ending
            try:
                frame = read_frame(message.data, self._backlog.moderation.withhold)
            except ValueError as error:
                self._backlog.reject(str(error))
                continue
            if frame.advice == "OutdatedCursor":
                outdated = True
            elif frame.advice:
                ending = f"the connection closed after {frame.advice[:100]}"
            elif is_first and frame.seen is not None:
                is_first = self._too_old = False
                self._check_start(frame.seen, outdated)
            await self._backlog.add(frame)

    def _check_start(self, first: float, outdated: bool) -> None:
        """Note a gap if the first frame is after the cursor, which version 1 moves silently."""
        if self._since is None:
            return
        first = min(first, time.time() + _SKEW)  # One wrong date must not flag months to come.
        if first < self._since - 2 * _REWIND:
            log.info("Jetstream starts at %s. Skipping to the cursor.", spell_time(first))
        elif first > self._since + (0.0 if outdated else _REWIND):
            self._backlog.gaps.append((self._since, first))
            log.warning(
                "Jetstream does not go back as far as the cursor: the events from %s to %s were "
                "missed. The cascades that were open then are undercounted, and get the flag gap.",
                spell_time(self._since),
                spell_time(first),
            )

    async def _refused(self, session: aiohttp.ClientSession, url: URL, status: int) -> str:
        refusal = await _explanation(session, url, self._proxy) if status == 400 else _Refusal()
        cause = ": ".join(filter(None, [f"HTTP {status}", refusal.error, refusal.message[:200]]))
        if refusal.error == "CursorTooOld" and self._since is not None and not self._too_old:
            self._too_old = True
        elif status == 407:
            cause = "the proxy answered HTTP 407"
        elif not self._has_connected and status < 500 and status not in (408, 429):
            raise UserError(
                f"{self._host} refused the subscription ({printable(cause)}); the path of "
                f"--bluesky-url is usually /subscribe or /xrpc/{SUBSCRIPTION}"
            )
        return cause


async def _explanation(session: aiohttp.ClientSession, url: URL, proxy: URL | None) -> _Refusal:
    """Ask why an upgrade was refused. aiohttp drops that body, and a plain request gets it too."""
    try:
        async with asyncio.timeout(_CONNECT_SECONDS), session.get(url, proxy=proxy) as response:
            return msgspec.json.decode(await response.content.read(4096), type=_Refusal)
    except (aiohttp.ClientError, OSError, msgspec.DecodeError, ValueError, RecursionError):
        return _Refusal()

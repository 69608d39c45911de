"""Calling a platform's HTTP API, within its rate limit and with every failure put into words."""

import ipaddress
import math
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Literal, TypeVar

import aiohttp
import msgspec
from yarl import URL

from pipeline.connectors.files.report import printable
from pipeline.errors import UserError
from pipeline.infra.http.pauses import asked_pause, asked_spacing
from pipeline.infra.http.proxies import proxy_fault, proxy_for

T = TypeVar("T")
Clock = Callable[[], float]
Fault = Literal["refused", "limited", "busy", "unreachable", "unreadable", "cut"]

_TIMEOUT = 15.0
_LARGEST = 8 * 1024 * 1024
_PAUSE_UNTOLD = 60.0  # After a 429 that names no time.


class CallFailed(Exception):
    """A call that brought no answer. Its text is fit for a log, and holds no token."""

    def __init__(self, fault: Fault, cause: str, status: int = 0) -> None:
        super().__init__(cause)
        self.fault, self.status = fault, status


class Allowance:
    """When the next call may be made under one rate limit."""

    def __init__(self, calls_a_minute: float) -> None:
        self._spacing = 60.0 / calls_a_minute
        self.ready_at = 0.0

    def note_call(self, now: float) -> None:
        self.ready_at = now + self._spacing

    def note_reply(self, now: float, status: int, headers: Mapping[str, str]) -> None:
        pause = max(asked_pause(status, headers), asked_spacing(status, headers))
        self.ready_at = max(self.ready_at, now + (pause or _PAUSE_UNTOLD * (status == 429)))


class _Detail(msgspec.Struct):
    message: str = ""


class _Explanation(msgspec.Struct):
    """The fields in which the platforms explain an error."""

    error: str = ""
    title: str = ""
    detail: str = ""
    errors: list[_Detail] = []


class Api:
    """A client of one server. It follows no redirect, so a token goes to that server alone."""

    def __init__(self, address: str, token: str, clock: Clock) -> None:
        self._url, self._token, self.clock = URL(address.rstrip("/")), token, clock
        self._proxy = proxy_for(self._url)
        self.host = self._url.host_port_subcomponent or ""
        self.calls = 0
        if self._url.user is not None:
            raise UserError(f"the address of {self.host} takes no login")
        if token and self._url.scheme != "https" and not _is_loopback(self._url.host or ""):
            raise UserError(f"a token is sent to {self.host} only over https")

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        headers = {"User-Agent": "hawkes-stream", "Accept": "application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        # aiohttp would round a long time limit up.
        timeout = aiohttp.ClientTimeout(_TIMEOUT, ceil_threshold=math.inf)
        async with aiohttp.ClientSession(headers=headers, timeout=timeout) as self._session:
            yield

    async def get(
        self, allowance: Allowance, path: str, query: Sequence[tuple[str, str]], shape: type[T]
    ) -> T:
        """Make one call, and return its JSON in the given shape, or raise CallFailed."""
        allowance.note_call(self.clock())
        self.calls += 1
        try:
            async with self._session.get(
                self._url / path, params=query, proxy=self._proxy, allow_redirects=False
            ) as response:
                allowance.note_reply(self.clock(), response.status, response.headers)
                body = bytearray()
                async for piece in response.content.iter_any():
                    body += piece
                    if len(body) > _LARGEST:
                        raise CallFailed("unreadable", "its answer is over 8 MB")
        except (aiohttp.ClientConnectorError, aiohttp.ClientHttpProxyError) as error:
            closed = isinstance(error.__cause__, ConnectionRefusedError)
            cause = proxy_fault(error) or ("nothing answers at its port" if closed else str(error))
            raise CallFailed("unreachable", self._safe(cause)) from None
        except (aiohttp.ClientError, OSError) as error:
            cause = proxy_fault(error) or str(error) or f"no answer in {_TIMEOUT:g} s"
            raise CallFailed("cut", self._safe(cause)) from None
        if response.status != 200:
            raise self._failure(response, bytes(body))
        try:
            return msgspec.json.decode(body, type=shape)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            cause = self._safe(f"its answer is not what the API documents: {error}")
            raise CallFailed("unreadable", cause) from None

    def _failure(self, response: aiohttp.ClientResponse, body: bytes) -> CallFailed:
        status, said = response.status, ""
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            told = msgspec.json.decode(body, type=_Explanation)
            details = " ".join(one.message for one in told.errors).strip()
            said = details or told.error or told.detail or told.title
        if 300 <= status < 400:
            said = f"it points to {response.headers.get('Location', '').partition('?')[0]}"
        cause = self._safe(": ".join(filter(None, [f"HTTP {status}", said.rstrip(".")])))
        if status == 429:
            return CallFailed("limited", cause, status)
        return CallFailed(
            "refused" if 300 <= status < 500 and status != 408 else "busy", cause, status
        )

    def _safe(self, text: str) -> str:
        return printable(text.replace(self._token, "…") if self._token else text)[:300]


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"

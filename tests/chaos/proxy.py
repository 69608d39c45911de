"""TCP proxies on loopback, and the links through them that faults can break."""

import asyncio
from contextlib import contextmanager, suppress

HOST = "127.0.0.1"


class Link:
    """All the connections of one pipeline's workers to one service, through any proxies."""

    def __init__(self):
        self.refused = self.held = self.replies_cut = 0
        self.is_cut, self.clients = False, set()
        self.doom = None
        self._flowing = asyncio.Event()
        self._flowing.set()

    @contextmanager
    def cut(self):
        """Reset every connection, and each new one."""
        self.is_cut = True
        for client in self.clients:
            client.transport.abort()
        try:
            yield
        finally:
            self.is_cut = False

    @contextmanager
    def silent(self):
        """Pass nothing on and reset nothing. What was sent meanwhile arrives afterwards."""
        self._flowing.clear()
        try:
            yield
        finally:
            self._flowing.set()

    def cut_reply(self, is_request, is_reply=lambda _: True):
        """Once, let such a request through, and cut its connection when such a reply comes."""
        self.doom = is_request, is_reply

    async def carry(self, data, writer):
        if not self._flowing.is_set():
            self.held += 1
            await self._flowing.wait()
        writer.write(data)
        await writer.drain()


class Proxy:
    """Leads to the port `upstream`. `link_of` tells a connection's Link from its first bytes."""

    def __init__(self, upstream, link_of):
        self._upstream, self._link_of = upstream, link_of

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, HOST, 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()

    async def _serve(self, requests, client):
        # Python 3.11 logs a traceback for a connection's task that ends cancelled.
        # A port that a killed Redis had may be ours now, and its clients name no link.
        with suppress(OSError, asyncio.CancelledError, KeyError, UnicodeDecodeError):
            if first := await requests.read(1 << 16):
                link = self._link_of(first)
                if link.is_cut:
                    link.refused += 1
                else:
                    await self._relay(link, first, requests, client)
        client.close()

    async def _relay(self, link, first, requests, client):
        server, doomed = None, False

        async def pass_requests(data):
            nonlocal doomed
            with suppress(OSError):
                while data:
                    doomed |= bool(link.doom and link.doom[0](data))
                    await link.carry(data, server)
                    data = await requests.read(1 << 16)
            server.close()

        link.clients.add(client)
        try:
            replies, server = await asyncio.open_connection(HOST, self._upstream)
            passing = asyncio.create_task(pass_requests(first))
            while data := await replies.read(1 << 16):
                if doomed and link.doom and link.doom[1](data):
                    link.doom = None
                    link.replies_cut += 1
                    break
                doomed = False
                await link.carry(data, client)
            passing.cancel()
        finally:
            link.clients.remove(client)
            if server:
                server.close()

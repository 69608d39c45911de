"""A TLS and SASL listener in front of the embedded broker, which can offer neither.

TLS is OpenSSL's. The SASL exchange follows RFC 4616, RFC 5802 and Kafka's protocol guide.
"""

import asyncio
import hashlib
import hmac
import os
import socket
import struct
import threading
from base64 import b64decode, b64encode
from contextlib import contextmanager, suppress

from aiokafka.protocol.types import Array, Bytes, Int16, Int32, Int64, String

from pipeline.servers.server import HOST
from tests.servers.launch import broker

USER, PASSWORD = "forecaster", " open,sesame=@/é "
SASL_HANDSHAKE, API_VERSIONS, CREATE_TOPICS, SASL_AUTHENTICATE = 17, 18, 19, 36
TOPIC_AUTHORIZATION_FAILED, UNSUPPORTED_SASL_MECHANISM, SASL_AUTHENTICATION_FAILED = 29, 33, 58
TEXT = String("utf-8")


def plain():
    if (yield).decode().split("\0")[1:] != [USER, PASSWORD]:
        raise PermissionError
    return b""


def scram(digest):
    first = (yield).decode().removeprefix("n,,")
    asked, salt = dict(part.split("=", 1) for part in first.split(",")), os.urandom(16)
    challenge = f"r={asked['r']}{salt.hex()},s={b64encode(salt).decode()},i=4096"
    final, _, proof = (yield challenge.encode()).decode().rpartition(",p=")
    transcript = f"{first},{challenge},{final}".encode()
    salted = hashlib.pbkdf2_hmac(digest, PASSWORD.encode(), salt, 4096)
    key = hmac.digest(salted, b"Client Key", digest)
    signature = hmac.digest(hashlib.new(digest, key).digest(), transcript, digest)
    proven = bytes(a ^ b for a, b in zip(b64decode(proof), signature, strict=True))
    if asked["n"] != USER or proven != key:
        raise PermissionError
    server_key = hmac.digest(salted, b"Server Key", digest)
    return b"v=" + b64encode(hmac.digest(server_key, transcript, digest))


EXCHANGES = {
    "PLAIN": plain,
    "SCRAM-SHA-256": lambda: scram("sha256"),
    "SCRAM-SHA-512": lambda: scram("sha512"),
}


async def _copy(reader, writer):
    with suppress(OSError):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()
    writer.close()


async def _admit(reader, writer, upstream, mechanism, may_create):
    """Pass requests on, but before a login only the one for versions, as Kafka does."""

    def reply(*fields):
        data = struct.pack(">i", correlation) + b"".join(fields)
        writer.write(struct.pack(">i", len(data)) + data)

    admitted = mechanism is None
    while True:
        size = await reader.readexactly(4)
        request = await reader.readexactly(int.from_bytes(size))
        api, version, correlation, name_length = struct.unpack_from(">hhih", request)
        body = request[10 + name_length :]
        if api == SASL_HANDSHAKE and mechanism:
            code = 0 if body[2:].decode() == mechanism else UNSUPPORTED_SASL_MECHANISM
            reply(Int16.encode(code), Array(TEXT).encode([mechanism]))
            next(exchange := EXCHANGES[mechanism]())
        elif api == SASL_AUTHENTICATE:
            try:
                code, token = 0, exchange.send(body[4:])
            except StopIteration as done:
                code, token, admitted = 0, done.value, True
            except PermissionError:
                code, token = SASL_AUTHENTICATION_FAILED, b""
            lifetime = Int64.encode(0) if version else b""
            reply(Int16.encode(code), TEXT.encode(None), Bytes.encode(token), lifetime)
        elif api == CREATE_TOPICS and not may_create:
            first_name = body[4 : 6 + int.from_bytes(body[4:6])]
            refusal = Int16.encode(TOPIC_AUTHORIZATION_FAILED) + TEXT.encode(None)
            reply(Int32.encode(0), Int32.encode(1), first_name, refusal)
        elif admitted or api == API_VERSIONS:
            upstream.write(size + request)
        else:
            return


@contextmanager
def guarded_broker(tls=None, mechanism=None, may_create=True):
    """An empty broker that advertises the listener. Gives the listener's address."""

    async def serve(reader, writer):
        replies, upstream = await asyncio.open_connection(*behind.address.split(":"))
        copying = asyncio.create_task(_copy(replies, writer))
        with suppress(OSError, EOFError, asyncio.CancelledError):
            await _admit(reader, writer, upstream, mechanism, may_create)
        copying.cancel()
        upstream.close()
        writer.close()

    async def listen():
        server = await asyncio.start_server(serve, sock=listener, ssl=tls)
        await asyncio.to_thread(stop.wait)
        server.close()

    stop = threading.Event()
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
        with broker(advertised_port=port) as behind:
            thread = threading.Thread(target=lambda: asyncio.run(listen()))
            thread.start()
            try:
                yield f"{HOST}:{port}"
            finally:
                stop.set()
                thread.join()

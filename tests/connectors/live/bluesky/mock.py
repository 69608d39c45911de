"""Jetstream and the AppView on loopback, as their documentation describes them."""

import asyncio
import json
import threading
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from aiohttp import web

NSID = "network.bsky.jetstream.subscribeEvents"
PATHS = {1: "/subscribe", 2: f"/xrpc/{NSID}"}
START = 1_750_000_000
REPOST = "app.bsky.feed.repost"


def tid(seconds):
    number = round(seconds * 1e6) << 10 | 7
    return "".join("234567abcdefghijklmnopqrstuvwxyz"[number >> 5 * i & 31] for i in range(13))[
        ::-1
    ]


def uri(posted, who="author"):
    return f"at://did:plc:{who}/app.bsky.feed.post/{tid(START + posted)}"


def commit(at, who, collection, operation="create", **record):
    """A v1 message, `at` seconds after START."""
    body = {"rev": tid(START + at), "operation": operation, "rkey": tid(START + at)}
    body["collection"] = f"app.bsky.feed.{collection}"
    if operation != "delete":
        body["record"] = {"$type": body["collection"], "createdAt": "2001-01-01T00:00:00Z"} | record
    return {"did": f"did:plc:{who}", "time_us": _micros(at), "kind": "commit", "commit": body}


def post(at, who="author", text="words"):
    return commit(at, who, "post", text=text)


def repost(at, subject, who="fan", via=None):
    """`via` is the time and the account of the repost that led to it."""
    more = via and {
        "via": {"cid": "bafy", "uri": f"at://did:plc:{via[1]}/{REPOST}/{tid(START + via[0])}"}
    }
    return commit(at, who, "repost", subject={"cid": "bafy", "uri": subject}, **more or {})


def self_labels(*values):
    return {"$type": "com.atproto.label.defs#selfLabels", "values": [{"val": v} for v in values]}


def profile(at, who, *labels):
    message = commit(at, who, "profile", "update", labels=self_labels(*labels))
    message["commit"] |= {"collection": "app.bsky.actor.profile", "rkey": "self"}
    return message


def account(at, who, status=None):
    inner = {"did": f"did:plc:{who}", "active": status is None, "seq": 1}
    inner |= {"time": "2001-01-01T00:00:00Z"} | ({"status": status} if status else {})
    return {"did": inner["did"], "time_us": _micros(at), "kind": "account", "account": inner}


def label(value, on, **more):
    return {
        "src": "did:plc:moderators",
        "uri": on,
        "val": value,
        "cts": "2001-01-01T00:00:00Z",
    } | more


def identity(at):
    inner = {"did": "did:plc:fan", "seq": 1, "time": "2001-01-01T00:00:00Z"}
    return {"did": "did:plc:fan", "time_us": _micros(at), "kind": "identity", "identity": inner}


def _micros(at):
    return round((START + at) * 1e6)


def wire(message, version):
    """The text of a v1 message in either format. Text stays as it is."""
    if isinstance(message, str):
        return message
    if version == 1:
        return json.dumps(message)
    kind = message["kind"]
    moment = f"{datetime.fromtimestamp(message['time_us'] / 1e6, UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
    payload = {"$type": f"{NSID}#{kind}", "seq": 1, "did": message["did"], "time": moment}
    payload |= message["commit"] if kind == "commit" else {kind: message[kind]}
    return json.dumps({"$type": "message", "payload": payload})


OUTDATED = json.dumps(
    {"$type": "message", "payload": {"$type": f"{NSID}#info", "name": "OutdatedCursor"}}
)
TOO_SLOW = json.dumps({"$type": "error", "error": "ConsumerTooSlow", "message": "far behind"})


class Bluesky:
    """Append to `messages` to publish. With no cursor, a client gets them from `live` on."""

    def __init__(self):
        self.messages, self.live, self.floor = [], 0, 0
        self.cursors = []  # Of each accepted connection, in seconds after START.
        self.faults = []  # For the next connections: an HTTP status, or (kind, frames before it).
        self.refuses_old_cursors = False
        self.starts_at_the_segment = False  # As Jetstream's rewritten server does.
        self.compressed = []  # Whether each connection was.
        self.stored, self.post_calls = {}, []  # The text of each post that the AppView has, by URI.
        self.labels, self.likes = {}, {}  # By URI, or for labels by DID too.
        self.calls, self.answers = [], []  # Answers: (status, headers), or "hang".

    def url(self, version=1):
        return f"{self.scheme}://{self.address}{PATHS[version]}"

    async def subscribe(self, request):
        version, query = 1 + (request.path == PATHS[2]), request.query
        cursor = int(query["cursor"]) if "cursor" in query else None
        too_old = cursor is not None and cursor < self.floor
        if version == 2 and "wantedCollections" in query:
            return web.json_response({"error": "InvalidRequest"}, status=400)
        if too_old and self.refuses_old_cursors:
            return web.json_response({"error": "CursorTooOld", "message": "floor 9"}, status=400)
        fault = self.faults.pop(0) if self.faults else (None, -1)
        if isinstance(fault, int):
            return web.Response(status=fault)
        wanted = query.getall("wantedCollections" if version == 1 else "collections", [])
        socket = web.WebSocketResponse(compress=self.scheme == "wss")
        await socket.prepare(request)
        self.compressed.append(bool(socket.compress))
        self.cursors.append(cursor and cursor / 1e6 - START)

        async def push():
            index, (kind, left) = self.live if cursor is None else 0, fault
            if too_old and version == 2:
                await socket.send_str(OUTDATED)
            while left:
                if index == len(self.messages):
                    await asyncio.sleep(0.01)
                    continue
                message, index = self.messages[index], index + 1
                if not isinstance(message, str):
                    if message["time_us"] < max(
                        0 if self.starts_at_the_segment else cursor or 0, self.floor
                    ):
                        continue
                    collection = message.get("commit", {}).get("collection")
                    if collection and wanted and collection not in wanted:
                        continue
                await socket.send_str(wire(message, version))
                left -= 1
            while kind == "silence":
                await socket.ping()
                await asyncio.sleep(0.05)
            if kind == "error":
                await socket.send_str(TOO_SLOW)
            request.transport.close()

        pushing = asyncio.create_task(push())
        await socket.receive()
        pushing.cancel()
        with suppress(asyncio.CancelledError, ConnectionError):
            await pushing
        return socket

    async def profiles(self, request):
        """The account fan7 has 7 followers, and one with no number is gone."""
        actors = request.query.getall("actors")
        self.calls.append((time.monotonic(), actors))
        answer = self.answers.pop(0) if self.answers else (200, {})
        if answer == "hang":
            await asyncio.Event().wait()
        status, headers = (400, {}) if len(actors) > 25 else answer
        found = [
            {"did": did, "handle": "a.invalid", "followersCount": int(number)}
            | {"labels": self.labels.get(did, [])}
            for did in actors
            if (number := did.removeprefix("did:plc:fan")).isdecimal()
        ]
        body = {"profiles": found[::-1]} if status == 200 else {"error": "Refused"}
        return web.json_response(body, status=status, headers=headers)

    async def posts(self, request):
        uris = request.query.getall("uris")
        self.post_calls.append(uris)
        if len(uris) > 25 or not all(one.startswith("at://did:") for one in uris):
            return web.json_response({"error": "InvalidRequest"}, status=400)
        found = [
            {
                "uri": one,
                "author": {
                    "did": (did := one.split("/")[2]),
                    "handle": f"{did[8:]}.example.com",
                    "labels": self.labels.get(did, []),
                },
                "labels": self.labels.get(one, []),
                "likeCount": self.likes.get(one, 0),
                "replyCount": 2,
                "quoteCount": 1,
                "record": {"text": self.stored[one], "langs": ["en"]},
            }
            for one in uris
            if one in self.stored
        ]
        return web.json_response({"posts": found})


@contextmanager
def serve(tls=None):
    mock, app, loop = Bluesky(), web.Application(), asyncio.new_event_loop()
    app.add_routes([web.get(path, mock.subscribe) for path in PATHS.values()])
    app.router.add_get("/xrpc/app.bsky.actor.getProfiles", mock.profiles)
    app.router.add_get("/xrpc/app.bsky.feed.getPosts", mock.posts)
    runner = web.AppRunner(app, shutdown_timeout=0.05, handler_cancellation=True)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start())
    mock.scheme = "wss" if tls else "ws"
    mock.address = f"127.0.0.1:{runner.addresses[0][1]}"
    mock.api = f"http://{mock.address}"

    async def stop():
        await runner.cleanup()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield mock
    finally:
        asyncio.run_coroutine_threadsafe(stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


async def until(condition, *tasks):
    """Poll, and fail if one of the tasks ends."""
    async with asyncio.timeout(120):
        while not condition():
            assert not [task.result() for task in tasks if task.done()]
            await asyncio.sleep(0.01)

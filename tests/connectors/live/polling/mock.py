"""Local servers written from the docs of Hacker News, Mastodon and X. All posts are invented."""

import asyncio
import threading
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from email.utils import formatdate

from aiohttp import web

DAY = 86400
NOON = 20_000 * DAY + DAY / 2
TOKEN = "AAAA%3Dinvented-token"
PROBLEMS = "https://api.x.com/2/problems"


class Clock:
    def __init__(self, now=NOON):
        self.now = now

    def __call__(self):
        return self.now


def iso(time):
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%S.000Z}"


def refusal(status, headers=None, **body):
    return web.json_response(body, status=status, headers=headers)


@dataclass
class Post:
    id: int
    born: float
    final: int = 0
    """Its count rises to this, and is half of it at an age of ten minutes."""
    text: str = "plain words"
    tags: tuple = ()
    state: str = "public"
    more: dict = field(default_factory=dict)

    def count(self, now):
        return round(self.final * (now - self.born) / (now - self.born + 600))


class Platforms:
    """One server that plays all three platforms, from the same posts."""

    def __init__(self, clock):
        self.clock, self.posts, self.calls, self.address = clock, {}, [], ""
        self.faults = []
        """Replies, or functions that make them, which take the place of the next answers."""
        self.limit, self._used = (300, 300), Counter()
        self.needs_token, self.has_batches, self.new_names = False, True, False
        self.billed = {}
        """What X has returned on each day, with its price."""
        self.after_billing = lambda: None

    def add(self, id, age=0.0, final=0, **more):
        self.posts[id] = Post(id, self.clock() - age, final, **more)
        return self.posts[id]

    def bill(self, day=None):
        day = self.clock() // DAY if day is None else day
        return sum(price for (when, _), price in self.billed.items() if when == day)

    def newest_first(self, shown=lambda post: True):
        born = (one for one in self.posts.values() if one.born <= self.clock() and shown(one))
        return sorted(born, key=lambda one: -one.id)

    def app(self):
        app = web.Application(middlewares=[self._front])
        app.add_routes(
            web.get(path, handler)
            for path, handler in {
                "/v0/item/{id}.json": self._item,
                "/v0/{list}.json": self._stories,
                "/api/v1/timelines/public": self._timeline,
                "/api/v1/timelines/tag/{tag}": self._timeline,
                "/api/v1/trends/statuses": self._trends,
                "/api/v1/statuses": self._statuses,
                "/api/v1/statuses/{id}": self._one_status,
                "/2/tweets/search/recent": self._search,
                "/2/tweets": self._tweets,
                "/2/users": self._users,
            }.items()
        )
        return app

    @web.middleware
    async def _front(self, request, handler):
        now, is_x, (most, window) = self.clock(), request.path.startswith("/2/"), self.limit
        self.calls.append((now, request.path, request.query))
        if self.faults:
            fault = self.faults.pop(0)
            return fault(request) if type(fault) is not web.Response else fault
        if request.path.startswith("/v0/"):
            return await handler(request)
        given = request.headers.get("Authorization")
        if (is_x or self.needs_token or given) and given != f"Bearer {TOKEN}":
            if is_x:
                return refusal(401, title="Unauthorized", type="about:blank", detail="Unauthorized")
            if given:
                return refusal(401, error="The access token is invalid")
            return refusal(422, error="This method requires an authenticated user")
        reset = int(now // window + 1) * window
        self._used[key := (reset, is_x and request.path)] += 1
        name = "x-rate-limit" if is_x else "X-RateLimit"
        response = refusal(429, error="Too many requests")
        if self._used[key] <= most:
            response = await handler(request)
        response.headers.update(
            {
                "Date": formatdate(now, usegmt=True),
                f"{name}-remaining": str(max(most - self._used[key], 0)),
                f"{name}-reset": str(reset) if is_x else iso(reset),
            }
        )
        return response

    async def _stories(self, request):
        posts = self.newest_first(lambda post: post.state != "deleted")
        top = request.match_info["list"] == "topstories"
        return web.json_response([one.id for one in posts if one.final >= 100 * top][:500] or None)

    async def _item(self, request):
        post = self.posts.get(int(request.match_info["id"]))
        if post is None or post.state == "null":
            return web.json_response(None)
        item = {"id": post.id, "type": "story", "time": int(post.born)}
        if post.state != "deleted":
            item |= {"by": "ada", "title": post.text, "score": post.count(self.clock())}
            item |= {"descendants": 2} | post.more
        return web.json_response(item | ({} if post.state == "public" else {post.state: True}))

    def _status(self, post):
        return {
            "id": str(post.id),
            "created_at": iso(post.born),
            "visibility": "public",
            "content": f"<p>{post.text}</p>",
            "spoiler_text": "",
            "language": "en",
            "url": f"https://town.example/@ada/{post.id}",
            "reblogs_count": post.count(self.clock()),
            "favourites_count": 7,
            "replies_count": 2,
            "account": {"acct": "ada", "followers_count": 120},
            "reblog": None,
            "card": None,
        } | post.more

    async def _timeline(self, request):
        tag, query = request.match_info.get("tag"), request.query
        if tag and not any(tag in one.tags for one in self.posts.values()):
            return refusal(404, error="Record not found")
        after = int(query.get("min_id") or query.get("since_id") or 0)
        posts = self.newest_first(lambda one: one.state == "public" and one.id > after)
        posts = [one for one in posts if not tag or tag in one.tags]
        limit = min(int(query.get("limit", 20)), 40)
        page = posts[-limit:] if "min_id" in query else posts[:limit]
        return web.json_response([*map(self._status, page)])

    async def _trends(self, request):
        posts = self.newest_first(lambda one: one.state == "public" and one.final >= 1000)
        return web.json_response([*map(self._status, posts[:40])])

    async def _statuses(self, request):
        if not self.has_batches:
            return web.Response(status=404, text="<html>No such page</html>")
        if len(ids := request.query.getall("id[]")) > 20:
            return refusal(422, error="Mastodon::ValidationError")
        posts = self.newest_first(lambda one: one.state == "public" and str(one.id) in ids)
        return web.json_response([*map(self._status, posts)])

    async def _one_status(self, request):
        if (post := self.posts[int(request.match_info["id"])]).state != "public":
            return refusal(404, error="Record not found")
        return web.json_response(self._status(post))

    def _billed_reply(self, kind, price, data, **more):
        self.billed |= {(self.clock() // DAY, (kind, one["id"])): Decimal(price) for one in data}
        self.after_billing()
        return web.json_response(
            {name: one for name, one in ({"data": data} | more).items() if one}
        )

    def _tweet(self, post):
        name = "repost_count" if self.new_names else "retweet_count"
        totals = {"like_count": 7, "reply_count": 2, "quote_count": 1, "impression_count": 900}
        return {
            "id": str(post.id),
            "text": post.text,
            "author_id": str(post.id + 7),
            "created_at": iso(post.born),
            "lang": "en",
            "public_metrics": {name: post.count(self.clock())} | totals,
        } | post.more

    async def _search(self, request):
        query, week_ago = request.query, self.clock() - 7 * DAY
        size, since = int(query["max_results"]), int(query.get("since_id", 0))
        start = datetime.fromisoformat(query.get("start_time", iso(week_ago + 1))).timestamp()
        for wrong, message in (
            (not 10 <= size <= 100, "The `max_results` value is not between 10 and 100"),
            (start < week_ago, "'start_time' must be on or after a week ago"),
            (since and self.posts[since].born < week_ago, "'since_id' must be a later id"),
            (" and " in query["query"], "Ambiguous use of and as a keyword"),
        ):
            if wrong:
                return refusal(400, title="Invalid Request", errors=[{"message": message}])
        before = int(query.get("next_token", 10**19))
        posts = self.newest_first(
            lambda one: one.state == "public" and since < one.id < before and one.born >= start
        )
        meta = {"result_count": len(page := posts[:size])}
        meta |= {"newest_id": str(page[0].id)} if page else {}
        meta |= {"next_token": str(page[-1].id)} if len(posts) > size else {}
        return self._billed_reply("post", "0.005", [*map(self._tweet, page)], meta=meta)

    async def _tweets(self, request):
        posts = [self.posts[int(one)] for one in request.query["ids"].split(",")]
        assert len(posts) <= 100
        kinds = {"deleted": "resource-not-found", "private": "not-authorized-for-resource"}
        kinds |= {"null": "resource-unavailable"}
        errors = [
            {"resource_id": str(one.id), "type": f"{PROBLEMS}/{kinds[one.state]}"}
            for one in posts
            if one.state != "public"
        ]
        data = [self._tweet(one) for one in posts if one.state == "public"]
        return self._billed_reply("post", "0.005", data, errors=errors)

    async def _users(self, request):
        data = [
            {"id": one, "username": f"user{one}", "public_metrics": {"followers_count": 120}}
            for one in request.query["ids"].split(",")
        ]
        return self._billed_reply("user", "0.01", data)


@contextmanager
def serve(clock):
    """Yield the platforms, served from a thread on a free loopback port."""
    platforms, loop = Platforms(clock), asyncio.new_event_loop()
    runner = web.AppRunner(platforms.app(), access_log=None, shutdown_timeout=0.1)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    platforms.address = f"http://127.0.0.1:{runner.addresses[0][1]}"
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield platforms
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()

"""Searching X for a query's posts, and polling them. A post's count is its reposts.

Polling a post again on the same day is free, so the budget decides which posts are taken on.
Searching is spread over the day. It leaves a tenth for authors, and posts of earlier days get at
most half.
"""

import logging
from collections import OrderedDict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, Self

from pipeline.connectors.live.polling.api import Allowance, Api, CallFailed, Clock
from pipeline.connectors.live.polling.platform import Answer, Mark, PolledPlatform, each_readable
from pipeline.connectors.live.polling.scheduler import Followed
from pipeline.connectors.live.x.ledger import DAY, Ledger, millionths, usual_ledger
from pipeline.connectors.live.x.replies import POST_FIELDS, PREFIX, XAccount, XPost, XReply, poll_of
from pipeline.errors import UserError
from pipeline.schema.source_reports import spell_dollars
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_LEAST_PAGE, _MOST_PAGE = 10, 100
_HOUR = 3600.0
_SEARCHABLE = 6 * DAY  # X refuses a start that is over seven days ago.
_FOR_SEARCH, _FOR_EARLIER = 0.9, 0.5
_MOST_AUTHORS = 20_000


class _NextPage(NamedTuple):
    start: tuple[str, str]
    token: str
    reached: Mark
    """The query's mark once its last page has been read."""


class X(PolledPlatform):
    """All the queries of a command, which share one token and one budget."""

    name, batch = "x", 100

    def __init__(self, queries: Sequence[str], settings: Settings, clock: Clock) -> None:
        self.api = Api(settings.x_api, settings.x_token, clock)
        # X limits each route by itself.
        self.allowances = {use: Allowance(settings.x_rate) for use in ("find", "look", "authors")}
        self.listings = dict.fromkeys(queries, 30.0)
        path = Path(settings.x_ledger) if settings.x_ledger else usual_ledger(self.api.host)
        self._ledger = Ledger(path, millionths(settings.x_budget), settings.x_token, clock)
        self._post_price = millionths(settings.x_post_price)
        self._author_price = millionths(settings.x_author_price)
        self._min_events, self._horizon = settings.min_events, settings.horizon
        self._next: dict[str, _NextPage] = {}
        self._authors: OrderedDict[str, XAccount] = OrderedDict()
        self._skipped_on = -1
        """The last day on which a query matched more than the budget could pay for."""

    @classmethod
    def named(cls, arguments: Sequence[str], settings: Settings, clock: Clock) -> list[Self]:
        if not all(queries := [one.strip() for one in arguments]):
            raise UserError("x needs a query, such as 'x:\"solar power\" lang:en'")
        lacking = {
            "your app's bearer token in HAWKES_X_TOKEN": not settings.x_token,
            "the most dollars to spend in a day, such as --x-budget 5": not settings.x_budget,
        }
        if needs := [what for what, is_lacking in lacking.items() if is_lacking]:
            raise UserError(f"X is paid for, so x:QUERY needs {', and '.join(needs)}")
        if settings.x_budget < (least := _LEAST_PAGE * settings.x_post_price):
            raise UserError(f"--x-budget: one search can cost {spell_dollars(float(least))}")
        return [cls(queries, settings, clock)]

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        with self._ledger.opened():
            async with self.api.connected():
                yield

    def may_find(self) -> bool:
        return self._page_size() > 0 and not self._ledger.is_midnight

    def may_look(self, post: Followed) -> bool:
        if self._ledger.is_midnight:
            return False
        if post.cascade_id in self._ledger.today.paid:
            return True
        worthy = post.count >= self._min_events or self.api.clock() - post.root_time < _HOUR
        return worthy and self._carriable() > 0

    def spending(self) -> tuple[float, float]:
        return self._ledger.today.spent / 1e6, self._ledger.budget / 1e6

    def restraint(self) -> tuple[bool, str]:
        if self._ledger.left < _LEAST_PAGE * self._post_price:
            return True, (
                "Today's budget is spent, so no new post is found until midnight UTC. Those that "
                "are paid for are still polled."
            )
        if self._skipped_on == self._ledger.today.day:
            return False, "More posts match than the budget pays for, so some were skipped today."
        return False, ""

    def advice(self, failure: CallFailed) -> str:
        return {
            400: "check the query",
            401: "check that HAWKES_X_TOKEN holds your app's bearer token",
            402: "buy credits in X's developer console",
            403: "check in X's developer console that the app may search and read posts",
        }.get(failure.status, "check --x-api")

    async def find(self, listing: str, mark: Mark | None) -> Answer:
        now, size, paging = self.api.clock(), self._page_size(), self._next.pop(listing, None)
        start = paging.start if paging else self._start(mark, now)
        query = [("query", f"({listing}) -is:retweet"), ("max_results", str(size)), start]
        query += [("next_token", paging.token)] if paging else []
        answer = Answer()
        reply, posts = await self._read("find", "2/tweets/search/recent", query, size, answer)
        await self._add_polls(posts, answer)
        # The newest posts come first, so the mark moves only once the last page has been read.
        if paging:
            reached = paging.reached
        elif posts:
            newest = max(posts, key=lambda one: int(one.id))
            reached = Mark(reply.meta.newest_id or newest.id, newest.created_at.timestamp())
        else:
            reached = mark or Mark("", now - _HOUR)
        # A smaller page has used up the credit, and the next is better spent on newer posts.
        if reply.meta.next_token and size == _MOST_PAGE and self._page_size():
            self._next[listing] = _NextPage(start, reply.meta.next_token, reached)
            answer.mark, answer.more = mark or Mark("", now - _HOUR), True
            return answer
        if reply.meta.next_token and self._skipped_on != self._ledger.today.day:
            self._skipped_on = self._ledger.today.day
            log.warning(
                "x: more posts match than the budget pays for, so some are skipped. Narrow the "
                "query, or raise --x-budget."
            )
        answer.mark = reached
        return answer

    async def look(self, posts: Sequence[str]) -> Answer:
        paid, answer = self._ledger.today.paid, Answer()
        unpaid = [post for post in posts if post not in paid][: self._carriable()]
        if not (asked := [post for post in posts if post in paid or post in unpaid]):
            return answer
        query = [("ids", ",".join(post.removeprefix(PREFIX) for post in asked))]
        reply, found = await self._read("look", "2/tweets", query, len(unpaid), answer)
        await self._add_polls(found, answer)
        left_out = {*asked} - {poll.cascade_id for poll in answer.polls}
        answer.gone = sorted(left_out & {f"{PREFIX}{one}" for one in reply.withdrawn()})
        answer.missing = sorted(left_out - {*answer.gone})
        return answer

    def _start(self, mark: Mark | None, now: float) -> tuple[str, str]:
        earliest = now - min(max(self._horizon, 60.0), _SEARCHABLE)
        if mark and mark.id and mark.time > earliest:
            return "since_id", mark.id
        # A second is added, or the post at an old mark could be paid for again.
        start = max(mark.time + bool(mark.id) if mark else now - _HOUR, earliest)
        return "start_time", f"{datetime.fromtimestamp(start, UTC):%Y-%m-%dT%H:%M:%SZ}"

    def _page_size(self) -> int:
        """Return how many posts a search may ask for now, which is 0 if it must wait."""
        ledger, day = self._ledger, self._ledger.today
        share = (min(max(self.api.clock() - day.day * DAY, 0.0), DAY) + _HOUR) / (DAY + _HOUR)
        credit = (ledger.budget - day.carried) * _FOR_SEARCH * share - (day.spent - day.carried)
        size = min(max(int(credit // self._post_price), _LEAST_PAGE), _MOST_PAGE)
        return size if credit > 0 and size * self._post_price <= ledger.left else 0

    def _carriable(self) -> int:
        """Return how many more posts of earlier days can be paid for today."""
        room = int(self._ledger.budget * _FOR_EARLIER) - self._ledger.today.carried
        return max(min(room, self._ledger.left), 0) // self._post_price

    async def _read(
        self, use: str, path: str, query: list[tuple[str, str]], most_new: int, answer: Answer
    ) -> tuple[XReply, list[XPost]]:
        query = [*query, ("tweet.fields", POST_FIELDS)]
        with self._ledger.paying(most_new * self._post_price, carried=use == "look") as returned:
            reply = await self.api.get(self.allowances[use], path, query, XReply)
            posts = each_readable(reply.data, XPost, answer)
            if reply.data and not posts:
                raise CallFailed("unreadable", "none of its posts is what the API documents")
            keys = [f"{PREFIX}{post.id}" for post in posts]
            keys += [f"unreadable:{self.api.clock()}:{n}" for n in range(answer.unreadable)]
            returned |= dict.fromkeys(keys[: len(posts) + most_new], self._post_price)
        return reply, posts

    async def _add_polls(self, posts: list[XPost], answer: Answer) -> None:
        """An author costs twice what a post does, so only those of forecast posts are fetched."""
        wanted = {one.author_id for one in posts if one.reposts >= self._min_events}
        ids = sorted(one for one in wanted if one and one not in self._authors)
        ids = ids[: self._ledger.left // self._author_price]
        if ids and self.allowances["authors"].ready_at <= self.api.clock():
            await self._fetch_authors(ids)
        answer.polls += [poll_of(one, self._authors.get(one.author_id or "")) for one in posts]

    async def _fetch_authors(self, ids: list[str]) -> None:
        query = [("ids", ",".join(ids)), ("user.fields", "public_metrics")]
        allowance = self.allowances["authors"]
        try:
            with self._ledger.paying(len(ids) * self._author_price) as returned:
                reply = await self.api.get(allowance, "2/users", query, XReply)
                returned |= {
                    f"user:{one}": self._author_price for one in {*ids} - reply.withdrawn()
                }
        except CallFailed as failure:
            log.warning("x: posts go on without their authors for a while (%s).", failure)
            allowance.ready_at = max(allowance.ready_at, self.api.clock() + 600.0)
            return
        self._authors |= {one: XAccount(one) for one in ids}
        self._authors |= {one.id: one for one in each_readable(reply.data, XAccount, Answer())}
        while len(self._authors) > _MOST_AUTHORS:
            self._authors.popitem(last=False)

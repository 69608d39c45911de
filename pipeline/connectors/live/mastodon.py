"""A Mastodon server's own posts, or its hashtags. A post's count is its boosts."""

import logging
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Self

import msgspec
from yarl import URL

from pipeline.connectors.files.report import printable, spell_time
from pipeline.connectors.live.polling.api import Allowance, Api, CallFailed, Clock
from pipeline.connectors.live.polling.platform import Answer, Mark, PolledPlatform, each_readable
from pipeline.connectors.markup import plain_text
from pipeline.errors import UserError
from pipeline.schema.event_fields import MAX_COUNT, Event
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_PUBLIC, _TRENDS = "timelines/public", "trends/statuses"
_PAGE, _BATCH = 40, 20
_MOST_BEHIND = 3600.0  # Seconds of a timeline that are caught up with. Older posts are skipped.
_SERVER = re.compile(
    r"(https?://)?([\w.-]+|\[[0-9a-fA-F:]+\])(:[0-9]{1,5})?/?(?:(?:#|(?<=/)tags/)(.*))?"
)
_Total = Annotated[int, msgspec.Meta(le=int(MAX_COUNT))]


class _Account(msgspec.Struct):
    acct: str = ""
    followers_count: _Total = -1
    """This is negative where the account hides it."""


class _Card(msgspec.Struct):
    title: str | None = None


class _Status(msgspec.Struct):
    id: Annotated[str, msgspec.Meta(pattern=r"\A[0-9A-Za-z_-]{1,64}\Z")]
    created_at: Annotated[datetime, msgspec.Meta(tz=True)]
    reblogs_count: _Total
    favourites_count: _Total | None = None
    replies_count: _Total | None = None
    quotes_count: _Total | None = None
    account: _Account = msgspec.field(default_factory=_Account)
    visibility: str = "public"
    content: str | None = None
    spoiler_text: str | None = None
    card: _Card | None = None
    url: str | None = None
    language: str | None = None
    reblog: "_Status | None" = None


class Mastodon(PolledPlatform):
    """One server, whose hashtags share its rate limit. The empty tag stands for its own posts."""

    def __init__(self, url: URL, tags: Sequence[str], token: str, rate: int, clock: Clock) -> None:
        self.api = Api(str(url), token, clock)
        self.name, self.batch = f"mastodon:{self.api.host}", _BATCH
        self.allowances = dict.fromkeys(("find", "look"), Allowance(rate))
        listings = {f"timelines/tag/{tag}" if tag else _PUBLIC: 20.0 for tag in tags}
        self.listings = listings | ({_TRENDS: 300.0} if _PUBLIC in listings else {})
        self._has_token = bool(token)

    @classmethod
    def named(cls, arguments: Sequence[str], settings: Settings, clock: Clock) -> list[Self]:
        servers: dict[str, tuple[URL, list[str]]] = {}
        for url, tags in map(_parse, arguments):
            servers.setdefault(url.host_port_subcomponent or "", (url, []))[1].extend(tags)
        tokens = _tokens(settings.mastodon_token, list(servers))
        return [
            cls(url, tags, tokens.get(host, ""), settings.mastodon_rate, clock)
            for host, (url, tags) in servers.items()
        ]

    async def find(self, listing: str, mark: Mark | None) -> Answer:
        answer, now = Answer(), self.api.clock()
        query = [("limit", str(_PAGE)), *[("local", "true")] * (listing == _PUBLIC)]
        going_on = mark is not None and bool(mark.id) and now - mark.time <= _MOST_BEHIND
        if mark and mark.id:  # `min_id` gives the page after it, and `since_id` the newest page.
            query.append(("min_id" if going_on else "since_id", mark.id))
        try:
            page = await self._page("find", listing, query)
        except CallFailed as failure:
            # A hashtag that nobody has used is not found, and a server may turn its trends off.
            unused = listing != _PUBLIC and failure.status == 404 and "Record" in str(failure)
            if unused or (listing == _TRENDS and failure.fault == "refused"):
                return answer
            raise
        statuses = each_readable(page, _Status, answer)
        if page and not statuses:
            raise CallFailed("unreadable", "none of its posts is what the API documents")
        self._add(answer, [one.reblog or one for one in statuses])
        answer.gone.clear()
        if listing == _TRENDS:
            return answer
        # A server may filter a full page down, so only an empty one shows that the end is reached.
        answer.more = going_on and len(page) >= _PAGE // 2
        if statuses:
            newest = max(statuses, key=lambda one: (len(one.id), one.id))
            answer.mark = Mark(newest.id, newest.created_at.timestamp() if answer.more else now)
        else:
            answer.mark = Mark(mark.id if mark else "", now)
        if mark and mark.id and not going_on and len(page) == _PAGE:
            skipped = spell_time(mark.time)
            log.warning("%s: skipping from the posts of %s to the newest.", self.name, skipped)
        return answer

    async def look(self, posts: Sequence[str]) -> Answer:
        ids, answer = [post.rpartition("/")[2] for post in posts], Answer()
        try:
            if self.batch > 1:
                page = await self._page("look", "statuses", [("id[]", one) for one in ids])
            else:
                path = f"api/v1/statuses/{ids[0]}"
                page = [await self.api.get(self.allowances["look"], path, (), msgspec.Raw)]
        except CallFailed as failure:
            if failure.status not in (404, 405, 410):
                raise
            if self.batch == 1:
                return Answer(missing=[*posts])
            log.warning("%s gives one post a call, as Mastodon did before 4.3.", self.name)
            self.batch = 1
            return answer
        self._add(answer, each_readable(page, _Status, answer))
        answered = {*answer.gone, *(poll.cascade_id for poll in answer.polls)}
        answer.missing = [post for post in posts if post not in answered]
        return answer

    def advice(self, failure: CallFailed) -> str:
        if failure.status not in (401, 403, 422):
            return "check that this is the name of a Mastodon server"
        if self._has_token:
            return "check that HAWKES_MASTODON_TOKEN is this server's, with the scope read:statuses"
        return "it needs a token with the scope read:statuses, in HAWKES_MASTODON_TOKEN"

    async def _page(self, use: str, path: str, query: list[tuple[str, str]]) -> list[msgspec.Raw]:
        return await self.api.get(self.allowances[use], f"api/v1/{path}", query, list[msgspec.Raw])

    def _add(self, answer: Answer, statuses: list[_Status]) -> None:
        for status in statuses:
            post, account = f"{self.name}/{status.id}", status.account
            if status.visibility not in ("public", "unlisted"):
                answer.gone.append(post)
                continue
            words = [plain_text(status.content or ""), status.card.title if status.card else None]
            is_local = account.acct and "@" not in account.acct
            poll = Event(
                post,
                0.0,
                followers=account.followers_count if account.followers_count >= 0 else None,
                root_time=status.created_at.timestamp(),
                count=max(status.reblogs_count, 0),
                likes=status.favourites_count,
                replies=status.replies_count,
                quotes=status.quotes_count,
                # What its author put behind a content warning is not sent on to a team's chat.
                text=status.spoiler_text or "\n".join(filter(None, words)) or None,
                author=f"{account.acct}@{self.api.host}" if is_local else account.acct or None,
                url=status.url,
                lang=status.language,
            )
            answer.polls.append(poll)


def _parse(argument: str) -> tuple[URL, list[str]]:
    """Return the server and the hashtags of SERVER or SERVER#TAG,TAG."""
    if match := _SERVER.fullmatch(argument.strip()):
        scheme, host, port, listed = match.groups()
        tags = [""] if listed is None else re.findall(r"[^#,\s]+", listed.lower())
        if odd := [tag for tag in tags if re.search(r"[^\w\x80-\U0010ffff]", tag)]:
            raise UserError(f"#{printable(odd[0])} is no hashtag: use letters, digits and _")
        try:
            host.encode("idna")
            if tags:
                return URL(f"{scheme or 'https://'}{host}{port or ''}"), tags
        except ValueError:
            pass
    raise UserError(  # It is not repeated, as it may hold a login.
        "write a Mastodon source as mastodon:SERVER or mastodon:SERVER#TAG,TAG, such as "
        "mastodon:mastodon.social#news"
    )


def _tokens(setting: str, hosts: list[str]) -> dict[str, str]:
    """Return each server's token. One that names no server must not reach the wrong one."""
    tokens = {}
    for entry in filter(None, map(str.strip, setting.split(","))):
        host, _, token = entry.partition("=")
        if token.strip("="):
            tokens[host.strip().lower()] = token.strip()
        elif len(hosts) == 1:
            tokens[hosts[0]] = entry
        else:
            raise UserError(
                "with several Mastodon servers, write HAWKES_MASTODON_TOKEN as "
                "SERVER=TOKEN,SERVER=TOKEN"
            )
    return tokens

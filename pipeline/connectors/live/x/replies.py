"""What X's API answers, and the poll that a post in it makes."""

import html
from datetime import datetime
from typing import Annotated

import msgspec

from pipeline.schema.event_fields import MAX_COUNT, Event

PREFIX = "x:"
POST_FIELDS = "author_id,created_at,entities,lang,note_tweet,public_metrics"
_Id = Annotated[str, msgspec.Meta(pattern=r"\A[0-9]{1,19}\Z")]
_Total = Annotated[int, msgspec.Meta(ge=0, le=int(MAX_COUNT))]


class _Totals(msgspec.Struct):
    retweet_count: _Total | None = None
    repost_count: _Total | None = None
    like_count: _Total | None = None
    reply_count: _Total | None = None
    quote_count: _Total | None = None
    impression_count: _Total | None = None

    def __post_init__(self) -> None:
        if self.repost_count is None and self.retweet_count is None:
            raise ValueError("it has no count of reposts")


class _Link(msgspec.Struct):
    url: str = ""
    expanded_url: str | None = None


class _Entities(msgspec.Struct):
    urls: list[_Link] = []


class _Words(msgspec.Struct, kw_only=True):
    text: str = ""
    entities: _Entities | None = None


class XPost(_Words):
    id: _Id
    created_at: Annotated[datetime, msgspec.Meta(tz=True)]
    public_metrics: _Totals
    author_id: _Id | None = None
    lang: str | None = None
    note_tweet: _Words | None = None
    """The whole of a long post, which newer answers call `note_post`."""
    note_post: _Words | None = None

    @property
    def reposts(self) -> int:
        return self.public_metrics.repost_count or self.public_metrics.retweet_count or 0


class _Audience(msgspec.Struct):
    followers_count: _Total | None = None


class XAccount(msgspec.Struct):
    id: _Id
    username: str | None = None
    public_metrics: _Audience = msgspec.field(default_factory=_Audience)


class _Problem(msgspec.Struct):
    type: str = ""
    resource_id: str = ""
    value: object = ""


class _Paging(msgspec.Struct):
    newest_id: _Id | None = None
    next_token: str | None = None


class XReply(msgspec.Struct):
    """With nothing found there is no `data`, and `errors` may stand beside it."""

    data: list[msgspec.Raw] = []
    errors: list[_Problem] = []
    meta: _Paging = msgspec.field(default_factory=_Paging)

    def withdrawn(self) -> set[str]:
        """Return the ids of what is deleted, or of an account that is private or suspended."""
        kinds = ("/resource-not-found", "/not-authorized-for-resource")
        return {
            one.resource_id or str(one.value) for one in self.errors if one.type.endswith(kinds)
        }


def poll_of(post: XPost, author: XAccount | None) -> Event:
    words, totals = post.note_post or post.note_tweet or post, post.public_metrics
    text = html.unescape(words.text)
    for link in words.entities.urls if words.entities else ():
        if link.url and link.expanded_url:  # A rule can name a site, but not a shortened link.
            text = text.replace(link.url, link.expanded_url)
    return Event(
        f"{PREFIX}{post.id}",
        0.0,
        followers=author.public_metrics.followers_count if author else None,
        root_time=post.created_at.timestamp(),
        count=post.reposts,
        likes=totals.like_count,
        replies=totals.reply_count,
        quotes=totals.quote_count,
        views=totals.impression_count,
        text=text or None,
        author=author.username if author else None,
        url=f"https://x.com/i/status/{post.id}",
        lang=post.lang,
    )

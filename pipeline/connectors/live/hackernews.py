"""Hacker News, through its public API. A story's count is its points."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import msgspec

from pipeline.connectors.live.polling.api import Allowance, Api, Clock
from pipeline.connectors.live.polling.platform import Answer, Mark, PolledPlatform, each_readable
from pipeline.connectors.markup import plain_text
from pipeline.schema.event_fields import MAX_COUNT, Event
from pipeline.settings.declared import Settings

_PREFIX = "hackernews:"
_Ids: Any = list[int | None] | None
_Total = Annotated[int, msgspec.Meta(le=int(MAX_COUNT))]


class _Item(msgspec.Struct):
    type: str = "story"
    deleted: bool = False
    dead: bool = False
    time: float | None = None
    score: _Total = 0
    descendants: _Total | None = None
    by: str | None = None
    title: str | None = None
    url: str | None = None
    text: str | None = None


class HackerNews(PolledPlatform):
    """The lists of new and of top stories give only ids, and each story takes a call."""

    name, batch = "hackernews", 1

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.api = Api(settings.hackernews_api, "", clock)
        self.allowances = dict.fromkeys(("find", "look"), Allowance(settings.hackernews_rate))
        self.listings = {"topstories": 300.0, "newstories": 30.0}

    @classmethod
    def named(cls, arguments: Sequence[str], settings: Settings, clock: Clock) -> list[Self]:
        return [cls(settings, clock)]

    async def find(self, listing: str, mark: Mark | None) -> Answer:
        ids = await self.api.get(self.allowances["find"], f"v0/{listing}.json", (), _Ids)
        return Answer(listed=[f"{_PREFIX}{one}" for one in ids or () if one is not None])

    async def look(self, posts: Sequence[str]) -> Answer:
        number, answer = posts[0].removeprefix(_PREFIX), Answer()
        raw = await self.api.get(self.allowances["look"], f"v0/item/{number}.json", (), msgspec.Raw)
        # A story is listed a moment before it can be read, and is null until then.
        item = next(iter(each_readable([raw] * (bytes(raw) != b"null"), _Item, answer)), None)
        if item and (item.deleted or item.dead or item.type not in ("story", "poll")):
            answer.gone.append(posts[0])
        elif item is None or item.time is None:
            answer.missing.append(posts[0])
        else:
            words = (item.title, item.url, plain_text(item.text or ""))
            poll = Event(
                posts[0],
                0.0,
                root_time=item.time,
                count=max(item.score, 0),
                replies=item.descendants and max(item.descendants, 0),
                text="\n".join(filter(None, words)) or None,
                author=item.by,
                url=f"https://news.ycombinator.com/item?id={number}",
            )
            answer.polls.append(poll)
        return answer

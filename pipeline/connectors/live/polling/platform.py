"""What a platform must provide to be polled: ways to find posts and to ask for their totals."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Self, TypeVar

import msgspec

from pipeline.connectors.live.polling.api import Allowance, Api, CallFailed, Clock
from pipeline.connectors.live.polling.scheduler import Followed
from pipeline.schema.event_fields import Event
from pipeline.settings.declared import Settings

T = TypeVar("T")


class Mark(msgspec.Struct, frozen=True):
    """How far a listing has been read: its newest post's id, if it has had one, and a time."""

    id: str
    time: float


@dataclass(slots=True)
class Answer:
    """What one step of finding or of asking has brought. Posts are named by their cascade ids."""

    polls: list[Event] = field(default_factory=list)
    """The poller gives each its `time`."""
    listed: list[str] = field(default_factory=list)
    """These were found without their totals."""
    gone: list[str] = field(default_factory=list)
    """These are said to be deleted or hidden."""
    missing: list[str] = field(default_factory=list)
    """These were asked for and left out, with no reason given."""
    unreadable: int = 0
    mark: Mark | None = None
    more: bool = False
    """Whether the listing has a further page."""


class PolledPlatform(ABC):
    """One server of a platform. Its calls raise CallFailed, and it never waits for its turn."""

    name: str
    """How the source is named in logs, in the status and in the cursor file."""
    api: Api
    allowances: Mapping[str, Allowance]
    """The rate limits, among which are those named `find` and `look`. Those may be the same."""
    listings: Mapping[str, float]
    """The timelines or queries in which posts are found, with the seconds between readings."""
    batch: int
    """The most posts that one call can ask about."""

    @classmethod
    @abstractmethod
    def named(cls, arguments: Sequence[str], settings: Settings, clock: Clock) -> list[Self]:
        """Return the sources for what followed the platform's colon, or raise UserError."""

    @abstractmethod
    async def find(self, listing: str, mark: Mark | None) -> Answer:
        """Read one page of a listing, going on from its mark."""

    @abstractmethod
    async def look(self, posts: Sequence[str]) -> Answer:
        """Ask for the totals of some posts."""

    def advice(self, failure: CallFailed) -> str:
        """Say what a user can do about a refusal or a wrong address."""
        return f"check --{self.name}-api"

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with self.api.connected():
            yield

    # Only a platform that is paid for overrides the rest.

    def may_find(self) -> bool:
        return True

    def may_look(self, post: Followed) -> bool:
        return True

    def spending(self) -> tuple[float, float] | None:
        """Return the dollars spent today, and the day's budget."""
        return None

    def restraint(self) -> tuple[bool, str]:
        """Say whether the platform's own rules have paused it, and what they leave out."""
        return False, ""


def each_readable(items: Sequence[msgspec.Raw], shape: type[T], answer: Answer) -> list[T]:
    """Decode the posts of a page one by one, so that an odd one does not cost the others."""
    posts = []
    for item in items:
        try:
            posts.append(msgspec.json.decode(item, type=shape))
        except (msgspec.DecodeError, ValueError):
            answer.unreadable += 1
    return posts

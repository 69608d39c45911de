"""A story and its posts as they are held and stored."""

import math

import msgspec
import numpy as np
from numpy.typing import NDArray

LOOSE, WORDED, COUNTED, PARKED = range(4)
"""A post's queue. It is *loose* while it is alone and has no forecast. A *counted* one has lost its
terms, and only adds its events. One that is *parked* is past its time, and stays for its label."""
PACES = (600.0, 3600.0, 43200.0)
"""A story's pace is its number of posts, each fading by the factor e in one of these spans."""
_NO_FORECAST = (0, 0, 0)
ONE_POST = (1.0,) * len(PACES)


class Member(msgspec.Struct, array_like=True, gc=False):
    """A post that the stage holds."""

    key: int
    cascade_id: str
    story: int
    posted: float
    packed_terms: bytes
    untagged: int
    text: str
    author: str | None
    owners: tuple[int, ...]
    """The keys under which its author may be removed."""
    platform: str | None
    size: int = 0
    forecast: tuple[int, int, int] | None = None
    """The low end, the size and the high end of its latest forecast."""
    queue: int = LOOSE
    touched: float = 0.0
    serial: int = 0
    """This orders the posts by when they were last touched."""

    @property
    def terms(self) -> NDArray[np.int64]:
        return np.frombuffer(self.packed_terms, np.int64)

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """Its size so far, and its forecast, which is at least that."""
        size = self.size
        if self.forecast is None:
            return size, size, size, size
        low, middle, high = self.forecast
        return size, max(low, size), max(middle, size), max(high, size)


class StoryHead(msgspec.Struct, array_like=True, gc=False):
    """What is stored of a story that has had several posts. The rest follows from its members."""

    began: float
    last_event: float
    paces: tuple[float, ...] = ONE_POST
    paced_at: float = 0.0
    """The paces are as of this time."""
    left_posts: int = 0
    left_events: int = 0
    """These count the posts that the stage no longer holds."""
    by_tag: int = 0
    """How many of its posts came in by a hashtag alone."""
    next_search: int = 2
    """With so many posts, it looks for other stories to merge with."""
    lead: int | None = None
    labelled_at: int = 0
    """The story's `observed` when the lead was chosen."""
    authors: int = 0
    revision: int = 0
    shown: tuple[int, int, int] = (0, 0, 0)
    """The posts, the events and the sum of forecasts at its last record."""
    recorded: float = -math.inf
    due: float = math.inf
    is_changed: bool = False
    joined: list[tuple[int, str, float]] = []
    """The key, the id and the time of each post that no record has told of."""

    def paces_at(self, time: float) -> list[float]:
        return faded(self.paces, time - self.paced_at)


class OpenStory:
    """A story with its members, and the sums over them."""

    __slots__ = ("head", "members", "number", "place", "sizes", "worded")

    def __init__(self, number: int, head: StoryHead | None = None) -> None:
        self.number, self.head = number, head
        """Only a story that has had several posts has a head."""
        self.members: dict[int, Member] = {}
        self.place = 0
        """Its place in the index."""
        self.worded = 0
        """How many of its posts have terms."""
        self.sizes = [0, 0, 0, 0]
        """The sums of its members' `sizes`."""

    @property
    def posts(self) -> int:
        return len(self.members) + (self.head.left_posts if self.head else 0)

    @property
    def observed(self) -> int:
        return self.sizes[0] + (self.head.left_events if self.head else 0)

    def has_room_by_tag(self, posts: int) -> bool:
        return self.head is not None and 5 * (self.head.by_tag + posts) <= self.posts + posts

    def add_sizes(self, member: Member, sign: int) -> None:
        sums, (size, low, middle, high) = self.sizes, member.sizes
        sums[0] += sign * size
        sums[1] += sign * low
        sums[2] += sign * middle
        sums[3] += sign * high

    def resize(self, member: Member, size: int) -> None:
        """Give a member another size. This is the one step that every repost takes."""
        sums, before, member.size = self.sizes, member.size, size
        sums[0] += size - before
        for place, end in enumerate(member.forecast or _NO_FORECAST, 1):
            sums[place] += (size if size > end else end) - (before if before > end else end)

    def headed(self) -> StoryHead:
        """Return the head, which a lone post's story gets now."""
        if self.head is None:
            (only,) = self.members.values()
            self.head = StoryHead(only.posted, only.touched, paced_at=only.posted)
            self.head.joined.append((only.key, only.cascade_id, only.posted))
        return self.head


def faded(paces: tuple[float, ...], seconds: float) -> list[float]:
    passed = max(seconds, 0.0)
    return [n * math.exp(-passed / span) for n, span in zip(paces, PACES, strict=True)]


def story_id(number: int) -> str:
    return f"{number:016x}"

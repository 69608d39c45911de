"""How far a forecast exceeds what its author usually gets.

Spam comes in bursts, so no hour may decide what is usual. Only an author's first few posts of an
hour count, and the stream's usual size is taken from the middle half of its hours.
"""

import math
from collections.abc import Mapping
from statistics import fmean

import msgspec

from pipeline.stages.stored import Fields, StoredTable

_MOST_AUTHORS = 100_000
_POSTS_AN_HOUR = 3
_HOURS = 168  # The stream's usual size is of so many hours that had posts.
_STREAM_WEIGHT = 2.0  # In posts of the author's.
_STREAM = "stream"  # No author's hash has this name.


class AuthorSizes(msgspec.Struct, array_like=True, gc=False):
    posts: int = 0
    total: float = 0.0
    """The sum of those posts' log sizes."""
    hour: int = 0
    """The hour of the latest of them."""
    in_hour: int = 0


class StreamSizes(msgspec.Struct, array_like=True):
    hours: dict[int, tuple[int, float]] = {}
    """The count of posts and the sum of their log sizes, by the hour in which they appeared."""
    usual: float = 0.0
    notes: int = 0


class CountedSize(msgspec.Struct, array_like=True, gc=False):
    """What an open post adds to the sums. One that does not count has no `log_size`."""

    hour: int
    log_size: float | None


class UsualSizes:
    """The sizes of each author's posts. An author is known by a hash, so no name is kept here."""

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self._authors = StoredTable(AuthorSizes, stored, "a")
        self._streams = StoredTable(StreamSizes, stored, _STREAM)

    def note(
        self, author: str, posted: float, size: float, before: CountedSize | None, of: str = ""
    ) -> tuple[float, CountedSize, int]:
        """Count a post's latest forecast in place of the one before. Return its ratio to the
        author's usual size, which leaves the post itself out; what is now counted; and how many
        other posts of the author's went into that size. Each stream but the main one is named by
        `of`, and has sizes of its own."""
        author, log_size = author + of, math.log(max(size, 1.0))
        own = self._authors.get(author) or AuthorSizes()
        stream = self._streams.get(of) or StreamSizes(usual=log_size)
        hour = int(posted // 3600) if before is None else before.hour
        if before is None:
            own.hour, own.in_hour = hour, (own.hour == hour) * own.in_hour + 1
        counts = own.in_hour <= _POSTS_AN_HOUR if before is None else before.log_size is not None
        if before is not None and before.log_size is not None and own.posts:
            own.posts, own.total = own.posts - 1, own.total - before.log_size
        usual = (own.total + _STREAM_WEIGHT * stream.usual) / (own.posts + _STREAM_WEIGHT)
        others = own.posts
        if counts:
            own.posts, own.total = own.posts + 1, own.total + log_size
            self._streams.put(of, _with_size(stream, hour, log_size, before))
        self._authors.put(author, own)
        if len(self._authors.packed) > _MOST_AUTHORS:
            self._forget_authors()
        return math.exp(log_size - usual), CountedSize(hour, log_size if counts else None), others

    def add(self, totals: Mapping[str, tuple[int, float, int]]) -> None:
        """Add a release's counts and sums for a part of the stream. The name "" is the whole."""
        for author, (posts, total, _) in totals.items():
            if author:
                own = self._authors.get(author) or AuthorSizes()
                self._authors.put(author, AuthorSizes(own.posts + posts, own.total + total))
            elif posts:  # Its hours are not known, so it stands for a day of them.
                stream = self._streams.get("") or StreamSizes()
                known = stream.hours.get(-1, (0, 0.0))
                both = (known[0] + posts, known[1] + total)
                stream.hours |= dict.fromkeys(range(-min(both[0], 24), 0), both)
                stream.usual = _middle(stream)
                self._streams.put("", stream)

    def changes(self) -> Fields:
        return self._authors.changes() | self._streams.changes()

    def _forget_authors(self) -> None:
        """Forget a tenth, starting with accounts that have hardly posted, as spam's have."""
        ranked = sorted((min(one.posts, 4), one.hour, name) for name, one in self._authors.items())
        for *_, name in ranked[: _MOST_AUTHORS // 10]:
            self._authors.drop(name)


def _with_size(
    stream: StreamSizes, hour: int, log_size: float, before: CountedSize | None
) -> StreamSizes:
    posts, total = stream.hours.get(hour, (0, 0.0))
    if before is None:
        stream.hours[hour] = posts + 1, total + log_size
        if len(stream.hours) > _HOURS:  # The first noted goes, as a later log may be dated earlier.
            del stream.hours[next(iter(stream.hours))]
    elif posts:
        stream.hours[hour] = posts, total + log_size - (before.log_size or 0.0)
    stream.notes += 1
    if stream.notes % min(1 + stream.notes // 100, 200) == 0:  # It is slow, and changes little.
        stream.usual = _middle(stream)
    return stream


def _middle(stream: StreamSizes) -> float:
    means = sorted(total / posts for posts, total in stream.hours.values())
    return fmean(means[(cut := (len(means) + 1) // 4) : len(means) - cut])

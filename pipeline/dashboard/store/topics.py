"""Which posts have each hashtag, author, link and language.

A topic goes by a hash, and gets its name from a post that has it. So no words are kept here.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.rules import words
from pipeline.schema.posts import Post

Slots = NDArray[np.intp]


class Kind(NamedTuple):
    names: Callable[[Post], Iterable[str]]
    spelling: Callable[[str], str]
    """Names for which this gives the same are one topic."""


def _author(name: str) -> str:
    return words.account(name).lstrip("@")


def _language(code: str) -> str:
    return code.lower().partition("-")[0]


KINDS = {
    "authors": Kind(lambda post: filter(None, [post.author]), _author),
    "hashtags": Kind(words.hashtags, words.hashtag),
    "links": Kind(words.links, words.link),
    "languages": Kind(lambda post: map(_language, words.languages(post)), _language),
}
_BITS = 60  # A key is its kind's number, above so many bits of a hash.
_STARTS = {kind: number << _BITS for number, kind in enumerate(KINDS)}


def kind_of(topic: str) -> str:
    """Return the kind of a topic that is written as `#tag`, as `@author` or as a link."""
    return {"#": "hashtags", "@": "authors"}.get(topic[:1], "links")


def key_of(kind: str, name: str) -> int:
    return _STARTS[kind] | words.digest(KINDS[kind].spelling(name))


def name_of(kind: str, key: int, post: Post) -> str:
    """Return the topic with this key, as a post that has it spells it."""
    return next(name for name in KINDS[kind].names(post) if key_of(kind, name) == key)


class Members(NamedTuple):
    """The posts of some topics. Those of topic `n` are the `slots` from `starts[n]` on."""

    keys: NDArray[np.int64]
    starts: Slots
    slots: Slots

    @property
    def counts(self) -> Slots:
        return np.diff(self.starts, append=len(self.slots))

    def sums(self, values: Floats) -> Floats:
        """Add up for each topic these values, which go with `slots`."""
        return np.add.reduceat(values, self.starts)


class TopicIndex:
    """Pairs of a topic's key and a post's slot, in memory in the order of their keys."""

    def __init__(self, database: HistoryDatabase) -> None:
        self._database = database
        self._keys, self._slots = np.zeros(0, np.int64), np.zeros(0, np.intp)
        self._changed: dict[int, bytes] = {}
        """The packed keys of each slot whose post has changed since the pairs were put in order."""
        rows = database.run("SELECT slot, keys FROM topics")
        self._merge([_pairs(dict(page)) for page in iter(lambda: rows.fetchmany(50_000), [])])

    def index_posts(self, posts: Sequence[tuple[int, Post]], remove: bool = False) -> None:
        if remove:
            rows = [(slot, b"") for slot, _ in posts]
            self._database.select_in("DELETE FROM topics WHERE slot IN", [n for n, _ in posts])
        else:
            rows = [(slot, _packed_keys(post)) for slot, post in posts]
            self._database.run_many("REPLACE INTO topics VALUES (?, ?)", rows)
        self._changed.update(rows)
        if len(self._changed) > 100_000:
            self._settle()

    def having(self, kind: str, name: str) -> Slots:
        """Find the cascades whose posts have this topic."""
        key = key_of(kind, name)
        return self._between(key, key + 1)[1]

    def members(self, kind: str, wanted: NDArray[np.bool_]) -> Members:
        """Return the topics of a kind among the posts whose slots are marked."""
        keys, slots = self._between(_STARTS[kind], _STARTS[kind] + (1 << _BITS))
        keys, slots = keys[wanted[slots]], slots[wanted[slots]]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return Members(keys[starts], starts, slots)

    def _between(self, low: int, high: int) -> tuple[NDArray[np.int64], Slots]:
        self._settle()
        rows = slice(*self._keys.searchsorted([low, high]))
        return self._keys[rows], self._slots[rows]

    def _settle(self) -> None:
        if changed := self._changed:
            kept = ~np.isin(self._slots, np.fromiter(changed, np.intp), kind="table")
            self._keys, self._slots, self._changed = self._keys[kept], self._slots[kept], {}
            self._merge([_pairs(changed)])

    def _merge(self, parts: list[tuple[NDArray[np.int64], Slots]]) -> None:
        keys, slots = map(np.concatenate, zip((self._keys, self._slots), *parts, strict=True))
        order = np.argsort(keys, kind="stable")  # This is quick where most are in order already.
        self._keys, self._slots = keys[order], slots[order]


def _packed_keys(post: Post) -> bytes:
    keys = {key_of(name, one) for name, kind in KINDS.items() for one in kind.names(post)}
    return b"".join(key.to_bytes(8, "little") for key in keys)


def _pairs(packed: dict[int, bytes]) -> tuple[NDArray[np.int64], Slots]:
    lengths = np.fromiter(map(len, packed.values()), np.intp) // 8
    keys = np.frombuffer(b"".join(packed.values()), "<i8")
    return keys, np.repeat(np.fromiter(packed, np.intp), lengths)

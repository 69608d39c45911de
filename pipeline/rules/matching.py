"""Finds which conditions on words a post meets, in one pass however many phrases there are."""

from collections.abc import Callable, Iterable, Sequence

from ahocorasick_rs import AhoCorasick, Implementation

from pipeline.rules.conditions import Watchlists, Words
from pipeline.rules.words import account, languages, passages, searched, spaced, split_star
from pipeline.schema.posts import Post


def _name(name: str) -> str:
    return f"\0{account(name)}\0"


def _language(code: str) -> str:
    return _name(code) + _name(code.partition("-")[0])


# How an entry and a post's field are written, so that one matches if it is part of the other.
# The last character of an entry's form marks its end, and a prefix goes without it.
_FORMS: dict[str, tuple[Callable[[str], str], Callable[[str], str]]] = {
    "text": (spaced, searched),
    "author": (_name, _name),
    "lang": (_name, _language),
    "platform": (_name, _name),
}
_VALUES: dict[str, Callable[[Post], Iterable[str]]] = {
    "text": passages,
    "author": lambda post: filter(None, [post.author]),
    "lang": languages,
}


class _FieldMatcher:
    """The entries that are looked for in one field, and the conditions that hold each."""

    def __init__(self, field: str, lists: Iterable[tuple[int, Sequence[str]]]) -> None:
        as_entry, self._as_searched = _FORMS[field]
        holders: dict[str, tuple[int, ...]] = {}
        for number, entries in lists:
            alone = (number,)
            stems = map(split_star, entries)
            for pattern in {as_entry(stem)[: -1 if star else None] for stem, star in stems}:
                holders[pattern] = holders.get(pattern, ()) + alone
        self._holders = list(holders.values())
        # The library's default, a full table of states, takes far more memory and time to build.
        self._automaton = AhoCorasick(holders, implementation=Implementation.ContiguousNFA)

    def find(self, value: str) -> Iterable[tuple[int, ...]]:
        found = self._automaton.find_matches_as_indexes(self._as_searched(value), overlapping=True)
        return [self._holders[pattern] for pattern, _, _ in found]


class WordMatcher:
    """Conditions on the text, author, language and platform of posts, compiled together."""

    def __init__(self, conditions: Sequence[Words], watchlists: Watchlists) -> None:
        lists: dict[str, list[tuple[int, Sequence[str]]]] = {}
        for number, words in enumerate(conditions):
            lists.setdefault(words.field, []).append((number, words.entries(watchlists)))
        self._fields = {field: _FieldMatcher(field, own) for field, own in lists.items()}

    def find(self, post: Post, platform: str | None = None) -> frozenset[int]:
        """Return the numbers of the conditions of which the post has an entry, negated or not."""
        found: list[tuple[int, ...]] = []
        for field, matcher in self._fields.items():
            for value in filter(None, [platform]) if field == "platform" else _VALUES[field](post):
                found += matcher.find(value)
        return frozenset().union(*found)

"""Rules with their watchlists, checked against the limits and compiled to be tested together."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.rules.circuit import Circuit
from pipeline.rules.conditions import Watchlists, Words
from pipeline.rules.limits import check_rules
from pipeline.rules.matching import WordMatcher
from pipeline.rules.parsing import Rule
from pipeline.rules.words import digest
from pipeline.schema.posts import Post, decode_post

_REMEMBERED = 1 << 15  # Posts whose verdicts are kept, since each has many forecasts.
_KEY = np.dtype("<i8")


class WordNotes(NamedTuple):
    """Which conditions on words some posts meet. It holds no word of theirs, and can be stored.

    A condition is known by its spelling, so a note outlives changes to other rules, and keeps the
    verdict of a watchlist as it was. A condition that was not there to be noted is not met.
    """

    distinct: Sequence[bytes]
    """Each is the digests of the conditions that some post meets."""
    of_row: NDArray[np.intp]


class RuleGroup:
    """Rules that are judged at the same moment."""

    def __init__(
        self,
        rules: Sequence[Rule],
        numbers: Mapping[Words, int],
        find: Callable[[bytes | None, str | None], frozenset[int]],
    ) -> None:
        self.rules = {rule.name: rule for rule in rules}
        self.tops = {rule.name: top for rule in rules if (top := rule.top)}
        self.sizes = sorted({c.size for rule in rules for c in rule.conditions} - {0})
        """The sizes whose `p_pass` the rules test."""
        self.on_forecast = frozenset(rule.name for rule in rules if rule.tests_forecast)
        self.per_story = frozenset(rule.name for rule in rules if rule.per_story)
        self.of_stories = frozenset(rule.name for rule in rules if rule.concerns_story)
        self._circuit = Circuit([rule.test for rule in rules])
        words, names = self._circuit.words, list(self.rules)
        self._keys = keys = np.array([digest(f"{one.negated} {one}") for one in words], _KEY)
        self._by_key = np.argsort(keys)
        own = np.array([numbers[one._replace(negated=False)] for one in words], np.intp)
        negated = np.array([one.negated for one in words], bool)

        @functools.lru_cache(maxsize=4096)
        def note(found: frozenset[int]) -> bytes:
            has = np.zeros(len(numbers), bool)
            has[list(found)] = True
            return keys[has[own] != negated].tobytes()

        @functools.lru_cache(maxsize=4096)
        def named(bits: bytes) -> frozenset[str]:
            return frozenset(compress(names, np.unpackbits(np.frombuffer(bits, "u1")).tobytes()))

        self._tests_platform = any(one.field == "platform" for one in words)
        self._find, self._note, self._named = find, note, named

    def note(
        self, posts: Sequence[bytes | None], platforms: Iterable[str | None] = repeat(None)
    ) -> WordNotes:
        """Test the conditions on words on some posts, each given as JSON or as None."""
        if not len(self._keys):
            return WordNotes([b""], np.zeros(len(posts), np.intp))
        places: dict[bytes, int] = {}
        pairs = list(zip(posts, platforms if self._tests_platform else repeat(None), strict=False))
        of_pair = {
            pair: places.setdefault(self._note(self._find(*pair)), len(places))
            for pair in dict.fromkeys(pairs)
        }
        return WordNotes([*places], np.fromiter(map(of_pair.get, pairs), np.intp, len(posts)))

    def met(self, columns: Mapping[str, np.ndarray], notes: WordNotes) -> dict[int, frozenset[str]]:
        """Return each row that meets a rule, in order, with the names of all that it meets.

        A `top` counts as met, and a condition on a column that is missing does not.
        """
        found: dict[int, frozenset[str]] = {}
        if self.rules:
            for start, passes in self._circuit.passes(columns, self._read(notes), notes.of_row):
                rows = np.flatnonzero(passes.any(axis=0))
                bits = np.packbits(np.ascontiguousarray(passes.T[rows]), axis=1)
                patterns = bits.view(f"V{bits.shape[1]}").ravel().tolist()
                found.update(zip((start + rows).tolist(), map(self._named, patterns), strict=True))
        return found

    def _read(self, notes: WordNotes) -> NDArray[np.bool_]:
        """Return a verdict for each condition on words and each distinct note."""
        verdicts = np.zeros((len(self._keys), len(notes.distinct)), bool)
        if len(self._keys):
            keys = np.frombuffer(b"".join(notes.distinct), _KEY)
            counts = [len(note) // _KEY.itemsize for note in notes.distinct]
            whose = np.repeat(np.arange(len(counts)), counts)
            places = self._by_key.take(
                self._keys.searchsorted(keys, sorter=self._by_key), mode="clip"
            )
            known = self._keys[places] == keys
            verdicts[places[known], whose[known]] = True
        return verdicts


class RuleSet:
    """The rules in force and their watchlists. Making one raises ValueError if they are unfit."""

    def __init__(self, rules: Sequence[Rule], watchlists: Watchlists) -> None:
        check_rules(rules, watchlists)
        self.rules, self.watchlists = tuple(rules), watchlists
        conditions = dict.fromkeys(w._replace(negated=False) for r in rules for w in r.words)
        numbers = {words: number for number, words in enumerate(conditions)}
        matcher = WordMatcher([*conditions], watchlists)

        @functools.lru_cache(maxsize=_REMEMBERED)
        def find(post: bytes | None, platform: str | None) -> frozenset[int]:
            return matcher.find(decode_post(post) if post else Post(), platform)

        self.single = RuleGroup([r for r in rules if not r.compares_posts], numbers, find)
        """The rules about one post, with those that end in `at once`."""
        self.at_post = RuleGroup([r for r in rules if r.at_post], numbers, find)
        self.comparing = RuleGroup([r for r in rules if r.compares_posts], numbers, find)
        self.of_stories_alone = RuleGroup([r for r in rules if r.needs_only_story], numbers, find)
        """Those of the comparing rules that are also judged on each new post of a story."""
        self.tests_groups = any(c.quantity == "group_share" for r in rules for c in r.conditions)

"""Alert rules as users write them: `viral: p_pass(1000) >= 70% and not lang == "en" to slack`."""

import functools
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from pipeline.rules.conditions import (
    LIST,
    OF_STAGE,
    OF_STORY,
    SIZE,
    STRING,
    Condition,
    Top,
    Words,
    parse_condition,
)
from pipeline.rules.words import digest

DEFAULT_RULES = "viral: p_pass(1000) >= 0.7"
STARTER_RULE = "top: top 20 a day once a story"
_LONGEST_TEXT = 2000
_REMEMBERED = 4096  # Parsed rules, which is room for all of several sets.
_MOST_DEPTH = 20
_FLAGS = re.IGNORECASE
# Inside these, no character has a meaning for the rule around them.
_LITERAL = re.compile(
    rf"(?:\bcontains|\bin|[=!]=|≠)\s*(?:{STRING}|{LIST})|{SIZE}|\bnot(?=\s+in\b)",
    _FLAGS,
)
_MARK = re.compile(r"(?<![\w-])(?:and|or|not)(?![\w-])|[()]", _FLAGS)
_RECEIVER = r"(?a:[\w.-]{1,40})"
_TO = re.compile(rf"\s(?:to|->)\s+({_RECEIVER}(?:\s*,\s*{_RECEIVER})*)$", _FLAGS)
_AT_ONCE = re.compile(r"\s+at\s+once$", _FLAGS)
_ONCE_A_STORY = re.compile(r"(?:\s*,\s*|\s+)(?:and\s+)?once\s+(?:a|per)\s+story$", _FLAGS)


class Joined(NamedTuple):
    """A test that is the `and` or the `or` of its parts, or the `not` of its one part."""

    word: str
    parts: tuple["Test", ...]

    def __str__(self) -> str:
        parts = [
            f"({p})" if isinstance(p, Joined) and p.word != "not" else f"{p}" for p in self.parts
        ]
        return f"not {parts[0]}" if self.word == "not" else f" {self.word} ".join(parts)


Test = Condition | Words | Top | Joined


class Rule(NamedTuple):
    """An alert rule. It fires once for a cascade, on the first forecast that passes its test."""

    name: str
    conditions: tuple[Condition, ...]
    """All the rule's conditions on numbers, wherever they stand in its test."""
    body: str = ""
    """The text of the test, unless it is only that all of `conditions` hold."""
    to: tuple[str, ...] = ()
    """The receivers that it is for; none means all."""
    at_post: bool = False
    """Whether it ends in `at once`, and so fires at the post itself, with no forecast."""
    per_story: bool = False
    """Whether it ends in `once a story`, and so fires for only one post of each story."""

    def __str__(self) -> str:
        text = str(self.test) + self.ending
        named = text if self.name == text else f"{self.name}: {text}"
        return f"{named} to {', '.join(self.to)}" if self.to else named

    @property
    def text(self) -> str:
        """The rule without its name and receivers, as its alerts carry it."""
        return _readable(self.body or str(self.test)) + self.ending

    @property
    def ending(self) -> str:
        return " at once" * self.at_post + " once a story" * self.per_story

    @property
    def test(self) -> Test:
        return _parse_test(self.body) if self.body else Joined("and", self.conditions)

    @property
    def top(self) -> Top | None:
        return next((leaf for leaf in leaves(self.test) if isinstance(leaf, Top)), None)

    @property
    def words(self) -> list[Words]:
        return [leaf for leaf in leaves(self.test) if isinstance(leaf, Words)]

    @property
    def quoted(self) -> list[str]:
        """The values that it holds itself, and not by naming a watchlist."""
        return [one for w in self.words if not isinstance(w.values, str) for one in w.values]

    @property
    def tests_forecast(self) -> bool:
        """Whether it rests on the model, and not only on what was seen."""
        seen = ("age", "observed", "followers", "story_posts", "story_observed", "group_share")
        return bool(self.top) or any(c.quantity not in seen for c in self.conditions)

    @property
    def compares_posts(self) -> bool:
        """Whether the rule's verdict on one post depends on the other posts."""
        tested = {c.quantity for c in self.conditions}
        return bool(self.top or self.per_story or tested & {"overperformance", *OF_STAGE})

    @property
    def concerns_story(self) -> bool:
        return self.per_story or any(c.quantity in OF_STORY for c in self.conditions)

    @property
    def needs_only_story(self) -> bool:
        """Whether it can fire for a story's post that has no forecast of its own."""
        tested = {c.quantity for c in self.conditions}
        return self.per_story and not self.top and set() < tested <= set(OF_STORY)

    @property
    def size(self) -> int | None:
        """The size that it foretells of every post that meets it, if there is one."""
        return _foretold(self.test, False) or None

    @property
    def counts(self) -> list[int]:
        """The counts of events at which a condition becomes true, whatever the model says."""
        return [c.size for c in self.conditions if c.size] + [
            math.floor(c.value) + 1 if c.comparison == ">" else math.ceil(c.value)
            for c in self.conditions
            if c.quantity == "observed" and ">" in c.comparison
        ]


def _foretold(test: Test, negated: bool) -> int:
    """Return the size that a test foretells when it passes, or when it fails. 0 is none."""
    if isinstance(test, Joined):
        sizes = [_foretold(part, negated != (test.word == "not")) for part in test.parts]
        return max(sizes) if (test.word == "and") != negated else min(sizes)
    if isinstance(test, Condition) and (">" in test.comparison) != negated:
        return (
            max(math.ceil(test.value), 1) if test.quantity.startswith("final_size") else test.size
        )
    return 0


@functools.lru_cache(maxsize=_REMEMBERED)
def _readable(body: str) -> str:
    """Return a test with its letters unescaped. A very long one is cut, and ends in its digest."""

    def unescaped(found: re.Match[str]) -> str:
        plain = json.dumps(json.loads(found[0]), ensure_ascii=False)
        return plain if plain.isprintable() else found[0]

    text = re.sub(STRING, unescaped, body)
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}… ({digest(body):x})"


def leaves(test: Test) -> Iterator[Condition | Words | Top]:
    if isinstance(test, Joined):
        for part in test.parts:
            yield from leaves(part)
    else:
        yield test


def parse_rules(text: str) -> tuple[Rule, ...]:
    """Read rules that are set apart by semicolons, or `none`. Raise ValueError if one is unfit."""
    if text.strip().lower() in ("none", "off"):
        return ()
    parts = (text[slice(*found.span())].strip() for found in re.finditer("[^;]+", _masked(text)))
    texts, rules = list(filter(None, parts)), list[Rule]()
    for one in texts:
        try:
            rules.append(_rule(one))
        except ValueError as error:
            start = one if len(one) <= 40 else f"{one[:39]}…"
            where = f" (rule {len(rules) + 1}, {start!r})" * (len(texts) > 1)
            raise ValueError(f"{error}{where}") from None
    check_names(rules)
    return tuple(rules)


def check_names(rules: Sequence[Rule]) -> None:
    if twice := [name for name, n in Counter(rule.name for rule in rules).items() if n > 1]:
        raise ValueError(f"two rules are called {twice[0]!r}")


def _masked(text: str) -> str:
    return _LITERAL.sub(lambda found: "~" * len(found[0]), text)


def _rule(text: str) -> Rule:
    colon = _masked(text).rfind(":")
    name, body, to = text[: max(colon, 0)].strip(), text[colon + 1 :].strip(), list[str]()
    if not name.isprintable() or len(name) > 100:
        raise ValueError(f"a rule's name must be printable and at most 100 long, not {name!r}")
    if found := _TO.search(_masked(body)):
        body, to = body[: found.start()], re.split(r"\s*,\s*", found[1])
    if per_story := _ONCE_A_STORY.search(_masked(body)):
        body = body[: per_story.start()]
    if at_once := _AT_ONCE.search(_masked(body)):
        body = body[: at_once.start()]
    if at_once and (per_story or _ONCE_A_STORY.search(_masked(body))):
        raise ValueError(
            "a rule cannot end in both `at once` and `once a story`; for the first post of each "
            "story, write it like: text contains 'acme' and story_posts >= 1 once a story"
        )
    ending = " at once" * bool(at_once) + " once a story" * bool(per_story)
    if ending and _TO.search(_masked(body)):
        raise ValueError(f"`{ending[1:]}` goes before `to`, as in: lang == 'en'{ending} to slack")
    test = _parse_test(body)
    if at_once and (odd := [leaf for leaf in leaves(test) if not isinstance(leaf, Words)]):
        raise ValueError(
            f"a rule that ends in `at once` can test only text, author, lang and platform, as "
            f"there is no forecast yet; drop `at once` or `{odd[0]}`"
        )
    outer = test.parts if isinstance(test, Joined) and test.word == "and" else (test,)
    tops = sum(isinstance(leaf, Top) for leaf in leaves(test))
    if tops > min(sum(isinstance(part, Top) for part in outer), 1):
        raise ValueError(f"in {body!r}: a rule takes one `top`, joined to the rest by `and`")
    conditions = tuple(leaf for leaf in leaves(test) if isinstance(leaf, Condition))
    plain = all(isinstance(part, Condition) for part in outer)
    name, body = name or str(test) + ending, "" if plain else str(test)
    return Rule(name, conditions, body, tuple(to), bool(at_once), bool(per_story))


@functools.lru_cache(maxsize=_REMEMBERED)
def _parse_test(body: str) -> Test:
    """Parse a rule's test, in which `not` binds tightest, then `and`, then `or`."""
    tokens, start = [], 0
    for mark in _MARK.finditer(_masked(body)):
        tokens += [body[start : mark.start()].strip(), mark[0].lower()]
        start = mark.end()
    tokens = list(filter(None, [*tokens, body[start:].strip()]))[::-1]

    def taken(word: str) -> bool:
        return tokens[-1:] == [word] and bool(tokens.pop())

    def series(word: str, part: Callable[[], Test]) -> Test:
        parts = [part()]
        while taken(word):
            parts.append(part())
        return parts[0] if len(parts) == 1 else Joined(word, tuple(parts))

    def either(depth: int) -> Test:
        return series("or", lambda: series("and", lambda: single(depth)))

    def single(depth: int) -> Test:
        if depth > _MOST_DEPTH:
            raise ValueError(f"a rule is nested more than {_MOST_DEPTH} deep")
        if taken("not"):
            return Joined("not", (single(depth + 1),))
        if not taken("("):
            return parse_condition(tokens.pop() if tokens else "")
        inner = either(depth + 1)
        if not taken(")"):
            raise ValueError(f"in {body!r}: a bracket is opened and not closed")
        return inner

    test = either(0)
    if tokens:
        raise ValueError(f"in {body!r}: `and` or `or` is missing before {tokens[-1]!r}")
    return test

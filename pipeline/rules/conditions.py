"""The conditions of alert rules, each by itself: `age < 1h`, `text contains "acme"`."""

import difflib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pipeline.rules.numbers import parse_number, ungrouped
from pipeline.rules.words import has_words, split_star
from pipeline.schema.durations import parse_duration

Watchlists = Mapping[str, Sequence[str]]

MOST_IN_A_LIST = 100_000

NAME = r"[A-Za-z_][A-Za-z0-9_-]{0,39}"
_QUOTED = (
    r'"(?:[^"\\]|\\.)*"',
    r"'(?:[^'\\]|\\.)*'",
    '[“”„][^“”"]*[“”"]',
    r"[‘’‚](?:[^‘’']|[’'](?=\w))*[‘’'](?!\w)",  # Before a letter, the sign is an apostrophe.
    *("«[^»]*»", "»[^«]*«", "‹[^›]*›", "「[^」]*」"),
)
STRING = "|".join(_QUOTED)
SIZE = r"\(\s*([0-9][0-9_,.'’\s]{0,14}[km]?)\s*\)"
LIST = rf"\[\s*(?:(?:{STRING})\s*(?:,\s*(?:{STRING})\s*)*(?:,\s*)?)?\]"
OF_STORY = (
    *("story_posts", "story_observed"),
    *("story_final_size", "story_final_size_low", "story_final_size_high"),
)
OF_STAGE = {**dict.fromkeys(OF_STORY, "stories"), "group_share": "groups"}
"""The quantities that a stage of their own computes."""
_QUANTITIES = (
    *("age", "observed", "intensity", "n_star", "n_star_low", "n_star_high"),
    *("final_size", "final_size_low", "final_size_high", "p_double", "p_pass"),
    *("followers", "overperformance", *OF_STAGE),
)
_SHARES = ("p_", "group_share")
_CONDITION = re.compile(rf"([a-z_*]+)\s*(?:{SIZE})?\s*(>=|<=|>|<)\s*(.+)")
_WORDS = re.compile(
    rf"(text(?=\s+contains)|(?:author|lang|platform)(?!\s+contains))"
    rf"\s*(contains|not\s+in|in|==|!=|≠)\s*({STRING}|{LIST}|(?<=\s){NAME})",
    re.IGNORECASE,
)
_TOP = re.compile(r"(?:the\s+)?top\s+([1-9][0-9]{0,3})\s+(?:an?|per)\s+(hour|day|week)")
_SIGNS = str.maketrans({"≥": ">=", "⩾": ">=", "≧": ">=", "≤": "<=", "⩽": "<=", "≦": "<="})
_PERIODS = {"hour": 3600.0, "day": 86400.0, "week": 604800.0}


class Condition(NamedTuple):
    """A comparison of a forecast's field with a value. `size` is p_pass's, and otherwise 0."""

    quantity: str
    size: int
    comparison: str
    value: float

    @property
    def column(self) -> str:
        """The name of the column of forecasts that it tests."""
        return f"{self.quantity}.{self.size}" if self.size else self.quantity

    def __str__(self) -> str:
        size = f"({self.size})" if self.size else ""
        return f"{self.quantity}{size} {self.comparison} {self.value:.15g}"


class Words(NamedTuple):
    """A test of a post's field against some values, or against those of a named watchlist."""

    field: str
    values: tuple[str, ...] | str
    negated: bool = False

    def __str__(self) -> str:
        verb = "contains" if self.field == "text" else "not in" if self.negated else "in"
        named = isinstance(self.values, str)
        return f"{self.field} {verb} {self.values if named else json.dumps(self.values)}"

    def entries(self, watchlists: Watchlists) -> Sequence[str]:
        return watchlists[self.values] if isinstance(self.values, str) else self.values


class Top(NamedTuple):
    """The condition that a forecast is among the `most` largest of a period."""

    most: int
    period: str

    def __str__(self) -> str:
        return f"top {self.most} {'an' if self.period == 'hour' else 'a'} {self.period}"

    @property
    def seconds(self) -> float:
        return _PERIODS[self.period]


def parse_condition(text: str) -> Condition | Words | Top:
    """Read one condition, or raise ValueError."""
    if match := _WORDS.fullmatch(text):
        negated = match[2].lower().startswith(("not", "!", "≠"))
        if re.fullmatch(NAME, match[3]):
            return Words(match[1].lower(), match[3], negated)
        values = tuple(map(_unquoted, re.findall(STRING, match[3])))
        return Words(match[1].lower(), checked_phrases(values), negated)
    text = text.lower().translate(_SIGNS)
    if match := _TOP.fullmatch(ungrouped(text)):
        return Top(int(match[1]), match[2])
    if re.match(r"(text|author|lang|platform|top)\b", text):
        raise ValueError(
            f'{text!r} is not a condition; write it like text contains "acme", '
            'author in ["ann", "bo"], lang == "en" or top 20 a day'
        )
    return _condition(text)


def checked_phrases(values: Sequence[str]) -> tuple[str, ...]:
    if blank := [value for value in values if not has_words(value)]:
        hint = "; a star goes at the end of a word, as in hostage*" * ("*" in blank[0])
        raise ValueError(f"{blank[0]!r} has no letter, digit or symbol to look for{hint}")
    return tuple(values)


def check_stars(entries: Iterable[str]) -> None:
    """Raise ValueError if an entry has a star that makes no prefix, and so is only punctuation."""
    for entry in entries:
        if ("*" in entry or "＊" in entry) and not split_star(entry)[1]:
            raise ValueError(
                f"in {entry!r}: a star stands for more letters only at the end of the last word, "
                "as in hostage*; to look for a star itself, write a space in its place"
            )


def check_watchlist(name: str, entries: Sequence[str]) -> None:
    """Raise ValueError if a watchlist's name or one of its entries is unfit."""
    if not re.fullmatch(NAME, name):
        raise ValueError(f"{name!r} may hold only 40 letters, digits, dashes and underscores")
    if len(entries) > MOST_IN_A_LIST:
        raise ValueError(
            f"the watchlist {name!r} has {len(entries):,} entries; the limit is {MOST_IN_A_LIST:,}"
        )
    try:
        checked_phrases(entries)
    except ValueError as error:
        raise ValueError(f"in the watchlist {name!r}: {error}") from None


def _unquoted(text: str) -> str:
    try:
        return str(json.loads(text))
    except ValueError:
        return re.sub(r"\\(.)", r"\1", text[1:-1])


def _size(text: str) -> int:
    plain = text.strip()
    plain = re.sub("[_,]", "", plain) if re.fullmatch("[0-9_,]+", plain) else ungrouped(plain)
    size = parse_number(plain)
    # 1.000 is a thousand in much of the world.
    if size is None or size % 1 or size >= 1e15 or ("." in plain and plain[-1] not in "km"):
        raise ValueError(f"{text!r} is not a size; write it like p_pass(1000) or p_pass(10k)")
    return int(size)


def _condition(text: str) -> Condition:
    if not (match := _CONDITION.fullmatch(text)):
        raise ValueError(
            f"{text!r} is not a condition; write it like 'p_pass(1000) >= 0.7' or "
            "'n_star > 0.9 and observed >= 50', with semicolons between rules"
        )
    quantity, size = match[1].replace("n*", "n_star"), _size(match[2] or "0")
    if quantity not in _QUANTITIES:
        near = difflib.get_close_matches(quantity, _QUANTITIES, n=1)
        hint = f"did you mean {near[0]}?" if near else f"choose from {', '.join(_QUANTITIES)}"
        raise ValueError(f"a rule cannot test {quantity!r}; {hint}")
    if (quantity == "p_pass") != (size > 0):
        raise ValueError(f"in {text!r}: p_pass takes a size, as in p_pass(1000); nothing else does")
    if quantity == "age":
        return Condition(quantity, size, match[3], parse_duration(ungrouped(match[4])))
    # These are near 1, so in 1,200 the comma may as well be a decimal point.
    written = match[4] if quantity.startswith((*_SHARES, "n_star")) else ungrouped(match[4])
    if (value := parse_number(written)) is None:
        raise ValueError(
            f"in {text!r}: {match[4]!r} is not a number; write it like 0.7, 70%, 1,000 or 10k, "
            "with semicolons between rules"
        )
    if value > (most := 1 if quantity.startswith(_SHARES) else 1e15):
        raise ValueError(f"in {text!r}: {quantity} is at most {most:g}; is a % sign missing?")
    return Condition(quantity, size, match[3], value)

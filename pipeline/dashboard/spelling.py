"""Numbers, times and users' text as the pages spell them in static/format.js, for the sentences
and reports that the server writes."""

import re
from decimal import ROUND_HALF_UP, Decimal

from pipeline.schema.posts import Post

_HIDDEN = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_POWERS = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "K"), (1.0, ""))


def _rounded(number: float, places: int = 0) -> Decimal:
    """A browser rounds a half upwards, and Python to the even digit."""
    return Decimal(float(number)).scaleb(places).to_integral_value(ROUND_HALF_UP).scaleb(-places)


def count(number: float) -> str:
    return f"{_rounded(number):,f}" if number < 1e7 else short(number)


def short(number: float) -> str:
    """Spell a number with three digits at most, such as 1.25K."""
    digits = _rounded(number, 2 - Decimal(float(number)).adjusted())
    power, letter = next((one for one in _POWERS if digits >= one[0]), _POWERS[-1])
    return f"{(digits / int(power)).normalize():,f}{letter}"


def plural(number: float, noun: str) -> str:
    return f"{count(number)} {noun}{'' if number == 1 else 's'}"


def between(low: float, high: float) -> str:
    return f"{count(low)}–{count(high)}"


def percent(share: float) -> str:
    if 0 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 else f"{_rounded(100 * share):,f}%"


def span(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600)):
        if seconds >= length:
            return f"{_rounded(seconds / length, 1).normalize():f} {unit}"
    return f"{seconds // 60:.0f} min" if seconds >= 60 else f"{_rounded(max(seconds, 0)):f} s"


def visible(text: str) -> str:
    """Spell out a text's control characters, and those that turn text around."""
    return _HIDDEN.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def isolated(text: str) -> str:
    """Return a user's text for use in a sentence, which a right-to-left script must not turn."""
    return f"\u2068{visible(text)}\u2069"


def account(name: str) -> str:
    return isolated(f"@{name}")


def words(post: Post | None) -> str | None:
    """Return a post's text, or else its link's title, as one line."""
    if post and post.withheld_for:
        return f"Withheld for the label {visible(post.withheld_for)}"
    text = post and (post.text or post.link_title)
    return visible(" ".join(text.split())) if text else None

"""What is known of a post beside its time: its words, author, address and language."""

import re

import msgspec

FIELDS = ("text", "author", "url", "lang")
ROOT_FIELDS = tuple(f"root_{name}" for name in FIELDS)
MAX_TEXT, MAX_AUTHOR, MAX_URL, MAX_LANG = 1000, 100, 500, 35  # Characters.

_LINK = re.compile(r"https?://[^\s/?#\\<>\"@]+(?:[/?#][^\s\\<>\"]*)?", re.IGNORECASE)


class Post(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    text: str | None = None
    author: str | None = None
    url: str | None = None
    lang: str | None = None


class About(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What an event says of itself, and what a repost says of its original."""

    own: Post | None = None
    root: Post | None = None


def as_post(
    text: object = None, author: object = None, url: object = None, lang: object = None
) -> Post | None:
    """These values within their limits. One that is unfit is left out, and costs no event."""
    words, name, link, code = (
        value.strip() if isinstance(value, str) else "" for value in (text, author, url, lang)
    )
    if type(author) is int:
        name = str(author)
    if link and not (len(link) <= MAX_URL and link.isprintable() and _LINK.fullmatch(link)):
        link = ""
    if not (words or name or link or code):
        return None
    return Post(
        shortened(words, MAX_TEXT) or None,
        shortened(name.removeprefix("@"), MAX_AUTHOR) or None,
        link or None,
        code[:MAX_LANG].lower().replace("_", "-") or None,
    )


def as_about(*values: object) -> About | None:
    """From the values of FIELDS, and then of ROOT_FIELDS."""
    own = as_post(*values[:4])
    root = as_post(*values[4:]) if any(values[4:]) else None
    return None if own is None and root is None else About(own, root)


def spread(about: About | None) -> tuple[str | None, ...]:
    """The values of FIELDS, and then of ROOT_FIELDS."""
    posts = (None, None) if about is None else (about.own, about.root)
    return (
        *msgspec.structs.astuple(posts[0] or Post()),
        *msgspec.structs.astuple(posts[1] or Post()),
    )


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"

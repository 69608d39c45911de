"""What is known of a post beside its time: its words, author, address, links and language."""

import re

import msgspec

from pipeline.schema.event_fields import EVENT_FIELDS, Event, Field, Kind

_LINK = re.compile(r"https?://[^\s/?#\\<>\"@]+(?:[/?#][^\s\\<>\"]*)?", re.IGNORECASE)
_BETWEEN_ITEMS = re.compile(r"[\s,;|]+")
_ITEMS = {
    Kind.LINKS: _LINK,
    Kind.TAGS: re.compile(r"[^\"\\\[\]{}#]+"),
    Kind.LANGUAGES: re.compile(r"[a-z0-9-]+"),
}


class Post(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """The words of a cascade's original. An event has each field twice: its own, and `root_`."""

    text: str | None = None
    author: str | None = None
    url: str | None = None
    lang: str | None = None
    links: str | None = None
    """These, the tags and the languages have a space between their items."""
    link_title: str | None = None
    tags: str | None = None
    langs: str | None = None
    quoted_url: str | None = None
    withheld_for: str | None = None


decode_post = msgspec.json.Decoder(Post).decode
FIELDS = Post.__struct_fields__
FIRST_FIELDS, LATER_FIELDS = FIELDS[:4], FIELDS[4:]
"""In a table, the later ones come after all other columns, so that those keep their places."""
ROOT_FIELDS = tuple(f"root_{name}" for name in FIELDS)
_DECLARED, _UNKNOWN = [EVENT_FIELDS[name] for name in FIELDS], Post()
_TEXT, _NAME, _URL = Kind.TEXT, Kind.NAME, Kind.LINK  # An enum's members are slow to look up.


def limited(field: Field, value: object) -> str | None:
    """Return a value within the limits of a field of words, or None if it is unfit."""
    kind, most = field.kind, field.most
    if kind in _ITEMS:
        return None if value is None else _listed(kind, most, value)
    if not isinstance(value, str):
        return shortened(str(value), most) if kind is _NAME and type(value) is int else None
    text = value.strip()
    if kind is _TEXT or kind is _NAME:
        return shortened(text.removeprefix("@") if kind is _NAME else text, most) or None
    if kind is _URL:
        return text if len(text) <= most and text.isprintable() and _LINK.fullmatch(text) else None
    return text[:most].lower().replace("_", "-") or None


def _listed(kind: Kind, most: int, value: object) -> str | None:
    """Return the distinct items of a list or a text that are sound, and fit whole."""
    text = " ".join(v for v in (value if isinstance(value, list) else [value]) if type(v) is str)
    if kind is Kind.LANGUAGES:
        text = text.lower().replace("_", "-")
    items = text.split() if kind is Kind.LINKS else _BETWEEN_ITEMS.split(text)
    kept, room = [], most + 1
    for item in dict.fromkeys(one.lstrip("#") for one in items):
        # The joiners are part of some scripts and of emoji.
        printable = item.replace("\u200c", "").replace("\u200d", "").isprintable()
        if printable and _ITEMS[kind].fullmatch(item) and (size := len(item.encode()) + 1) <= room:
            kept.append(item)
            room -= size
    return " ".join(kept) or None


def is_withheld(post: bytes | None) -> bool:
    """Say whether a post, as JSON, is withheld. In a value, the quotes would be escaped."""
    return post is not None and b'"withheld_for":"' in post


def label_only(post: Post | None) -> Post | None:
    """Return what a deletion leaves of a post, which is at most why it is withheld."""
    return Post(withheld_for=post.withheld_for) if post and post.withheld_for else None


def items_of(listed: str | None) -> list[str]:
    """Return the items of a post's `links`, `tags` or `langs`."""
    return listed.split(" ") if listed else []


def as_post(*values: object) -> Post | None:
    """Return the post with these values of FIELDS within their limits, or None if all are unfit."""
    post = Post(*map(limited, _DECLARED, values))
    return None if post == _UNKNOWN else post


def with_words(event: Event, own: Post | None = None, root: Post | None = None) -> Event:
    """Return the same event, changed to say this and no more of itself and of its original."""
    for names, post in ((FIELDS, own), (ROOT_FIELDS, root)):
        for name, value in zip(names, msgspec.structs.astuple(post or _UNKNOWN), strict=True):
            setattr(event, name, value)
    return event


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"

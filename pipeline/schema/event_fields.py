"""Declares each field of an event once. Columns, JSON and the docs' tables follow from here."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Annotated, get_type_hints

import msgspec

MAX_ID_LENGTH = 512  # Characters. A Bluesky URI has about 70.
MAX_COUNT = 1e12


class Kind(IntEnum):
    """How a field is spelled, limited and kept. Those below ID are columns of numbers.

    A bad id, time or count costs its event, and a bad reaction is only left out. The kinds from
    TEXT on are *words*, which never cost their event either. Those from LINKS on are lists, kept
    as one text with a space between the items.
    """

    TIME, COUNT, REACTION, FLAG, ID, TEXT, NAME, LINK, LANGUAGE, LINKS, TAGS, LANGUAGES = range(12)


@dataclass(frozen=True, slots=True)
class Field:
    """What is declared of one field of an event."""

    kind: Kind
    meaning: str
    most: int = 0
    """The limit of an id or of words, in characters. That of a list is in bytes."""
    name: str = ""


def _of_original(own: Field, name: str) -> Field:
    return replace(own, meaning=f"In a repost, the original's `{name}`")


def _reaction(name: str) -> Field:
    return Field(Kind.REACTION, f"In a poll, the post's {name} so far")


_Id = (
    Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_LENGTH)]
    | Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
)
_TEXT = Field(Kind.TEXT, "Its words", 1000)
_AUTHOR = Field(Kind.NAME, "Who posted or reposted", 100)
_URL = Field(Kind.LINK, "Its address", 500)
_LANG = Field(Kind.LANGUAGE, "A language code", 35)
# With every field at its limit and escaped, a post must still fit a page of its shelf.
_LINKS = Field(Kind.LINKS, "The full addresses that it links to", 2000)
_LINK_TITLE = Field(Kind.TEXT, "The title on its link's card", 300)
_TAGS = Field(Kind.TAGS, "Its hashtags, without `#`, whether or not they are in its text", 700)
_LANGS = Field(Kind.LANGUAGES, "All of its languages, if it has several", 60)
_QUOTED = Field(Kind.LINK, "The `url` of the post that it quotes", 300)
_WITHHELD = Field(Kind.NAME, "The label for which it is [withheld](messages.md#withheld-posts)", 40)


class Event(msgspec.Struct, gc=False, omit_defaults=True):
    """One event or poll, as a message spells it. A poll is a post's totals as seen at `time`.

    Its columns, its decoding, its stored forms and the tables in the docs follow from this class.
    """

    cascade_id: Annotated[
        _Id,
        Field(Kind.ID, "The original post. Text, kept exactly: `007` is not `7`", MAX_ID_LENGTH),
    ]
    time: Annotated[float, Field(Kind.TIME, "When it was posted or reposted. Required")]
    followers: Annotated[
        float | None, Field(Kind.COUNT, "Of the account that posted or reposted; may be empty")
    ] = None
    event_id: Annotated[
        _Id | None,
        Field(
            Kind.ID,
            "A repeat within a cascade is dropped. Without it, equal rows are separate events",
            MAX_ID_LENGTH,
        ),
    ] = None
    root_time: Annotated[
        float | None,
        Field(
            Kind.TIME,
            "Rebuilds an original that is not in the log. Leave it out when unknown: 0 is a date",
        ),
    ] = None
    root_followers: Annotated[
        float | None, Field(Kind.COUNT, "The followers of an original that is rebuilt")
    ] = None
    reported: Annotated[
        float | None,
        Field(
            Kind.COUNT,
            "The platform's own count of reposts, which shows a cascade that is "
            "[seen only in part](messages.md#predictions)",
        ),
    ] = None
    original: Annotated[
        bool | None,
        Field(
            Kind.FLAG,
            "`true` for the post, `false` for a repost. By default, the earliest event is the post",
        ),
    ] = None
    text: Annotated[str | None, _TEXT] = None
    author: Annotated[str | None, _AUTHOR] = None
    url: Annotated[str | None, _URL] = None
    lang: Annotated[str | None, _LANG] = None
    root_text: Annotated[str | None, _of_original(_TEXT, "text")] = None
    root_author: Annotated[str | None, _of_original(_AUTHOR, "author")] = None
    root_url: Annotated[str | None, _of_original(_URL, "url")] = None
    root_lang: Annotated[str | None, _of_original(_LANG, "lang")] = None
    count: Annotated[
        float | None,
        Field(
            Kind.COUNT,
            "With `root_time`, it makes this a [poll](counts.md): the total that the platform "
            "showed at `time`",
        ),
    ] = None
    likes: Annotated[float | None, _reaction("likes")] = None
    replies: Annotated[float | None, _reaction("replies")] = None
    quotes: Annotated[float | None, _reaction("quotes")] = None
    views: Annotated[float | None, _reaction("views")] = None
    reactions_only: Annotated[
        bool | None,
        Field(
            Kind.FLAG,
            "`true` makes this a poll with no `count`, which only gives the likes, replies, quotes "
            "or views of a post whose events are sent too",
        ),
    ] = None
    links: Annotated[str | None, _LINKS] = None
    link_title: Annotated[str | None, _LINK_TITLE] = None
    tags: Annotated[str | None, _TAGS] = None
    langs: Annotated[str | None, _LANGS] = None
    quoted_url: Annotated[str | None, _QUOTED] = None
    withheld_for: Annotated[str | None, _WITHHELD] = None
    root_links: Annotated[str | None, _of_original(_LINKS, "links")] = None
    root_link_title: Annotated[str | None, _of_original(_LINK_TITLE, "link_title")] = None
    root_tags: Annotated[str | None, _of_original(_TAGS, "tags")] = None
    root_langs: Annotated[str | None, _of_original(_LANGS, "langs")] = None
    root_quoted_url: Annotated[str | None, _of_original(_QUOTED, "quoted_url")] = None
    root_withheld_for: Annotated[str | None, _of_original(_WITHHELD, "withheld_for")] = None
    via: Annotated[
        str | None,
        Field(Kind.NAME, "In a repost, the `event_id` of the repost that led to it", MAX_ID_LENGTH),
    ] = None


EVENT_FIELDS: dict[str, Field] = {
    name: replace(hint.__metadata__[-1], name=name)
    for name, hint in get_type_hints(Event, include_extras=True).items()
    if name in Event.__struct_fields__
}


def fields_of(*kinds: Kind) -> tuple[str, ...]:
    """Return the names of the fields of these kinds, in the order of their declaration."""
    return tuple(name for name, one in EVENT_FIELDS.items() if one.kind in kinds)


WORDS = fields_of(*(kind for kind in Kind if kind >= Kind.TEXT))
REACTIONS = fields_of(Kind.REACTION)

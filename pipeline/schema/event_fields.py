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
    TEXT on are *words*, which never cost their event either.
    """

    TIME, COUNT, REACTION, FLAG, ID, TEXT, NAME, LINK, LANGUAGE = range(9)


@dataclass(frozen=True, slots=True)
class Field:
    """What is declared of one field of an event."""

    kind: Kind
    meaning: str
    most: int = 0
    """The limit of an id or of words, in characters."""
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


EVENT_FIELDS: dict[str, Field] = {
    name: replace(hint.__metadata__[-1], name=name)
    for name, hint in get_type_hints(Event, include_extras=True).items()
    if name in Event.__struct_fields__
}


def fields_of(*kinds: Kind) -> tuple[str, ...]:
    """Return the names of the fields of these kinds, in the order of their declaration."""
    return tuple(name for name, one in EVENT_FIELDS.items() if one.kind in kinds)


WORDS = fields_of(Kind.TEXT, Kind.NAME, Kind.LINK, Kind.LANGUAGE)
REACTIONS = fields_of(Kind.REACTION)

"""What a Bluesky post's record says: its words, links, tags, languages and labels.

Anyone can write anything in a record, so a part of the wrong shape is skipped.
"""

from collections.abc import Collection, Iterator
from typing import Any

import msgspec

from pipeline.schema.accounts import BLUESKY_PROFILE
from pipeline.schema.posts import Post, as_post
from pipeline.schema.strings import mended_utf8

POST, REPOST, PROFILE = "app.bsky.feed.post", "app.bsky.feed.repost", "app.bsky.actor.profile"
SIGNED_IN_ONLY = "!no-unauthenticated"
"""The label by which an account asks to be shown only to people who are signed in to Bluesky."""


class _Record(msgspec.Struct, gc=False):
    text: Any = None
    langs: Any = None
    facets: Any = None
    entities: Any = None  # What facets have replaced.
    embed: Any = None
    tags: Any = None
    labels: Any = None


_decode = msgspec.json.Decoder(_Record).decode


def post_of(
    uri: str, raw: msgspec.Raw, withhold: Collection[str], handle: str | None = None
) -> Post | None:
    """Return what a post's record says, or only its label if that is one to `withhold`.

    With no handle, its author is the DID in its URI.
    """
    record = _read(raw)
    if label := _own_label(record, withhold):
        return Post(withheld_for=label)
    features = [one for facet in _listed(record.facets) for one in _listed(_at(facet, "features"))]
    card = _at(record.embed, "external") or _at(record.embed, "media", "external")
    links = [_at(card, "uri"), *(_at(one, "uri") for one in features)]
    links += (_at(one, "value") for one in _listed(record.entities) if _at(one, "type") == "link")
    tags = [*(_at(one, "tag") for one in features), *_listed(record.tags)]
    quoted = _at(record.embed, "record", "uri") or _at(record.embed, "record", "record", "uri")
    langs = list(_texts(_listed(record.langs)))
    return as_post(
        record.text,
        handle or uri.removeprefix("at://").partition("/")[0],
        address_of(uri),
        next(iter(langs), None),
        [link.strip().replace(" ", "%20") for link in _texts(links)] or None,
        _at(card, "title"),
        ["-".join(tag.split()) for tag in _texts(tags)] or None,
        langs if len(langs) > 1 else None,
        address_of(quoted) if isinstance(quoted, str) else None,
    )


def self_label(raw: msgspec.Raw, among: Collection[str]) -> str | None:
    """Return the first of these labels that a record's author has put on it."""
    return _own_label(_read(raw), among)


def address_of(uri: str) -> str | None:
    """Return a post's address on the web, or None if the URI is of another kind of record."""
    account, is_post, key = uri.removeprefix("at://").partition(f"/{POST}/")
    return f"{BLUESKY_PROFILE}{account}/post/{key}" if is_post else None


def _read(raw: msgspec.Raw) -> _Record:
    try:
        return _decode(mended_utf8(bytes(raw)).decode(errors="replace"))
    except (msgspec.DecodeError, RecursionError):
        return _Record()


def _own_label(record: _Record, among: Collection[str]) -> str | None:
    values = _texts([_at(one, "val") for one in _listed(_at(record.labels, "values"))])
    return next((value for value in values if value in among), None)


def _at(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _texts(values: list[Any]) -> Iterator[str]:
    return (value for value in values if isinstance(value, str))

"""Anyone may write to a topic, so what the dashboard reads there is checked."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import msgspec

from pipeline.schema.event_fields import MAX_COUNT
from pipeline.schema.posts import Post, as_post
from pipeline.schema.records import SCHEMA, Prediction

T = TypeVar("T")
Forecast = tuple[Prediction, bytes, Post | None]
"""A record and its JSON, and apart from both its post, which is kept where a deletion finds it."""

_PREDICTION = msgspec.json.Decoder(Prediction)
_LONGEST_RECORD = 32 * 1024  # Bytes. Records are kept whole, so this bounds memory.


def decoded(
    decoder: msgspec.json.Decoder[T], values: Iterable[bytes], longest: int = _LONGEST_RECORD
) -> Iterator[tuple[T, bytes]]:
    """Yield each value that is of the decoder's type, with its bytes, and skip the rest."""
    for value in values:
        if len(value) <= longest:
            try:
                yield decoder.decode(value), value
            except (msgspec.DecodeError, ValueError, RecursionError):
                continue


def forecasts_in(values: Iterable[bytes]) -> list[Forecast]:
    """Decode the sound ones among messages of the predictions topic."""
    found: list[Forecast] = []
    for record, value in decoded(_PREDICTION, values):
        if is_sound(record):
            post, record.post = record.post, None
            found.append((record, value if post is None else msgspec.json.encode(record), post))
    return found


def is_sound(record: Prediction) -> bool:
    """Say whether a record has this release's schema, and numbers that fit the columns."""
    return (
        record.schema == SCHEMA
        and (record.polled_at is None) <= record.observed <= 2 * MAX_COUNT
        and abs(record.time) < 1e12
        and 0 <= record.age < 1e12
        and 0 <= record.final_size < 1e30
    )


def checked(post: Post) -> Post | None:
    """Return a post within the limits that ingestion would have put on it."""
    return as_post(*msgspec.structs.astuple(post))

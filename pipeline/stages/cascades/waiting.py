"""The events that the clock holds back, kept whole until it lets them through."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from pipeline.schema.batches import as_columns, as_rows, select
from pipeline.schema.event_fields import Event
from pipeline.schema.events import Events
from pipeline.schema.own_features import PREFIX
from pipeline.schema.posts import Post, with_words


class Held(Event, gc=False):
    """One event apart from its batch. It is stored by its fields' names."""

    position: int = 0
    raw: bytes = b""
    features: dict[str, float] | None = None


class ListedHeld(NamedTuple):
    """A held event as the headers of versions 1 and 2 store it: as a list, with NaN for unknown."""

    cascade_id: str
    time: float
    followers: float
    position: int
    event_id: str | None
    root_time: float
    root_followers: float
    raw: bytes
    reported: float | None = None
    original: float | None = None
    words: tuple[Post | None, Post | None] | None = None

    def converted(self) -> Held:
        values = self._asdict()
        words, values["original"] = values.pop("words"), {0: False, 1: True}.get(values["original"])
        with_words(held := Held(**values), *words or ())
        return held


def hold(events: Events, row: int) -> Held:
    (event,) = as_rows(select(replace(events, raw=None), slice(row, row + 1)))
    raw = b"" if events.raw is None else bytes(events.raw[row])
    own = {name: float(column[row]) for name, column in events.features.items()} or None
    return Held(*msgspec.structs.astuple(event), int(events.position[row]), raw, own)  # type: ignore[call-arg]


def as_events(held: Sequence[Held]) -> Events:
    positions, raws = [one.position for one in held], [one.raw for one in held]
    features = {
        PREFIX + name: np.array([(one.features or {}).get(name) for one in held], float)
        for name in dict.fromkeys(name for one in held for name in one.features or ())
    }
    return as_columns(held, positions, raws, limit_words=False).having(**features)

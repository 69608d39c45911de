"""The messages of someone else's topic, as events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_hexdigest

from pipeline.connectors.files.formats import FORMATS, format_name
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.platforms.reader import (
    Platform,
    PlatformLines,
    claims,
    deletions,
    objects_in,
    read_message,
)
from pipeline.connectors.files.renaming import Renaming
from pipeline.connectors.files.table.dates import AmbiguousDate
from pipeline.errors import UserError
from pipeline.schema import limits
from pipeline.schema.batches import as_columns, join, select
from pipeline.schema.event_fields import Event
from pipeline.schema.events import Events
from pipeline.schema.feature_messages import with_features
from pipeline.schema.messages import BadMessage, Control, decode_messages


class Message(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None


class Normalised(NamedTuple):
    events: Events
    """The events are in the order of their offsets, which are their positions. Each has an id."""
    skipped: int
    faults: dict[int, list[str]]
    """The causes of what was lost, by offset."""
    deleted: Sequence[Control] = ()


class Normaliser:
    """Turns messages into events. Each shows its own format, so a restart reads it the same way."""

    def __init__(self, options: ReadOptions) -> None:
        platforms = {n: f.platform for n, f in FORMATS.items() if isinstance(f, PlatformLines)}
        name = format_name(options.format) or (
            "jsonl" if options.columns or options.features else None
        )
        if name not in (None, "jsonl", *platforms):
            raise UserError(f"--format: a topic holds one of {', '.join(platforms)} or jsonl")
        if options.encoding or options.time_unit == "excel":
            raise UserError("--encoding and excel times are for files; a topic holds UTF-8 JSON")
        if options.rows or options.step or options.platform:
            raise UserError("--rows, --step and --platform are for files; a topic holds messages")
        if options.columns and name != "jsonl":
            raise UserError("--columns is for --format jsonl; a platform's names are fixed")
        if options.features and name != "jsonl":
            raise UserError("--features is for --format jsonl; a platform's messages have none")
        self._given = platforms.get(name or "")
        self._candidates = [] if name else list(platforms.values())
        self._per_second = limits.PER_SECOND[options.time_unit or "s"]
        self._features = options.features
        renaming = Renaming(options.columns, options.date_order, features=options.features)
        self._rename = renaming if options.columns else None

    def __call__(self, topic: str, partition: int, messages: Sequence[Message]) -> Normalised:
        events: list[Event] = []
        offsets: list[int] = []
        own: dict[int, bytes] = {}
        faults: dict[int, list[str]] = {}
        skipped, deleted = 0, list[Control]()
        for offset, key, value in messages:
            if not value or value.isspace():  # A tombstone, or a stream's keep-alive.
                skipped += 1
            elif (platform := self._given or self._detect(value)) is None:
                own[offset] = value
            else:
                results = read_message(platform, value, key)
                skipped += not results
                deleted += () if results else deletions(platform, value)
                for found in results:
                    if isinstance(found, str):
                        faults.setdefault(offset, []).append(found)
                    else:
                        events.append(found)
                        offsets.append(offset)
        valid, refused = limits.screen(as_columns(events, offsets))
        for row, cause in refused.items():
            faults.setdefault(offsets[row], []).append(cause)
        parts = [valid]
        for item in decode_messages(self._renamed(own), list(own), self._per_second):
            if isinstance(item, Events):
                parts.append(with_features(item, self._features)[0])
            elif isinstance(item, BadMessage):
                unknown = self._candidates and item.cause == "cascade_id is missing"
                faults[item.position] = [
                    item.cause + ", and no platform's format fits" * bool(unknown)
                ]
            else:  # A control on time speaks for one partition of that topic, and none of ours.
                skipped += 1
                deleted += [item] * (item.control == "delete")
        batch = join(parts)
        batch = select(batch, np.argsort(batch.position, kind="stable"))
        batch = _identified(batch, f"{topic}:{partition}", messages)
        return Normalised(batch, skipped, faults, deleted)

    def _detect(self, value: bytes) -> Platform | None:
        for message in objects_in([value] if self._candidates else []):
            for platform in self._candidates:
                if claims(platform, message):
                    return platform
        return None

    def _renamed(self, own: dict[int, bytes]) -> list[bytes]:
        try:
            return list(map(self._rename, own.values()) if self._rename else own.values())
        except AmbiguousDate as error:
            raise UserError(str(error)) from None


def _identified(events: Events, place: str, messages: Sequence[Message]) -> Events:
    """Give every event an id, by which it is dropped if it is sent again after a restart."""
    ids, values = events.strings("event_id"), {one.offset: one.value or b"" for one in messages}
    rows = np.flatnonzero(~ids.known)
    offsets = events.position[rows]
    nths = rows - np.searchsorted(events.position, offsets)
    # The digest tells messages apart when a topic is made anew and its offsets start again.
    made = [
        f"{place}:{offset}:{xxh3_64_hexdigest(values[offset], seed=nth)}"
        for offset, nth in zip(offsets.tolist(), nths.tolist(), strict=True)
    ]
    return events.having(event_id=ids.patched(rows, made))

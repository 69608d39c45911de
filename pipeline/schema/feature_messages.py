"""Reading and writing own features as keys of messages, apart from the declared fields."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np

from pipeline.schema.events import Events
from pipeline.schema.limits import Faults, quote
from pipeline.schema.own_features import PREFIX, feature_value
from pipeline.schema.strings import mended_json


def with_features(events: Events, names: Sequence[str]) -> tuple[Events, Faults]:
    """Return decoded events with these keys of their messages, and the causes of any left out."""
    if not names or events.raw is None:
        return events, {}
    decode, flaws = _decoder(tuple(names)), Faults()
    values = np.full((len(names), len(events)), np.nan)
    for row, raw in enumerate(events.raw):
        try:
            found = decode(raw)
        except (msgspec.DecodeError, ValueError):  # It was mended before it counted as an event.
            found = decode(mended_json(raw).decode("utf-8-sig", "replace").strip())
        for place, spelled in enumerate(msgspec.structs.astuple(found)):
            text = bytes(spelled).decode(errors="replace")
            if (number := feature_value(text.strip('"'))) is None:
                flaws[row] = f"{names[place]} {quote(text.strip(chr(34)))} is not a number"
            else:
                values[place, row] = number
    return events.having(**{PREFIX + n: own for n, own in zip(names, values, strict=True)}), flaws


def spell_features(messages: list[bytes], events: Events) -> list[bytes]:
    """Return the events' messages with their features as keys."""
    for name, column in events.features.items():
        if name not in events.optional:  # A reaction is in its message already.
            key = msgspec.json.encode(name)
            messages = [
                message if math.isnan(value) else b"%b,%b:%r}" % (message[:-1], key, value)
                for message, value in zip(messages, column.tolist(), strict=True)
            ]
    return messages


@functools.cache
def _decoder(names: tuple[str, ...]) -> Callable[[bytes | str], Any]:
    keys = {f"key{place}": name for place, name in enumerate(names)}
    fields = [(field, msgspec.Raw, msgspec.Raw(b"null")) for field in keys]
    return msgspec.json.Decoder(msgspec.defstruct("Features", fields, rename=keys)).decode

"""Flat JSON objects that have other names for an event's fields, or dates in another spelling."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec

from pipeline.connectors.files.options import FIELDS
from pipeline.connectors.files.table.dates import AmbiguousDate, parse_date
from pipeline.schema.strings import mended_json

_decode = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_decode_text = msgspec.json.Decoder(str).decode
_REPLACED = re.compile(rb"(\\\\)|\\ufffd|\xef\xbf\xbd")
_OTHER_KEYS = ("original", "control", "complete")


class Renaming:
    """Rewrites an object as a message of the events topic, to be checked as any other."""

    def __init__(
        self,
        names: Mapping[str, str],
        date_order: str | None,
        sole_cascade: str | None = None,
        features: Sequence[str] = (),
    ) -> None:
        """`names` has the key for each field that differs, and "" for one to leave out."""
        own = {name: name for name in (*FIELDS, *_OTHER_KEYS) if name not in names.values()}
        self._names = {field: name for field, name in (own | dict(names)).items() if name}
        self._date_order, self._features = date_order, features
        self._start = {} if sole_cascade is None else {"cascade_id": sole_cascade}

    def __call__(self, text: bytes) -> bytes:
        """Return the message, or a text that is no object as it is. May raise AmbiguousDate."""
        try:
            found = _decode(whole := mended_json(text))
        except (msgspec.DecodeError, ValueError, RecursionError):
            return text
        if "control" in found and self._names.get("cascade_id") not in found:
            return text
        event: dict[str, Any] = dict(self._start)
        for field, name in self._names.items():
            if name in found:
                event[field] = self._iso(found[name]) if field.endswith("time") else found[name]
        event |= {name: found[name] for name in self._features if name in found}
        message = msgspec.json.encode(event)
        # The decoder must still see a lone surrogate, which it refuses in an id.
        return message if whole == text else _REPLACED.sub(lambda m: m[1] or rb"\udfff", message)

    def _iso(self, value: msgspec.Raw) -> msgspec.Raw | str:
        try:
            text = _decode_text(value).strip()
            if text.replace(".", "", 1).isdecimal():
                return value
            return datetime.fromtimestamp(parse_date(text, self._date_order), UTC).isoformat()
        except AmbiguousDate:
            raise AmbiguousDate(
                f"the date {text!r} could be either way round; give --date-order dmy or mdy"
            ) from None
        except (msgspec.DecodeError, ValueError, OverflowError):
            return value

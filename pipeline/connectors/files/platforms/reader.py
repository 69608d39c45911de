"""A platform's messages as events, with the care for damaged JSON that all platforms share."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import msgspec

from pipeline.connectors.files import documents
from pipeline.connectors.files.blocks import Block
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.names import LINKS, plain
from pipeline.errors import UserError
from pipeline.schema import limits
from pipeline.schema.batches import as_columns
from pipeline.schema.event_fields import Event
from pipeline.schema.events import Events
from pipeline.schema.messages import NOT_UTF8, Control
from pipeline.schema.strings import mended_json, mended_utf8

UNREADABLE = (msgspec.DecodeError, ValueError, RecursionError)
_OF_TABLES = frozenset(map(plain, (*LINKS, "from_user")))
_MAY_DELETE = re.compile(rb'delete|"active"|!no-unauthenticated')
_decode = msgspec.json.Decoder().decode


class Platform(Protocol):
    """What a platform's module provides."""

    def recognises(self, message: dict[str, Any]) -> bool:
        """Tell whether this is one of the platform's messages, an event or a notice."""

    def events(self, message: bytes, key: bytes | None = None) -> Sequence[Event | str]:
        """Return a message's events: none for a notice, and a cause for each bad post of a page.

        Raises ValueError if the whole message is bad. `key` is a Kafka message's.
        """

    def deleted(self, message: dict[str, Any]) -> object:
        """Return the id of the post that a notice deletes, or a whole Control that deletes.

        For another notice, give None or any error.
        """


def deletions(platform: Platform, notice: bytes) -> Iterator[Control]:
    for message in objects_in([notice] if _MAY_DELETE.search(notice) else []):
        with suppress(LookupError, TypeError, AttributeError, ValueError):
            found = platform.deleted(message)
            if isinstance(found, Control):
                yield found
            elif isinstance(found, str | int) and not limits.id_fault("", str(found)):
                yield Control("delete", posts=(str(found),))


def read_message(platform: Platform, message: bytes, key: bytes | None = None) -> list[Event | str]:
    """Return a message's events, and the cause of each one lost. This never raises."""
    if not message.isascii():  # Else a bad byte in a text would cost one post of a page.
        message = mended_utf8(message).decode(errors="replace").encode()
    try:
        return [_checked(found) for found in platform.events(message, key)]
    except UNREADABLE:
        pass
    try:
        objects = parse(message)
    except ValueError as error:
        return [str(error)]
    results: list[Event | str] = []
    for value in objects:
        try:
            if not isinstance(value, dict):
                raise ValueError("not a JSON object")
            clean = json.dumps(value, ensure_ascii=False).encode()
            results += map(_checked, platform.events(clean, key))
        except UNREADABLE as error:
            results.append(str(error))
    return results


def parse(message: bytes) -> list[Any]:
    """Return a message's value, or the values of its array; or raise ValueError with the cause.

    Collectors write what strict JSON forbids: half an emoji where a text was cut, stray bytes,
    NaN, or a message quoted a second time. None of that need cost the event.
    """
    try:
        value = _decode(message)
    except UNREADABLE:
        value = _loads(mended_json(message).decode("utf-8-sig", "replace"))
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = _loads(mended_json(value.encode()).decode())
    return value if isinstance(value, list) else [value]


def objects_in(messages: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    """Yield the objects that can be made of these messages, to tell their format by."""
    for message in messages:
        try:
            yield from (value for value in parse(message) if isinstance(value, dict))
        except ValueError:
            continue


def claims(platform: Platform, message: dict[str, Any]) -> bool:
    """Tell whether an object is the platform's. One that names its cascade is an event already."""
    if "cascade_id" in message or "cascade" in message or not platform.recognises(message):
        return False
    # Nor is a table's row a platform's message, though it may have kept some of its keys.
    nested = any(isinstance(value, dict | list) for value in message.values())
    return nested or _OF_TABLES.isdisjoint(plain(k) for k, v in message.items() if v is not None)


def _loads(text: str) -> Any:
    try:
        return json.loads(text, strict=False, parse_constant=lambda _: None)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        if error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated"):
            raise ValueError("not valid JSON (it is cut short)") from None
        raise ValueError(f"not valid JSON ({error.msg}, at character {error.pos + 1:,})") from None
    except ValueError:
        raise ValueError("a number has thousands of digits") from None


def _checked(found: Event | str) -> Event | str:
    if isinstance(found, str):
        return found
    for name, value in (("the cascade's id", found.cascade_id), ("the id", found.event_id)):
        if isinstance(value, str):
            if "\ufffd" in value:
                return NOT_UTF8.replace("the message", name)
            if fault := limits.id_fault(name, value):
                return fault
    return found


@dataclass(frozen=True, slots=True)
class PlatformLines:
    """A file of a platform's messages, as a format."""

    platform: Platform

    def recognises(self, start: list[bytes]) -> bool:
        votes = [claims(self.platform, message) for message in objects_in(start)]
        return any(votes) and 2 * sum(votes) >= len(votes)

    def read(self, blocks: Iterable[Block], source: Source) -> Iterator[Events]:
        if source.options.columns:
            raise UserError(
                "--columns is for tables and --format jsonl; a platform's names are fixed"
            )
        source.report.has_later_counts = True
        for pieces in documents.split(blocks):
            events: list[Event] = []
            lines: list[int] = []
            source.report.skipped += pieces.blank
            for line, text in zip(pieces.lines, pieces.texts, strict=True):
                results = read_message(self.platform, text)
                if not results:
                    source.report.skipped += 1
                    source.report.note_deletions(*deletions(self.platform, text))
                for found in results:
                    if isinstance(found, str):
                        pieces.unread.append((line, found))
                    else:
                        events.append(found)
                        lines.append(line)
            yield source.accept(as_columns(events, lines), {}, pieces.unread)

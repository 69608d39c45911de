"""The messages of the events topic: one JSON object each, an event or a control."""

import codecs
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from typing import Any, Literal

import msgspec

from pipeline.schema import limits
from pipeline.schema.batches import as_columns, as_rows
from pipeline.schema.event_fields import EVENT_FIELDS, WORDS, Event, Field, Kind, fields_of
from pipeline.schema.events import Events
from pipeline.schema.feature_messages import spell_features
from pipeline.schema.limits import quote
from pipeline.schema.posts import limited
from pipeline.schema.source_reports import SourceReport
from pipeline.schema.strings import mended_json, mended_utf8


@dataclass(frozen=True, slots=True)
class Control:
    """A source's word on time, on deletions or on itself, in order with a partition's events."""

    control: Literal["tick", "idle", "end", "gap", "delete", "status"]
    time: float | None = None
    complete: bool = False
    position: int = -1
    after: int | None = None
    """If given, it is void unless the message before it ends at this offset."""
    until: float | None = None
    """Of a gap: the source missed the events from `time` to this."""
    posts: tuple[str, ...] = ()
    """Of a delete: the cascades whose originals were deleted."""
    sources: tuple[SourceReport, ...] = ()
    """Of a status: the report of each source that one ingester runs."""
    accounts: tuple[tuple[str, float], ...] = ()
    """Of a delete: the accounts that were removed, each with the time up to which that holds."""
    withheld_for: str | None = None
    """Of a delete: the label for which its posts are withheld, if they still exist."""


@dataclass(frozen=True, slots=True)
class BadMessage:
    """A message that is neither a valid event nor a control."""

    position: int
    raw: bytes
    cause: str


NOT_UTF8 = "the message is not UTF-8"

_NULL = msgspec.Raw(b"null")
# Every spelling but the usual one, to be converted or refused field by field. Words stay raw, as
# nothing in them may cost the event, not even bytes that are no UTF-8.
_AnyMessage = msgspec.defstruct(
    "_AnyMessage",
    [
        *(
            (name, msgspec.Raw, _NULL) if name in WORDS else (name, Any, None)
            for name in EVENT_FIELDS
        ),
        *((name, Any, None) for name in ("control", "after", "until")),
        *((name, Any, None) for name in ("posts", "accounts", "sources")),
        ("complete", Any, False),
    ],
)
_decode_usual = msgspec.json.Decoder(Event).decode
_decode_any = msgspec.json.Decoder(_AnyMessage).decode
_encode = msgspec.json.Encoder().encode
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(rb":\s*-?(?:NaN|Infinity)")


def decode_messages(
    values: Sequence[bytes | None], positions: Sequence[int], per_second: float = 1.0
) -> list[Events | Control | BadMessage]:
    """Account for every message once; never raises. Events and controls keep their order.

    Each message is parsed alone, so a bad one cannot affect its neighbours. A time written as a
    number is divided by `per_second`.
    """
    decoded: list[Events | Control | BadMessage] = []
    events: list[Event] = []
    raws: list[Any] = []
    places: list[int] = []
    doubtful = limits.doubtful_rows(values) if per_second == 1.0 else range(len(values))
    row, rest = 0, iter(values)
    for stop in (*doubtful, len(values)):
        while row <= stop:
            # As many as are in the usual spelling, and then one in any other.
            with suppress(msgspec.DecodeError, ValueError, TypeError, RecursionError):
                events.extend(map(_decode_usual, islice(rest, stop - row)))  # type: ignore[arg-type]
                next(rest, None)
            first, row = row, row + len(events) - len(raws)
            raws += values[first:row]
            places += positions[first:row]
            if row == len(values):
                break
            raw, position, row = values[row] or b"", positions[row], row + 1
            try:
                message = _decode_one(raw, position, per_second)
            except ValueError as error:
                decoded.append(BadMessage(position, raw, str(error)))
                continue
            if isinstance(message, Control):
                decoded += [*_gather(events, raws, places), message]
                events, raws, places = [], [], []
            else:
                events.append(message)
                raws.append(raw)
                places.append(position)
    return decoded + _gather(events, raws, places)


def encode_events(events: Events, keep_text: bool = True) -> list[bytes]:
    """Return one message for each event, in order. Unknown values are left out."""
    rows = as_rows(events if keep_text else events.without_words())
    return spell_features(list(map(_encode, rows)), events)


def encode_control(control: Control) -> bytes:
    """Return the message that spells a control."""
    time = None if control.time is None else float(control.time)
    fields = {"control": control.control, "time": time, "complete": control.complete}
    optional = {
        "after": control.after,
        "until": control.until,
        "posts": control.posts or None,
        "accounts": dict(control.accounts) or None,  # Infinity is spelled null.
        "withheld_for": control.withheld_for,
        "sources": control.sources or None,
    }
    return _encode(fields | {name: value for name, value in optional.items() if value is not None})


def encode_deletions(posts: Iterable[str], withheld_for: str | None = None) -> list[bytes]:
    """Return the controls that delete these posts, each well within a message's size."""
    ids = tuple(sorted(posts))
    parts = (ids[n : n + 50] for n in range(0, len(ids), 50))
    return [encode_control(Control("delete", posts=p, withheld_for=withheld_for)) for p in parts]


def encode_removals(accounts: Mapping[str, float]) -> list[bytes]:
    """Return the controls that remove these accounts, each up to its time."""
    pairs = tuple(sorted(accounts.items()))
    parts = (pairs[n : n + 50] for n in range(0, len(pairs), 50))
    return [encode_control(Control("delete", accounts=part)) for part in parts]


def _gather(
    messages: list[Event], raws: Sequence[bytes], positions: Sequence[int]
) -> list[Events | Control | BadMessage]:
    return screened(as_columns(messages, positions, raws)) if messages else []


def screened(given: Events) -> list[Events | Control | BadMessage]:
    """Return the messages whose numbers break a limit, and then a batch of the rest."""
    events, faults = limits.screen(given)
    raws = given.raw or ()
    bad = [BadMessage(int(given.position[row]), raws[row], faults[row]) for row in sorted(faults)]
    return [*bad, events] if len(events) else [*bad]


def _decode_one(raw: bytes, position: int, per_second: float) -> Event | Control:
    """Decode a message in any spelling, or raise ValueError with the cause."""
    if fault := limits.message_fault(raw):
        raise ValueError(fault)
    if per_second == 1.0:
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            return _decode_usual(raw)
    message = _parse(whole := mended_json(raw))
    time = epoch_seconds("time", message.time, per_second)
    if message.cascade_id is None:
        if message.control is None:
            raise ValueError("cascade_id is missing")
        return _control(message, time, position, per_second)
    values = {
        name: _converted(field, value, per_second)
        for name, field in EVENT_FIELDS.items()
        if (value := getattr(message, name)) is not None and value is not _NULL and name != "time"
    }
    for name in fields_of(Kind.ID) if whole != raw else ():
        if "\ufffd" in (values.get(name) or ""):  # Mended, different ids could become one.
            raise ValueError(
                NOT_UTF8 if mended_utf8(raw) != raw else f"{name} holds a lone surrogate"
            )
    return Event(time=math.nan if time is None else time, **values)


def _converted(field: Field, value: Any, per_second: float) -> Any:
    match field.kind:
        case Kind.ID:
            absent = value == "" and field.name != "cascade_id"
            return None if absent else _identifier(field.name, value)
        case Kind.TIME:
            return epoch_seconds(field.name, value, per_second)
        case Kind.COUNT:
            return _number(field.name, value)
        case Kind.REACTION:
            with suppress(ValueError):
                return _number(field.name, value)
            return None
        case Kind.FLAG:  # A producer may use its name for something else, such as the post's text.
            return value if isinstance(value, bool) else None
    try:
        return limited(field, msgspec.json.decode(bytes(value).decode(errors="replace")))
    except (msgspec.DecodeError, RecursionError):
        return None


def _parse(raw: bytes) -> Any:
    text = raw.removeprefix(codecs.BOM_UTF8).strip()
    if not text:
        raise ValueError("the message is empty")
    try:
        return _decode_any(text)
    except UnicodeDecodeError:
        cause = NOT_UTF8
    except RecursionError:
        cause = "the message is nested too deeply"
    except msgspec.ValidationError as error:
        is_object = text.startswith(b"{")
        cause = f"a value is too large ({error})" if is_object else "not a JSON object"
    except msgspec.DecodeError as error:
        if "UTF-8" in str(error):
            cause = NOT_UTF8
        elif _NOT_FINITE.search(text):
            cause = "NaN and Infinity are not JSON; write null, or leave the field out"
        else:
            cause = f"not valid JSON ({error})"
    raise ValueError(cause)


def _control(message: Any, time: float | None, position: int, per_second: float) -> Control:
    if message.control == "delete":
        return _deletion(message, time, position, per_second)
    if message.control == "status":
        try:
            sources = msgspec.convert(message.sources, tuple[SourceReport, ...])
        except msgspec.ValidationError as error:
            raise ValueError(f"a status needs sources, a list of reports: {error}") from None
        return Control("status", position=position, sources=sources)
    if message.control not in ("tick", "idle", "end", "gap"):
        raise ValueError(
            f"control {quote(message.control)} is not status, delete, gap, tick, idle or end"
        )
    if not isinstance(message.complete, bool):
        raise ValueError(f"complete {quote(message.complete)} is not true or false")
    if message.after is not None and type(message.after) is not int:
        raise ValueError(f"after {quote(message.after)} is not an offset")
    if time is None and message.control == "tick":
        raise ValueError("a tick needs a time")
    if time is not None and not 0 <= time <= limits.latest_time():
        raise ValueError(limits.time_fault("time", time))
    until = None
    if message.control == "gap":
        until = epoch_seconds("until", message.until, per_second)
        if time is None or until is None or not time < until:
            raise ValueError("a gap needs a time, and an until that is later")
        if until > limits.latest_time():
            raise ValueError(limits.time_fault("until", until))
    return Control(message.control, time, message.complete, position, message.after, until)


def _deletion(message: Any, time: float | None, position: int, per_second: float) -> Control:
    posts, accounts = message.posts, message.accounts
    if not (isinstance(posts, list) or (posts is None and accounts is not None)):
        raise ValueError("a delete needs posts, a list of cascade ids, or accounts")
    if isinstance(accounts, dict):
        timed = [
            (n, epoch_seconds("an account's time", at, per_second)) for n, at in accounts.items()
        ]
    elif isinstance(accounts, list | None):
        timed = [(name, time) for name in accounts or ()]
    else:
        raise ValueError("accounts must be a list of names, or an object with a time for each name")
    removed = []
    for given, until in timed:
        name = limited(EVENT_FIELDS["author"], _identifier("a name in accounts", given))
        if name is None:
            raise ValueError(f"the name {quote(given)} in accounts is blank")
        if until is not None and not 0 <= until <= limits.latest_time():
            raise ValueError(limits.time_fault("time", until))
        removed.append((name, math.inf if until is None else until))
    return Control(
        "delete",
        position=position,
        posts=tuple(_identifier("an id in posts", one) for one in posts or ()),
        accounts=tuple(removed),
        withheld_for=_converted(EVENT_FIELDS["withheld_for"], message.withheld_for, per_second),
    )


def _identifier(name: str, value: object) -> str:
    if isinstance(value, float):
        raise ValueError(f"{name} {value!r} is a float, which loses digits; send ids as text")
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"{name} {quote(value)} is neither text nor a whole number")
    if fault := limits.id_fault(name, str(value)):
        raise ValueError(fault)
    return str(value)


def _number(name: str, value: object) -> float | None:
    if value is None or value == "":
        return None
    # Through text, a huge integer becomes infinity, which the limits refuse, and does not raise.
    if isinstance(value, str | int | float) and _NUMBER.fullmatch(text := str(value).strip()):
        return float(text)
    raise ValueError(f"{name} {quote(value)} is not a number")


def epoch_seconds(name: str, value: object, per_second: float = 1.0) -> float | None:
    if not isinstance(value, str) or not value or _NUMBER.fullmatch(value.strip()):
        number = _number(name, value)
        return None if number is None else number / per_second
    try:
        moment = datetime.fromisoformat(value.strip().upper())
    except ValueError:
        raise ValueError(f"{name} {quote(value)} is neither epoch seconds nor ISO 8601") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()

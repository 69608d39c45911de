"""What a valid event is, for messages and files alike. Every limit lies far above real use."""

import re
import time
from collections.abc import Sequence

import numpy as np

from pipeline.schema.batches import select
from pipeline.schema.event_fields import MAX_COUNT, MAX_ID_LENGTH, REACTIONS, Kind, fields_of
from pipeline.schema.events import Events

MAX_MESSAGE_BYTES = 256 * 1024  # In Base64, its dead letter still fits Kafka's default 1 MB.
MAX_NESTING = 100
MAX_AHEAD = 366 * 86400.0

# Epoch seconds reach this in the year 5138; epoch milliseconds passed it in 1973.
_LEAST_MILLISECONDS = 1e11
PER_SECOND = {"h": 1 / 3600, "s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIT_NAMES = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_COUNTS = fields_of(Kind.COUNT)
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.?)*+"?|[\[\]{}]', re.DOTALL)

Faults = dict[int, str]
"""The cause of each refusal, by row of a batch."""


def quote(value: object) -> str:
    """Spell a user's value for a message: short, and with nothing that a terminal acts on."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def latest_time() -> float:
    """Return the last epoch second that an event may be dated."""
    return time.time() + MAX_AHEAD


def epoch_unit(value: float) -> str:
    """Return the unit in which `value` is a date of our era, or "s" for anything smaller."""
    for unit in ("ns", "us", "ms"):
        if value >= _LEAST_MILLISECONDS * PER_SECOND[unit] / 1e3:
            return unit
    return "s"


def id_fault(name: str, text: str) -> str | None:
    """Say why `text` cannot be an id, if it cannot."""
    if not text:
        return f"{name} is empty"
    if len(text) > MAX_ID_LENGTH:
        return f"{name} has {len(text):,} characters; the limit is {MAX_ID_LENGTH}"
    return None


def message_fault(message: bytes) -> str | None:
    """Say why a JSON text is too large or too deep to decode, if it is."""
    if len(message) > MAX_MESSAGE_BYTES:
        return f"the message has {len(message):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}"
    if message.count(b"[") + message.count(b"{") > MAX_NESTING:
        depth = 0
        for token in _STRING_OR_BRACKET.findall(message):
            depth += (token in b"[{") - (token in b"]}")
            if depth > MAX_NESTING:
                return f"the message is nested more than {MAX_NESTING} levels deep"
    return None


def doubtful_rows(messages: Sequence[bytes | None]) -> list[int]:
    """Return the rows in which `message_fault` would find a fault, and a few others."""
    texts = [message or b"" for message in messages]
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    if lengths.max(initial=0) <= MAX_NESTING:
        return []
    opening = np.flatnonzero(np.frombuffer(b"".join(texts), np.uint8) | 0x20 == ord("{"))  # Or [.
    counts = np.diff(opening.searchsorted(np.cumsum(lengths)), prepend=0)
    rows: list[int] = np.flatnonzero(
        (counts > MAX_NESTING) | (lengths > MAX_MESSAGE_BYTES)
    ).tolist()
    return rows


def time_fault(name: str, seconds: float) -> str:
    """Say why `seconds`, which is not between 0 and `latest_time()`, is refused."""
    if np.isnan(seconds):
        return f"{name} is missing"
    if seconds < 0:
        return f"{name} {seconds:.15g} is negative, or before 1970"
    cause = f"{name} {seconds:.15g} is more than a year from now"
    unit = epoch_unit(seconds)
    if unit != "s" and seconds / PER_SECOND[unit] <= latest_time():
        return f"{cause}; it looks like {_UNIT_NAMES[unit]}, where seconds are expected"
    return cause


def count_faults(name: str, counts: np.ndarray) -> Faults:
    """Return the causes for the rows whose count no account can have."""
    return {
        row: f"{name} {counts[row]:.15g} "
        + ("is negative" if counts[row] < 0 else f"is over {MAX_COUNT:,.0f}")
        for row in np.flatnonzero((counts < 0) | (counts > MAX_COUNT)).tolist()
    }


def screen(events: Events, known: Faults | None = None) -> tuple[Events, Faults]:
    """Return the events whose numbers are within the limits, and the causes for the rest.

    Rows in `known` are refused already, and keep their cause.
    """
    events, faults = _screen_polls(events)
    faults |= known or {}
    times, columns = events.time, events.columns
    for row in np.flatnonzero(~((times >= 0) & (times <= latest_time()))).tolist():
        if row not in faults:
            faults[row] = time_fault("time", times[row])
    if "root_time" in columns:
        roots = events.numbers("root_time")
        for row in np.flatnonzero((roots < 0) | (roots > times)).tolist():
            fault = "is negative" if roots[row] < 0 else f"is after time {times[row]:.15g}"
            faults.setdefault(row, f"root_time {roots[row]:.15g} {fault}")
    for name in _COUNTS:
        if name in columns:
            faults = count_faults(name, events.numbers(name)) | faults
    if not faults:
        return events, faults
    return select(events, np.delete(np.arange(len(events)), list(faults))), faults


def _screen_polls(events: Events) -> tuple[Events, Faults]:
    """Leave out the totals that mean nothing, and refuse polls that do not date their post."""
    faults: Faults = {}
    for name in events.optional.keys() & REACTIONS:
        totals = events.numbers(name)
        sound = (totals >= 0) & (totals <= MAX_COUNT)
        events = events.having(**{name: np.where(sound, totals, np.nan)})
    if "count" in events.optional:
        counts = events.numbers("count")
        undated = ~np.isnan(counts) & np.isnan(events.numbers("root_time"))
        # An event may have a `count` that means something to its producer alone.
        is_event = events.strings("event_id").known | ~np.isnan(events.followers)
        is_event |= ~np.isnan(events.numbers("original"))
        cause = "a count makes this a poll, which needs root_time, the time of its post"
        faults = dict.fromkeys(np.flatnonzero(undated & ~is_event).tolist(), cause)
        events = events.having(count=np.where(undated, np.nan, counts))
    if "reactions_only" in events.optional:
        empty = np.isnan([events.numbers(name) for name in ("count", *REACTIONS)]).all(axis=0)
        cause = f"a poll of reactions needs one of {', '.join(REACTIONS)}"
        faults |= dict.fromkeys(np.flatnonzero(empty & events.polls).tolist(), cause)
    return events, faults

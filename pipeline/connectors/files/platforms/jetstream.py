"""Bluesky's Jetstream, in both its wire formats: posts and reposts are events, the rest notices."""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

import msgspec

from pipeline.connectors.files.platforms.bluesky_records import (
    POST,
    PROFILE,
    REPOST,
    SIGNED_IN_ONLY,
    post_of,
    self_label,
)
from pipeline.schema import limits
from pipeline.schema.event_fields import Event
from pipeline.schema.messages import NOT_UTF8, Control
from pipeline.schema.posts import with_words
from pipeline.schema.strings import mended_json
from pipeline.settings.declared import BLUESKY_LABELS

T = TypeVar("T")

SUBSCRIPTION = "network.bsky.jetstream.subscribeEvents"

# A TID is 53 bits of microseconds and 10 of clock id, in a base 32 that sorts as text.
_TID = re.compile(r"[2-7ab][2-7a-z]{12}")
_TID_DIGITS = str.maketrans("234567abcdefghijklmnopqrstuvwxyz", "0123456789abcdefghijklmnopqrstuv")
_BEFORE_BLUESKY = datetime(2022, 1, 1, tzinfo=UTC).timestamp()
_SERVER_TROUBLES = ("desynchronized", "throttled")  # Neither says that content must go.


class Frame(msgspec.Struct, gc=False):
    """What one message says."""

    seen: float | None = None
    """When the server saw it, in epoch seconds. Cursors count in this time."""
    event: Event | None = None
    account: str = ""
    """The DID of the event's author."""
    advice: str = ""
    """The name of an info or error frame, such as OutdatedCursor."""
    deleted: str = ""
    """The URI of a post that its author deleted."""
    removed: str = ""
    """The DID of an account whose posts and name may no longer be shown."""
    signed_in_only: bool | None = None
    """Of a profile, whose DID is `account`: whether it is only for people who are signed in."""


class _Status(msgspec.Struct, gc=False):
    active: bool = True
    status: str | None = None


class _Commit(msgspec.Struct, gc=False):
    operation: str = ""
    collection: str = ""
    rkey: str = ""
    record: msgspec.Raw = msgspec.Raw(b"null")  # Anyone can write anything here.


class _Payload(_Commit, gc=False):
    did: str = ""
    time: datetime | None = None
    witnessed: datetime | None = msgspec.field(name="witnessedAt", default=None)
    name: str = ""
    account: _Status | None = None


class _JetstreamMessage(msgspec.Struct, gc=False):
    did: str = ""  # These four are of v1, and the others of v2.
    time_us: int | None = None
    commit: _Commit | None = None
    account: _Status | None = None
    type: str = msgspec.field(name="$type", default="")
    payload: _Payload | None = None
    error: str = ""


class _Subject(msgspec.Struct, gc=False):
    uri: str


class _Repost(msgspec.Struct, gc=False):
    subject: _Subject
    via: Any = None


_decode = msgspec.json.Decoder(_JetstreamMessage).decode
_decode_repost = msgspec.json.Decoder(_Repost).decode


@dataclass(frozen=True, slots=True)
class Capture:
    """Saved or relayed frames as a platform's messages, without the posts that have some labels."""

    withhold: Collection[str] = BLUESKY_LABELS

    def recognises(self, message: dict[str, Any]) -> bool:
        """Tell whether this is a message of either format."""
        if "cascade_id" in message:
            return False
        if message.get("$type") == "message":
            return isinstance(message.get("payload"), dict)
        if message.get("$type") == "error":
            return "error" in message
        return "did" in message and "time_us" in message

    def events(self, message: bytes, key: bytes | None = None) -> list[Event]:
        """Return the message's post or repost, if it is one; or raise ValueError with the cause."""
        event = read_frame(message, self.withhold).event
        return [] if event is None else [event]

    def deleted(self, message: dict[str, Any]) -> object:
        frame = read_frame(msgspec.json.encode(message), self.withhold)
        if not frame.removed:
            return frame.deleted
        # Nothing is looked up for a capture, so nothing else would hide the account's later posts.
        until = math.inf if frame.signed_in_only else frame.seen or 0.0
        return Control("delete", accounts=((frame.removed, until),))


def read_frame(raw: bytes | str, withhold: Collection[str] = BLUESKY_LABELS) -> Frame:
    """Return what a message says, or raise ValueError with the cause."""
    try:
        return _frame(leniently(_decode, raw), withhold)
    except msgspec.ValidationError as error:
        raise ValueError(f"not a Jetstream message ({error})") from None
    except msgspec.DecodeError as error:
        raise ValueError(f"not valid JSON ({error})") from None
    except UnicodeError:
        raise ValueError(NOT_UTF8) from None
    except RecursionError:
        raise ValueError("the message is nested too deeply") from None
    except OverflowError:
        raise ValueError("the time is out of range") from None


def leniently(decode: Callable[[bytes | str], T], raw: bytes | str) -> T:
    try:
        return decode(raw)
    except msgspec.DecodeError:  # Perhaps a post's text ends in half an emoji, which is no matter.
        return decode(mended_json(raw.encode() if isinstance(raw, str) else raw))


def _frame(message: _JetstreamMessage, withhold: Collection[str]) -> Frame:
    commit: _Commit | None
    if (payload := message.payload) is not None:
        if payload.time is None:
            if payload.operation:
                raise ValueError("time is missing")
            return Frame(advice=payload.name)
        commit, account, time = payload, payload.did, _epoch(payload.time)
        seen = time if payload.witnessed is None else _epoch(payload.witnessed)
    elif message.time_us is not None:
        commit, account = message.commit, message.did
        seen = time = message.time_us / 1_000_000
    elif message.type == "error":
        return Frame(advice=message.error)
    else:
        raise ValueError("not a Jetstream message: it has neither time_us nor payload")
    latest = limits.latest_time()
    if not (0 <= time <= latest and 0 <= seen <= latest):
        raise ValueError(limits.time_fault("time", seen if 0 <= time <= latest else time))
    if (status := (payload or message).account) is not None:
        gone = not status.active and status.status not in _SERVER_TROUBLES
        return Frame(seen, removed=_removable(account) if gone else "")
    if commit is not None and (commit.collection, commit.rkey) == (PROFILE, "self"):
        hidden = SIGNED_IN_ONLY in withhold and bool(self_label(commit.record, [SIGNED_IN_ONLY]))
        removed = _removable(account) if hidden else ""
        return Frame(seen, account=account, removed=removed, signed_in_only=hidden)
    if commit is not None and (commit.operation, commit.collection) == ("delete", POST):
        uri = f"at://{account}/{POST}/{commit.rkey}"
        return Frame(seen, deleted="" if limits.id_fault("", uri) else uri)
    if commit is None or commit.operation != "create" or commit.collection not in (POST, REPOST):
        return Frame(seen)
    return Frame(seen, _event(commit, account, time, withhold), account)


def _removable(account: str) -> str:
    return account if account.startswith("did:") and not limits.id_fault("", account) else ""


def _event(commit: _Commit, account: str, time: float, withhold: Collection[str]) -> Event:
    if not account or not commit.rkey:
        raise ValueError(f"{'rkey' if account else 'did'} is missing")
    uri = f"at://{account}/{commit.collection}/{commit.rkey}"
    if fault := limits.id_fault("the record's URI", uri):
        raise ValueError(fault)
    if commit.collection == POST:
        post = post_of(uri, commit.record, withhold)
        return with_words(Event(uri, time, event_id=uri, original=True), post)
    try:
        repost = _decode_repost(commit.record)
    except msgspec.ValidationError:
        raise ValueError("the repost has no record.subject.uri") from None
    if fault := limits.id_fault("record.subject.uri", subject := repost.subject.uri):
        raise ValueError(fault)
    posted = _posted(subject, time)
    event = Event(subject, time, event_id=uri, root_time=posted, original=False, author=account)
    via = repost.via.get("uri") if isinstance(repost.via, dict) else None
    event.via = via if isinstance(via, str) and f"/{REPOST}/" in via else None
    return event


def _posted(uri: str, reposted: float) -> float | None:
    """Return the time in a post's record key, which its author chose, if it is plausible."""
    if not _TID.fullmatch(key := uri.rpartition("/")[2]):
        return None
    time = (int(key.translate(_TID_DIGITS), 32) >> 10) / 1_000_000
    return time if _BEFORE_BLUESKY <= time <= reposted else None


def _epoch(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()

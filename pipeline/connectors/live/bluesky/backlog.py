"""The events between the socket and Kafka, and the feed's own time. Every part is bounded."""

import asyncio
import logging
import math
from collections import deque
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

from pipeline.connectors.files.platforms.jetstream import Frame
from pipeline.connectors.files.report import LISTED, counted, printable
from pipeline.connectors.live.bluesky.labels import Moderation
from pipeline.connectors.live.bluesky.lookups import PostLookup, ProfileLookup
from pipeline.infra.kafka.tail import RecentIds
from pipeline.schema.event_fields import Event
from pipeline.schema.messages import Control, encode_control, encode_deletions, encode_removals
from pipeline.schema.posts import Post, with_words

log = logging.getLogger(__name__)

_MOST_HELD = 20_000  # Events. With this many, the socket is left unread.
_REMEMBERED = 500_000  # Ids, at least; at most twice as many.
_COUNT_WAIT = 2.0  # Seconds that an event waits for its follower count, or its post's labels.
_REORDER_SECONDS, _REORDER_FRAMES = 1.0, 3


@dataclass(slots=True)
class FrameCounts:
    """What became of the feed's frames. Each is an event, a notice, a repeat or rejected."""

    events: int = 0
    notices: int = 0
    repeats: int = 0
    rejected: int = 0
    sent: int = 0
    """Events that Kafka has acknowledged."""
    marked: int = 0
    """The events that were sent with a follower count."""

    def __str__(self) -> str:
        return (
            f"Read {counted(self.events, 'event')}; skipped {counted(self.notices, 'notice')}; "
            f"dropped {counted(self.repeats, 'repeat')}; "
            f"rejected {counted(self.rejected, 'frame')}."
        )


class FeedClock:
    """The time up to which the feed has been delivered.

    Where replay changes to live, new frames can come among old ones. So this is the earliest time
    of the latest frames, not the newest time; for the same reason one wrong date cannot move it.
    """

    def __init__(self) -> None:
        self.floor = 0.0
        """The clock never reads less than this."""
        self._earliest = math.inf  # Since the last reading.
        self._recent: deque[tuple[float, float]] = deque()  # (When it was read, `_earliest`.)
        self._last: deque[float] = deque(maxlen=_REORDER_FRAMES)

    def see(self, time: float) -> None:
        self._earliest = min(self._earliest, time)
        self._last.append(time)

    def read(self, now: float) -> float | None:
        """Return the feed's time, or None before any frame. `now` is a monotonic clock's."""
        self._recent.append((now, self._earliest))
        self._earliest = math.inf
        while self._recent[0][0] < now - _REORDER_SECONDS:
            self._recent.popleft()
        if not self._last:
            return None
        reached = min(*self._last, *(earliest for _, earliest in self._recent))
        self.floor = max(reached, self.floor)
        return self.floor


@dataclass(frozen=True, slots=True)
class _Step:
    """The events that were read in one step, which may wait for look-ups until `due`."""

    events: list[tuple[Event, str]]
    """Each event, with its author's account."""
    unchecked: set[str]
    """The posts for which these events may raise an alert."""
    time: float
    """The feed's time after these events."""
    due: float


class Notices(NamedTuple):
    """What the workers are told beside the events."""

    gaps: list[tuple[float, float]]
    withheld: dict[str, str]
    deleted: set[str]
    removed: dict[str, float]

    def before(self) -> list[bytes]:
        """Return the controls that go before the events, so that none of those raises an alert."""
        controls = [encode_control(Control("gap", at, until=end)) for at, end in self.gaps]
        for label in sorted(set(self.withheld.values())):
            posts = (post for post, own in self.withheld.items() if own == label)
            controls += encode_deletions(posts, label)
        return controls

    def after(self) -> list[bytes]:
        return [*encode_deletions(self.deleted), *encode_removals(self.removed)]


class Backlog:
    """The events on their way to Kafka. The reader adds; the sender takes, then acknowledges."""

    def __init__(
        self,
        followers: ProfileLookup | None = None,
        originals: PostLookup | None = None,
        moderation: Moderation | None = None,
    ) -> None:
        self.counts = FrameCounts()
        self.followers, self._originals = followers, originals
        self.moderation = moderation or Moderation()
        self.gaps: list[tuple[float, float]] = []
        """The spans that were missed. The sender removes each once Kafka has it."""
        self.deleted: deque[tuple[float, str]] = deque(maxlen=10 * _MOST_HELD)
        """The time and id of each deleted post. The sender removes each once Kafka has it."""
        self.removed: dict[str, float] = {}
        """The time of each account's removal. The sender removes each once Kafka has it."""
        self._unchecked: set[str] = set()
        self._known_before = 0.0
        self._clock = FeedClock()
        self._open: list[tuple[Event, str]] = []
        self._steps: deque[_Step] = deque()
        self._ids = RecentIds(_REMEMBERED)
        self._room = asyncio.Event()

    @property
    def held(self) -> int:
        """The number of events that Kafka has not acknowledged."""
        return self.counts.events - self.counts.sent

    def time(self) -> float | None:
        """Return the time before which every event is held or sent."""
        return self._clock.read(monotonic())

    def resume(self, time: float, rewind: float) -> None:
        """Go on from `time`, taking frames from over `rewind` seconds before it for repeats."""
        self._clock.floor = max(self._clock.floor, time)
        self._known_before = time - rewind

    async def add(self, frame: Frame) -> None:
        """Account for the frame, then wait until there is room for another."""
        if frame.seen is not None:
            self._clock.see(frame.seen)
        if frame.event is None:
            self.counts.notices += 1
            self._heed(frame)
        elif (frame.seen or 0.0) < self._known_before or not self._ids.add(
            str(frame.event.event_id)
        ):
            self.counts.repeats += 1
        else:
            self.counts.events += 1
            self._open.append((frame.event, frame.account))
            if self.followers is not None:
                self.followers.want(frame.account)
            uri, originals = str(frame.event.cascade_id), self._originals
            if originals is not None and not frame.event.original and originals.note_repost(uri):
                self._unchecked.add(uri)
        while self.held >= _MOST_HELD:
            self._room.clear()
            await self._room.wait()

    def _heed(self, notice: Frame) -> None:
        seen = notice.seen or 0.0
        if notice.deleted:
            self.deleted.append((seen, notice.deleted))
            if self._originals is not None:
                self._originals.forget(notice.deleted)
        if seen < self._known_before:  # The account may have come back since.
            return
        if notice.removed:
            self.removed[notice.removed] = max(seen, self.removed.get(notice.removed, seen))
        if notice.signed_in_only is not None:
            self.moderation.note_choice(notice.account, notice.signed_in_only)

    def reject(self, cause: str) -> None:
        self.counts.rejected += 1
        if self.counts.rejected <= LISTED:
            last = " Further ones are only counted." * (self.counts.rejected == LISTED)
            log.warning("Rejected a frame: %s.%s", printable(cause), last)

    def take(self, everything: bool = False) -> tuple[list[Event], float] | None:
        """Return the events that need wait no longer, in order, and the feed's time after them."""
        now = monotonic()
        if (time := self.time()) is None:
            return None
        self._steps.append(_Step(self._open, self._unchecked, time, now + _COUNT_WAIT))
        self._open, self._unchecked = [], set()
        hurry = everything or 2 * self.held >= _MOST_HELD  # Look-ups must not hold the socket up.
        ready = []
        while self._steps and (hurry or not self._waits(self._steps[0], now)):
            ready.append(self._steps.popleft())
        pairs = [pair for part in ready for pair in part.events]
        for event, account in pairs:
            if self.followers is not None:
                self.followers.complete(event, account)
            if self._originals is not None:
                self._originals.complete(event)
            if event.original and (
                label := event.withheld_for or self.moderation.of_account(account)
            ):
                with_words(event, Post(withheld_for=label))
                self.moderation.note_post(str(event.cascade_id), label, tell=False)
        return ([event for event, _ in pairs], ready[-1].time) if ready else None

    def acknowledge(self, events: list[Event]) -> None:
        self.counts.sent += len(events)
        self.counts.marked += sum(event.followers is not None for event in events)
        self._room.set()

    def notices(self, time: float) -> Notices:
        """Return what is to be sent with the events up to this time of the feed."""
        return Notices(
            self.gaps.copy(),
            self.moderation.unsent.copy(),
            # A deletion must not overtake its post, which may still wait for a look-up.
            {post for when, post in self.deleted if when <= time},
            {account: when for account, when in self.removed.items() if when <= time},
        )

    def forget(self, sent: Notices) -> None:
        """Drop the notices that Kafka has acknowledged."""
        del self.gaps[: len(sent.gaps)]
        for post in sent.withheld:
            del self.moderation.unsent[post]
        left = [pair for pair in self.deleted if pair[1] not in sent.deleted]
        self.deleted = deque(left, self.deleted.maxlen)
        self.removed = dict(self.removed.items() - sent.removed.items())

    def _waits(self, part: _Step, now: float) -> bool:
        if now >= part.due:
            return False
        if self._originals is not None and any(map(self._originals.is_coming, part.unchecked)):
            return True
        followers = self.followers
        return followers is not None and any(followers.is_coming(who) for _, who in part.events)

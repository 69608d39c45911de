"""Polling for the likes, replies and quotes of the posts that have forecasts.

Likes are several times the rest of the feed, so they are asked for and not streamed. The answers
also show labels that came late, and posts that Bluesky's moderators have taken down.
"""

import time
from collections.abc import Callable, Mapping

from pipeline.connectors.live.bluesky.appview import PER_CALL, Question
from pipeline.connectors.live.bluesky.backlog import Backlog
from pipeline.connectors.live.bluesky.lookups import PostLookup, PostView, read_views
from pipeline.connectors.live.polling.forecasts import Forecast
from pipeline.connectors.live.polling.scheduler import Followed, Scheduler
from pipeline.schema.event_fields import MAX_COUNT, Event
from pipeline.settings.declared import Settings

_SHARE = 0.2  # Of the rate of calls. The rest is for the words and labels of new posts.
_MOST_BEHIND = 30.0  # Seconds. A poll is dated by the feed, which must therefore be at the present.
_MOST_UNSENT = 10_000


class ReactionPolls(Question[PostView]):
    """The posts whose reactions are followed, and the polls that are still to be sent."""

    what, method, parameter = "likes", PostLookup.method, PostLookup.parameter

    def __init__(
        self, settings: Settings, backlog: Backlog, clock: Callable[[], float] = time.time
    ) -> None:
        super().__init__()
        self.patience = 1 / (_SHARE * settings.bluesky_rate)
        self._backlog, self._clock = backlog, clock
        self._scheduler = Scheduler(settings.checkpoints, settings.horizon, min_events=0)
        self._asking: set[str] = set()
        self._chosen: list[str] = []
        self._unsent: list[Event] = []

    def note_forecast(self, forecast: Forecast) -> None:
        """Follow a Bluesky post from its first forecast to its final one."""
        uri, posted = forecast.cascade_id, forecast.time - forecast.age
        if forecast.kind == "final" or self._backlog.moderation.withholds(uri):
            self._scheduler.drop(uri)
        elif PostLookup.sound.fullmatch(uri):
            if uri not in self._scheduler:
                self._scheduler.put(Followed(uri, posted, posted))
            self._scheduler.note_forecast(forecast)

    def is_due(self) -> bool:
        if not self._chosen and time.monotonic() - self.asked_at >= self.patience:
            self.asked_at, now = time.monotonic(), self._clock()
            reached = self._backlog.time() or 0.0
            if now - reached <= _MOST_BEHIND and len(self._unsent) < _MOST_UNSENT:
                self._chosen = self._scheduler.choose(
                    now, PER_CALL, lambda uri: uri not in self._asking
                )
        return bool(self._chosen)

    def next_keys(self) -> list[str]:
        keys, self._chosen, self.asked_at = self._chosen, [], time.monotonic()
        self._asking.update(keys)
        return keys

    def parse(self, body: bytes) -> dict[str, PostView]:
        return read_views(body, self._backlog.moderation)

    def settle(self, keys: list[str], found: Mapping[str, PostView] | None, again: bool) -> None:
        self._asking.difference_update(keys)
        scheduler, now = self._scheduler, self._clock()
        for uri in (one for one in keys if one in scheduler):
            if self._backlog.moderation.withholds(uri) or (found is None and not again):
                scheduler.drop(uri)
            elif found is not None and uri in found:
                self._note(scheduler[uri], found[uri], now)
            elif found is not None and scheduler.note_miss(uri, now):
                if scheduler[uri].count >= 0:  # One that never showed may only be slow to.
                    self._backlog.deleted.append((0.0, uri))
                scheduler.drop(uri)

    def take(self, reached: float) -> list[Event]:
        """Return the polls to send, dated no later than the feed's time."""
        polls, self._unsent = self._unsent, []
        for poll in polls:
            poll.time = max(min(poll.time, reached), poll.root_time or 0.0)
        return polls

    def _note(self, post: Followed, view: PostView, now: float) -> None:
        post.count = max(post.count, 0.0)  # So that the scheduler keeps the post's forecast.
        self._scheduler.put(post)
        self._scheduler.note_poll(post.cascade_id, post.root_time, now, post.forecast_count)
        poll = Event(post.cascade_id, now, root_time=post.root_time, reactions_only=True)
        poll.likes, poll.replies, poll.quotes = counts = [
            count if count is not None and 0 <= count <= MAX_COUNT else None
            for count in (view.like_count, view.reply_count, view.quote_count)
        ]
        if any(count is not None for count in counts):
            self._unsent.append(poll)

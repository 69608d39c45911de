"""Keeping polls in step with a stream that shares their topic, and so their event time.

A poll is dated by the wall clock. Sent while the stream is still catching up, it would move the
workers' time ahead, and the stream's checkpoints would fire without their events. So nothing is
polled while the stream is behind. If the stream stands still for long, the others go on without it.
"""

import logging

from pipeline.connectors.events_topic import SendProgress
from pipeline.schema.durations import spell_age
from pipeline.schema.source_reports import SourceState

log = logging.getLogger(__name__)

_PATIENCE = 120.0
_LEAST_LAG = 5.0  # A stream that has caught up is up to this many seconds behind.


class Timekeeper:
    """Watches the event time that a stream has sent."""

    def __init__(self, name: str, sent: SendProgress, lateness: float, now: float) -> None:
        self.name, self._sent = name, sent
        self._allowed_lag = max(lateness / 2, _LEAST_LAG)
        self._reached, self._moved_at = sent.time, now
        self._given_up = False

    def keeps_time(self, now: float) -> bool:
        """Say whether the stream is alive, so that its own ticks move the workers' time."""
        if self._sent.time != self._reached:
            self._reached, self._moved_at = self._sent.time, now
        given_up = now - self._moved_at > _PATIENCE
        if given_up and not self._given_up:
            log.warning("%s: %s", self.name, self._standstill(now))
        self._given_up = given_up
        return not given_up

    def holds_polls(self, now: float) -> bool:
        return self.keeps_time(now) and now - (self._reached or 0.0) > self._allowed_lag

    def condition(self, now: float) -> tuple[SourceState, str]:
        """Return the stream's state, with sentences that explain it."""
        if not self.keeps_time(now):
            return "failing", self._standstill(now)
        if self._reached is None:
            return "paused", "It has sent nothing yet."
        if self.holds_polls(now):
            return "paused", f"It is {spell_age(now - self._reached)} behind."
        return "working", ""

    def _standstill(self, now: float) -> str:
        return (
            f"It has sent nothing for {spell_age(now - self._moved_at)}, so the other sources go "
            "on without it. What it sends later for this time still counts, but the checkpoints "
            "that fall due meanwhile lack it."
        )

"""Telling each receiver once that a part of the pipeline has failed, and once that it is back."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NoReturn

import redis
from aiokafka import AIOKafkaClient
from aiokafka.errors import KafkaError
from xxhash import xxh3_128_hexdigest

from pipeline.connectors.delivery import metrics
from pipeline.connectors.delivery.delivery_log import DeliveryLog, Told
from pipeline.connectors.delivery.messages import Change, notice_message
from pipeline.connectors.delivery.poster import LONGEST_PAUSE, REFUSALS, Poster
from pipeline.connectors.status import PipelineStatus, outage, read_status
from pipeline.errors import UserError
from pipeline.infra.http.pauses import Backoff
from pipeline.infra.kafka.offsets import Log
from pipeline.infra.kafka.topics import ALERTS, topic_name
from pipeline.infra.redis.failures import cause
from pipeline.infra.tasks import first_of
from pipeline.runtime.rule_book import FollowedRules
from pipeline.runtime.storage.rules import RuleTables
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_SERVERS = ("kafka", "redis")
_BACK = {
    "kafka": "Kafka answers again.",
    "redis": "Redis answers again.",
    "feed": "The feed is back: events have come again.",
    "cascades": "The cascades stage is running again.",
    "alerts": "The alerts stage is running again.",
    "source": "The source {} is no longer down.",
    "receiver": "The receiver {} is no longer failing.",
    "address": "No rule goes to an unknown receiver {} any more.",
}
"""What is said when each kind of problem ends. Only these kinds are told."""


class StatusWatch:
    """Follows the pipeline's status, and says what about it has lasted long enough to be told."""

    def __init__(self, settings: Settings, client: redis.Redis, kafka: AIOKafkaClient) -> None:
        self.pause = min(1.0, settings.stuck_after / 4)
        self._settings, self._client, self._rules = settings, client, FollowedRules(settings)
        self._alerts = Log(kafka, topic_name(settings, ALERTS), 0)
        self._kafka_fault: str | None = None
        self._status: PipelineStatus | None = None
        self._first_seen: dict[str, float] = {}
        self._blind_at = time.monotonic()

    async def run(self) -> None:
        await first_of(self._ask_kafka(), self._follow())

    @property
    def redis_away(self) -> bool:
        return "redis" in self._first_seen

    def changes(self, told: Collection[str]) -> list[Change]:
        """Return what is news to a receiver that has been told of problems in these parts."""
        if (status := self._status) is None:
            return []
        now, patience = time.monotonic(), self._settings.stuck_after
        # After a start or an outage, the workers and the feed need time to get going too.
        settled = now - self._blind_at > 2 * patience
        found = []
        for one in status.problems:
            lasted = now - self._first_seen[one.part]
            due = lasted > patience if one.part in _SERVERS else settled and lasted > 2 * self.pause
            if due and one.part not in told and one.part.partition(":")[0] in _BACK:
                found.append(Change(one.part, "down", f"{one.title} {one.text}"))
        for part in sorted(set(told) - self._first_seen.keys()):
            kind, _, name = part.partition(":")
            if kind in ("feed", "source") and status.feed and status.feed.state == "waiting":
                continue  # The workers' state was reset, which brings no feed back.
            if kind in _BACK and (status.feed or kind == "redis"):
                found.append(Change(part, "back", _BACK[kind].format(name)))
        return found

    async def _ask_kafka(self) -> NoReturn:
        while True:
            try:
                await self._alerts.end_offset()
                self._kafka_fault = None
            except (KafkaError, OSError):
                self._kafka_fault = "it does not answer."
            await asyncio.sleep(self.pause)

    async def _follow(self) -> NoReturn:
        def read() -> PipelineStatus:
            client, prefix = self._client, self._settings.prefix
            rules = self._rules.refresh(RuleTables(client, prefix)).active
            return read_status(client, prefix, rules, self._kafka_fault)

        while True:
            await asyncio.sleep(self.pause)
            try:
                status = await asyncio.to_thread(read)
            except (redis.RedisError, UserError) as error:
                status = outage(self._kafka_fault, f"{cause(error)}.")
            now, seen = time.monotonic(), self._first_seen
            self._first_seen = {one.part: seen.get(one.part, now) for one in status.problems}
            self._status = metrics.STATUS.status = status
            self._blind_at = self._blind_at if status.feed else now


class NoticeSender:
    """Tells one receiver. What it was told is in Redis, so that no other process tells it again.

    A notice that fails holds up no alert.
    """

    def __init__(
        self, watch: StatusWatch, poster: Poster, delivery_log: DeliveryLog, dashboard: str
    ) -> None:
        self._watch, self._poster, self._log = watch, poster, delivery_log
        self._dashboard = dashboard
        self._in_memory = Told()
        """What was told while Redis was away. The same process tells of the end of that."""
        self._backoff, self._refusals, self._next_try = Backoff(LONGEST_PAUSE), 0, -math.inf

    async def run(self, serving: Callable[[], bool]) -> NoReturn:
        """Tell the receiver while this process is `serving` it, as far as was last known."""
        served_before = False  # One that takes over as Redis returns must not tell of its outage.
        while True:
            await asyncio.sleep(self._watch.pause)
            served_before = served_before if self._watch.redis_away else serving()
            if self._poster.report.stopped or time.monotonic() < self._next_try:
                continue
            if served_before or self._in_memory.parts:
                changes = self._watch.changes(self._in_memory.parts)
                own = [one for one in changes if one.part == "redis"]
                self._in_memory = await self._tell(own, self._in_memory)
            if serving() and not self._watch.redis_away:
                with suppress(redis.RedisError):
                    await self._tell_the_rest()

    async def _tell_the_rest(self) -> None:
        told = await asyncio.to_thread(self._log.told)
        untold = ("redis", f"receiver:{self._poster.name}")
        changes = [one for one in self._watch.changes(told.parts) if one.part not in untold]
        # A process that was frozen may have lost the receiver without knowing it.
        if len(changes) > 0 and await asyncio.to_thread(self._log.lease):
            await self._tell(changes, told, self._log.note_told)

    async def _tell(
        self, changes: list[Change], told: Told, store: Callable[[Told], None] = lambda _: None
    ) -> Told:
        """Try once to tell the changes, and return what the receiver has then been told."""
        if not changes:
            return told
        after = Told(sorted({*told.parts} ^ {one.part for one in changes}))
        key = xxh3_128_hexdigest(" ".join([told.stamp, *after.parts]).encode())

        async def taken() -> None:
            await asyncio.to_thread(store, after)

        name, said = self._poster.name, " ".join(one.text for one in changes)
        outcome = await self._poster.attempt(notice_message(key, changes, self._dashboard), taken)
        self._refusals += outcome.refused
        if outcome.failure is None:
            log.info("%s was told: %s", name, said)
        elif self._refusals < REFUSALS:
            self._next_try = time.monotonic() + self._backoff.next()
            log.warning("%s: a notice failed (%s), and is tried again.", name, outcome.failure)
            return told
        else:
            log.error("%s refused (%s) to be told: %s", name, outcome.failure, said)
            await taken()
        self._backoff, self._refusals = Backoff(LONGEST_PAUSE), 0
        return after

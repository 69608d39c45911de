"""Takes the alerts topic to one receiver. The position passes an alert only once it is settled."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, TypeVar

import aiohttp
import msgspec
import redis
from aiokafka import AIOKafkaClient, ConsumerRecord, TopicPartition
from msgspec.structs import replace
from xxhash import xxh3_128_hexdigest

from pipeline.connectors.delivery import messages, metrics
from pipeline.connectors.delivery.delivery_log import LONGEST_DIGEST, DeliveryLog, Position
from pipeline.connectors.delivery.notices import NoticeSender, StatusWatch
from pipeline.connectors.delivery.poster import Poster
from pipeline.connectors.delivery.posting import route
from pipeline.connectors.delivery.roster import check_receivers, known_receivers
from pipeline.infra.http.proxies import through
from pipeline.infra.kafka.consumer import open_consumer
from pipeline.infra.kafka.dead_letters import dead_letter
from pipeline.infra.kafka.offsets import Log, fingerprint
from pipeline.infra.kafka.producer import Producer, send
from pipeline.infra.kafka.topics import ALERTS, DEAD_LETTERS, open_client, topic_name
from pipeline.infra.redis.deletions import Deletions
from pipeline.infra.retries import persist
from pipeline.infra.tasks import first_of
from pipeline.runtime.storage.pulse import AHEAD
from pipeline.schema.accounts import is_removed, owners
from pipeline.settings.declared import Settings
from pipeline.settings.receivers import Receiver, parse_caps, parse_names

log = logging.getLogger(__name__)
T = TypeVar("T")

_LOOK_EVERY, _TESTS_EVERY = 2.0, 0.5


def is_replay(event_time: float, published: float, replay_age: float) -> bool:
    """Say whether an alert is of an old log. Waiting in the topic does not make it one."""
    return not -AHEAD <= published - event_time <= replay_age


@dataclass(frozen=True, slots=True)
class SenderContext:
    """What the senders of one process share."""

    settings: Settings
    redis: redis.Redis
    producer: Producer
    session: aiohttp.ClientSession
    watch: StatusWatch
    since: float
    """Alerts published after this time are looked at again, though the position is past them."""
    from_oldest: bool
    """Whether a new receiver starts at the oldest alert, and not at the next."""


class AlertSender:
    def __init__(self, receiver: Receiver, context: SenderContext) -> None:
        self.name, self._receiver, self._context = receiver.name, receiver, context
        self._settings, self._topic = context.settings, topic_name(context.settings, ALERTS)
        self._log = DeliveryLog(context.redis, context.settings.prefix, receiver.name)
        self._client = context.producer.client
        self._positions: dict[int, Position] = {}
        self._saving = asyncio.Lock()
        self._poster, self._serving = Poster(receiver, context.session), False
        self._kind, caps = self._poster.kind, parse_caps(context.settings.caps)
        usual = (parse_caps(Settings.caps) | caps)[""] if self._kind.is_chat else None
        self._cap = caps.get(receiver.name, usual)
        self._deletions = Deletions(context.redis, context.settings.prefix)
        self._no_digest_until, self._longest_digest = 0.0, LONGEST_DIGEST
        self.looked_at = time.monotonic()
        """When Kafka and Redis last answered."""
        self.ready = False
        metrics.start_at_zero(self.name)

    async def run(self) -> None:
        """Serve the receiver whenever no other process does."""
        work, named = [self._serve()], parse_names(self._settings.notices)
        if named is None or self.name in named:
            own = (self._context.watch, self._poster, self._log, self._settings.dashboard_url)
            work.append(NoticeSender(*own).run(lambda: self._serving))
        try:
            await first_of(*work)
        finally:
            with suppress(redis.RedisError):  # The lease runs out by itself.
                if self._serving:
                    await asyncio.to_thread(self._log.note_report, self._poster.report)
                await asyncio.to_thread(self._log.lease, 0)

    async def _serve(self) -> NoReturn:
        async def send_alerts() -> NoReturn:
            while True:
                await persist(self._find_positions)
                await first_of(persist(self._watch), persist(self._read))

        while True:
            await self._take_lease()
            self._poster.keep_quiet()  # The lease's last holder may just have posted.
            # This process may have a new address for the receiver.
            self._poster.report = replace(await _stored(self._log.report), stopped=False)
            self._serving = True
            await first_of(self._keep_lease(), send_alerts(), self._send_tests())
            self._serving = False

    async def _take_lease(self) -> None:
        for tries in itertools.count():
            if await _stored(self._log.lease):
                return
            if not tries:
                log.info("%s: another process serves it. Standing by.", self.name)
                metrics.LAG.labels(self.name).set(0)
            self.looked_at, self.ready = time.monotonic(), True
            await asyncio.sleep(0.5)

    async def _keep_lease(self) -> None:
        while await _stored(self._log.lease):
            self._poster.report.failing_for = self._poster.failing_for
            await _stored(self._log.note_report, self._poster.report)
            await asyncio.sleep(_LOOK_EVERY)

    async def _send_tests(self) -> NoReturn:
        poster = self._poster
        while True:
            await asyncio.sleep(_TESTS_EVERY)
            if (key := await _stored(self._log.next_test)) is None:
                continue
            failure: str | None = f"it asked to be left alone for another {poster.quiet_for:.0f} s"
            if poster.quiet_for < self._settings.webhook_timeout:
                message = messages.greeting_message(key, self.name, self._settings.dashboard_url)
                failure = (await poster.attempt(message)).failure
            await _stored(self._log.note_report, poster.report)
            await _stored(self._log.note_test, key, failure)

    async def _find_positions(self) -> None:
        known = await _stored(self._log.load) or self._positions  # Redis may have been emptied.
        found = {}
        for number, part in (await _logs(self._client, self._topic)).items():
            if number not in known:
                oldest = known or self._context.from_oldest
                found[number] = Position(await (part.first_offset if oldest else part.end_offset)())
            elif fault := await _fault(part, known[number]):
                log.error("%s: %s. Going on from the oldest alert.", self.name, fault)
                metrics.GAPS.labels(self.name).inc()
                found[number] = Position(await part.first_offset())
            else:
                found[number] = known[number]
        self._positions = found
        await self._save()
        start, proxy = "from its position" if known else "new alerts", route(self._receiver.url)[1]
        log.info("%s: delivering %s%s.", self.name, start, through(proxy))
        self.ready = True

    async def _watch(self) -> None:
        """Measure the backlog, and return when the topic no longer fits the positions."""
        while (parts := await _logs(self._client, self._topic)).keys() == self._positions.keys():
            lag = 0
            for number, part in parts.items():
                if await _fault(part, self._positions[number]):
                    await self._save()
                    return
                lag += max(await part.end_offset() - self._positions[number].offset, 0)
            metrics.LAG.labels(self.name).set(lag)
            self._poster.report.backlog = lag
            if await _stored(self._log.load) != self._positions:  # As when Redis was emptied.
                await self._save()
            await _stored(self._scrub_folded)
            self.looked_at = time.monotonic()
            await asyncio.sleep(min(_LOOK_EVERY, self._settings.stuck_after / 4))

    async def _read(self) -> NoReturn:
        since = self._context.since
        async with open_consumer(self._settings, "earliest", fetch_max_wait_ms=200) as consumer:
            consumer.assign(places := [TopicPartition(self._topic, n) for n in self._positions])
            if since == math.inf:
                for place in places:
                    consumer.seek(place, self._positions[place.partition].offset)
            while True:
                fetched = await consumer.getmany(timeout_ms=1000, max_records=1000)
                replays = 0
                for record in itertools.chain(*fetched.values()):
                    passed = record.offset < self._positions[record.partition].offset
                    if not passed or record.timestamp / 1000 >= since:
                        outcome = await self._settle(record)
                        self._pass(record)
                        metrics.DELIVERIES.labels(self.name, outcome).inc()
                        replays += outcome == "replay"
                if fetched:
                    await self._save()
                await self._send_digests()
                if replays:
                    said = "%s: alerts of a replay skipped: %d. --send-replays on sends them."
                    log.info(said, self.name, replays)

    async def _settle(self, record: ConsumerRecord) -> str:
        """Deal with one message of the topic, and return which of `metrics.OUTCOMES` it had."""
        settings = self._settings
        try:
            alert, whole = messages.read_alert(record.value)
        except ValueError as error:
            await self._set_aside(record, f"not an alert: {error}")
            return "invalid"
        stray = bool(alert.to) and await self._set_aside_if_stray(record, alert)
        if alert.to and self.name not in alert.to:
            return "unaddressed" if stray else "elsewhere"
        replay = is_replay(alert.time, record.timestamp / 1000, settings.replay_age)
        if replay and not settings.send_replays:
            return "replay"
        if await _stored(self._log.was_sent, alert.id):
            return "repeat"
        if self._cap is not None and await _stored(self._log.sent_this_hour) >= self._cap:
            await _stored(self._log.fold, alert.id, record.value)
            return "folded"

        async def message() -> messages.Notification:
            (shown,) = await _stored(self._undeleted, [(alert, whole)])
            return messages.alert_message(*shown, settings.dashboard_url, self._kind.fits)

        async def passed() -> None:
            self._pass(record)
            await self._save(alert.id)

        if failure := (await self._poster.deliver(await message(), passed, message)).failure:
            await self._set_aside(record, f"refused by {self.name}: {failure}")
        return "refused" if failure else "sent"

    async def _set_aside_if_stray(
        self, record: ConsumerRecord, alert: messages.AlertSummary
    ) -> bool:
        """Make a dead letter of an alert for an unknown receiver. The first receiver does that."""
        if alert.to == (self.name,):
            return False
        known = await _stored(known_receivers, self._context.redis, self._settings.prefix)
        if self.name == min(known := [*{self.name, *known}]):
            try:
                check_receivers(alert.rule, alert.to, known)
            except ValueError as error:
                await self._set_aside(record, str(error))
                return True
        return False

    async def _send_digests(self) -> None:
        """Send what is over the cap once its oldest is due, in parts that the receiver takes."""
        settings = self._settings
        due = time.time() - settings.digest_every
        while time.monotonic() >= self._no_digest_until and (
            folded := await _stored(self._log.open_digest, due, self._longest_digest)
        ):
            key, close = xxh3_128_hexdigest(b"\n".join(folded)), self._log.close_digest
            digest = partial(self._digest, key, folded)
            outcome = await self._poster.deliver(
                await digest(), partial(_stored, close, folded), digest
            )
            cause = f"refused by {self.name}: {outcome.failure}"
            if outcome.too_large and len(folded) > 1:
                log.warning("%s: a digest of %d is too large; halving it.", self.name, len(folded))
                self._longest_digest, due = len(folded) // 2, time.time()
            elif outcome.too_large:
                await self._dead_letter((self._topic, -1, -1), None, folded[0], cause)
                await _stored(close, folded)
                metrics.DELIVERIES.labels(self.name, "refused").inc()
                self._longest_digest = LONGEST_DIGEST  # That one alert may have been the cause.
            elif outcome.failure:
                log.error("%s: a digest was %s. Its alerts wait for the next.", self.name, cause)
                self._no_digest_until = time.monotonic() + settings.digest_every
        self._longest_digest = LONGEST_DIGEST

    async def _digest(self, key: str, folded: list[bytes]) -> messages.Notification:
        alerts = await _stored(self._undeleted, list(map(messages.read_alert, folded)))
        return messages.digest_message(key, alerts, self._settings.dashboard_url, self._kind.fits)

    def _undeleted(self, read: list[messages.ParsedAlert]) -> list[messages.ParsedAlert]:
        """Take out the posts that were deleted while their alerts waited. It blocks."""
        posts = [(alert, whole, alert.post) for alert, whole in read if alert.post is not None]
        deleted = self._deletions.among([alert.cascade_id for alert, _, _ in posts])
        removals = self._deletions.removals({key for *_, post in posts for key in owners(post)})
        for alert, whole, post in posts:
            if alert.cascade_id in deleted or is_removed(post, alert.time - alert.age, removals):
                alert.post = None
                del whole["post"]
        return read

    def _scrub_folded(self) -> None:
        """Take deleted posts out of the alerts that wait in Redis for a digest. It blocks."""
        stored = [value for value in self._log.folded() if b'"post"' in value]
        read = self._undeleted(list(map(messages.read_alert, stored)))
        for value, (alert, whole) in zip(stored, read, strict=True):
            if alert.post is None:
                self._log.reword(value, msgspec.json.encode(whole))

    async def _set_aside(self, record: ConsumerRecord, cause: str) -> None:
        place = (record.topic, record.partition, record.offset)
        await self._dead_letter(place, record.key, record.value, cause)

    async def _dead_letter(
        self, place: tuple[str, int, int], key: bytes | None, value: bytes | None, cause: str
    ) -> None:
        letter = dead_letter(*place, key, value, cause)
        topic = topic_name(self._settings, DEAD_LETTERS)
        letters = {(topic, 0): [letter]}
        await send(self._context.producer, letters)
        log.error("%s: a message went to %s (%s).", self.name, topic, cause)

    def _pass(self, record: ConsumerRecord) -> None:
        if record.offset >= self._positions[record.partition].offset:
            last = fingerprint(record.timestamp, record.key, record.value)
            self._positions[record.partition] = Position(record.offset + 1, last)

    async def _save(self, sent: str | None = None) -> None:
        async with self._saving:  # An older position must not overtake a newer one.
            await _stored(self._log.save, dict(self._positions), sent)


async def enrol(settings: Settings, logs: list[DeliveryLog]) -> None:
    """Put each receiver that has no position at the end of the alerts topic."""

    async def ends() -> dict[int, Position]:
        async with open_client(settings) as client:
            parts = await _logs(client, topic_name(settings, ALERTS))
            return {number: Position(await part.end_offset()) for number, part in parts.items()}

    for delivery_log in logs:
        if not await _stored(delivery_log.load):
            await _stored(delivery_log.save, await persist(ends), None)


async def _logs(client: AIOKafkaClient, topic: str) -> dict[int, Log]:
    await client.add_topic(topic)
    await client.force_metadata_update()
    if not (numbers := client.cluster.partitions_for_topic(topic)):
        raise TimeoutError(f"it lists no topic {topic}")
    return {number: Log(client, topic, number) for number in numbers}


async def _fault(part: Log, position: Position) -> str | None:
    if position.last is None and await part.end_offset() < position.offset:
        return "the alerts topic was made anew"
    return await part.fault(*position)


def _stored(method: Callable[..., T], *arguments: Any) -> Awaitable[T]:
    return persist(lambda: asyncio.to_thread(method, *arguments))

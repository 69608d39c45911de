"""A Faust app with an agent for each stage, which gets each fetch as a single event.

Faust's cost per event caps an ordinary agent at some thousands of messages a second. Every use of
Faust's private methods is in this module, and a test fails if those methods change.
"""

import asyncio
import logging
from collections.abc import Mapping
from typing import Any, Protocol

import faust
from aiokafka import ConsumerRecord
from aiokafka.errors import KafkaError
from faust.app import BootStrategy
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from pipeline.infra.kafka.security import faust_credentials
from pipeline.infra.kafka.topics import FETCH_OPTIONS
from pipeline.runtime.worker.backpressure import Inbox
from pipeline.runtime.worker.batch import Batch
from pipeline.runtime.worker.record_batches import as_batch, fetch_whole_batches
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_RECORD_BATCHES = 20_000
_INBOX_BYTES = 2 * 1024 * 1024
FETCHING = FETCH_OPTIONS | {
    # The broker gathers a light stream into fewer batches, each of which costs a commit.
    "fetch_min_bytes": 256 * 1024,
    "fetch_max_wait_ms": 150,
}
_TEND_EVERY = 0.25


class Owner(Protocol):
    """What the app needs of a stage. None of these may raise: Faust would carry on."""

    async def recover(self, partitions: set[int]) -> dict[int, int]:
        """Own exactly these partitions, and say at which offset each goes on."""

    async def process(self, batch: Batch) -> bool:
        """Take a batch. False asks for `recover`, and for the messages from there again."""

    async def tend(self) -> bool:
        """Look after the idle partitions. False asks for `recover`."""

    def stored_offset(self, partition: int) -> int | None:
        """Return the partition's offset in Redis, if it is owned."""


def build_app(settings: Settings, owners: Mapping[str, Owner]) -> faust.App:
    """Return the app for these owners of topics. Call this on the loop that will run it."""
    fetch_whole_batches()
    app = _App(
        settings.prefix,
        loop=asyncio.get_running_loop(),
        env={},  # Faust would let variables such as BROKER_URL overrule these.
        broker=[f"kafka://{address}" for address in settings.kafka.split(",")],
        broker_client_id=settings.prefix,
        broker_credentials=faust_credentials(settings),
        broker_max_poll_records=_RECORD_BATCHES,
        # The least that Apache Kafka allows by default. A dead worker is replaced after this.
        broker_session_timeout=6.0,
        broker_heartbeat_interval=0.4,  # A rebalance pauses all until the last has heard of it.
        broker_commit_interval=1.0,
        key_serializer="raw",
        value_serializer="raw",
        stream_wait_empty=False,  # A rebalance need not wait for a batch: the epoch fences it.
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_enabled=False,
    )
    app.finalize()
    app.transport = _Transport(app.conf.broker_consumer, app)
    consumer: Any = app.consumer
    inboxes: dict[TP, Inbox] = {}
    consumer.owners, consumer.inboxes = owners, inboxes
    seeking = asyncio.Lock()

    async def seek() -> None:
        async with seeking:
            if consumer.flow_active:  # Without flow, a rebalance is about to do this.
                await consumer.perform_seek()

    async def process(owner: Owner, inbox: Inbox) -> None:
        while True:
            if not await owner.process(await inbox.take()):
                await seek()

    def add_agent(topic: str) -> None:
        @app.agent(app.topic(topic), name=topic)
        async def receive(batches: Any) -> None:
            async for batch in batches:
                if (place := TP(topic, batch.partition)) not in inboxes:
                    inboxes[place] = Inbox(_INBOX_BYTES)
                    app.add_future(process(owners[topic], inboxes[place]))
                inboxes[place].put(batch)

    for topic in owners:
        add_agent(topic)

    @app.task  # type: ignore[untyped-decorator]
    async def tend() -> None:
        emptied_in = 0
        while True:
            await asyncio.sleep(_TEND_EVERY)
            if not (
                app.rebalancing or consumer.assignment() or emptied_in == app.rebalancing_count
            ):
                emptied_in = app.rebalancing_count
                await consumer.recover()  # Faust does not seek when it is assigned nothing.
            for owner in owners.values():
                if consumer.flow_active and not await owner.tend():
                    await seek()

    return app


class _Boot(BootStrategy):
    enable_kafka_producer = False  # The worker publishes whole batches with its own.


class _App(faust.App):
    BootStrategy = _Boot

    def _create_directories(self) -> None:
        """Nothing is kept on disk."""


class _Thread(driver.AIOKafkaConsumerThread):
    """Runs aiokafka. Seeks and fetches meet on this one thread, so `_starts` is exact."""

    _starts: dict[TP, int]

    def _create_worker_consumer(self, transport: Any) -> Any:
        self._starts = {}
        consumer = super()._create_worker_consumer(transport)
        for name, value in FETCHING.items():  # Faust has no setting for these.
            setattr(consumer, f"_{name}", value)
        return consumer

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        self._starts.clear()  # Until the next seek, aiokafka reads from the group's offsets.
        await super().on_partitions_assigned(assigned, generation_id)

    async def _seek_wait(self, consumer: Any, partitions: Mapping[TP, int]) -> None:
        for tp in partitions.keys() & self.assignment():
            consumer.seek(tp, partitions[tp])
            self._starts[tp] = partitions[tp]

    async def _fetch_records(self, *arguments: Any, **options: Any) -> Any:
        fetched = await super()._fetch_records(*arguments, **options)
        wrapped = {}
        for tp, wholes in fetched.items():
            if batch := as_batch(tp.partition, self._starts.get(tp), wholes):
                self._starts[tp] = batch.end
                wrapped[tp] = [
                    ConsumerRecord(*tp, batch.end - 1, 0, 0, None, batch, None, 0, 0, ())
                ]
        return wrapped

    async def _commit(self, offsets: Mapping[TP, int]) -> bool:
        # The group's offsets only show lag to Kafka's tools. Faust would crash on a failure.
        try:
            await self._ensure_consumer().commit(dict(offsets))
        except KafkaError as error:
            log.debug("The group's offsets were not updated: %r", error)
            return False
        return True


class _Consumer(driver.Consumer):
    owners: Mapping[str, Owner]
    inboxes: dict[TP, Inbox]

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def recover(self) -> dict[TP, int]:
        """Have each stage own exactly its assigned partitions, and return where they go on."""
        assigned = self.assignment()

        async def of_topic(topic: str) -> dict[TP, int]:
            numbers = {tp.partition for tp in assigned if tp.topic == topic}
            return {
                TP(topic, n): at for n, at in (await self.owners[topic].recover(numbers)).items()
            }

        found = await asyncio.gather(*map(of_topic, self.owners))
        return {tp: offset for offsets in found for tp, offset in offsets.items()}

    async def seek_to_committed(self) -> Mapping[TP, int]:
        assigned, positions = self.assignment(), await self.recover()
        for inbox in self.inboxes.values():
            inbox.clear()  # All of it is fetched again.
        await self.seek_wait(positions)
        # Faust drops what lies below these. The owner decides that, and it sees the whole batch.
        return dict.fromkeys(assigned, 0)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        # Faust's own back-pressure pauses the partitions, and then sleeps a whole second.
        full = {tp for tp, inbox in self.inboxes.items() if inbox.full}
        wanted = (active_partitions or set()) - full
        if not wanted:
            await asyncio.sleep(0.005)
            return {}
        return await super()._getmany(wanted, 0.02 if full else timeout)

    async def _add_gap(self, tp: TP, offset_from: int, offset_to: int) -> None:
        """The offsets between two of Faust's events are a batch, and no gap."""

    def _new_offset(self, tp: TP) -> int | None:
        self._acked[tp].clear()
        self._acked_index[tp].clear()
        return self.owners[tp.topic].stored_offset(tp.partition)

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust's check for a stall fails on a partition that has no position yet."""


class _Transport(driver.Transport):
    Consumer = _Consumer

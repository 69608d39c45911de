"""A worker's partitions on a real broker and Redis, with the test in Faust's place."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition

from pipeline.infra.kafka import offsets
from pipeline.infra.kafka.offsets import leader_epoch
from pipeline.infra.kafka.producer import open_producer, send
from pipeline.infra.kafka.security import client_options
from pipeline.infra.kafka.tail import follow
from pipeline.infra.kafka.topics import ALL_TOPICS, create_topics
from pipeline.runtime.storage.partition import Fenced
from pipeline.runtime.storage.topic import TopicTable
from pipeline.runtime.worker import ownership
from pipeline.runtime.worker.learner import Learner
from pipeline.runtime.worker.live_rules import LiveRules
from pipeline.runtime.worker.record_batches import Whole, as_batch
from pipeline.runtime.worker.rekeying import Rekeying
from pipeline.runtime.worker.services import Services
from pipeline.runtime.worker.topology import CASCADES
from pipeline.stages.cascades.engine import Engine


class InStep(ownership.Partitions):
    """Returns from a batch only when it is published."""

    async def _process(self, batch):
        taken = await super()._process(batch)
        try:
            for partition in self.owned.values():
                await partition.finish()
        except Fenced:
            await self._give_way(batch.partition)
            return False
        return taken


class Rig:
    def __init__(self, settings, client, stack):
        self.settings, self.client, self.stack = settings, client, stack
        self.topic = f"{settings.prefix}.events"

    async def owner(self, numbers=(0,), stage=CASCADES, **changed):
        settings = replace(self.settings, **changed)
        counts = await create_topics(settings, ALL_TOPICS)
        self.producer = await self.stack.enter_async_context(open_producer(settings))
        thread = self.stack.enter_context(ThreadPoolExecutor(1))
        homes = Rekeying(TopicTable(self.client, settings.prefix), settings.check_keys)
        shared = (self.producer, counts, thread, Learner(settings, self.client), homes)
        self.rules = rules = LiveRules(settings, self.client)
        owner = InStep(Services(settings, self.client, *shared, rules), stage)
        await owner.recover(set(numbers))
        await asyncio.gather(*owner._loads)
        return owner

    async def write(self, *values, partition=0, key=b"a"):
        await send(self.producer, {(self.topic, partition): [(key, value) for value in values]})

    async def fetch(self, start, partition=0, topic="events"):
        """All from `start` on, or None."""
        topic = f"{self.settings.prefix}.{topic}"
        options = client_options(self.settings) | {"fetch_max_wait_ms": 20}
        async with AIOKafkaConsumer(**options) as consumer:
            place, found = TopicPartition(topic, partition), []
            consumer.assign([place])
            consumer.seek(place, start)
            end = (await consumer.end_offsets([place]))[place]
            async with asyncio.timeout(60):
                while await consumer.position(place) < end:
                    found += (await consumer.getmany(timeout_ms=150)).get(place, [])
        if not found:
            return None
        log = offsets.Log(self.producer.client, topic, partition)
        epoch = leader_epoch((await log._fetch(found[-1].offset))["message_set"])
        return as_batch(partition, start, [Whole(0, None, found, epoch)])

    async def catch_up(self, owner, *numbers):
        for number in numbers or (0,):
            if batch := await self.fetch(owner.stored_offset(number), number, owner.stage.topic):
                assert await owner.process(batch)
        if owner.failed.done():
            raise owner.failed.result()

    async def records(self, topic="predictions"):
        batches = follow(self.settings, topic, True, 0)
        return [json.loads(value) async for values in batches for value in values]

    async def final_counts(self, owner, *numbers):
        for number in numbers or (0,):
            await self.write(b'{"control":"end","complete":true}', partition=number, key=None)
        await self.catch_up(owner, *numbers)
        finals = [record for record in await self.records() if record["kind"] == "final"]
        return sorted((record["cascade_id"], record["observed"]) for record in finals)


@pytest.fixture
def run(services, redis_client, monkeypatch):
    """Run a scenario on a Rig. The topics have one partition, unless more are asked for."""
    monkeypatch.setattr(ownership, "_FENCED_PAUSE", 0)
    monkeypatch.setattr(offsets, "_MOST_TRIES", 1)
    Engine.warm_up(services.engine(), whole=True)

    def run(scenario, partitions=1):
        async def main():
            async with AsyncExitStack() as stack:
                await scenario(Rig(replace(services, partitions=partitions), redis_client, stack))

        asyncio.run(main())

    return run

"""Keeps a simulated log flowing into the events topic, as a user's own producer would.

Half of the cascades have event ids, and some of their events are sent again. The others have none,
because the engine drops a repeated id, which would hide a batch that a worker counted twice. So
the feeder must store each message once, whatever befalls the brokers. aiokafka's producer gives a
batch up after a while, so the feeder numbers and repeats its batches itself.
"""

import asyncio
import csv
import itertools
import json
import random
import time
import zlib
from contextlib import suppress

from aiokafka.errors import for_code
from aiokafka.partitioner import murmur2
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.transaction import InitProducerIdRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from tests.chaos.brokers import NO_ANSWER
from tests.chaos.verifier import hawkes
from tests.chaos.waiting import Stuck, until

PARTITIONS = 3
_HORIZON = 3600
FORECASTING = (
    *("--horizon", str(_HORIZON), "--checkpoints", "5m,10m,30m", "--min-events", "3"),
    *("--alerts", "five: observed >= 5; grows: final_size >= 8; hot: n_star > 0.5 and age < 20m"),
)
_STEP_SECONDS, _STEP_EVENTS, _BATCH_MESSAGES = 0.7, 40, 2000
_START, _POSTS_AN_HOUR, _HOURS = 1_704_067_200, 250, 24
_END = b'{"control":"end","time":null,"complete":true}'
_BAD = (b"\x80 no text", b'{"time":5}', b'{"cascade_id":"x","time":"soon"}', b"[1,", b"")


def simulated_events(seed, folder):
    """An endless log in time order, with every event inside its cascade's horizon."""
    numbers, span = itertools.count(), _HOURS * 3600
    for part in itertools.count():
        start, origins = _START + part * span, {}
        flags = {"posts": _POSTS_AN_HOUR * _HOURS, "duration": span, "start": start}
        flags["seed"] = seed * 1000 + part
        text = hawkes(folder, "simulate", *(f"--{name}={value}" for name, value in flags.items()))
        for row in csv.DictReader(text.splitlines()):
            name, moment = f"{part}-{row['cascade_id']}", float(row["time"])
            if moment >= start + span:
                break
            if moment < origins.setdefault(name, moment) + _HORIZON - 1:
                event = {"cascade_id": name, "time": moment, "followers": int(row["followers"])}
                if zlib.crc32(name.encode()) % 2:
                    event["event_id"] = str(next(numbers))
                yield event


class Feeder:
    """`log` holds each event that was sent, once, and `bad` each bad message, by its place."""

    def __init__(self, brokers, prefix, seed, folder):
        self.log, self.bad, self.resent = [], {}, 0
        self._brokers, self._topic = brokers, f"{prefix}.events"
        self._events, self._chance = simulated_events(seed, folder), random.Random(seed)
        self._queues = [asyncio.Queue() for _ in range(PARTITIONS)]
        self._ending = False

    def end(self):
        self._ending = True

    async def run(self):
        """Send until `end`, then close every cascade. Returns each partition's end offset."""
        async with asyncio.TaskGroup() as group:
            senders = [group.create_task(self._send(number)) for number in range(PARTITIONS)]
            while not self._ending:
                step = await asyncio.to_thread(list, itertools.islice(self._events, _STEP_EVENTS))
                self._queue(step)
                await asyncio.sleep(_STEP_SECONDS)
            for queue in self._queues:
                queue.put_nowait((None, _END))
        return [sender.result() for sender in senders]

    def _queue(self, step):
        chance = self._chance
        if chance.random() < 0.2 or not self.log:
            chance.choice(self._queues).put_nowait((b"bad", chance.choice(_BAD)))
        again = [event for event in step if "event_id" in event] if chance.random() < 0.1 else []
        self.log += step
        self.resent += len(again)
        for event in step + again:
            key = event["cascade_id"].encode()
            self._queues[(murmur2(key) & 0x7FFFFFFF) % PARTITIONS].put_nowait((key, _encode(event)))
        for queue in self._queues:  # The tick gives every partition something to commit.
            queue.put_nowait((None, _encode({"control": "tick", "time": step[-1]["time"]})))

    async def _send(self, number):
        """One partition's messages. Each goes on alone, as another may have no leader."""

        async def identity():
            reply = await self._brokers.ask(InitProducerIdRequest(None, 60_000))
            return reply and not reply.error_code and (reply.producer_id, reply.producer_epoch)

        async def store(batch):
            nonlocal connection
            request = ProduceRequest(None, -1, 3000, [(self._topic, [(number, batch)])])
            while True:
                with suppress(*NO_ANSWER):
                    if connection is None:
                        listed = await self._brokers.partitions(self._topic)
                        if (leader := listed[self._topic, number].leader) > 0:
                            connection = await self._brokers.connect(leader)
                    if connection:
                        _, code, offset, *_ = (await connection.send(request)).topics[0][1][0]
                        if not code:
                            return offset
                        if not for_code(code).retriable:
                            raise Stuck(f"Kafka refused the feeder: {for_code(code).__name__}")
                if connection:
                    connection.close()
                connection = None
                await asyncio.sleep(0.5)

        producer, queue = await until("a producer id", identity), self._queues[number]
        connection, sequence = None, 0
        try:
            while True:
                pairs = [await queue.get()]
                pairs += [queue.get_nowait() for _ in range(min(queue.qsize(), _BATCH_MESSAGES))]
                start = await store(_batch(producer, sequence, pairs))
                sequence += len(pairs)
                for offset, (key, value) in enumerate(pairs, start):
                    if key == b"bad":
                        self.bad[number, offset] = value
                if pairs[-1][1] == _END:
                    return start + len(pairs)
        finally:
            if connection:
                connection.close()


def _batch(producer, sequence, pairs):
    builder = DefaultRecordBatchBuilder(2, 0, 0, *producer, sequence, 1 << 20)
    for index, (key, value) in enumerate(pairs):
        assert builder.append(index, int(1000 * time.time()), key, value, [])
    return bytes(builder.build())


def _encode(message):
    return json.dumps(message).encode()

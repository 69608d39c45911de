import asyncio
import json
import signal

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from pipeline.errors import UserError
from pipeline.infra.kafka import tail
from pipeline.infra.kafka.tail import RecentIds, follow
from pipeline.infra.kafka.topics import create_topics
from pipeline.settings.declared import Settings
from tests.infra.local_servers.launch import borrowed_broker


async def write_alerts(settings, *values):
    await create_topics(settings)
    async with AIOKafkaProducer(bootstrap_servers=settings.kafka) as producer:
        for value in values:
            await producer.send(f"{settings.prefix}.alerts", value, partition=1)


def test_recent_ids_are_remembered_and_old_ones_forgotten():
    seen = RecentIds(size=10)
    for number in range(100):
        assert seen.add(str(number))
        assert not any(seen.add(str(n)) for n in range(max(0, number - 9), number + 1))
    assert seen.add("79")


def test_tail_gives_one_safe_line_for_each_id_and_names_what_it_skips(services, hawkes):
    values = [b'{"id":"1"}', b'{\n"id": "2"\r\n}', b'{"id":"1"}', b"\x1b[2J", b'{"x":"\xff"}']
    values.append('{"id":"\x9b2J\u2028"}'.encode())
    asyncio.run(write_alerts(services, *values))
    result = hawkes("tail", "alerts", "--from-start", "--idle-exit", "1")
    assert result.stdout.isascii()
    ids = [json.loads(line)["id"] for line in result.stdout.splitlines()]
    assert ids == ["1", "2", "\x9b2J\u2028"]
    assert "offset 3 of partition 1" in result.stderr
    assert "offset 4 of partition 1" in result.stderr


def test_tail_names_a_topic_that_never_appears(services, hawkes):
    result = hawkes("tail", "--prefix", "typo", "--idle-exit", "0", check=False)
    assert result.returncode == 1
    assert "no topic typo.predictions" in result.stderr


def test_a_slow_fetch_is_not_taken_for_the_end_of_a_topic(services, monkeypatch):
    fetch, delays = AIOKafkaConsumer.getmany, [0.05] * 3

    async def slow(consumer, **options):
        return await (asyncio.sleep(delays.pop(), {}) if delays else fetch(consumer, **options))

    async def read():
        await write_alerts(services, b'{"id":"1"}')
        return [value async for values in follow(services, "alerts", True, 0) for value in values]

    monkeypatch.setattr(AIOKafkaConsumer, "getmany", slow)
    assert asyncio.run(read()) == [b'{"id":"1"}']


def test_a_broker_that_falls_silent_is_not_taken_for_an_idle_topic(monkeypatch):
    async def read(server):
        await write_alerts(settings := Settings(kafka=server.address), b'{"id":"1"}')
        async for _ in follow(settings, "alerts", True, 0):
            monkeypatch.setattr(tail, "_PATIENCE", 1.0)
            server.process.send_signal(signal.SIGSTOP)

    with borrowed_broker() as server:
        try:
            with pytest.raises(UserError, match=r"stopped answering, so hawkes\.alerts may hold"):
                asyncio.run(read(server))
        finally:
            server.process.send_signal(signal.SIGCONT)

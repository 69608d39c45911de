"""Servers for one test or one module, in a scratch folder and on free loopback ports."""

import asyncio
import functools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from aiokafka.admin import AIOKafkaAdminClient

from pipeline.infra.local_servers import kafka, redis
from pipeline.infra.local_servers.children import scratch_folder
from pipeline.infra.local_servers.choice import choose_programs
from pipeline.infra.local_servers.embedded import tansu_server
from pipeline.infra.local_servers.programs import Kafka, find_kafka
from pipeline.infra.local_servers.server import HOST


@functools.cache
def programs():
    """As `hawkes up` would choose them, unless a HAWKES_TEST_ variable names another."""
    return choose_programs(os.environ.get("HAWKES_SERVERS") or "auto")


def kafka_program():
    """Apache Kafka. Skips the test where only the stand-in can be had."""
    if version := os.environ.get("HAWKES_TEST_KAFKA_VERSION"):
        return find_kafka(version)
    if not isinstance(programs().broker, Kafka):
        pytest.skip("it needs Apache Kafka, and the embedded stand-in runs")
    return programs().broker


def redis_program():
    if not (name := os.environ.get("HAWKES_TEST_REDIS_SERVER")):
        return programs().redis
    if not (path := shutil.which(name)):
        pytest.exit(f"HAWKES_TEST_REDIS_SERVER: {name} is not a program", returncode=4)
    return os.path.abspath(path)


@contextmanager
def broker(port=0, properties=None, formatting=()):
    """An empty broker of its own. That takes a JVM some seconds, so prefer the `services` one."""
    with scratch_folder() as folder:
        if properties or formatting or isinstance(programs().broker, Kafka):
            program = kafka_program()
            server = kafka.kafka_server(program, folder, (HOST, port), properties or {}, formatting)
        else:
            server = tansu_server(programs().broker, folder, (HOST, port))
        with server:
            yield server


_spare = []


@contextmanager
def borrowed_broker():
    """An empty broker for the block alone. One that still runs afterwards serves the next."""
    if not isinstance(programs().broker, Kafka):  # Tansu slows with all that it has stored.
        with broker() as server:
            yield server
        return
    stack = ExitStack()
    stack, server = _spare.pop() if _spare else (stack, stack.enter_context(broker()))
    with stack:
        yield server
        if server.process.poll() is None:
            with ThreadPoolExecutor(1) as thread:  # Playwright may have a loop in this one.
                thread.submit(asyncio.run, delete_topics(server.address, "hawkes")).result(60)
            _spare.append((stack.pop_all(), server))


def stop_spare_brokers():
    while _spare:
        _spare.pop()[0].close()


async def delete_topics(kafka, prefix):
    admin = AIOKafkaAdminClient(bootstrap_servers=kafka.split(","))
    try:
        await admin.start()
        if ours := [name for name in await admin.list_topics() if name.startswith(prefix)]:
            reply = await admin.delete_topics(ours)
            assert not [name for name, code in reply.topic_error_codes if code], reply
            while not set(ours).isdisjoint(await admin.list_topics()):
                await asyncio.sleep(0.02)
    finally:
        await admin.close()


@contextmanager
def redis_server(port=0, binary="", options=()):
    """An empty Redis of its own."""
    with (
        scratch_folder() as folder,
        redis.redis_server(binary or redis_program(), folder, (HOST, port), options) as server,
    ):
        yield server

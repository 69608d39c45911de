"""The batch consumer leans on private code. When this fails, read that code again."""

import hashlib
import inspect
import textwrap

import faust
import pytest
from aiokafka import AIOKafkaConsumer
from faust.tables.recovery import Recovery
from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread as Thread
from faust.transport.drivers.aiokafka import Consumer

from pipeline.runtime.worker.faust_app import FETCHING

REVIEWED = {
    faust.App._create_directories: "11b6b0b7",
    Recovery._resume_streams: "fbe0f747",
    Consumer._add_gap: "f1cc1db6",
    Consumer._drain_messages: "8f35dd7a",
    Consumer._getmany: "8dbffecc",
    Consumer._new_consumer_thread: "8fd0d41b",
    Consumer._new_offset: "2b29afe4",
    Consumer.ack: "5548cf0f",
    Consumer.getmany: "e486c434",
    Consumer.perform_seek: "2b4ceebd",
    Consumer.seek_to_committed: "6c17ae1d",
    Consumer.verify_event_path: "883ce70a",
    Thread._commit: "78c931ec",
    Thread._create_worker_consumer: "c179c0bd",
    Thread._ensure_consumer: "a2c77687",
    Thread._fetch_records: "9e7369fc",
    Thread._seek_wait: "98f8aa71",
    Thread.on_partitions_assigned: "972fe557",
    Thread.seek_wait: "8356b4c7",
}


def digest(method):
    return hashlib.sha256(textwrap.dedent(inspect.getsource(method)).encode()).hexdigest()[:8]


@pytest.mark.parametrize("method", REVIEWED, ids=lambda method: method.__qualname__)
def test_the_faust_code_that_is_overridden_or_relied_on_is_unchanged(method):
    assert digest(method) == REVIEWED[method]


@pytest.mark.parametrize("option", FETCHING)
def test_aiokafka_reads_each_fetch_option_from_its_attribute_when_it_starts(option):
    assert f"=self._{option}" in inspect.getsource(AIOKafkaConsumer.start)

"""The manual's table of ACLs: each row is enough, and each right in it is needed."""

import asyncio
import re
import time
from dataclasses import replace
from pathlib import Path

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from pipeline.errors import UserError
from pipeline.infra.kafka.topics import (
    ALL_TOPICS,
    FORECASTS,
    OVERPERFORMANCE,
    TOPICS,
    create_topics,
)
from pipeline.settings.loading import as_variables
from tests.infra.kafka.test_logins import api
from tests.infra.local_servers.launch import redis_server

pytestmark = pytest.mark.cluster

PAGE = Path(__file__).parents[3] / "docs/reference/connections.md"
EVENTS = [b'{"cascade_id":"a","time":%d,"author":"ann"}' % (10**9 + n) for n in range(8)]
# These posts make a story, and their reposters a group. Every partitioner gives them partition 1.
SHARED = [
    b'{"cascade_id":"%b","time":%d,"author":"%b","text":"%b"}'
    % (post, 10**9 + 5 * n + k, author, b"The old harbour bridge is closed after the storm")
    for n, post in enumerate([b"p8", b"p15", b"p17"])
    for k, author in enumerate([b"writer " + post, b"bo", b"cy"])
]
TICK = b'{"control":"tick","time":%d}' % (10**9 + 60)


def documented():
    """Each command's rights, as (operation, topic or group, name)."""
    section = PAGE.read_text("utf-8").partition("### ACLs")[2].partition("\n#")[0]
    head, _, *rows = (line.split("|")[1:-1] for line in re.findall(r"^\|.*", section, re.MULTILINE))
    return {
        command.strip(" `"): [
            (operation.strip(), "group" if group else "topic", name)
            for operation, cell in zip(head[1:], cells, strict=True)
            for group, name in re.findall(r"(group )?`(.*?)`", cell)
        ]
        for command, *cells in rows
    }


TABLE = documented()


class Job:
    """Topics of its own, with work in them for which a command uses each of its rights."""

    def __init__(self, secured, redis, start_hawkes, environment, folder):
        self._secured, self._start, self._environment = secured, start_hawkes, environment
        self._folder = folder
        alerts = {"alerts": ("any: observed >= 5",)}
        self.admin = secured.settings("OPEN", redis=redis, partitions=2, **alerts)
        self.prefix = self.admin.prefix

    def spelled(self, text):
        return text.replace("hawkes", self.prefix).replace("SOURCE", f"{self.prefix}-source")

    def start(self, command, rights):
        """Returns the process, and a function that says whether it has done all the work."""
        asyncio.run(create_topics(self.admin, ALL_TOPICS))
        rights = [(operation, kind, self.spelled(name)) for operation, kind, name in rights]
        self._environment |= as_variables(self._secured.guest(self.admin, rights))
        return getattr(self, "_" + re.sub(r"\W", "_", command).lower())()

    def _worker(self):
        self._write("hawkes.events", *EVENTS, b"no event")
        self._write("hawkes.events", EVENTS[0], partition=1)  # One partition is not the cascade's.
        self._write("hawkes.events", *SHARED, partition=1)
        for partition in range(2):  # The last stages wait until every partition is past an event.
            self._write("hawkes.events", TICK, partition=partition)
        least = dict.fromkeys(ALL_TOPICS, 1) | {"events": 13 + len(SHARED)}
        return self._start("worker"), lambda: self._hold(least)

    def _ingest_file(self):
        (self._folder / "log.jsonl").write_bytes(b"\n".join(EVENTS))
        process = self._start("ingest", "log.jsonl")
        return process, lambda: process.poll() == 0 and self._hold({"events": 8})

    def _ingest_kafka_source(self):
        async def create():
            admin = AIOKafkaAdminClient(bootstrap_servers=self.admin.kafka)
            await admin.start()
            await admin.create_topics([NewTopic(self.spelled("SOURCE"), 1, 1)])
            await admin.close()

        asyncio.run(create())
        self._write("SOURCE", *EVENTS, b"no event")
        process = self._start("ingest", self.spelled("kafka:SOURCE"), "--complete")
        return process, lambda: process.poll() == 0 and self._hold({"events": 8, "dead-letters": 1})

    def _tail_predictions(self):
        self._write("hawkes.predictions", b'{"id":"marvel"}')
        process = self._start("tail", "predictions", "--from-start")
        return process, lambda: "marvel" in process.output()

    def _serve(self):
        for topic in TOPICS:
            self._write(f"hawkes.{topic}", b"{}")
        process = self._start("serve", "--port", "0")

        def done():
            status = api(process, "status")
            return status and (status["kafka"]["state"], status["lag"]) == ("live", 1)

        return process, done

    def _notify(self):
        # A message that is no alert is set aside, and nothing is posted.
        url = f"http://127.0.0.1:{self._secured.deaf_port}/"
        process, written = self._start("notify", "--webhook", url), []

        def done():
            if not written and "delivering" in process.output():
                written.append(self._write("hawkes.alerts", b"no alert"))
            return self._hold({"dead-letters": 1})

        return process, done

    def _state_resync(self):
        guest = dict(self._environment)
        self._environment |= as_variables(self.admin)
        worker, done = self._worker()
        until(lambda: done() or worker.poll() is not None)
        assert done(), worker.output()
        worker.terminate()
        worker.wait()
        self._environment |= guest
        process = self._start("state", "resync")
        return process, lambda: process.poll() == 0

    def _write(self, topic, *values, partition=0):
        async def produce():
            async with AIOKafkaProducer(bootstrap_servers=self.admin.kafka) as producer:
                for value in values:
                    await producer.send(self.spelled(topic), value, b"a", partition)

        asyncio.run(produce())

    def _hold(self, least):
        """Whether the topics hold at least so many messages."""

        async def count():
            async with AIOKafkaConsumer(bootstrap_servers=self.admin.kafka) as consumer:
                for topic, wanted in least.items():
                    numbers = range(2 if topic in TOPICS else 1)
                    places = [TopicPartition(f"{self.prefix}.{topic}", n) for n in numbers]
                    if sum((await consumer.end_offsets(places)).values()) < wanted:
                        return False
                return True

        return asyncio.run(count())


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (value := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return value


@pytest.fixture(scope="module")
def redis():
    with redis_server() as server:
        yield server.address


@pytest.fixture
def job(secured_kafka, redis, start_hawkes, environment, tmp_path):
    return Job(secured_kafka, redis, start_hawkes, environment, tmp_path)


def assert_names(process, right, name):
    def told():
        lines = process.output().splitlines()
        return any(re.search(rf"\b{right}\b", line) and name in line for line in lines)

    until(lambda: told() or process.poll() is not None, 60)
    assert told(), f"exit {process.poll()}: {process.output()}"


@pytest.mark.parametrize("command", TABLE)
def test_the_rights_of_a_row_are_enough(job, command):
    process, done = job.start(command, TABLE[command])
    until(lambda: done() or process.poll() is not None)
    assert done(), process.output()
    assert not re.search("may not|Authoriz", process.output())


@pytest.mark.parametrize(
    ("command", "right"),
    [(command, right) for command, rights in TABLE.items() for right in rights],
    ids=lambda value: value if isinstance(value, str) else " ".join(value),
)
def test_a_command_that_lacks_one_right_names_it(job, command, right):
    operation, kind, name = right
    rights = [other for other in TABLE[command] if other != right]
    if operation != "Describe":  # So that the next lesser right is shown not to do.
        rights.append(("Describe", kind, name))
    process, done = job.start(command, rights)
    if command == "notify":
        until(lambda: "delivering" in process.output() or "Read" in process.output(), 12)
        done()
    assert_names(process, operation, job.spelled(name))
    assert process.poll() is not None or not done()
    assert process.poll() != 0


@pytest.mark.parametrize("command", ["tail predictions", "serve", "notify"])
def test_a_reader_with_no_rights_does_not_take_the_topics_for_missing(job, command):
    assert_names(job.start(command, [])[0], "(Read|Describe)", f"{job.prefix}.")


@pytest.mark.parametrize("lesser", [[], ["Describe"]])
def test_the_dashboard_goes_on_without_the_right_to_overperformance_and_names_it(job, lesser):
    name = f"hawkes.{OVERPERFORMANCE}"
    process, done = job.start("serve", TABLE["serve"] + [(one, "topic", name) for one in lesser])
    assert_names(process, "Read", job.spelled(name))
    assert until(done, 30), process.output()


@pytest.mark.parametrize("right", [None, "Describe", "Read"])
def test_a_trial_goes_on_without_the_right_to_the_forecasts_and_names_it(job, right):
    asyncio.run(create_topics(job.admin, [FORECASTS]))
    name = f"hawkes.{FORECASTS}"
    process, done = job.start("serve", TABLE["serve"] + [(right, "topic", name)] * bool(right))
    assert until(done, 30), process.output()
    [lacked] = api(process, "rules/try?rule=age>1")["lacked"]
    assert (f"needs Read on the topic {job.spelled(name)}" in lacked) == (right != "Read")


def test_a_user_who_may_not_create_topics_is_told_which_are_needed(secured_kafka):
    settings = secured_kafka.settings("OPEN")
    describe = ("Describe", "topic", f"{settings.prefix}.*")
    with pytest.raises(UserError, match="Create") as failure:
        asyncio.run(create_topics(secured_kafka.guest(settings, [describe]), ALL_TOPICS))
    assert all(f"{settings.prefix}.{topic}" in str(failure.value) for topic in ALL_TOPICS)


def test_create_makes_the_topics_and_describe_configs_brings_the_warnings(secured_kafka, caplog):
    settings = secured_kafka.settings("OPEN")
    rights = [(right, "topic", f"{settings.prefix}.*") for right in ("Describe", "Create")]
    guest = secured_kafka.guest(settings, rights)
    counts = asyncio.run(create_topics(guest, ALL_TOPICS))
    assert counts == dict.fromkeys(ALL_TOPICS, 1) | dict.fromkeys(TOPICS, 4)
    longer = replace(settings, horizon=300 * 86400.0)
    asyncio.run(create_topics(secured_kafka.guest(longer, rights)))
    assert "retention.ms" not in caplog.text
    rights.append(("DescribeConfigs", "topic", f"{settings.prefix}.*"))
    asyncio.run(create_topics(secured_kafka.guest(longer, rights)))
    assert "retention.ms" in caplog.text

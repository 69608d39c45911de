"""The servers of docker-compose.yml, and the manual's steps for backup and restore."""

import json
import shutil

import pytest

from pipeline.infra.local_servers import kafka, redis
from pipeline.infra.local_servers.server import HOST, free_port
from pipeline.infra.redis.connection import connect
from pipeline.settings.declared import Settings
from pipeline.settings.loading import as_variables
from tests.deploy.test_files import SERVICES
from tests.infra.local_servers.launch import broker, redis_program, redis_server
from tests.runtime.worker.test_worker import (
    assert_same,
    by_id,
    offsets,
    published,
    read_topic,
    write_log,
)
from tests.upgrades import stores

pytestmark = pytest.mark.cluster


def test_kafka_and_redis_run_the_job_with_the_settings_of_compose(
    apache_kafka, environment, hawkes, start_hawkes, wait_for, tmp_path
):
    """Only host names, ports and the folder differ, as there is no container."""
    ports = {"19092": free_port(), "9092": free_port(), "9093": free_port()}
    variables = dict(SERVICES["kafka"]["environment"])
    naming = [f"--cluster-id={variables.pop('CLUSTER_ID')}"]
    properties = dict.fromkeys(kafka._SMALL_AND_ALONE)  # None of ours.
    for name, value in variables.items():
        for theirs, ours in ports.items():
            value = value.replace(f":{theirs}", f":<{ours}>")
        value = value.replace("kafka:<", f"{HOST}:<").replace("//:<", f"//{HOST}:<")
        key = name.removeprefix("KAFKA_").lower().replace("_", ".")
        properties[key] = value.replace("<", "").replace(">", "")
    with (
        broker(ports["19092"], properties, naming) as inside,
        redis_server(options=SERVICES["redis"]["command"][1:]) as store,
    ):
        settings = Settings(kafka=inside.address, redis=store.address)
        environment |= as_variables(settings)
        worker = start_hawkes("worker")
        write_log(tmp_path / "log.jsonl", posts=200)
        hawkes("ingest", "log.jsonl", "--complete", "--kafka", f"{HOST}:{ports['9092']}")
        expected = by_id(hawkes("replay", "log.jsonl", "--complete").stdout.splitlines())
        wait_for(lambda: len(records(settings)) >= len(expected), worker)
        assert_same(published(settings), expected)


def records(settings):
    return {message.value for message in read_topic(settings, "predictions")}


def test_a_snapshot_from_mid_stream_is_restored_and_nothing_is_lost_or_doubled(
    services, redis_client, environment, hawkes, start_hawkes, wait_for, tmp_path
):
    count = write_log(tmp_path / "log.jsonl", posts=400)
    expected = by_id(hawkes("replay", "log.jsonl", "--complete").stdout.splitlines())
    lines = (tmp_path / "log.jsonl").read_bytes().splitlines()
    thirds = [lines[count * n // 3 : count * (n + 1) // 3] for n in range(3)]
    flags = ("worker", "--learn", "off", "--idle-ticks", "off")
    worker = start_hawkes(*flags)
    wait_for(lambda: "Owning" in worker.output(), worker)

    def send(values):
        messages = [[value, json.loads(value)["cascade_id"]] for value in map(bytes.decode, values)]
        stores.write_messages(services.kafka, f"{services.prefix}.events", messages)

    send(thirds[0])
    wait_for(lambda: sum(offsets(redis_client, services.prefix)) == len(thirds[0]), worker)
    redis_client.bgsave()
    wait_for(lambda: not redis_client.info("persistence")["rdb_bgsave_in_progress"])
    (restored := tmp_path / "restored").mkdir()
    shutil.copy(f"{redis_client.config_get('dir')['dir']}/dump.rdb", tmp_path)
    send(thirds[1])
    wait_for(lambda: sum(offsets(redis_client, services.prefix)) == count * 2 // 3, worker)
    worker.terminate()
    worker.wait()
    send(thirds[2])
    ends = [['{"control":"end","complete":true}', None, n] for n in range(services.partitions)]
    stores.write_messages(services.kafka, f"{services.prefix}.events", ends)

    options = ["--dir", str(tmp_path), "--appendonly", "no"]
    with (
        redis.redis_server(redis_program(), restored, (HOST, 0), options) as server,
        connect(server.address, wait="always") as client,
    ):
        assert sum(offsets(client, services.prefix)) == len(thirds[0])
        client.config_set("appendonly", "yes")
        environment["HAWKES_REDIS"] = server.address
        worker = start_hawkes(*flags)
        wait_for(lambda: len(records(services)) >= len(expected), worker)
        assert_same(published(services), expected)

"""TLS, SASL and the topics' configuration, on the embedded broker behind a listener."""

import asyncio
import json
import socket
import ssl
from dataclasses import replace

import pytest
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth

from pipeline.errors import UserError
from pipeline.settings import Settings, as_variables
from pipeline.streaming.security import client_options, faust_credentials
from pipeline.streaming.topics import TOPICS, create_topics, risks
from tests.connections.gateway import EXCHANGES, PASSWORD, USER, guarded_broker
from tests.servers.launch import broker, redis_server

LOGIN = {"kafka_user": USER, "kafka_password": PASSWORD}
NO_LOGIN = {"kafka_sasl": "none", "kafka_user": "", "kafka_password": ""}
NO_CERT = {"kafka_cert": "", "kafka_key": ""}


@pytest.fixture(scope="module")
def secured(pem):
    """Settings for a broker that wants TLS, a client certificate and SCRAM."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pem("ca.crt"))
    context.load_cert_chain(pem("server.crt"), pem("server.key"))
    context.verify_mode = ssl.CERT_REQUIRED
    with guarded_broker(context, "SCRAM-SHA-512") as address:
        yield Settings(
            kafka=address,
            kafka_tls=True,
            kafka_ca=pem("ca.crt"),
            kafka_cert=pem("client.crt"),
            kafka_key=pem("client.key"),
            kafka_sasl="scram-sha-512",
            **LOGIN,
        )


def refusal(settings):
    with pytest.raises(UserError) as failure:
        asyncio.run(create_topics(settings))
    assert "sesame" not in str(failure.value)
    return str(failure.value)


def test_ingest_a_worker_and_tail_work_over_tls_and_scram(
    secured, environment, hawkes, start_hawkes, wait_for
):
    log = "cascade_id,time,followers\n" + "".join(f"a,{10**9 + n},50\n" for n in range(8))
    with redis_server(options=["--requirepass", "sesame"]) as redis:
        environment |= as_variables(replace(secured, redis=redis.address, redis_password="sesame"))
        worker, tail = start_hawkes("worker"), start_hawkes("tail", "--from-start")
        sent = hawkes("ingest", "-", "--complete", input=log)
        wait_for(lambda: '"final"' in tail.output(), worker, tail)
        worker.terminate()
        assert worker.wait() == 0
    last = json.loads(tail.output().splitlines()[-1])
    assert (last["kind"], last["observed"]) == ("final", 8)
    assert "sesame" not in worker.output() + tail.output() + sent.stderr


@pytest.mark.parametrize("mechanism", EXCHANGES)
def test_each_mechanism_admits_the_right_password_alone(mechanism, monkeypatch):
    monkeypatch.setattr("pipeline.tls._HANDSHAKE_SECONDS", 0.1)
    with guarded_broker(mechanism=mechanism) as address:
        settings = Settings(kafka=address, kafka_sasl=mechanism.lower(), **LOGIN)
        assert asyncio.run(create_topics(settings)) == dict.fromkeys(TOPICS, 4)
        assert "the login failed" in refusal(replace(settings, kafka_password="sesame"))


@pytest.mark.parametrize("tls", [False, True])
@pytest.mark.parametrize("mechanism", ["none", *EXCHANGES])
def test_faust_hands_aiokafka_the_options_of_the_other_clients(mechanism, tls):
    login = {} if mechanism == "none" else LOGIN
    settings = Settings(kafka_tls=tls, kafka_sasl=mechanism.lower(), **login)
    ours = client_options(settings)
    fausts = dict(credentials_to_aiokafka_auth(faust_credentials(settings)))
    for options in (ours, fausts):
        assert isinstance(options.pop("ssl_context", None), ssl.SSLContext) == tls
    assert ours == fausts | {"bootstrap_servers": [settings.kafka], "client_id": "hawkes"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kafka_ca": ""}, "certificate is not trusted"),
        (NO_CERT, "wants a client certificate"),
        (NO_CERT | {"kafka_ca": "", "kafka_tls": False}, "expects TLS; set --kafka-tls on"),
        ({"kafka_sasl": "plain"}, "does not offer PLAIN"),
        (NO_LOGIN, "hangs up without a login"),
        ({"kafka_tls": False}, "need --kafka-tls on"),
        ({"kafka_sasl": "none"}, "set --kafka-sasl"),
        ({"kafka_user": ""}, "needs both"),
        ({"kafka_ca": "lost.pem"}, "--kafka-ca: cannot read lost.pem"),
    ],
)
def test_a_wrong_setting_is_named(secured, change, cause):
    assert cause in refusal(replace(secured, **change))


def test_tls_to_a_plain_port_is_named(impatient):
    with broker() as kafka:
        assert "set --kafka-tls off" in refusal(Settings(kafka=kafka.address, kafka_tls=True))


def test_an_advertised_address_that_is_out_of_reach_is_named(monkeypatch):
    monkeypatch.setattr("pipeline.tls._HANDSHAKE_SECONDS", 0.1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        port = deaf.getsockname()[1]
        with broker(advertised_port=port) as kafka:
            assert f"advertises (127.0.0.1:{port})" in refusal(Settings(kafka=kafka.address))


def test_a_user_who_may_not_create_topics_is_told_which_are_needed():
    with guarded_broker(may_create=False) as address:
        said = refusal(Settings(kafka=address))
    assert "may not create" in said
    assert all(f"hawkes.{topic}" in said for topic in TOPICS)


def test_a_compacted_and_short_lived_events_topic_gets_warnings(services, caplog):
    async def create():
        admin = AIOKafkaAdminClient(bootstrap_servers=services.kafka)
        await admin.start()
        config = {"cleanup.policy": "compact,delete", "retention.ms": "3600000"}
        await admin.create_topics([NewTopic(f"{services.prefix}.events", 2, 1, None, config)])
        await admin.close()
        return await create_topics(services)

    assert asyncio.run(create())["events"] == 2
    assert ".events is compacted" in caplog.text
    assert ".events keeps events for 1h, less than the horizon (7d)" in caplog.text


@pytest.mark.parametrize(
    ("key", "risky", "safe"),
    [
        ("max.message.bytes", "500000", "1048588"),
        ("min.insync.replicas", "1", "2"),
        ("min.insync.replicas", "4", "3"),
        ("unclean.leader.election.enable", "true", "false"),
        ("retention.ms", "604799999", "604800000"),
        ("retention.ms", "0", "-1"),
        ("retention.bytes", "1000000", "-1"),
    ],
)
def test_a_risky_value_is_named_and_a_safe_one_is_not(key, risky, safe):
    [risk] = risks("events", {key: risky}, 3, Settings.horizon)
    assert key in risk
    assert not list(risks("events", {key: safe}, 3, Settings.horizon))

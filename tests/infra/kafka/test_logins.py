"""TLS, client certificates and SASL, against Apache Kafka's own."""

import asyncio
import json
import re
from dataclasses import replace
from urllib.request import ProxyHandler, build_opener

import pytest

from pipeline.errors import UserError
from pipeline.infra.kafka.topics import TOPICS, create_topics
from pipeline.settings.loading import as_variables
from tests.infra.kafka.secured import MECHANISMS
from tests.infra.local_servers.launch import redis_server

pytestmark = pytest.mark.cluster

NO_LOGIN = {"kafka_sasl": "none", "kafka_user": "", "kafka_password": ""}
NO_CERT = {"kafka_cert": "", "kafka_key": ""}
NO_TLS = NO_CERT | {"kafka_ca": "", "kafka_tls": False}


def refusal(settings):
    with pytest.raises(UserError) as failure:
        asyncio.run(create_topics(settings))
    assert "sesame" not in str(failure.value)
    return str(failure.value)


def api(serve, route):
    """The dashboard's answer, or None while it has no address."""
    if found := re.search(r"Dashboard at (\S+)", serve.output()):
        return json.load(build_opener(ProxyHandler({})).open(f"{found[1]}api/{route}"))
    return None


# The tests of the ACLs run every command with PLAIN.
@pytest.mark.parametrize(
    ("listener", "changed"),
    [("CERTIFICATE", {}), ("LOGIN", {"kafka_sasl": "scram-sha-256"}), ("BOTH", {})],
    ids=["certificate", "scram-sha-256", "certificate and scram-sha-512"],
)
def test_ingest_a_worker_tail_and_serve_work(
    secured_kafka, listener, changed, environment, hawkes, start_hawkes, wait_for
):
    log = "cascade_id,time,followers\n" + "".join(f"a,{10**9 + n},50\n" for n in range(8))
    with redis_server(options=["--requirepass", "sesame"]) as redis:
        login = {"redis": redis.address, "redis_password": "sesame"}
        environment |= as_variables(secured_kafka.settings(listener, **changed, **login))
        commands = (["worker"], ["tail", "--from-start"], ["serve", "--port", "0"])
        running = worker, tail, serve = [start_hawkes(*command) for command in commands]
        sent = hawkes("ingest", "-", "--complete", input=log)
        wait_for(lambda: '"final"' in tail.output(), *running)
        wait_for(lambda: '"final"' in json.dumps(api(serve, "cascades")), *running)
        worker.terminate()
        assert worker.wait() == 0
    last = json.loads(tail.output().splitlines()[-1])
    assert (last["kind"], last["observed"]) == ("final", 8)
    assert "sesame" not in sent.stderr + "".join(one.output() for one in running)


def test_tls_works_with_no_client_certificate(secured_kafka):
    assert asyncio.run(create_topics(secured_kafka.settings("TLS"))) == dict.fromkeys(TOPICS, 4)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_each_mechanism_admits_the_right_login_alone(secured_kafka, mechanism):
    settings = secured_kafka.settings("LOGIN", kafka_sasl=mechanism.lower())
    assert asyncio.run(create_topics(settings)) == dict.fromkeys(TOPICS, 4)
    assert "the login failed" in refusal(replace(settings, kafka_password="sesame"))
    assert "the login failed" in refusal(replace(settings, kafka_user="nobody"))


@pytest.mark.parametrize(
    ("listener", "change", "cause"),
    [
        ("TLS", {"kafka_ca": ""}, "certificate is not trusted"),
        ("TLS", NO_TLS, "expects TLS; set --kafka-tls on"),
        ("CERTIFICATE", NO_CERT, "wants a client certificate"),
        ("CERTIFICATE", NO_TLS, "expects TLS; set --kafka-tls on"),
        ("BOTH", NO_CERT, "wants a client certificate"),
        ("BOTH", NO_TLS, "expects TLS; set --kafka-tls on"),
        ("BOTH", {"kafka_sasl": "plain"}, "does not offer PLAIN"),
        ("BOTH", {"kafka_password": "sesame"}, "the login failed"),
        ("BOTH", NO_LOGIN, "hangs up without a login"),
        ("LOGIN", NO_LOGIN, "hangs up without a login"),
        ("LOGIN", {"kafka_tls": True}, "set --kafka-tls off"),
        ("OPEN", {"kafka_tls": True}, "set --kafka-tls off"),
        (
            "OPEN",
            {"kafka_sasl": "plain", "kafka_user": "a", "kafka_password": "b"},
            "takes no login",
        ),
    ],
)
def test_a_wrong_setting_is_named(secured_kafka, listener, change, cause):
    assert cause in refusal(secured_kafka.settings(listener, **change))


def test_a_certificate_from_another_authority_is_named(secured_kafka, pem):
    files = {"kafka_cert": pem("stranger.crt"), "kafka_key": pem("stranger.key")}
    said = refusal(secured_kafka.settings("CERTIFICATE", **files))
    assert "wants a client certificate that it trusts" in said


def test_a_host_that_the_certificate_does_not_name_is_refused(secured_kafka):
    settings = secured_kafka.settings("TLS")
    said = refusal(replace(settings, kafka=settings.kafka.replace("127.0.0.1", "localhost")))
    assert "Hostname mismatch" in said


def test_an_advertised_address_that_is_out_of_reach_is_named(secured_kafka):
    said = refusal(secured_kafka.settings("FAR"))
    assert f"advertises (127.0.0.1:{secured_kafka.deaf_port})" in said


@pytest.mark.parametrize("command", ["worker", "ingest -", "tail", "serve --port 0"])
def test_each_command_tells_of_a_wrong_password(
    secured_kafka, command, environment, start_hawkes, wait_for
):
    with redis_server() as redis:
        wrong = secured_kafka.settings("BOTH", kafka_password="sesame", redis=redis.address)
        environment |= as_variables(wrong)
        process = start_hawkes(*command.split())
        wait_for(lambda: process.poll() is not None or "Kafka" in process.output())
    assert "the login failed; check --kafka-user and --kafka-password" in process.output()
    assert "sesame" not in process.output()

"""Fixtures that the whole suite shares."""

import asyncio
import gc
import io
import logging
import os
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from pipeline.errors import UserError
from pipeline.forecasting.models.model_file import encode_model, load_model
from pipeline.infra.http import tls
from pipeline.infra.local_servers.programs import Kafka
from pipeline.infra.redis.connection import connect
from pipeline.settings.declared import Settings
from tests.commands import Commands
from tests.infra.local_servers.launch import (
    broker,
    delete_topics,
    kafka_program,
    programs,
    redis_server,
    stop_spare_brokers,
)


def pytest_configure(config):
    """Set the servers up once, before any test or parallel process needs them."""
    gc.set_threshold(100_000)  # As the command line does.
    if hasattr(config, "workerinput"):
        return
    progress = logging.getLogger("pipeline.infra.local_servers")
    progress.addHandler(handler := logging.StreamHandler(sys.__stderr__))
    progress.setLevel(logging.INFO)
    try:
        chosen = programs()
    except UserError as error:
        raise pytest.UsageError(str(error)) from None
    finally:
        progress.removeHandler(handler)
    if chosen.notice:
        print(f"{chosen.notice} The tests that need them are skipped.", file=sys.__stderr__)
    if not isinstance(chosen.broker, Kafka):  # So that no other process tries the download again.
        os.environ["HAWKES_SERVERS"] = "embedded"


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Give the parallel processes one broker between them, and one thread each for algebra."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin.
    if isinstance(programs().broker, Kafka) and not os.environ.get("HAWKES_TEST_KAFKA"):
        stack = ExitStack()
        config.add_cleanup(stack.close)
        os.environ["HAWKES_TEST_KAFKA"] = stack.enter_context(broker()).address


def pytest_collection_finish():
    gc.freeze()  # The modules and the tests live to the end, so no collection need look at them.


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real retweet logs, which the repository does not hold."""
    folder = os.environ.get("HAWKES_DATA_DIR")
    if not folder:
        pytest.skip("set HAWKES_DATA_DIR to the folder of real retweet logs")
    return Path(folder).resolve()


@pytest.fixture
def environment():
    """The tests' environment, less the developer's own settings."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("HAWKES_")}
    return kept | {"HAWKES_SERVERS": os.environ.get("HAWKES_SERVERS", "")}


@pytest.fixture(scope="session")
def commands():
    with closing(Commands(os.environ)) as commands:
        yield commands


@pytest.fixture
def hawkes(commands, environment, tmp_path):
    """Run the command line in `tmp_path` to its end, and return the CompletedProcess.

    Output is text, unless `input` is bytes. Pass `check=False` to allow a failure.
    """

    def run(*arguments, input="", env=None, check=True, timeout=300):
        data = input if isinstance(input, bytes) else input.encode()
        variables = environment | (env or {})
        result = commands.run([*map(str, arguments)], tmp_path, variables, data, timeout)
        if not isinstance(input, bytes):
            said = (io.BytesIO(result.stdout), io.BytesIO(result.stderr))
            result.stdout, result.stderr = (io.TextIOWrapper(one, "utf-8").read() for one in said)
        assert "Traceback" not in str(result.stderr), result.stderr
        assert not check or result.returncode == 0, result.stderr
        return result

    return run


@pytest.fixture
def start_hawkes(commands, environment, tmp_path, request):
    """Start the command line in the background, until the test ends. Returns the process.

    Its `output()` gives all it has written so far, to either stream.
    """
    if "services" in request.fixturenames:
        request.getfixturevalue("services")  # Set up first, so that they outlive the commands.
    with ExitStack() as stack:
        started = []

        def start(*arguments):
            path = tmp_path / f"{arguments[0]}-{len(started)}.log"
            log = stack.enter_context(path.open("wb"))
            command = commands.start([*map(str, arguments)], tmp_path, environment, log)
            process = stack.enter_context(command)
            process.output = lambda: path.read_text("utf-8", "replace")
            started.append(process)
            return process

        yield start
    for process in started:
        assert "Traceback" not in process.output(), process.output()


@pytest.fixture
def wait_for():
    """Poll until `condition()` is true, and return its value. Fails if a given process ends."""

    def wait(condition, *processes):
        deadline = time.monotonic() + 240  # Room to compile on a slow machine.
        while not (value := condition()):
            said = "\n".join(process.output() for process in processes)
            assert all(process.poll() is None for process in processes), said
            assert time.monotonic() < deadline, said
            time.sleep(0.02)
        return value

    return wait


@pytest.fixture(scope="session")
def shared_kafka():
    """The address of the broker that tests share: HAWKES_TEST_KAFKA, or else one of their own."""
    if kafka := os.environ.get("HAWKES_TEST_KAFKA"):
        yield kafka
    else:
        with broker() as server:
            yield server.address


@pytest.fixture
def services(environment, request):
    """Kafka and an empty Redis, as Settings. The commands that a test runs use them too.

    The broker is shared, and the prefix is the test's own. Every topic that a test makes must
    start with `services.prefix`, so that it is deleted.
    """
    prefix = f"hawkes-test-{uuid.uuid4().hex[:12]}"
    with ExitStack() as stack:
        if isinstance(programs().broker, Kafka) or os.environ.get("HAWKES_TEST_KAFKA"):
            kafka = request.getfixturevalue("shared_kafka")
            stack.callback(lambda: asyncio.run(delete_topics(kafka, prefix)))
        else:  # Tansu slows with all that it has stored.
            kafka = stack.enter_context(broker()).address
        redis = stack.enter_context(redis_server()).address
        environment.update(HAWKES_KAFKA=kafka, HAWKES_REDIS=redis, HAWKES_PREFIX=prefix)
        yield Settings(kafka=kafka, redis=redis, prefix=prefix)


@pytest.fixture
def apache_kafka():
    """Skips the test where only the embedded stand-in can be had."""
    return kafka_program()


def pytest_sessionfinish():
    stop_spare_brokers()


@pytest.fixture
def redis_client(services):
    with connect(services.redis) as client:
        yield client


@pytest.fixture(scope="session")
def model_file(tmp_path_factory):
    """A model trained on a simulated stream of large cascades."""
    from tests.forecasting.learning.streams import examples, trained

    path = tmp_path_factory.mktemp("model") / "model.json"
    path.write_bytes(encode_model(trained(examples(seed=100, posts=3000, least=20))))
    return path


@pytest.fixture(scope="session")
def model(model_file):
    return load_model(str(model_file), Settings().engine())


@pytest.fixture(scope="session")
def pem(tmp_path_factory):
    """The path of a file by its name: ca, server, client and stranger, each .crt and .key."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is needed to make certificates")
    folder = tmp_path_factory.mktemp("pem")

    def openssl(line):
        subprocess.run(["openssl", *line.split()], cwd=folder, check=True, capture_output=True)

    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    root = "-addext keyUsage=keyCertSign,digitalSignature"
    leaf = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    leaf += " -addext subjectAltName=IP:127.0.0.1"
    for name, role in (("ca", root), ("stranger", root), ("server", leaf), ("client", leaf)):
        openssl(f"{new} -subj /CN={name} -keyout {name}.key -out {name}.crt {role}")
    openssl("pkey -in client.key -aes128 -passout pass:phrase -out locked.key")
    return lambda name: str(folder / name)


@pytest.fixture
def impatient(monkeypatch):
    """Shorten the waits for a server that will never answer."""
    monkeypatch.setattr(tls, "_HANDSHAKE_SECONDS", 0.3)
    monkeypatch.setattr("pipeline.infra.redis.connection._CONNECT_SECONDS", 0.3)
    monkeypatch.setattr("pipeline.infra.kafka.topics._REQUEST_MS", 300)

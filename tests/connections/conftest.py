import shutil
import subprocess

import pytest

from pipeline import tls
from tests.connections.secured import secured_broker
from tests.servers.launch import kafka_program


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


@pytest.fixture(scope="session")
def secured_kafka(pem):
    kafka_program()  # Skips where only the stand-in can be had.
    with secured_broker(pem) as secured:
        yield secured


@pytest.fixture
def impatient(monkeypatch):
    """Shorten the waits for a server that will never answer."""
    monkeypatch.setattr(tls, "_HANDSHAKE_SECONDS", 0.3)
    monkeypatch.setattr("pipeline.tables.connection._CONNECT_SECONDS", 0.3)
    monkeypatch.setattr("pipeline.streaming.topics._REQUEST_MS", 300)

import pytest

from pipeline import tls
from tests.connections.secured import secured_broker
from tests.servers.launch import kafka_program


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

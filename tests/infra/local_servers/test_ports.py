import socket
import sys

import pytest

from pipeline.infra.local_servers.server import HOST, free_port


def lent_port():
    with socket.create_server((HOST, 0)) as other:
        return other.getsockname()[1]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems lend their ports in turn")
def test_a_chosen_port_is_lent_to_nobody_else_while_its_server_starts():
    chosen = {free_port() for _ in range(100)}
    # Linux draws from about 7,000 ports, so some 40 of these would be among the chosen.
    assert chosen.isdisjoint(lent_port() for _ in range(3000))


def test_a_server_can_take_the_port_that_was_chosen_for_it():
    port = free_port()
    assert free_port(port) == port
    with socket.create_server((HOST, port)) as server, socket.create_connection((HOST, port)):
        connection, _ = server.accept()
        with connection:
            assert connection.getsockname()[1] == port

"""One Apache Kafka with a listener for each way of connecting, and with ACLs enforced."""

import asyncio
import itertools
import socket
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from aiokafka.conn import create_conn
from aiokafka.errors import KafkaConnectionError
from aiokafka.protocol.admin import CreateAclsRequest, DescribeAclsRequest
from aiokafka.protocol.metadata import MetadataRequest

from pipeline.infra.local_servers.server import HOST, free_port
from pipeline.settings.declared import Settings
from tests.infra.local_servers.launch import broker

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
USER, PASSWORD = "hawkes", "open-sesame"
LOGIN = {"kafka_user": USER, "kafka_password": PASSWORD}

_PROTOCOLS = {
    "OPEN": "PLAINTEXT",
    "TLS": "SSL",
    "CERTIFICATE": "SSL",
    "LOGIN": "SASL_PLAINTEXT",
    "BOTH": "SASL_SSL",
    "FAR": "PLAINTEXT",  # It advertises a port on which nothing listens.
    "CONTROLLER": "PLAINTEXT",
}
_GUESTS = [f"guest{number}" for number in range(99)]
# The numbers of Kafka's protocol.
_OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "Describe": 8, "DescribeConfigs": 10}
_RESOURCES, _LITERAL, _PREFIXED, _ALLOW = {"topic": 2, "group": 3}, 3, 4, 3


class Secured:
    """`settings` has, for each listener, those of a user who may do anything."""

    def __init__(self, pem, ports, deaf_port):
        self.deaf_port, self._ports, self._guests = deaf_port, ports, iter(_GUESTS)
        self._prefixes = (f"p{number}" for number in itertools.count())
        tls = {"kafka_tls": True, "kafka_ca": pem("ca.crt")}
        certificate = tls | {"kafka_cert": pem("client.crt"), "kafka_key": pem("client.key")}
        self._options = {
            "TLS": tls,
            "CERTIFICATE": certificate,
            "LOGIN": LOGIN | {"kafka_sasl": "plain"},
            "BOTH": certificate | LOGIN | {"kafka_sasl": "scram-sha-512"},
        }

    def settings(self, listener, **changed):
        """With a new prefix."""
        place = {"kafka": f"{HOST}:{self._ports[listener]}", "prefix": next(self._prefixes)}
        return Settings(**place | self._options.get(listener, {}) | changed)

    def guest(self, settings, rights):
        """`settings` for a new user, who has only `rights`: (operation, topic or group, name)."""
        user = next(self._guests)

        async def grant():
            connection = await create_conn(HOST, self._ports["OPEN"])
            for operation, kind, name in rights:
                pattern = _PREFIXED if name.endswith("*") else _LITERAL
                what = (_RESOURCES[kind], name.rstrip("*"), pattern)
                request = CreateAclsRequest(
                    *what, f"User:{user}", "*", _OPERATIONS[operation], _ALLOW
                )
                assert not (await connection.send(request)).creation_responses[0][0]
                # The controller has answered, but the broker applies the right a moment later.
                listing = DescribeAclsRequest(
                    *what, f"User:{user}", "*", _OPERATIONS[operation], _ALLOW
                )
                while not (await connection.send(listing)).resources:
                    await asyncio.sleep(0.01)
            connection.close()

        asyncio.run(grant())
        login = {"kafka_sasl": "plain", "kafka_user": user, "kafka_password": PASSWORD}
        return replace(settings, kafka=f"{HOST}:{self._ports['LOGIN']}", **login)

    async def wait(self, server):
        """The listeners answer only once the authorizer has loaded."""
        async with asyncio.timeout(120):
            while True:
                assert server.process.poll() is None, server.last_words()
                # A broker that is slow to start may close the connection.
                with (
                    suppress(OSError, KafkaConnectionError),
                    closing(await create_conn(HOST, self._ports["OPEN"])) as connection,
                ):
                    if (await connection.send(MetadataRequest([]))).brokers:
                        return
                await asyncio.sleep(0.05)


@contextmanager
def secured_broker(pem):
    ports = {name: free_port() for name in _PROTOCOLS}
    store = Path(pem("server.pem"))
    store.write_text(Path(pem("server.key")).read_text() + Path(pem("server.crt")).read_text())
    users = " ".join(f'user_{name}="{PASSWORD}"' for name in (USER, *_GUESTS))
    scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    with socket.socket() as deaf:
        deaf.bind((HOST, 0))
        advertised = ports | {"FAR": deaf.getsockname()[1]}
        del advertised["CONTROLLER"]
        properties = {
            "listeners": ",".join(f"{name}://{HOST}:{port}" for name, port in ports.items()),
            "advertised.listeners": ",".join(f"{n}://{HOST}:{p}" for n, p in advertised.items()),
            "listener.security.protocol.map": ",".join(map(":".join, _PROTOCOLS.items())),
            "inter.broker.listener.name": "OPEN",
            "controller.quorum.voters": f"1@{HOST}:{ports['CONTROLLER']}",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": store,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": pem("ca.crt"),
            "listener.name.certificate.ssl.client.auth": "required",
            "listener.name.login.sasl.enabled.mechanisms": ",".join(MECHANISMS),
            "listener.name.login.plain.sasl.jaas.config": (
                f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
            ),
            "listener.name.login.scram-sha-256.sasl.jaas.config": scram,
            "listener.name.login.scram-sha-512.sasl.jaas.config": scram,
            "listener.name.both.ssl.client.auth": "required",
            "listener.name.both.sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.both.scram-sha-512.sasl.jaas.config": scram,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": f"User:ANONYMOUS;User:CN=client;User:{USER}",
        }
        formatting = [f"--add-scram={m}=[name={USER},password={PASSWORD}]" for m in MECHANISMS[1:]]
        with broker(ports["OPEN"], properties, formatting) as server:
            secured = Secured(pem, ports, advertised["FAR"])
            asyncio.run(secured.wait(server))
            yield secured

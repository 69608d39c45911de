"""The topic that `ingest kafka://HOST:PORT/TOPIC` or `kafka:TOPIC` reads, and how to reach it."""

import re
from dataclasses import dataclass, replace

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import collect_hosts
from aiokafka.errors import KafkaError

from pipeline.errors import UserError
from pipeline.infra.kafka.security import SCRAM_ERRORS, client_options, explain_failure
from pipeline.infra.kafka.topics import ALL_TOPICS, topic_name
from pipeline.settings.declared import Settings, without_security

_BROKER = r"(?:[\w.-]+|\[[0-9a-f:]+\])(?::[0-9]{1,5})?"
_ADDRESS = re.compile(
    rf"kafka:(?://(?P<brokers>{_BROKER}(?:,{_BROKER})*)?/)?(?P<topic>[\w.-]{{1,249}})/?",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True, slots=True)
class TopicAddress:
    """A topic's name, and the settings that reach its cluster."""

    topic: str
    cluster: Settings


def parse_origin(source: str, settings: Settings) -> TopicAddress:
    """Parse a source. Logins and certificates go only to the brokers that --kafka names."""
    if "@" in source:  # Not quoted, as it holds a password.
        raise UserError("a source takes no login; kafka:TOPIC uses --kafka and its logins")
    match = _ADDRESS.fullmatch(source)
    brokers = (match and match["brokers"]) or settings.kafka
    if match is None or any(port > 65535 for _, port in _hosts(brokers)):
        raise UserError(
            f"write {source!r} as kafka://HOST:PORT/TOPIC, or as kafka:TOPIC for --kafka's cluster"
        )
    if _hosts(brokers) <= _hosts(settings.kafka):
        return TopicAddress(match["topic"], settings)
    return TopicAddress(match["topic"], replace(without_security(settings), kafka=brokers))


async def check_origin(origin: TopicAddress, settings: Settings) -> int:
    """Count a source's partitions. Refuse a topic that would feed the pipeline its own messages."""
    try:
        brokers, topics = await _describe(origin.cluster)
    except (KafkaError, TimeoutError, *SCRAM_ERRORS):
        if origin.cluster is settings:
            raise UserError(await explain_failure(settings)) from None
        raise UserError(
            f"no answer from Kafka at {origin.cluster.kafka}. It was tried with no TLS and no "
            "login, which are only for the cluster of --kafka; read that one as kafka:TOPIC"
        ) from None
    ours = origin.topic in (topic_name(settings, topic) for topic in ALL_TOPICS)
    # One cluster can go by many addresses, but it advertises the same brokers at each.
    if ours and (origin.cluster is settings or brokers & (await _describe(settings))[0]):
        raise UserError(
            f"{origin.topic} is one of the pipeline's own topics, so it cannot be the source; "
            "workers read the events topic by themselves"
        )
    if not topics.get(origin.topic):
        raise UserError(f"Kafka at {origin.cluster.kafka} lists no topic {origin.topic}")
    return topics[origin.topic]


def _hosts(brokers: str) -> set[tuple[str, int]]:
    try:
        return {(host.lower(), port) for host, port, _ in collect_hosts(brokers)}
    except ValueError:
        raise UserError(f"write {brokers!r} as HOST:PORT") from None


async def _describe(cluster: Settings) -> tuple[set[tuple[str, int]], dict[str, int]]:
    admin = AIOKafkaAdminClient(**client_options(cluster), request_timeout_ms=15_000)
    try:
        await admin.start()
        brokers = (await admin.describe_cluster())["brokers"]
        topics = {t["topic"]: len(t["partitions"]) for t in await admin.describe_topics()}
        return {(broker["host"], broker["port"]) for broker in brokers}, topics
    finally:
        await admin.close()

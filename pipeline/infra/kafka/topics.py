"""The topics' names, creating those that are missing, and checking those that are there."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaClient, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from pipeline.errors import UserError
from pipeline.infra.kafka.rights import check_visible
from pipeline.infra.kafka.security import SCRAM_ERRORS, client_options, explain_failure
from pipeline.schema.durations import name_duration
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_REQUEST_MS = 15_000
_LARGEST_BATCH = 1_000_000  # Bytes. The producer stays below this, and Kafka's default is above.
_BROKERS_SECONDS = 60.0  # For which a cluster that is starting is waited for.
_DAY = 86400.0
_SET_ON_TOPIC = 1  # The source of a value that is not the broker's default.
_FORBIDDEN = (errors.TopicAuthorizationFailedError, errors.ClusterAuthorizationFailedError)

EVENTS, PREDICTIONS, ALERTS, DEAD_LETTERS = TOPICS = (
    "events",
    "predictions",
    "alerts",
    "dead-letters",
)
"""The topics that are keyed by cascade."""
FORECASTS, OVERPERFORMANCE, COUNTED = INTERNAL_TOPICS = (
    "internal.forecasts",
    "internal.overperformance",
    "internal.counted",
)
"""Their messages are private."""
STORIES, GROUPS = "stories", "groups"
WHOLE_STREAM_TOPICS = (STORIES, GROUPS, *INTERNAL_TOPICS)
"""These concern the stream as a whole, so each has one partition."""
ALL_TOPICS = (*TOPICS, *WHOLE_STREAM_TOPICS)
FETCH_OPTIONS = {
    # An aborted transaction's messages are not events.
    "isolation_level": "read_committed",
    "fetch_max_wait_ms": 50,
    # Bounds a reader's memory under a backlog. Tansu ignores the limit per partition.
    "fetch_max_bytes": 4 * 1024 * 1024,
}


def topic_name(settings: Settings, topic: str) -> str:
    """Return the name by which the broker knows one of ALL_TOPICS."""
    return f"{settings.prefix}.{topic}"


async def create_topics(settings: Settings, topics: Sequence[str] = TOPICS) -> dict[str, int]:
    """Create those of the topics that are missing, and count the partitions of each."""
    names = {topic: topic_name(settings, topic) for topic in topics}
    async with _admin(settings) as admin:
        # Asking after a topic by name would let the broker create it, with its own defaults.
        if missing := set(names.values()) - set(await admin.list_topics()):
            await _create(admin, sorted(missing), settings)
        for _ in range(100):  # A new topic takes a moment to reach every broker.
            counts = await _partition_counts(admin)
            if all(counts.get(name) for name in names.values()):
                await _warn_of_risks(admin, settings, {n: topic for topic, n in names.items()})
                return {topic: counts[name] for topic, name in names.items()}
            await asyncio.sleep(0.1)
    raise UserError(f"Kafka does not list the topics {settings.prefix}.*; check your permissions")


async def count_partitions(settings: Settings, topic: str) -> int:
    """Count the partitions of a topic. One that does not exist has 0."""
    async with _admin(settings) as admin:
        name = topic_name(settings, topic)
        if not (count := (await _partition_counts(admin)).get(name, 0)):
            await check_visible(admin._client, [name])
        return count


async def wait_for_topic(settings: Settings, topic: str) -> None:
    """Wait, through any outage, until a topic that was found missing exists."""
    log.info("Waiting for the topic %s, which a worker creates.", topic_name(settings, topic))
    while True:
        await asyncio.sleep(0.5)
        try:
            if await count_partitions(settings, topic):
                return
        except UserError as error:  # Kafka has answered before, so this is an outage.
            log.warning("Trying again: %s.", error)
            await asyncio.sleep(2)


async def set_retention(settings: Settings) -> None:
    """Give the topics, which must exist, the retention of the settings."""
    names, wanted = [topic_name(settings, topic) for topic in ALL_TOPICS], _retention(settings)
    async with _admin(settings) as admin:
        changed = []
        for code, said, _, name, entries in await _topic_configs(admin, names):
            _check_retention(name, code, said)
            # This request resets whatever it does not name.
            own = {key: value for key, value, _, source, *_ in entries if source == _SET_ON_TOPIC}
            if own | wanted != own:
                changed.append(ConfigResource(ConfigResourceType.TOPIC, name, own | wanted))
        for reply in await admin.alter_configs(changed) if changed else ():
            for code, said, _, name in reply.resources:
                _check_retention(name, code, said)


async def _topic_configs(admin: AIOKafkaAdminClient, names: Iterable[str]) -> list[Any]:
    asked = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
    return [one for reply in await admin.describe_configs(asked) for one in reply.resources]


def _check_retention(name: str, code: int, said: str | None) -> None:
    if code:
        cause = said or errors.for_code(code).__name__
        raise UserError(f"Kafka would not set the retention of {name}: {cause}")


def _retention(settings: Settings) -> dict[str, str]:
    # A rebuild needs every event of the open cascades, and of those that closed during the outage.
    seconds = min(settings.retention or max(2 * settings.horizon, 14 * _DAY), 1e12)
    # Kafka deletes only whole files, and by default a file spans a week.
    span = min(max(seconds / 10, 60.0), _DAY)
    return {"retention.ms": f"{max(seconds * 1000, 1):.0f}", "segment.ms": f"{span * 1000:.0f}"}


async def _create(admin: AIOKafkaAdminClient, names: list[str], settings: Settings) -> None:
    """Create topics. They keep their replicas for good, so starting brokers are waited for."""
    running = await _count_brokers(admin)
    promised = settings.replicas or await _replicas_of_groups(admin)
    replicas = settings.replicas or min(3, max(running, promised or settings.kafka.count(",") + 1))
    if await _try_to_create(admin, names, settings, replicas):
        return
    log.warning("Waiting for %d brokers, as each topic gets that many replicas.", replicas)
    deadline = time.monotonic() + _BROKERS_SECONDS
    while time.monotonic() < deadline:
        await asyncio.sleep(0.5)
        if await _try_to_create(admin, names, settings, replicas):
            return
    running = await _count_brokers(admin)
    shortage = f"the topics should have {replicas} replicas, and Kafka has brokers for {running}"
    # The addresses of --kafka are only a hint: several may name one broker.
    if promised or not await _try_to_create(admin, names, settings, running):
        raise UserError(f"{shortage}; start the others, or set --replicas {running}")
    log.warning("By --kafka, %s. They were created with that many.", shortage)


async def _count_brokers(admin: AIOKafkaAdminClient) -> int:
    return len((await admin.describe_cluster())["brokers"])


async def _replicas_of_groups(admin: AIOKafkaAdminClient) -> int | None:
    """Return how many brokers the cluster needs to start a consumer group, if it will say."""
    key, broker = "offsets.topic.replication.factor", str(admin._client.get_random_node())
    with suppress(errors.KafkaError, TimeoutError, ValueError):
        asked = ConfigResource(ConfigResourceType.BROKER, broker, {key: None})
        for reply in await admin.describe_configs([asked]):
            for name, value, *_ in (entry for *_, own in reply.resources for entry in own):
                if name == key:
                    return int(value)
    return None


async def _try_to_create(
    admin: AIOKafkaAdminClient, names: list[str], settings: Settings, replicas: int
) -> bool:
    """Create the topics with so many replicas, or return False if there are too few brokers."""
    configs = {"cleanup.policy": "delete", **_retention(settings)}  # Whatever the defaults are.
    if replicas >= 3:  # With Kafka's default of 1, acks=all may mean the leader alone.
        configs["min.insync.replicas"] = "2"
    counts = {topic_name(settings, topic): 1 for topic in WHOLE_STREAM_TOPICS}
    wanted = [
        NewTopic(name, counts.get(name, settings.partitions), replicas, None, configs)
        for name in names
    ]
    for name, code, *said in (await admin.create_topics(wanted)).topic_errors:
        if (error := errors.for_code(code)) is errors.InvalidReplicationFactorError:
            return False
        if error in _FORBIDDEN:
            raise UserError(
                f"this Kafka user may not create {name}, and does not see {', '.join(names)}; "
                "have them created and allow it Describe on them, or allow it Create"
            )
        if error not in (errors.NoError, errors.TopicAlreadyExistsError):
            cause = ": ".join(filter(None, [error.__name__, *said]))
            raise UserError(
                f"Kafka would not create the topic {name} ({cause}); "
                "create it yourself, or change --prefix, --partitions or --replicas"
            )
    return True


async def _warn_of_risks(
    admin: AIOKafkaAdminClient, settings: Settings, topics: Mapping[str, str]
) -> None:
    try:
        described = [found for found in await admin.describe_topics() if found["topic"] in topics]
        wanted = settings.replicas or min(3, await _count_brokers(admin))
        listed = await _topic_configs(admin, topics)
    except (errors.KafkaError, TimeoutError) as error:  # Advice is no reason to stop.
        log.debug("The topics' configuration was not checked: %r", error)
        return
    # A user who lacks DescribeConfigs gets no entries.
    configs = {
        name: {key: value for key, value, *_ in entries if value is not None}
        for *_, name, entries in listed
    }
    for found in described:
        name = found["topic"]
        replicas = min((len(part["replicas"]) for part in found["partitions"]), default=1)
        if replicas < wanted:
            log.warning(
                "The topic %s has %d of %d replicas, so a broker's failure may lose messages; "
                "add some with kafka-reassign-partitions, or accept it with --replicas %d.",
                *(name, replicas, wanted, replicas),
            )
        for risk in risks(topics[name], configs.get(name, {}), replicas, settings.horizon):
            log.warning("The topic %s %s.", name, risk)


def risks(topic: str, config: Mapping[str, str], replicas: int, horizon: float) -> Iterator[str]:
    """Describe whatever in a topic's configuration may lose or refuse messages."""

    def number(key: str) -> int:
        """Return a setting as a number, or -1 if it is unlimited or unknown."""
        return int(text) if (text := config.get(key, "")).isdecimal() else -1

    if 0 <= number("max.message.bytes") < _LARGEST_BATCH:
        yield f"will refuse large batches; set its max.message.bytes to {_LARGEST_BATCH} or more"
    if number("min.insync.replicas") > replicas:
        yield "has fewer replicas than its min.insync.replicas, and may refuse every write"
    if number("min.insync.replicas") == 1 and replicas >= 3:
        yield "may acknowledge what only one broker holds; set its min.insync.replicas to 2"
    if config.get("unclean.leader.election.enable") == "true":
        yield "may lose acknowledged messages; set its unclean.leader.election.enable to false"
    if topic != EVENTS:
        return
    if "compact" in config.get("cleanup.policy", ""):
        yield (
            "is compacted, so Kafka will drop all but the last event of each cascade; "
            "set its cleanup.policy to delete"
        )
    if 0 <= (kept := number("retention.ms") / 1000) <= horizon:
        yield (
            f"keeps events for {name_duration(kept)}, and rebuilding lost state takes more than "
            f"the horizon ({name_duration(horizon)}); raise its retention.ms"
        )
    if number("retention.bytes") >= 0:
        yield "is limited by retention.bytes, so a backlog may be deleted before it is read"


async def _partition_counts(admin: AIOKafkaAdminClient) -> dict[str, int]:
    return {found["topic"]: len(found["partitions"]) for found in await admin.describe_topics()}


@asynccontextmanager
async def _admin(settings: Settings) -> AsyncIterator[AIOKafkaAdminClient]:
    admin = AIOKafkaAdminClient(**client_options(settings), request_timeout_ms=_REQUEST_MS)
    try:
        try:
            await admin.start()
        except SCRAM_ERRORS:
            raise errors.KafkaConnectionError from None
        yield admin
    except (errors.KafkaError, TimeoutError):
        raise UserError(await explain_failure(settings)) from None
    finally:
        await admin.close()


@asynccontextmanager
async def open_client(settings: Settings) -> AsyncIterator[AIOKafkaClient]:
    """Open a bare client, for requests that need neither a producer nor a consumer."""
    client = AIOKafkaClient(**client_options(settings))
    try:
        try:
            await asyncio.wait_for(client.bootstrap(), _REQUEST_MS / 1000)
        except SCRAM_ERRORS:
            raise errors.KafkaConnectionError from None
        yield client
    finally:
        await client.close()

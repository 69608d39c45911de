"""An ingester that may only write the events topic still sends its log."""

import asyncio

import pytest

from pipeline.infra.kafka.topics import TOPICS, create_topics, topic_name
from pipeline.settings.loading import as_variables


@pytest.mark.cluster
def test_a_user_who_cannot_look_for_other_streams_is_warned_once(secured_kafka, hawkes):
    admin = secured_kafka.settings("OPEN")
    asyncio.run(create_topics(admin))
    rights = [("Describe", "topic", topic_name(admin, topic)) for topic in TOPICS]
    guest = secured_kafka.guest(admin, [*rights, ("Write", "topic", topic_name(admin, "events"))])
    log = '{"cascade_id": "a", "time": 1e9}'
    said = hawkes("ingest", "-", "--complete", input=log, env=as_variables(guest)).stderr
    assert said.count("lacks Read") == 1 and "Sent 1 events" in said

"""Compares what the workers left in Kafka and Redis with an undisturbed `hawkes replay`.

It imports nothing from the product, so a fault there cannot hide itself here.
"""

import base64
import json
import os
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition

OUTPUT_TOPICS = ("predictions", "alerts", "dead-letters")
DISCREPANCIES = (
    "events lost",
    "events counted twice",
    "outputs missing",
    "outputs unexpected",
    "outputs conflicting",
    "keys left in Redis",
)


@dataclass
class Expected:
    """From the feeder: the log, how many of its events were sent again, and the bad messages by
    (partition, offset). From `replay`: the records of that log."""

    log: list[dict]
    resent: int
    bad: dict[tuple[int, int], bytes]
    records: list[dict]


@dataclass
class Found:
    """The (key, value) messages of each output topic; how many events the stored state has
    counted, and dropped as repeats; and the keys that only open cascades or unsent outputs need."""

    topics: dict[str, list[tuple[bytes, bytes]]]
    counted: int
    dropped: int
    keys: list[str]


def hawkes(folder, *arguments):
    """What a command prints, with none of the developer's own settings."""
    result = subprocess.run(
        [sys.executable, "-m", "pipeline", *arguments],
        cwd=folder,
        env={name: value for name, value in os.environ.items() if not name.startswith("HAWKES_")},
        capture_output=True,
        encoding="utf-8",
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def replay(log, flags, folder):
    """The records of a complete log, by the `hawkes replay` command."""
    (folder / "log.jsonl").write_text("".join(json.dumps(event) + "\n" for event in log))
    lines = hawkes(folder, "replay", "log.jsonl", "--complete", *flags).splitlines()
    return [json.loads(line) for line in lines]


async def collect(kafka, ask, prefix, partitions):
    """What is in Kafka and Redis now. `ask(key, *command)` asks the server that has the key."""
    topics = {name: await _read(kafka, f"{prefix}.{name}", partitions) for name in OUTPUT_TOPICS}
    tags = [f"{{{prefix}:{number}}}" for number in range(partitions)]
    headers = [ask(tag, "HGET", f"{tag}:meta", "header") for tag in tags]
    heads = [msgspec.msgpack.decode(header)["head"] for header in headers if header]
    return Found(
        topics,
        counted=sum(head["counted"] for head in heads),
        dropped=sum(head["repeats"] + head["after_close"] for head in heads),
        keys=[
            key.decode()
            for tag in tags
            for pattern in ("rows", "quiet", "history:*", "outbox")
            for key in ask(tag, "KEYS", f"{tag}:{pattern}")
        ],
    )


async def _read(kafka, topic, partitions):
    options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 50}
    async with AIOKafkaConsumer(bootstrap_servers=kafka.split(","), **options) as consumer:
        places = [TopicPartition(topic, n) for n in range(partitions)]
        consumer.assign(places)
        ends, messages = await consumer.end_offsets(places), []
        while any([await consumer.position(place) < ends[place] for place in places]):
            for fetched in (await consumer.getmany(timeout_ms=100)).values():
                messages += [(message.key, message.value) for message in fetched]
        return messages


def compare(expected, found):
    """Count each of DISCREPANCIES, and what was compared. Also returns a line on each finding."""
    totals = Counter(dict.fromkeys(DISCREPANCIES, 0))
    findings = []

    def find(kind, where, count=1):
        if count > 0:
            totals[kind] += count
            findings.append(f"{kind}: {where}")

    wanted = {("dead-letters", place): value for place, value in expected.bad.items()}
    for record in expected.records:
        wanted["alerts" if record["kind"] == "alert" else "predictions", record["id"]] = record
    published = _published(found.topics)
    for name in wanted.keys() - published.keys():
        find("outputs missing", name)
    for name, copies in published.items():
        totals["repeats"] += len(copies) - 1
        if name not in wanted:
            find("outputs unexpected", name)
        elif wrong := [copy for copy in copies if not _agrees(name[0], *copy, wanted[name])]:
            find("outputs conflicting", f"{wrong[0]} should be {wanted[name]}")
        elif len(set(copies)) > 1:
            find("outputs conflicting", f"the repeats {set(copies)} differ")

    # Finals tell each cascade's count, so a loss in one cannot cancel an excess in another.
    sizes = Counter(event["cascade_id"] for event in expected.log)
    errors = {}
    for _, value in found.topics["predictions"]:
        if (record := json.loads(value))["kind"] == "final":
            name = record["cascade_id"]
            errors[name] = max(errors.get(name, 0), record["observed"] - sizes[name], key=abs)
    # The stored totals also cover cascades too small for a final, and events saved by their ids.
    errors["other cascades"] = found.counted - len(expected.log) - sum(errors.values())
    errors["events dropped as repeats"] = found.dropped - expected.resent
    for name, error in errors.items():
        find("events lost", f"{-error} in {name}", -error)
        find("events counted twice", f"{error} in {name}", error)

    for key in found.keys:
        find("keys left in Redis", key)
    totals.update(topic for topic, _ in wanted)
    totals["events"] = len(expected.log)
    return totals, findings


def _published(topics):
    """Every copy of each output. A dead letter goes by the place of its message."""
    published = {}
    for topic, messages in topics.items():
        for key, value in messages:
            record = json.loads(value)
            dead = record["kind"] == "dead-letter"
            name = (record["partition"], record["offset"]) if dead else record["id"]
            published.setdefault((topic, name), []).append((key, value))
    return published


def _agrees(topic, key, value, wanted):
    record = json.loads(value)
    if topic == "dead-letters":
        read = base64.b64decode if record["encoding"] == "base64" else str.encode
        return read(record["value"]) == wanted
    return record == wanted and key == record["cascade_id"].encode()

"""Compares what the workers left in Kafka and Redis with an undisturbed `hawkes replay`.

It imports nothing from the product, so a fault there cannot hide itself here.
"""

import base64
import json
import math
import os
import re
import subprocess
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import msgspec
import zstandard
from aiokafka import AIOKafkaConsumer, TopicPartition

from tests.chaos import edited_rules, whole_stream

OUTPUT_TOPICS = ("predictions", "alerts", "dead-letters")
_OVERPERFORMANCE = "internal.overperformance"
DISCREPANCIES = (
    "events lost",
    "events counted twice",
    "outputs missing",
    "outputs unexpected",
    "outputs conflicting",
    "keys left in Redis",
    "deleted words kept",
)


_NO_EDITS = edited_rules.EditHistory([], [], "")
_LATENESS = 30.0
_SHARE = "group_share"
_WORDS = ("text", "author", "lang")


class Deletion(NamedTuple):
    """Where a deletion stands in the log: after the tick of `time`, and so many of its `events`."""

    time: float
    events: int
    before_forecasts: bool

    def precedes(self, prediction):
        """An event brings a running record about, and the watermark any other."""
        if prediction["kind"] == "running":
            return prediction["observed"] > self.events
        return self.before_forecasts or prediction["time"] >= self.time - _LATENESS


@dataclass
class Expected:
    """From the feeder: the log, how many of its events were sent again, and the bad messages by
    (partition, offset). From `replay`: the records of that log. Then the Deletion of each deleted
    post, the rules that ask for a post's text, and those that wait for the whole stream. Last,
    what was done to the stored rules."""

    log: list[dict]
    resent: int
    bad: dict[tuple[int, int], bytes]
    records: list[dict]
    deletions: dict[str, Deletion]
    on_text: set[str]
    on_stream: set[str]
    edits: edited_rules.EditHistory = _NO_EDITS


@dataclass
class Found:
    """The (key, value) messages of each output topic; how many events the stored state has
    counted, and dropped as repeats; the keys that only open cascades or unsent outputs need; and
    the posts whose words or names were in Redis just before the log was closed."""

    topics: dict[str, list[tuple[bytes, bytes]]]
    counted: int
    dropped: int
    keys: list[str]
    worded: set[str]


def own_word(cascade):
    """Return the word that is in this post's text and its reposters' names, and in no other's."""
    return f"qq{cascade.encode().hex()}qq"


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


def replay(log, deletions, flags, folder):
    """Return the records that `hawkes replay` gives for a complete log.

    The replay is told of no deletion. The posts deleted before any forecast have no words in it.
    """
    mute = {name for name, deletion in deletions.items() if deletion.before_forecasts}
    log = [_without(event, *_WORDS) if event["cascade_id"] in mute else event for event in log]
    (folder / "log.jsonl").write_text("".join(json.dumps(event) + "\n" for event in log))
    lines = hawkes(folder, "replay", "log.jsonl", "--complete", *flags).splitlines()
    return [json.loads(line) for line in lines]


def worded_posts(ask, tags):
    """Return the posts whose own word is in any value of the Redis keys with these hash tags."""
    readers = {b"hash": ["HVALS"], b"string": ["GET"], b"list": ["LRANGE", 0, -1]}
    found = set()
    for tag in tags:
        for key in ask(tag, "KEYS", f"{tag}:*"):
            command, *arguments = readers[ask(tag, "TYPE", key)]
            values = ask(tag, command, key, *arguments)
            for value in values if isinstance(values, list) else [values]:
                is_page = key.endswith(b":notes") and value.startswith(zstandard.FRAME_HEADER)
                text = zstandard.decompress(value) if is_page else value
                found.update(re.findall(rb"qq((?:[0-9a-f]{2})+)qq", text))
    return {bytes.fromhex(word.decode()).decode() for word in found}


async def collect(kafka, ask, prefix, partitions, worded):
    """What is in Kafka and Redis now. `ask(key, *command)` asks the server that has the key."""
    topics = {name: await _read(kafka, f"{prefix}.{name}", partitions) for name in OUTPUT_TOPICS}
    for name in (_OVERPERFORMANCE, *whole_stream.TOPICS):
        topics[name] = await _read(kafka, f"{prefix}.{name}", 1)
    tags = [f"{{{prefix}:{number}}}" for number in range(partitions)]
    headers = [ask(tag, "HGET", f"{tag}:meta", "header") for tag in tags]
    heads = [msgspec.msgpack.decode(header)["head"] for header in headers if header]
    return Found(
        topics,
        counted=sum(head["counted"] for head in heads),
        dropped=sum(head["repeats"] + head["after_close"] for head in heads),
        keys=[
            key.decode()
            for tag in (*tags, f"{{{prefix}:alerts:0}}")
            for pattern in ("rows", "quiet", "history:*", "outbox", "held", "*posts", "*stories")
            for key in ask(tag, "KEYS", f"{tag}:{pattern}")
        ],
        worded=worded,
    )


async def end_offset(kafka, topic):
    """Return the next offset of a topic that has one partition."""
    async with AIOKafkaConsumer(bootstrap_servers=kafka.split(",")) as consumer:
        consumer.assign([place := TopicPartition(topic, 0)])
        return (await consumer.end_offsets([place]))[place]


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
    records = _after_deletions(expected)
    for record in records:
        # An alert that fires at once knows only the groups that have been found by then.
        record = record if record.get("rule") in expected.on_stream else _without(record, _SHARE)
        wanted["alerts" if record["kind"] == "alert" else "predictions", record["id"]] = record
    topics = {topic: found.topics[topic] for topic in OUTPUT_TOPICS}
    fixed, edited = [], []
    for key, value in topics["alerts"]:
        rule = json.loads(value).get("rule")
        value = (
            value if rule in expected.on_stream else re.sub(rb',"group_share":[^,}]+', b"", value)
        )
        (edited if rule in edited_rules.RULES else fixed).append((key, value))
    predictions = {one["id"]: one for one in expected.records if one["kind"] != "alert"}
    known = (expected.edits, expected.log, predictions, expected.deletions)
    totals.update(edited_rules.check(*known, edited, find))
    published = _published(topics | {"alerts": fixed})
    for name in wanted.keys() - published.keys():
        find("outputs missing", name)
    for name, copies in published.items():
        totals["repeats"] += len(copies) - 1
        if (record := wanted.get(name)) is None:
            find("outputs unexpected", (name, copies[0]))
            continue
        deleted = name[0] != "dead-letters" and record["cascade_id"] in expected.deletions
        word = own_word(record["cascade_id"]).encode() if deleted else None
        # A deletion can overtake an alert that waits for the other partitions, or one copy of it.
        overtaken = deleted and record.get("rule") in expected.on_stream
        forms = [record, _without(record, "post")] if overtaken else [record]
        if deleted and "post" not in record and any(word in value for _, value in copies):
            find("deleted words kept", copies)
        elif wrong := [c for c in copies if not any(_agrees(name[0], *c, one) for one in forms)]:
            find("outputs conflicting", f"{wrong[0]} should be {record}")
        elif len(set(copies)) > len({b'"post":' in value for _, value in copies}):
            find("outputs conflicting", f"the repeats {set(copies)} differ")

    values = {}
    pages = [json.loads(value) for _, value in found.topics[_OVERPERFORMANCE]]
    for page in sorted(pages, key=lambda one: one["as_of"]):  # A frozen worker publishes late.
        values |= page["values"]
    for name, value in _last_overperformance(records).items():
        totals["overperformances"] += 1
        if name not in values:
            find("outputs missing", f"the overperformance of {name}")
        elif not math.isclose(values[name], value, rel_tol=1e-3):
            find("outputs conflicting", f"{name} overperforms by {value}, not {values[name]}")

    totals.update(whole_stream.check(expected.log, found.topics, find))
    for name in found.worded & expected.deletions.keys():
        find("deleted words kept", f"{name} in Redis")
    if not found.worded - expected.deletions.keys():
        findings.append("no post's words were found in Redis, so the search for them is blind")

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
    totals.update(f"alerts of {record['rule']}" for record in records if "rule" in record)
    totals.update(events=len(expected.log), deletions=len(expected.deletions))
    return totals, findings


def _after_deletions(expected):
    """Return the replay's records as a worker must give them, which also read the deletions."""
    predictions, records = {record["id"]: record for record in expected.records}, []
    for record in expected.records:
        deletion = expected.deletions.get(record["cascade_id"])
        if not deletion or not deletion.precedes(
            predictions[record.get("prediction_id", record["id"])]
        ):
            records.append(record)
        elif record.get("rule") not in expected.on_text:
            records.append(_without(record, "post"))
    return records


def _last_overperformance(records):
    """Return the overperformance of each post with an author as it closes, by the manual's words.

    A post that closes at the very time of another's forecast is left out, as either may be first.
    """
    predictions = sorted(
        (one for one in records if one["kind"] != "alert"), key=lambda r: r["time"]
    )
    authors = {r["cascade_id"]: r["post"].get("author") for r in predictions if "post" in r}
    times = Counter(record["time"] for record in predictions)
    counts, in_hour, found = {}, {}, {}
    by_author, by_hour, notes, stream = defaultdict(dict), defaultdict(dict), 0, None
    for record in predictions:
        if not (author := authors.get(name := record["cascade_id"])):
            continue
        size = math.log(record["final_size"])
        if name not in counts:
            hour, (last, count) = (
                (record["time"] - record["age"]) // 3600,
                in_hour.get(author, (0, 0)),
            )
            in_hour[author] = hour, count * (hour == last) + 1
            counts[name] = hour, in_hour[author][1] <= 3
        stream = size if stream is None else stream
        if record["kind"] == "final" and times[record["time"]] == 1:
            others = [one for post, one in by_author[author].items() if post != name]
            found[name] = math.exp(size - (sum(others) + 2 * stream) / (len(others) + 2))
        hour, counted = counts[name]
        if counted:
            by_author[author][name] = by_hour[hour][name] = size
            # The workers renew the stream's usual size ever more rarely.
            if (notes := notes + 1) % min(1 + notes // 100, 200) == 0:
                means = sorted(fmean(one.values()) for one in [*by_hour.values()][-168:])
                stream = fmean(means[(cut := (len(means) + 1) // 4) : len(means) - cut])
    return found


def _without(record, *fields):
    return {field: value for field, value in record.items() if field not in fields}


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

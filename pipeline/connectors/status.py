"""Whether the feed, the stages and delivery are working: the one verdict that all others show.

It follows from what Redis holds, by Redis's clock and the workers' settings, so every process
finds the same. A caller adds only whether it can itself reach Kafka and Redis.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import msgspec
import redis

from pipeline.connectors.delivery.roster import ReceiverStatus, check_receivers, receiver_statuses
from pipeline.connectors.status_sources import SourceStatus, source_statuses
from pipeline.rules.parsing import Rule
from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.storage.heartbeats import Heartbeats, HeartbeatTable
from pipeline.runtime.storage.partition import PartitionTables
from pipeline.runtime.storage.pulse import AHEAD, allowed_silence
from pipeline.runtime.storage.topic import TopicTable
from pipeline.schema.durations import spell_age
from pipeline.settings.declared import Settings

_ALERTS = "alerts:0"
_LIVE_WITHIN = 300.0
_FAILING_FOR = 60.0  # Seconds for which a receiver may fail before that is a problem.
_NONE_YET = "Send a log or a feed with `hawkes ingest`."
_NONE_SINCE = "None has come since the workers were upgraded."
_FeedState = Literal["waiting", "live", "delayed", "quiet", "ended", "historical", "replay"]
_FEED_LABELS: dict[_FeedState, str] = {
    "waiting": "No events yet",
    "live": "Live",
    "delayed": "Delayed",
    "quiet": "Feed quiet",
    "ended": "Log ended",
    "historical": "Historical log",
    "replay": "Replay",
}


class Problem(msgspec.Struct, frozen=True):
    part: str
    """What has the problem, such as `feed`, `cascades`, `source:NAME` or `receiver:NAME`."""
    label: str
    """A word or two, for the status in a page's header."""
    title: str
    text: str


class FeedStatus(msgspec.Struct, frozen=True):
    state: _FeedState
    text: str
    last_event: float | None = None
    """When the last event reached Kafka, by the wall clock."""
    silent_for: float | None = None
    """The seconds after that for which the workers know of no event."""
    quiet_after: float | None = None
    """The seconds of silence that make it quiet; None if no silence does."""


class PipelineStatus(msgspec.Struct, frozen=True):
    state: Literal["ok", "warning"]
    label: str
    problems: list[Problem]
    """The gravest comes first."""
    feed: FeedStatus | None
    """This is None while Kafka or Redis is away, when nothing else can be judged."""
    quiet_partitions: list[int] = []
    """The partitions of the cascades stage that have stopped."""
    receivers: list[ReceiverStatus] = []
    sources: list[SourceStatus] = []
    """The live sources of each ingester that polls a platform."""


class _PassedOver(msgspec.Struct):
    """What is read here of the alerts stage's header."""

    stalled: list[int] = []


def read_status(
    client: redis.Redis, prefix: str, rules: Sequence[Rule], kafka_fault: str | None
) -> PipelineStatus:
    """Judge the pipeline that runs these rules. It blocks, and may raise RedisError, UserError."""
    receivers = receiver_statuses(client, prefix)
    if kafka_fault:
        return msgspec.structs.replace(outage(kafka_fault, None), receivers=receivers)
    beats = HeartbeatTable(client, prefix).read()
    numbers = range(TopicTable(client, prefix).partitions())
    bookmarks = [PartitionTables(client, prefix, n).glance()[0].bookmark for n in numbers]
    sources = source_statuses(beats, bookmarks)
    feed = _feed(beats, bookmarks, sources)
    quiet = [number for number in numbers if _has_stopped(beats, str(number))]
    problems = list(_stage_problems(beats, quiet, len(numbers)))
    if feed.state == "quiet":
        problems.append(Problem("feed", "Feed quiet", "The feed has gone quiet.", feed.text))
    elif not problems and (header := PartitionTables(client, prefix, _ALERTS).glance()[1]):
        passed = msgspec.msgpack.decode(header, type=_PassedOver).stalled
        # One that has never had an event has no forecast to wait for.
        problems += _passed_over([n for n in numbers if n in passed and bookmarks[n].pulse])
    problems += [
        Problem(
            f"source:{one.name}", "Source down", f"The source {one.name} is not live.", one.text
        )
        for one in sources
        if one.is_down
    ]
    problems += _delivery_problems(receivers, rules)
    label = problems[0].label if problems else _FEED_LABELS[feed.state]
    state: Literal["ok", "warning"] = "warning" if problems else "ok"
    return PipelineStatus(state, label, problems, feed, quiet, receivers, sources)


def outage(kafka_fault: str | None, redis_fault: str | None) -> PipelineStatus:
    """Return the status of a process that cannot reach Kafka, Redis or both, for these causes."""
    problems = [
        Problem(name.lower(), "Stalled", f"{name} is away, so no alerts are raised:", fault)
        for name, fault in (("Kafka", kafka_fault), ("Redis", redis_fault))
        if fault
    ]
    return PipelineStatus("warning", "Stalled", problems, None)


def _feed(beats: Heartbeats, bookmarks: list[Bookmark], sources: list[SourceStatus]) -> FeedStatus:
    if not (pulses := [one.pulse for one in bookmarks if one.pulse]):
        upgraded = any(one.last and not one.read_to for one in bookmarks)
        return FeedStatus("waiting", _NONE_SINCE if upgraded else _NONE_YET)
    heard, ended = max(one.heard for one in pulses), all(one.ended for one in pulses)
    behind = heard - max(one.time for one in pulses)
    # Events may wait beyond what a partition has read, so a stopped worker is no quiet feed.
    drained = {name: one.drained for name, one in beats.partitions.items()}
    known = min(max(one.read_to, drained.get(str(n), 0.0)) for n, one in enumerate(bookmarks))
    silent, limit = max(known - heard, 0.0), beats.limits and beats.limits.quiet_after
    # Polls pause by design, as when none is due, so a source's own report is the better witness.
    reported = any(one.state in ("working", "paused") and not one.is_down for one in sources)
    usual = None if ended or reported else allowed_silence(pulses)
    state: _FeedState
    if not -AHEAD <= behind <= Settings.replay_age:
        state, limit = "historical" if behind > 0 else "replay", None
        dated = "over a day old" if behind > 0 else "dated in the future"
        text = f"These events are {dated}, so this is no live feed.{' The log has ended.' * ended}"
    elif (limit := limit or usual) and silent > limit:
        state = "quiet"
        than = "--quiet-after allows" if beats.limits and beats.limits.quiet_after else "is usual"
        text = f"No event has come for {spell_age(silent)}, which is longer than {than}."
    elif ended:
        state, text = "ended", "All of its events are counted, and none has come since."
    elif (delay := behind + max(beats.now - max(known, heard), 0.0)) > _LIVE_WITHIN:
        state, text = "delayed", f"The newest events counted are {spell_age(delay)} old."
    else:
        state = "live"
        text = "A source reports that it works." if reported else "Events are coming."
    return FeedStatus(state, text, heard, silent, limit or None)


def _has_stopped(beats: Heartbeats, name: str) -> bool:
    beat = beats.partitions.get(name)
    return not (beat and beats.limits) or beats.now - beat.moved > beats.limits.stuck_after


def _stage_problems(beats: Heartbeats, quiet: list[int], partitions: int) -> Iterator[Problem]:
    where = f" for {_partitions(quiet)}" if 0 < len(quiet) < partitions else ""
    if quiet or not partitions:
        yield _stopped(beats, "cascades", [*map(str, quiet)], where, "no events are counted")
    if _has_stopped(beats, _ALERTS):
        yield _stopped(beats, "alerts", [_ALERTS], "", "no alerts are raised")


def _stopped(beats: Heartbeats, stage: str, names: list[str], where: str, harm: str) -> Problem:
    if not (own := [beats.partitions[name] for name in names if name in beats.partitions]):
        title = f"No worker has started the {stage} stage{where} yet."
        return Problem(stage, "No worker", title, f"Until one does, {harm}.")
    worst = min(own, key=lambda one: one.moved)
    if beats.limits and beats.now - worst.seen > beats.limits.stuck_after / 2:
        cause = f"No worker has run it for {spell_age(beats.now - worst.seen)}"
    else:
        cause = f"Messages wait, and it has committed none for {spell_age(beats.now - worst.moved)}"
    return Problem(stage, "Stalled", f"The {stage} stage has stopped{where}.", f"{cause}: {harm}.")


def _passed_over(numbers: list[int]) -> Iterator[Problem]:
    if numbers:
        title = f"The alerts stage no longer waits for {_partitions(numbers)}."
        text = "`top` and `overperformance` may choose other posts than a replay would."
        yield Problem("order", "Partition behind", title, text)


def _partitions(numbers: list[int]) -> str:
    return f"partition{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _delivery_problems(receivers: list[ReceiverStatus], rules: Sequence[Rule]) -> Iterator[Problem]:
    label, known = "Not delivering", [one.name for one in receivers]
    if receivers and not any(one.served for one in receivers):
        text = f"Alerts for {', '.join(known)} wait in Kafka until it is started."
        yield Problem("notify", label, "No `hawkes notify` is running.", text)
    for one in receivers:
        if one.served and (one.stopped or one.failing_for > _FAILING_FOR):
            title = f"The receiver {one.name} takes no alerts."
            yield Problem(f"receiver:{one.name}", label, title, f"They wait in Kafka: {one.error}.")
    strays = {name: rule.name for rule in reversed(rules) for name in rule.to if name not in known}
    for name, rule in sorted(strays.items()):
        try:
            check_receivers(rule, [name], known)
        except ValueError as error:
            yield Problem(f"address:{name}", label, "Some alerts cannot be delivered:", f"{error}.")

"""The CPU time of the stages that see the whole stream, against that of the cascades stage.

Each is timed with its changes to the state and its JSON, and without Kafka or Redis. Only the
second half of a stream is timed, as the first fills the stages.
"""

import gc
import re
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle, islice

import msgspec
import numpy as np

from benchmarks.measuring import Row, compared
from benchmarks.story_sets import labelled
from benchmarks.week import steps
from pipeline.infra.kafka import topics
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.worker.judging import STATE_VERSION, AlertsHeader, MessageJudge
from pipeline.runtime.worker.processor import Outcome
from pipeline.runtime.worker.sequencing import Sender, read_message
from pipeline.runtime.worker.warm_up import warm_up
from pipeline.schema.between_stages import Origin
from pipeline.schema.events import Events
from pipeline.schema.scanning import decode_spans
from pipeline.schema.strings import Spans
from pipeline.settings.declared import Settings, with_starter_rule
from pipeline.stages.cascades.engine import Engine

_BATCH, _EVENTS = 10_000, 300_000
_TEXT = re.compile(rb'(?<="text":)"[^"]*"')
_encode = msgspec.json.encode


class Stopwatch:
    def __init__(self) -> None:
        self.seconds, self.events = defaultdict[str, float](float), 0
        """The CPU time of each part, over so many events."""

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        started = time.thread_time()
        yield
        self.seconds[part] += time.thread_time() - started


def run() -> Iterator[Row]:
    texts = cycle(post.text for name in ("crises", "tweets") for post in labelled(name))
    real = [_TEXT.sub(lambda _: _encode(next(texts)), one) for one in bluesky_like()]
    for what, messages, stories, groups in (
        ("Alerts", bluesky_like(), False, False),
        ("Groups and alerts", bluesky_like(), False, True),
        ("Stories, groups and alerts", bluesky_like(), True, True),
        ("The same, with the words of real tweets", real, True, True),
    ):
        settings = with_starter_rule(Settings(partitions=1, stories=stories, groups=groups))
        for _ in published(settings, messages, watch := Stopwatch()):
            pass
        ours, theirs = (watch.seconds[part] / watch.events for part in ("whole", "cascades"))
        yield compared(f"{what}: {1 / ours:,.0f} events a second", ours, theirs, "s")


def bluesky_like() -> list[bytes]:
    parts = (own for step in steps(Settings(partitions=1)) for own in step.values())
    return list(islice((value for own in parts for _, value in own), _EVENTS))


def published(
    settings: Settings, messages: Sequence[bytes], watch: Stopwatch
) -> Iterator[dict[str, list[bytes]]]:
    """Do a worker's work on each batch, and yield what it would publish, by topic."""
    gc.set_threshold(100_000)  # As the `hawkes` command does.
    warm_up(config := settings.engine())
    engine, bookmark = Engine(config, track_changes=True), Bookmark(origin=Origin(1, None))
    judge = MessageJudge(settings, RuleSet(config.alerts, {}), AlertsHeader(STATE_VERSION), {})
    for start in range(0, len(messages), _BATCH):
        end = start + len(batch := Spans.of(messages[start : start + _BATCH]))
        if start == len(messages) // 2 // _BATCH * _BATCH:
            watch.seconds.clear()
            watch.events = len(messages) - start
        with watch.timing("cascades"):
            (events,) = decode_spans(batch, np.arange(start, end))
            assert isinstance(events, Events)
            output, outcome = engine.process(events), Outcome(end, bookmark)
            sender = Sender(outcome, 0, 1)
            sender.add_activity(output.activity)
            sender.add(output.pages, output.watermark)
            sender.send((start, end))
            engine.changes()
            found = {
                topics.PREDICTIONS: [one for p in output.pages for one in p.lines().splitlines()],
                topics.COUNTED: [one for page in output.counted for one in page.messages()],
                topics.FORECASTS: [value for page in outcome.outbox for value in page.values],
            }
        with watch.timing("whole"):
            judged = judge.judge([(0.0, read_message(one)) for one in found[topics.FORECASTS]], {})
            judge.stages.changes()
            found[topics.STORIES] = [*map(_encode, judged.stories)]
            found[topics.GROUPS] = [*map(_encode, judged.groups)]
            found[topics.OVERPERFORMANCE] = [*map(_encode, judged.for_dashboard())]
        yield found

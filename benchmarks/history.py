"""The CPU time that the dashboard's history takes, against a worker's stages on the same stream.

Neither side has Kafka or Redis. The history is a file, and commits each topic's share of a batch.
"""

import csv
import gc
import gzip
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from operator import itemgetter

import msgspec
import numpy as np

from benchmarks.measuring import Row, compared, real_log
from benchmarks.week import steps
from pipeline.dashboard.state import DashboardState
from pipeline.infra.kafka import topics
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.worker.judging import AlertsHeader, MessageJudge
from pipeline.runtime.worker.processor import Outcome
from pipeline.runtime.worker.sequencing import Sender, read_message
from pipeline.runtime.worker.warm_up import warm_up
from pipeline.schema.between_stages import Origin
from pipeline.schema.events import Events
from pipeline.schema.records import Overperformance
from pipeline.schema.scanning import decode_spans
from pipeline.schema.strings import Spans
from pipeline.settings.declared import Settings, with_starter_rule
from pipeline.stages.cascades.engine import Engine

_BATCH, _EVENTS, _AT_ONCE = 10_000, 300_000, 2000
_encode = msgspec.json.encode


def run() -> Iterator[Row]:
    gc.set_threshold(100_000)  # As the `hawkes` command does.
    settings = Settings(partitions=1)
    bluesky = (value for step in steps(settings) for own in step.values() for _, value in own)
    yield from _rows("a Bluesky-like stream", messages := list(islice(bluesky, _EVENTS)))
    yield from _rows("the same with `--stories off`", messages, stories=False)
    yield from _rows("viral", _viral())


def _viral() -> list[bytes]:
    with gzip.open(real_log("viral.csv.gz"), "rt") as file:
        rows = [(float(r["time"]), r["cascade_id"], r["followers"]) for r in csv.DictReader(file)]
    return [
        _encode({"cascade_id": name, "time": at, "followers": float(followers)})
        for at, name, followers in sorted(rows, key=itemgetter(0))
    ]


def _rows(name: str, messages: Sequence[bytes], stories: bool = True) -> Iterator[Row]:
    """Only the second half of the stream is timed, as the first fills the stores."""
    spent = defaultdict[str, float](float)

    @contextmanager
    def timing(part: str) -> Iterator[None]:
        started = time.thread_time()
        yield
        spent[part] += time.thread_time() - started

    with tempfile.TemporaryDirectory() as folder:
        settings = with_starter_rule(Settings(partitions=1, data=folder, stories=stories))
        batches, half = _published(settings, messages), len(messages) // _BATCH // 2
        with closing(DashboardState(settings)) as state:
            for number in range(-(-len(messages) // _BATCH)):
                if number == half:
                    spent.clear()
                with timing("worker"):
                    published = next(batches)
                for topic, values in published.items():
                    for start in range(0, len(values), _AT_ONCE):
                        add = partial(state.readers[topic].add, values[start : start + _AT_ONCE])
                        with timing(topic):
                            state._write(add, {})
            with timing("the last commit"):
                state._write(lambda: None)
    events, worker = len(messages) - half * _BATCH, spent.pop("worker")
    what = f"History: CPU time an event of {name}, against a worker's"
    yield compared(what, sum(spent.values()) / events, worker / events, "s")
    for topic, own in sorted(spent.items(), key=itemgetter(1), reverse=True):
        if own > worker / 100:
            yield compared(f"Of that, `{topic}`", own / events, worker / events, "s")


def _published(settings: Settings, messages: Sequence[bytes]) -> Iterator[dict[str, list[bytes]]]:
    """Do a worker's work on each batch, and yield what it would publish, by topic."""
    warm_up(config := settings.engine())
    engine, bookmark = Engine(config, track_changes=True), Bookmark(origin=Origin(1, None))
    judge = MessageJudge(settings, RuleSet(config.alerts, {}), AlertsHeader(2), {})
    for start in range(0, len(messages), _BATCH):
        end = start + len(batch := Spans.of(messages[start : start + _BATCH]))
        (events,) = decode_spans(batch, np.arange(start, end))
        assert isinstance(events, Events)
        output, outcome = engine.process(events), Outcome(end, bookmark)
        sender = Sender(outcome, 0, 1)
        sender.add_activity(output.activity)
        sender.add(output.pages, output.watermark)
        sender.send((start, end))
        sent = [value for page in outcome.outbox for value in page.values]
        judged = judge.judge([(0.0, read_message(value)) for value in sent], {})
        engine.changes()
        judge.stages.changes()
        yield {
            topics.PREDICTIONS: [one for page in output.pages for one in page.lines().splitlines()],
            topics.COUNTED: [one for page in output.counted for one in page.messages()],
            topics.FORECASTS: sent,
            topics.STORIES: [*map(_encode, judged.stories)],
            topics.GROUPS: [*map(_encode, judged.groups)],
            topics.OVERPERFORMANCE: [*map(_encode, Overperformance.of(judged.overperformance))],
        }

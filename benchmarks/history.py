"""The CPU time that the dashboard's history takes, against a worker's stages on the same stream.

Neither side has Kafka or Redis. The history is a file, and commits as the dashboard does.
"""

import csv
import gzip
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from operator import itemgetter

import msgspec

from benchmarks.measuring import Row, compared, real_log
from benchmarks.stages import Stopwatch, bluesky_like, published
from pipeline.dashboard.state import DashboardState
from pipeline.settings.declared import Settings, with_starter_rule

_AT_ONCE = 2000
_encode = msgspec.json.encode


def run() -> Iterator[Row]:
    yield from _rows("the Bluesky-like stream", messages := bluesky_like())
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
    watch = Stopwatch()
    with tempfile.TemporaryDirectory() as folder:
        settings = with_starter_rule(Settings(partitions=1, data=folder, stories=stories))
        with closing(DashboardState(settings)) as state:
            for batch in published(settings, messages, watch):
                for topic, values in batch.items():
                    for start in range(0, len(values), _AT_ONCE):
                        add = partial(state.readers[topic].add, values[start : start + _AT_ONCE])
                        with watch.timing("history"):
                            state._write(add, {})
            with watch.timing("history"):
                state._write(lambda: None)
    ours = watch.seconds.pop("history") / watch.events
    what = f"The history on {name}: {1 / ours:,.0f} events a second"
    yield compared(what, ours, sum(watch.seconds.values()) / watch.events, "s")

"""`hawkes inspect`: what a file is taken for, and what it holds."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.repeats import Repeats
from pipeline.connectors.files.report import COUNTS, counted, printable, spell_time
from pipeline.schema.durations import spell_age

_LARGEST = 5


def describe(files: Sequence[str], reading: ReadOptions, min_events: int) -> Iterator[str]:
    """Yield the lines that describe the files on a terminal."""
    sizes, with_original, repeats = Counter[str](), set[str](), Repeats()
    latest: dict[str, float] = {}
    first, last = math.inf, -math.inf
    with read_log(files, reading) as log:
        for events in filter(None, map(repeats.without, log.batches())):
            names, polls, counts = events.cascade_ids, events.polls, events.numbers("count")
            sizes.update(
                dict(zip(names, np.bincount(events.cascade[~polls]).tolist(), strict=False))
            )
            could = (events.numbers("original") != 0) & ~polls
            with_original.update(map(names.__getitem__, np.unique(events.cascade[could]).tolist()))
            polled = map(names.__getitem__, events.cascade[counts >= 0].tolist())
            latest.update(zip(polled, counts[counts >= 0].tolist(), strict=True))
            first, last = min(first, events.time[0]), max(last, events.time[-1])
    report, sizes = log.report, +sizes
    if report.polls:
        report.layouts[COUNTS] = None
    yield f"Layout     {'; '.join(report.layouts)}"
    for number, (field, name) in enumerate((report.columns | report.words).items()):
        yield f"{'' if number else 'Columns':<11}{field:<15}{printable(name)}"
    if report.polls:
        yield f"Polls      {report.polls:,}, of {counted(len(latest), 'post')}"
    if sizes:
        dropped = f", and {repeats.dropped:,} repeated rows" * bool(repeats.dropped)
        yield f"Events     {sizes.total():,}{dropped}"
    yield f"Rejected   {report.rejected:,}"
    large = sum(size + (name not in with_original) >= min_events for name, size in sizes.items())
    if sizes:
        yield f"Cascades   {len(sizes):,}, of which {large:,} are large enough for a forecast"
    if lacking := len(sizes.keys() - with_original):
        yield f"           {lacking:,} lack their original, which is then inferred"
    yield f"Span       {_moment(first)} to {_moment(last)} ({spell_age(last - first)})"
    largest = Counter({**sizes, **{name: round(count) for name, count in latest.items()}})
    for number, (name, size) in enumerate(largest.most_common(_LARGEST)):
        yield f"{'' if number else 'Largest':<11}{size:<8,} {printable(name)}"
    if max(sizes.values(), default=0) <= 1 and not lacking and not report.polls:
        yield "No post has a repost, so this holds no cascades."
    yield from (line.strip() for line in report.summary().splitlines()[1:])


def _moment(time: float) -> str:
    return spell_time(time) if time > 1e8 else f"{time:g} s"

"""A worker's memory under a backlog, and under one huge cascade."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import Row, compared
from benchmarks.workers import made_log, through_worker


def run() -> Iterator[Row]:
    # Cascades of four events close after an hour, so what is open stays the same.
    long, short = (
        through_worker(
            made_log(np.arange(n) // 4, np.arange(n) / 10), horizon=3600.0, remember_closed=1000
        )
        for n in (4_000_000, 400_000)
    )
    what = "Peak memory under a backlog of 4 million events, against 400,000"
    yield compared(what, long.peak_megabytes, short.peak_megabytes, " MB")
    count = 1_000_000
    ages = np.sort(np.random.default_rng(0).power(0.4, count)) * 90_000
    one, many = (
        through_worker(made_log(np.arange(count) % cascades, ages), partitions=1)
        for cascades in (1, 1000)
    )
    what = "Peak memory for one cascade of a million events, against 1,000 of 1,000"
    yield compared(what, one.peak_megabytes, many.peak_megabytes, " MB")

"""Each open cascade's events, side by side in a block of the pool that doubles when it is full.

A large cascade's older events are not there, but `frozen`.
"""

import numpy as np

from hawkes_core.internal import Floats, Record, borrowing, compiled, int64
from pipeline.stages.cascades import frozen
from pipeline.stages.cascades.containers.pool import allocate, release
from pipeline.stages.cascades.originals import is_rebuilt, origin
from pipeline.stages.cascades.tallies import HIGHEST


@borrowing
def rows_wanted(cascade: Record, more: int) -> int:
    """Return how many rows of the pool a cascade needs to take so many more of its own."""
    wanted, rows = 0, cascade["events"] - cascade["frozen"]
    for count in range(rows, rows + more):
        wanted += max(2 * count, 1) if count & (count - 1) == 0 else 0
    return wanted


@borrowing
def append(
    head: Record, pool: np.ndarray, cascade: Record, time: float, followers: float, key: int
) -> None:
    count, block = int64(cascade["events"] - cascade["frozen"]), int64(cascade["block"])
    rows = rows_wanted(cascade, int64(1))
    if rows > 0:
        larger = allocate(head, pool, rows)
        cascade["block"] = larger
        for i in range(count):
            old, new = pool[block + i], pool[larger + i]
            new["time"], new["followers"], new["key"] = old["time"], old["followers"], old["key"]
        if count > 0:
            release(head, pool, block, count)
    event = pool[cascade["block"] + count]
    event["time"], event["followers"], event["key"] = time, followers, key
    cascade["events"] += 1


@compiled
def reposts(pool: np.ndarray, cascade: Record, horizon: float) -> tuple[Floats, Floats]:
    """Return the reposts' times and followers up to the horizon: by time, then most followers."""
    count, kept, in_order = int64(cascade["events"]), 0, True
    times, followers = np.empty(count), np.empty(count)
    last = origin(cascade) + horizon
    original_passed = is_rebuilt(cascade)
    if cascade["frozen"]:
        frozen.read(pool, cascade, times, followers)
    for i in range(count):
        if i < cascade["frozen"]:
            time, mark = times[i], followers[i]
        else:
            event = pool[cascade["block"] + i - cascade["frozen"]]
            time, mark = event["time"], event["followers"]
        if mark <= HIGHEST:
            continue
        if (
            not original_passed
            and time == cascade["first_time"]
            and mark == cascade["first_followers"]
        ):
            original_passed = True
        elif time <= last:  # An original that came late can leave events beyond the horizon.
            times[kept], followers[kept] = time, mark
            in_order &= kept == 0 or (times[kept - 1], -followers[kept - 1]) <= (time, -mark)
            kept += 1
    if not in_order:
        _sort(times[:kept], followers[:kept])
    return times[:kept], followers[:kept]


@compiled
def _sort(times: Floats, followers: Floats) -> None:
    """Sort events in place by merging, which leaves alone the many that are already in order."""
    n, width = len(times), 1
    spare = np.empty((n, 2))
    while width < n:
        for middle in range(width, n, 2 * width):
            first, right, end = middle, middle, min(middle + width, n)
            lowest = (times[middle], -followers[middle])
            while first > middle - width and (times[first - 1], -followers[first - 1]) > lowest:
                first -= 1
                spare[first, 0], spare[first, 1] = times[first], followers[first]
            to = first
            for left in range(first, middle):
                moving = (spare[left, 0], -spare[left, 1])
                while right < end and (times[right], -followers[right]) < moving:
                    times[to], followers[to] = times[right], followers[right]
                    to, right = to + 1, right + 1
                times[to], followers[to] = spare[left, 0], spare[left, 1]
                to += 1
        width *= 2

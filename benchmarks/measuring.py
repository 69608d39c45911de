"""What the benchmarks share: a row of results, a stopwatch and the real data."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import NamedTuple

HAWKES = (sys.executable, "-m", "pipeline")


class Row(NamedTuple):
    what: str
    ours: str
    baseline: str = ""
    ratio: str = ""


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median wall time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2]


def spell(duration: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if duration >= size:
            return f"{duration / size:.3g} {unit}"
    return f"{duration * 1e9:.3g} ns"


def real_log(name: str) -> Path:
    path = Path(os.environ.get("HAWKES_DATA_DIR", ""), name)
    if not path.exists():
        sys.exit(
            f"set HAWKES_DATA_DIR to the folder that holds {name}; see docs/reference/inputs.md"
        )
    return path.resolve()


def compared(what: str, ours: float, baseline: float, unit: str) -> Row:
    """A row for two amounts in `unit`, which is "s" for durations."""
    first, second = (spell(x) if unit == "s" else f"{x:,.0f}{unit}" for x in (ours, baseline))
    return Row(what, first, second, f"{ours / baseline:.3g}")


def paired(
    what: str, ours: Callable[[], float], baseline: Callable[[], float], unit: str, runs: int = 3
) -> Row:
    """Medians of runs that take turns, and the range of their ratios."""
    return summed_up(what, [(ours(), baseline()) for _ in range(runs)], unit)


def summed_up(what: str, pairs: list[tuple[float, float]], unit: str) -> Row:
    ratios = [ours / baseline for ours, baseline in pairs]
    row = compared(what, median(a for a, _ in pairs), median(b for _, b in pairs), unit)
    return row._replace(ratio=f"{median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})")

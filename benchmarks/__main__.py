"""python -m benchmarks [NAME...]: prints a Markdown table. Run nothing else meanwhile."""

import importlib
import logging
import sys

NAMES = (
    "refits",
    "per_event",
    "library",
    "multivariate",
    "reading",
    "throughput",
    "latency",
    "alert_latency",
    "pauses",
    "memory",
    "scaling",
    "growth",
    "starting",
    "stages",
    "history",
    "dashboard",
    "firehose",
    "week",
    "words",
    "watchlists",
)

logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
chosen = sys.argv[1:] or NAMES
if unknown := set(chosen) - set(NAMES):
    sys.exit(f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
print("| What | Ours | Baseline | Ratio |\n|---|---|---|---|")
for name in chosen:
    for row in importlib.import_module(f"benchmarks.{name}").run():
        print(f"| {' | '.join(row)} |", flush=True)

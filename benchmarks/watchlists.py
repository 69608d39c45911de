"""What large watchlists and many rules add to a replay, against a rule with no words.

Simulated cascades get the texts of real tweets. Each phrase is a pair of words from those tweets,
drawn apart, so that it often begins to match and seldom does. Every fiftieth is a prefix.
"""

import csv
import gzip
import json
import random
import time
from collections.abc import Iterator, Mapping
from functools import partial

from benchmarks.measuring import Row, paired, real_log
from pipeline.connectors.files.simulated import simulated_log
from pipeline.runtime.in_process import LaterStages
from pipeline.schema.events import Events
from pipeline.schema.strings import Strings
from pipeline.settings.loading import load_settings
from pipeline.stages.cascades.engine import Engine

_POSTS, _DAYS = 50_000, 2


def run() -> Iterator[Row]:
    with gzip.open(real_log("stories-tweets.csv.gz"), "rt", encoding="utf-8") as file:
        texts = [row["text"] for row in csv.DictReader(file)]
    words = sorted({word for text in texts for word in text.split() if word.isalnum()})
    rng, batches = random.Random(0), _stream(texts)
    phrases = [" ".join(rng.sample(words, 2)) + "*" * (n % 50 == 0) for n in range(100_000)]

    def flags(entries: int, rules: int, rest: str = "final_size >= {}") -> dict[str, str]:
        lists = {f"list{n}": phrases[n:entries:rules] for n in range(rules)}
        tests = (f"text contains list{n} and {rest.format(n + 5)}" for n in range(rules))
        return {"alerts": ";".join(tests), "watchlists": json.dumps(lists)}

    baseline = partial(_replay, batches, {"alerts": "final_size >= 1e9"})
    baseline()  # This compiles the engine.
    for what, chosen in {
        "20,000 phrases in one rule": flags(20_000, 1),
        "20,000 phrases in 1,000 rules": flags(20_000, 1000),
        "20,000 phrases in 1,000 rules with `top`": flags(20_000, 1000, "top 5 a day"),
        "100,000 phrases in one rule": flags(100_000, 1),
    }.items():
        what = f"A replay's CPU time for an event with {what}, against a rule with no words"
        yield paired(what, partial(_replay, batches, chosen), baseline, "s")


def _stream(texts: list[str]) -> list[Events]:
    with simulated_log(_POSTS, _DAYS * 86400.0, worded=True) as log:
        return [_with_texts(events, texts) for events in log.batches()]


def _with_texts(events: Events, texts: list[str]) -> Events:
    """Give each original a text that no other has, so that no verdict can be reused."""
    numbers = (int(name.rpartition("-")[2]) for name in events.cascade_ids)
    own = Strings.of([f"{texts[n % len(texts)]} {n}" for n in numbers])
    return events.having(text=own[events.cascade].only(events.strings("text").known))


def _replay(batches: list[Events], flags: Mapping[str, str]) -> float:
    """Return the seconds for an event, with those that reading and compiling the rules take."""
    started = time.process_time()
    config = load_settings(flags).engine()
    engine, later = Engine(config), LaterStages(config)
    for events in batches:
        for page in later.take(engine.process(events)).pages:
            page.lines()
    return (time.process_time() - started) / sum(map(len, batches))

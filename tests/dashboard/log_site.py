"""The dashboard of an invented log, which has a little of everything."""

import json
from contextlib import AsyncExitStack

import numpy as np

from pipeline.connectors.files.options import ReadOptions
from pipeline.dashboard.app import serving
from pipeline.jobs.serve import log_state
from pipeline.settings.loading import load_settings
from tests.dashboard.site import MARKUP, Site

START = 1_700_000_000
FLAGS = {
    "horizon": "1h",
    "checkpoints": "5m,10m",
    "learn": "off",
    "alerts": "big: final_size >= 60; best: top 2 an hour; odd: overperformance >= 1.5",
    "watchlists": '{"weather": ["#storm"]}',
}
_TEXTS = ["Flood on the river #storm", "New phone is out #tech", f"{MARKUP} שלום #storm"]


def invented(seed=0, posts=40):
    """Return events as objects, in the order of time. Posts appear over two hours."""
    rng, rows = np.random.default_rng(seed), []
    for number, born in enumerate(START + np.sort(rng.integers(0, 7200, posts))):
        name, born, size = f"p{number}", int(born), int(rng.lognormal(2.8, 1.0)) + 1
        ages = np.sort(rng.lognormal(5.5, 1.4, size)).round(2).tolist()
        text, author = f"{_TEXTS[number % 3]} {number}", f"author{number % 7}"
        if number % 8 == 7:
            polls = np.arange(120, 3000, 240).tolist()
            own = {"cascade_id": name, "root_time": born, "root_text": text, "root_author": author}
            counts = [5 + int(np.searchsorted(ages, age)) for age in polls]
            rows += (
                own | {"time": born + a, "count": n} for a, n in zip(polls, counts, strict=True)
            )
            continue
        fame = rng.lognormal(5, 1.5, size + 1).round().tolist()
        if number % 8 != 3:  # Otherwise the original is known only from its reposts.
            own = {"cascade_id": name, "time": born, "followers": fame[-1], "event_id": name}
            rows.append(own | {"text": text, "author": author, "lang": "en"})
        for n, age in enumerate(ages):
            own = {"cascade_id": name, "time": born + 2 + age, "followers": fame[n]}
            own |= {"event_id": f"{name}-{n}", "author": f"fan{n}", "root_time": born}
            own |= {"via": f"{name}-{n // 3}"} if number % 4 == 1 and n > 2 else {}
            rows += [own | {"root_followers": fame[-1]}] * (1 + (n % 9 == 8))
    return sorted((row for row in rows if row["time"] < START + 7200), key=lambda row: row["time"])


def written(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)


class LogSite(Site):
    """It serves a log once it has read all of it."""

    def __init__(self, path, complete=False, **flags):
        super().__init__()
        self.path, self.complete, self.settings = path, complete, load_settings(FLAGS | flags)

    def prepare(self):
        reading = log_state(self.settings, [self.path], ReadOptions(), self.complete)
        self.state = self.enter_context(reading)

    def __enter__(self):
        super().__enter__()
        server = AsyncExitStack()
        self.url = self.run(server.enter_async_context(serving(self.state, 0)))
        self.callback(lambda: self.run(server.aclose()))
        self.run(self.state.run())
        return self

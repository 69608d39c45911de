"""Small ways to feed an engine and to store its state."""

from collections import defaultdict
from dataclasses import replace

import msgspec
import numpy as np

from pipeline.runtime.in_process import LaterStages
from pipeline.settings.engine_config import EngineConfig
from pipeline.settings.loading import load_settings
from pipeline.stages.cascades.containers.shelf import plain
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import Held, as_events
from pipeline.stages.stored import State

SHORT = EngineConfig(checkpoints=(300.0, 600.0), horizon=3600.0)
saying = msgspec.structs.replace


def event(cascade, time, followers=100, event_id=None, root_time=None, root_followers=None):
    numbers = (None if x is None else float(x) for x in (followers, root_time, root_followers))
    followers, root_time, root_followers = numbers
    return Held(cascade, float(time), followers, event_id, root_time, root_followers, raw=b"raw")


def burst(cascade, start, count, gap=5.0, seed=0):
    """Events `gap` apart, with ids and varied followers."""
    followers = np.random.default_rng(seed).lognormal(5, 1.5, count).round()
    return [event(cascade, start + i * gap, followers[i], f"{start}+{i}") for i in range(count)]


def worded(events, text, author="ann", lang="en"):
    """The first has these words, and the rest are by fans."""
    first = saying(events[0], text=text, author=author, lang=lang and lang.lower())
    return [first, *(saying(e, author=f"fan{n}") for n, e in enumerate(events[1:]))]


def replay(events, config=SHORT, complete=True):
    engine = Engine(config)
    records = engine.process(as_events(events)).predictions
    return records + engine.end(complete=complete).predictions, engine


def of_kind(records, *kinds):
    return [record for record in records if record.kind in kinds]


def alerted(rules, events, config=SHORT, complete=False, **flags):
    """The alerts that these rules raise in a replay."""
    given = load_settings({"alerts": rules, **flags}).engine()
    config = replace(config, alerts=given.alerts, watchlists=given.watchlists)
    engine, later = Engine(config), LaterStages(config)
    outputs = [engine.process(as_events(sorted(events, key=lambda one: one.time)))]
    outputs.append(engine.end(complete=complete))
    return [alert for output in outputs for alert in later.take(output).alerts]


class Store:
    """What Redis holds, in dictionaries."""

    def __init__(self):
        self.header, self.histories, self.closed = None, {}, bytearray()
        self.tables = defaultdict(dict)
        self.rows, self.notes, self.quiet = (self.tables[n] for n in ("rows", "notes", "quiet"))

    def apply(self, changes):
        self.header = changes.header
        for name in changes.removed_histories:
            del self.histories[name]
        for table, fields in changes.tables.items():
            self.tables[table].update(fields)
            for name in [name for name, data in fields.items() if data is None]:
                del self.tables[table][name]
        for name, data in changes.appended.items():
            self.histories[name] = self.histories.get(name, b"") + data
        for offset, data in changes.closed:
            self.closed += bytes(max(offset - len(self.closed), 0))
            self.closed[offset : offset + len(data)] = data

    def words(self):
        """All that the notes hold, with no page compressed."""
        return b"".join(map(plain, self.notes.values()))

    def state(self):
        """Redis keeps no order."""
        tables = {n: dict(sorted(own.items(), reverse=True)) for n, own in self.tables.items()}
        return State(self.header, tables, self.histories, bytes(self.closed))

    def restore(self, config):
        return Engine.restore(config, self.state())

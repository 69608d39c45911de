"""Simulated cascades to learn from."""

import numpy as np

from hawkes_core.simulation._streams import simulate_stream
from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.report import Report
from pipeline.forecasting.learning.lessons import learn
from pipeline.jobs.train import moments_of
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.examples import Example
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import event

CONFIG = EngineConfig()


def examples(seed, posts, least=5, second_wave=False):
    """With `second_wave`, each cascade trebles on its second day, which no fit can foresee."""
    stream, found = simulate_stream(posts=posts, duration=86400.0, seed=seed), []
    order = np.argsort(stream.cascade, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(stream.cascade[order])) + 1):
        start, marks = stream.time[rows[0]], stream.followers[rows]
        ages = stream.time[rows] - start
        if len(rows) >= least:
            if second_wave:
                ages = np.sort(np.r_[ages, np.linspace(9e4, 1.7e5, 2 * len(rows))])
                marks = np.tile(marks, 3)
            found.append(Example(f"{seed}-{rows[0]}", start, len(ages), ages, marks))
    return found


def moments(cascades, config=CONFIG, size=5000):
    log = EventLog([as_events(as_log(cascades))], Report())
    return moments_of(log, config, True, size, lambda _: None)["events"]


def trained(cascades, config=CONFIG):
    return learn(moments(cascades, config), config, thorough=True).model


def as_log(cascades):
    events = [
        event(one.cascade_id, one.start + age, mark)
        for one in cascades
        for age, mark in zip(one.ages, one.followers, strict=True)
    ]
    return sorted(events, key=lambda one: one.time)


def write_csv(path, cascades, shift=1.7e9):
    rows = (f"{e.cascade_id},{e.time + shift:.3f},{e.followers:.0f}\n" for e in as_log(cascades))
    path.write_text("cascade_id,time,followers\n" + "".join(rows))
    return path

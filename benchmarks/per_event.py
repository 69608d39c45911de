"""The engine's time for one more event or poll must not depend on the size of its cascade."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import Row, spell
from pipeline.schema.events import Events
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine

_CASCADES, _STEPS = 100, 9


def run() -> Iterator[Row]:
    Engine.warm_up(EngineConfig())
    for steps, what in ((_STEPS, "between records"), (100, "with its share of the records")):
        small, large = (min(_time(size, steps) for _ in range(5)) for size in (100, 100_000))
        what = f"A cascade's 100,000th event against its 100th, {what}"
        yield Row(what, spell(large), spell(small), f"{large / small:.2f}")
    small, large = (min(_poll_time(count) for _ in range(3)) for count in (10.0, 1e9))
    what = "A poll with its record, at counts from a billion against counts from ten"
    yield Row(what, spell(large), spell(small), f"{large / small:.2f}")


def _poll_time(first: float, polls: int = 12, posts: int = 500) -> float:
    """Return the CPU seconds for a poll, where each count is a fifth above the last."""
    step, ids = np.repeat(np.arange(polls), posts), [str(number) for number in range(posts)]
    columns = {"time": 600.0 * (step + 1), "root_time": 0.0 * step, "count": first * 1.2**step}
    cascade = np.tile(np.arange(posts, dtype=np.int32), polls)
    batch = Events.of(ids, cascade, np.arange(len(step)), columns)
    engine, start = Engine(EngineConfig(checkpoints=())), time.process_time()
    assert engine.process(batch).records == len(batch)
    return (time.process_time() - start) / len(batch)


def _time(size: int, steps: int) -> float:
    """Seconds an event, over the next `steps` events of cascades that have `size`."""
    engine, rng = Engine(EngineConfig(checkpoints=())), np.random.default_rng(0)

    def events(first: int, count: int) -> Events:
        n = count * _CASCADES
        times = np.repeat(np.arange(first, first + count) * 0.01, _CASCADES)
        cascade = np.tile(np.arange(_CASCADES, dtype=np.int32), count)
        ids = [str(number) for number in range(_CASCADES)]
        return Events(ids, cascade, times, rng.lognormal(5, 2, n), np.arange(n))

    # Straight after a running record, the next is over nine events away.
    done = 0
    for chunk in (size, *[1] * size):
        records = engine.process(events(done, chunk)).predictions
        done += chunk
        if chunk == 1 and records:
            break
    batch = events(done, steps)
    start = time.perf_counter()
    engine.process(batch)
    return (time.perf_counter() - start) / len(batch)

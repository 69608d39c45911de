"""The sample of Redis layout 1, which held closed cascades whole, as moments."""

import math
from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from pipeline.forecasting.models.model import Model
from pipeline.schema.batches import in_time_order
from pipeline.schema.events import Events
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.containers.slots import text_keys
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.moments import identities, with_training_ages
from pipeline.stages.cascades.state import FINAL_KIND


def as_moments(entries: Sequence[bytes], config: EngineConfig, model: Model) -> np.ndarray:
    """Turn stored cascades into moments, by a replay under the model's priors."""
    _, names, starts, sizes, *arrays = zip(*map(msgspec.msgpack.decode, entries), strict=True)
    ages, followers, later = ([np.frombuffer(a, "<f4").astype(float) for a in x] for x in arrays)
    ids = [f"{start!r} {name}" for name, start in zip(names, starts, strict=True)]
    cascade = np.repeat(np.arange(len(ids), dtype=np.int32), list(map(len, ages)))
    times = np.array(starts)[cascade] + np.concatenate(ages)
    events = Events(ids, cascade, times, np.concatenate(followers), np.arange(len(times)))
    engine = Engine(replace(with_training_ages(config), alerts=()), model)
    engine.cutoff = -math.inf
    outputs = engine.process(in_time_order(events)), engine.end(complete=True)
    moments = np.concatenate([part for output in outputs for _, part in output.moments])

    # A large cascade was stored only up to some age, and then with its size.
    known = identities(text_keys(ids), np.array(starts, float))
    order = np.argsort(known)
    own = order[known[order].searchsorted(moments["cascade"]).clip(max=len(ids) - 1)]
    cuts = np.array([one[0] if len(one) else math.inf for one in later])[own]
    final = moments["kind"] == FINAL_KIND
    moments["observed"][final] = np.array(sizes)[own[final]]
    return moments[(known[own] == moments["cascade"]) & (final | (moments["age"] < cuts))]

"""What the engine saw of a cascade at one time, as a row to learn from.

A row is *timed* if the clock brought it about: a checkpoint, a survey or a closing. Only a timed
row tells fairly how far a cascade has come, since a dead one gets no other.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hawkes_core.internal import Floats
from pipeline.forecasting.models.features import FEATURES
from pipeline.schema.own_features import PREFIX
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.state import RUNNING_KIND

MOMENT = np.dtype(
    [
        ("cascade", "<u8"),  # A hash of its id and its start.
        ("time", "<f8"),
        ("age", "<f8"),
        ("observed", "<i4"),
        ("kind", "<i4"),
        ("x", "<f2", FEATURES),
    ]
)
NO_MOMENTS = np.zeros(0, MOMENT)
Moments = tuple[str, np.ndarray]
"""A stream's name, and some of its moments."""
FEWEST_CASCADES = 5
"""A model is learned from no fewer cascades than this."""
_TRAINING_AGES = (
    60.0,
    150.0,
    300.0,
    600.0,
    1000.0,
    1800.0,
    3600.0,
    7200.0,
    21600.0,
    86400.0,
    259200.0,
)
_RUNNING_SHARE = 0.3  # Running records are many and alike.
_MEMORY = 3 * 86400.0  # Seconds in which a row's chance to stay in a sample falls by the factor e.


def moment_type(features: Sequence[str]) -> np.dtype:
    """Return the type of moments that also hold these own features. Redis holds only MOMENT."""
    return np.dtype([*MOMENT.descr, *((PREFIX + name, "<f4") for name in features)])


def identities(keys: np.ndarray, starts: Floats) -> np.ndarray:
    # The odd shift keeps a start that is a round number away from where rounding would turn.
    return mixed(keys.view(np.uint64) ^ np.round(starts * 10 + 0.0137).view(np.uint64))


def priorities(cascades: np.ndarray, starts: Floats, observed: np.ndarray) -> Floats:
    """Rank rows for a sample, which keeps those of recent and large cascades, and some by chance.

    It rests only on what the row itself shows, so no outcome is favoured. It rises along a cascade,
    so a row that is kept has all the later ones that tell what became of it.
    """
    return 0.7 * np.log(observed) + np.floor(starts + 0.0137) / _MEMORY - np.log(uniform(cascades))


def priority_of(moments: np.ndarray) -> Floats:
    return priorities(moments["cascade"], moments["time"] - moments["age"], moments["observed"])


def lesson_is_due(new: int, sampled: int, patience: int = 0) -> bool:
    """Say whether enough of the sample is new to learn from. `patience` makes a full one wait."""
    return new >= max(30, min(0.15 * sampled, 3000 + 200 * patience))


def with_training_ages(config: EngineConfig) -> EngineConfig:
    """Return the settings with more checkpoints, so that what is learned serves any of them."""
    ages = {*config.checkpoints, *(age for age in _TRAINING_AGES if age < config.horizon)}
    return replace(config, checkpoints=tuple(sorted(ages)))


def worth_keeping(
    emitted: np.ndarray, readings: np.ndarray, cutoff: float, features: Sequence[str] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows above a priority, and their moments, with the features still to fill in."""
    times, observed = emitted["time"], np.maximum(readings["observed"], 1.0)
    cascades = identities(np.ascontiguousarray(emitted["key"]), starts := times - readings["age"])
    thinned = uniform(mixed(cascades + observed.astype(np.uint64))) > _RUNNING_SHARE
    unwanted = (emitted["partial"] != 0) | (thinned & (emitted["kind"] == RUNNING_KIND))
    unwanted |= observed >= 2**31  # A moment has no room for such a count.
    rows = np.flatnonzero(~unwanted & (priorities(cascades, starts, observed) > cutoff))
    moments = np.zeros(len(rows), moment_type(features))
    moments["cascade"], moments["time"], moments["age"] = (
        column[rows] for column in (cascades, times, readings["age"])
    )
    moments["observed"], moments["kind"] = observed[rows], emitted["kind"][rows]
    return rows, moments


def mixed(words: np.ndarray) -> np.ndarray:
    """Scramble unsigned words as SplitMix64 does."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return words ^ words >> np.uint64(31)


def uniform(words: np.ndarray) -> Floats:
    """Turn scrambled words into numbers between 0 and 1."""
    return ((words >> np.uint64(12)).astype(float) + 0.5) / 2**52

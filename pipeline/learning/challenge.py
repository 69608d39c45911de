"""A new model replaces the current one only by beating it on cascades that neither has seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hawkes_core.internal import LEVELS, Floats
from pipeline.engine.examples import Example
from pipeline.engine_config import EngineConfig
from pipeline.forecasting.model import Model
from pipeline.learning.moments import moments
from pipeline.learning.sample import Entry
from pipeline.learning.training import train

BEFORE_ALL = (-math.inf, -math.inf)
_HELD_BACK = 0.25
_FEWEST_HELD_BACK = 10


class Challenge(NamedTuple):
    model: Model
    through: tuple[float, float]
    """The `order` of the newest entry that the new model was trained on."""
    tested_on: int
    loss: float
    current_loss: float
    won: bool


def challenge(
    entries: Sequence[Entry],
    weights: Floats,
    current: Model,
    current_through: tuple[float, float],
    config: EngineConfig,
) -> Challenge | None:
    """Train on the older `entries` and test on the newest. None if too few are unseen."""
    unseen = sum(one.order > current_through for one in entries)
    held_back = min(unseen, int(_HELD_BACK * len(entries)))
    if held_back < _FEWEST_HELD_BACK:
        return None
    cut, examples = len(entries) - held_back, [one.example for one in entries]
    model = train(examples[:cut], weights[:cut], config)
    new, old = (losses(examples[cut:], config, one) for one in (model, current))
    shares = weights[cut:] / weights[cut:].sum()
    gain = shares @ (old - new)
    standard_error = math.sqrt(shares**2 @ (old - new - gain) ** 2)
    won = bool(gain > standard_error)
    return Challenge(model, entries[cut - 1].order, held_back, shares @ new, shares @ old, won)


def losses(examples: Sequence[Example], config: EngineConfig, model: Model) -> Floats:
    """Each cascade's mean quantile loss in log size, which rewards honest intervals too."""
    seen = moments(examples, config, model)
    quantiles = model.forecast(seen.readings, seen.times, np.zeros(0)).quantiles
    observed = seen.readings["observed"]
    truth = np.log(observed + seen.rest + 0.5)
    missed = truth[:, None] - np.log(observed[:, None] + np.exp(quantiles))
    loss = np.maximum(LEVELS * missed, (LEVELS - 1) * missed).mean(1)
    counts = np.bincount(seen.example, minlength=len(examples))
    return np.bincount(seen.example, loss, len(examples)) / np.maximum(counts, 1)

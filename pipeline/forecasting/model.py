"""A model: the priors of the Hawkes fit, and a learned layer that corrects its forecast."""

from typing import Any, NamedTuple

import numpy as np

from hawkes_core.internal import (
    KERNELS,
    LEVELS,
    Floats,
    Priors,
    default_priors,
    log_quantiles,
    remaining_rate,
    share_ahead,
)
from pipeline.engine_config import EngineConfig
from pipeline.forecasting.features import FEATURES, JUST_HEARD, LOG_AGE, LOG_COUNT, features
from pipeline.forecasting.regressions import SPLITS, Surface, Trees, in_trees, on_surface

UNTRAINED = "untrained"
SPREAD_INPUTS = 5
_MOST_LOG_REST = 23.0  # Ten billion events.


class Layer(NamedTuple):
    """The centre of log(events to come) is one feature plus the surface's and trees' correction."""

    base: int
    surface: Surface
    trees: Trees
    spread: Surface
    """Each quantile's distance from the centre, fitted to errors on unseen cascades."""
    pace: Surface
    """Shifts the log odds that an event to come falls within a given span,"""
    pace_slope: float
    """after they are multiplied by this, which is above zero."""
    trust: float
    """From 0 to 1: the layer's share in a blend with the untrained forecast."""

    def centre(self, x: Floats) -> Floats:
        correction = on_surface(self.surface, x)[:, 0] + in_trees(self.trees, x)
        return x[:, self.base] + correction


class Forecast(NamedTuple):
    quantiles: Floats
    """[row, level] of the events to come, on the log scale."""
    shares: Floats
    """[row, span]: the share of them that comes within each span ahead."""


class Model(NamedTuple):
    name: str
    kernel: str
    horizon: float
    priors: Priors
    cascades: int = 0
    """How many it was trained on."""
    layer: Layer | None = None

    def forecast(self, readings: np.ndarray, times: Floats, ahead: Floats) -> Forecast:
        """For readings made under this model's priors."""
        kernel, layer = KERNELS[self.kernel], self.layer
        rest, sd = remaining_rate(readings, kernel, self.horizon)
        quantiles = log_quantiles(rest, sd)
        shares = share_ahead(readings, kernel, self.horizon, ahead)
        if layer is not None:
            x = features(readings, times, rest)
            centre = np.minimum(layer.centre(x), _MOST_LOG_REST)
            learned = centre[:, None] + on_surface(layer.spread, spread_inputs(x, centre))
            quantiles += layer.trust * (np.sort(learned) - quantiles)
            odds = layer.pace_slope * log_odds(shares) + on_surface(layer.pace, x)
            paced = np.where(shares < 1, 1 / (1 + np.exp(-np.clip(odds, -50, 50))), 1.0)
            shares += layer.trust * (paced - shares)
        return Forecast(np.minimum(quantiles, _MOST_LOG_REST), shares)


def spread_inputs(x: Floats, centre: Floats) -> Floats:
    """What the width and skew of a forecast may depend on."""
    size = np.logaddexp(centre, x[:, LOG_COUNT])
    return np.column_stack([centre, size, x[:, LOG_COUNT], x[:, LOG_AGE], x[:, JUST_HEARD]])


def log_odds(shares: Floats) -> Floats:
    shares = np.clip(shares, 1e-9, 1 - 1e-9)
    return np.log(shares / (1 - shares))


def untrained(config: EngineConfig) -> Model:
    return Model(UNTRAINED, config.kernel, config.horizon, default_priors(KERNELS[config.kernel]))


def blank(config: EngineConfig) -> Model:
    """A model that runs all of a layer's code, and changes nothing."""

    def level(inputs: int, outputs: int) -> Surface:
        shapes: tuple[Any, ...] = (
            inputs,
            inputs,
            inputs,
            (inputs, 0),
            (outputs, 0),
            (outputs, inputs + 1),
        )
        return Surface(*map(np.zeros, shapes))

    trees = Trees(np.zeros((0, SPLITS)), np.zeros((0, SPLITS)), np.zeros((0, SPLITS + 1)))
    flat, spread = level(FEATURES, 1), level(SPREAD_INPUTS, len(LEVELS))
    return untrained(config)._replace(layer=Layer(0, flat, trees, spread, flat, 1.0, 0.0))

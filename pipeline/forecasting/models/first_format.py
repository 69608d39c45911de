"""The learned layer of a model file of version 1. Such models still forecast, and none is made."""

from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats, log_quantiles, vectorised
from pipeline.forecasting.models.correction import MOST_LOG_REST, log_odds, paced, reshaping_inputs
from pipeline.forecasting.models.features import basic_features
from pipeline.forecasting.models.surfaces import Surface, on_surface

DEPTH = 5
SPLITS = 2**DEPTH - 1


class Trees(NamedTuple):
    """Complete binary trees in heap order, so that evaluation has no branches."""

    inputs: Floats
    """[tree, split] names the input that is tested. A value above the threshold goes right."""
    thresholds: Floats
    leaves: Floats


class Layer(NamedTuple):
    """The centre of log(events to come) is one feature plus the surface's and trees' correction."""

    base: int
    surface: Surface
    trees: Trees
    spread: Surface
    """This surface gives each quantile's distance from the centre."""
    pace: Surface
    """This surface shifts the log odds that an event to come falls within a given span."""
    pace_slope: float
    """This multiplies the log odds of a span before they are shifted, and is above zero."""
    trust: float
    """The layer has this share, from 0 to 1, in a blend with the Hawkes forecast."""

    def forecast(
        self, readings: np.ndarray, times: Floats, rest: Floats, sd: Floats, shares: Floats
    ) -> tuple[Floats, Floats]:
        x, quantiles = basic_features(readings, times, rest), log_quantiles(rest, sd)
        correction = on_surface(self.surface, x)[:, 0] + _in_trees(self.trees, x)
        centre = np.minimum(x[:, self.base] + correction, MOST_LOG_REST)
        learned = centre[:, None] + on_surface(self.spread, reshaping_inputs(x, centre))
        odds = self.pace_slope * log_odds(shares) + on_surface(self.pace, x)
        return (
            quantiles + self.trust * (np.sort(learned) - quantiles),
            shares + self.trust * (paced(shares, odds) - shares),
        )


@vectorised
def _in_trees(trees: Trees, x: Floats) -> Floats:
    """Return the sum of the leaves that each row of `x` reaches."""
    inputs, thresholds, leaves = trees.inputs.astype(np.uint32), trees.thresholds, trees.leaves
    out = np.zeros(len(x))
    for tree in range(len(leaves)):
        for row in range(len(x)):
            node = np.uint32(0)
            for _ in range(DEPTH):
                right = x[row, inputs[tree, node]] > thresholds[tree, node]
                node = np.uint32(2 * node + 1 + right)
            out[row] += leaves[tree, np.uint32(node - SPLITS)]
    return out

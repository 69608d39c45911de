"""Fitted regressions as plain arrays, and their compiled evaluation.

Each row is worked out alone, so a forecast never depends on its batch, as it would under BLAS.
"""

from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats, vector_exp, vectorised

DEPTH = 5
SPLITS = 2**DEPTH - 1
_FURTHEST = 4.0  # Standard deviations. Beyond what training saw, the correction stays level.


class Surface(NamedTuple):
    """Linear terms plus Gaussian bumps, on standardised inputs, with one or more outputs."""

    mean: Floats
    per_sd: Floats
    """Zero for an input that is left out."""
    stretch: Floats
    """Scales each standardised input for the distances to the centres."""
    centres: Floats
    """[input, bump]"""
    heights: Floats
    """[output, bump]"""
    slopes: Floats
    """[output, input], with the intercept last."""


class Trees(NamedTuple):
    """Complete binary trees in heap order, so that evaluation has no branches."""

    inputs: Floats
    """[tree, split]: which input is tested. Above the threshold goes right."""
    thresholds: Floats
    leaves: Floats


def standardise(x: Floats, mean: Floats, per_sd: Floats) -> Floats:
    """The inputs as `on_surface` sees them."""
    return np.clip((x - mean) * per_sd, -_FURTHEST, _FURTHEST)


@vectorised
def on_surface(surface: Surface, x: Floats) -> Floats:
    """[row, output]"""
    centres, heights, slopes = surface.centres, surface.heights, surface.slopes
    inputs, bumps = centres.shape
    out, z, near = np.empty((len(x), len(slopes))), np.empty(inputs), np.empty(bumps)
    for row in range(len(x)):
        for b in range(bumps):
            near[b] = 0.0
        for i in range(inputs):
            z[i] = (x[row, i] - surface.mean[i]) * surface.per_sd[i]
            z[i] = min(max(z[i], -_FURTHEST), _FURTHEST)
            place = z[i] * surface.stretch[i]
            for b in range(bumps):
                near[b] += (place - centres[i, b]) ** 2
        for b in range(bumps):
            near[b] = vector_exp(-near[b])
        for k in range(len(slopes)):
            total = slopes[k, inputs]
            for i in range(inputs):
                total += slopes[k, i] * z[i]
            for b in range(bumps):
                total += heights[k, b] * near[b]
            out[row, k] = total
    return out


@vectorised
def in_trees(trees: Trees, x: Floats) -> Floats:
    """The sum of each row's leaves."""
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

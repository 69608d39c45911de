"""A fitted regression as plain arrays, and its compiled evaluation.

Each row is worked out alone, so a forecast never depends on its batch, as it would under BLAS.
"""

from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats, vector_exp, vectorised

_FURTHEST = 4.0  # Standard deviations. Beyond what training saw, the correction stays level.


class Surface(NamedTuple):
    """Linear terms plus Gaussian bumps, on standardised inputs, with one or more outputs."""

    mean: Floats
    per_sd: Floats
    """Each input is scaled by one over its standard deviation, or by zero if it is left out."""
    stretch: Floats
    """The stretch scales each standardised input for the distances to the centres."""
    centres: Floats
    """The bumps' centres are laid out as [input, bump]."""
    heights: Floats
    """The bumps' heights are laid out as [output, bump]."""
    slopes: Floats
    """The slopes are laid out as [output, input], with the intercept last."""


def standardise(x: Floats, mean: Floats, per_sd: Floats) -> Floats:
    """Return the inputs centred, scaled and clipped, as a surface sees them."""
    return np.clip((x - mean) * per_sd, -_FURTHEST, _FURTHEST)


@vectorised
def on_surface(surface: Surface, x: Floats) -> Floats:
    """Evaluate a surface at each row of `x`, as [row, output]."""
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
            if surface.stretch[i] != 0:  # Otherwise the place and every centre are at zero.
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

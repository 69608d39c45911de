"""Every kind of kernel, each with n* near 0.6 under its marks."""

from dataclasses import dataclass

import numpy as np

import hawkes_core as hc


@dataclass(frozen=True)
class Triangle(hc.Kernel):
    """As a user would write one."""

    width: float

    def shape(self, tau):
        return np.maximum(1 - tau / self.width, 0) * 2 / self.width

    def tail(self, tau):
        return np.maximum(1 - tau / self.width, 0) ** 2


MARKS = hc.Pareto(3.0)
KERNELS = {
    "exponential": hc.Exponential(0.45, 0.5, 2.0),
    "unmarked": hc.Exponential(0.6, 0.0, 0.5),
    "power-law": hc.PowerLaw(0.25, 0.5, 0.5, 1.4),
    "etas": hc.Etas(0.02, 0.7, 0.05, 1.0),
    "histogram": hc.Histogram(0.45, 0.5, [0, 0.25, 1.05, 2.55], [0.1, 0.6, 0.3]),
    "own": Triangle(0.45, 0.5, 3.0),
}

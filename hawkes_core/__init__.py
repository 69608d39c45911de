"""Hawkes processes: their intensity, simulation, fitting and interpretation.

After Rizoiu, Lee, Mishra and Xie, "A Tutorial on Hawkes Processes for Events in Social Media".
The public interface is the names below and `hawkes_core.plots`. All else is private.
"""

from hawkes_core.fits import Fit
from hawkes_core.fitting import fit, fit_jointly, fit_many
from hawkes_core.interpretation import Attribution, GoodnessOfFit, attribute, goodness_of_fit
from hawkes_core.kernels import Etas, Exponential, Histogram, Kernel, PowerLaw
from hawkes_core.likelihood import log_likelihood
from hawkes_core.marks import Pareto
from hawkes_core.multivariate.fitting import Influence, MultivariateFit, fit_multivariate
from hawkes_core.multivariate.process import Multivariate
from hawkes_core.processes import Daily, Decaying, Hawkes, Poisson, ShotNoise
from hawkes_core.rates import (
    compensator,
    counts,
    expected_final_size,
    final_sizes,
    future_children,
    intensity,
)
from hawkes_core.simulation import Simulation, simulate, simulate_continuation

__all__ = [
    "Attribution",
    "Daily",
    "Decaying",
    "Etas",
    "Exponential",
    "Fit",
    "GoodnessOfFit",
    "Hawkes",
    "Histogram",
    "Influence",
    "Kernel",
    "Multivariate",
    "MultivariateFit",
    "Pareto",
    "Poisson",
    "PowerLaw",
    "ShotNoise",
    "Simulation",
    "attribute",
    "compensator",
    "counts",
    "expected_final_size",
    "final_sizes",
    "fit",
    "fit_jointly",
    "fit_many",
    "fit_multivariate",
    "future_children",
    "goodness_of_fit",
    "intensity",
    "log_likelihood",
    "simulate",
    "simulate_continuation",
]

"""All that the pipeline uses of this package beyond its public names. It may change in any release.

That is a cascade's running state, refit and forecast, and the means to compile their callers.
"""

# mypy: implicit-reexport
# ruff: noqa: F401

from hawkes_core._numerics.jit import (
    Floats,
    Record,
    borrowing,
    compiled,
    inlined,
    int64,
    vectorised,
)
from hawkes_core._numerics.mixture import KERNELS
from hawkes_core._numerics.vector_math import vector_exp
from hawkes_core._online.counts import fit_counts
from hawkes_core._online.forecast import (
    HIGH,
    LEVELS,
    LOW,
    MEDIAN,
    SCORES,
    TYPICAL_C,
    TYPICAL_THETA,
    Allowances,
    log_quantiles,
    n_star_interval,
    remaining_rate,
    share_ahead,
    whole,
)
from hawkes_core._online.posterior import log_mark
from hawkes_core._online.priors import Priors, default_priors
from hawkes_core._online.readings import flags, parameters
from hawkes_core._online.running import READING, RUNNING, add_repost, read, refit
from hawkes_core._times import moment
from hawkes_core.simulation._streams import simulate_stream

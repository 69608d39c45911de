"""The result of a fit."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hawkes_core._numerics.jit import Floats
from hawkes_core._observed import Observed
from hawkes_core.kernels import Kernel
from hawkes_core.likelihood import _changed, _parameters, _with_gradient
from hawkes_core.processes import Hawkes


@dataclass(frozen=True)
class Fit:
    """A fitted process with its forecast. Only the method "bayes" gives the 80% intervals."""

    observed: int
    """The fit saw this many events, a cascade's original included."""
    process: Hawkes = field(repr=False, compare=False)
    """The fitted process can be simulated, or used to interpret the events."""
    params: dict[str, float]
    """These are the process's parameters.

    With a background, the exponential kernel is given as `alpha` and `delta`, for α·m^β·exp(−δτ),
    and `beta` only if there are marks.
    """
    log_likelihood: float
    n_star: float
    a1: float
    """The observed events have this many children to come (for "bayes", before the horizon)."""
    final_size: float
    """The final size is infinite with a background. A joint fit sums it over its cascades.

    It is the process's own, without the correction that `hawkes_stream.forecast` makes.
    """
    n_star_interval: tuple[float, float] | None
    final_size_interval: tuple[float, float] | None
    flags: tuple[str, ...]
    """The flags warn of a doubtful fit.

    They are any of "supercritical", "unmarked", "not-converged", "on-bound", "fit-failed",
    "population-unidentified", "shocks-unidentified", "window-inferred" and "kernel-cut-off".
    """
    _seen: list[Observed] = field(repr=False, compare=False)
    _horizon: float = field(default=math.inf, repr=False)
    _errors: dict[str, float] | None = field(default=None, repr=False, compare=False)
    _fitted: int | None = field(default=None, repr=False)

    @property
    def kernel(self) -> Kernel:
        return self.process.kernel

    @property
    def aic(self) -> float:
        """Return Akaike's criterion. Of likeliest fits to the same events, the lowest wins."""
        return 2 * (self._fitted or len(self._free)) - 2 * self.log_likelihood

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        """Return the errors of the parameters and `n_star`, from the likelihood's curvature.

        They are NaN where it has no peak, and mean little on a bound. "bayes" has none.
        """
        if self.n_star_interval is not None or self._errors:
            return self._errors or {}
        values, slopes, moves = _parameters(self.process), [], []
        for name in self._free:
            low, high = values[name] * (1 - 1e-5), values[name] * (1 + 1e-5) or 1e-7
            below, above = (self._probe(_changed(self.process, name, x)) for x in (low, high))
            slopes.append((above[0] - below[0]) / (high - low))
            with np.errstate(invalid="ignore"):
                moves.append((above[1] - below[1]) / (high - low))
        curvature, jacobian = -np.array(slopes), np.array(moves)
        scale = 1 / np.sqrt(np.abs(np.diag(curvature)) + 1e-300)
        scaled = 0.5 * (curvature + curvature.T) * scale[:, None] * scale
        errors = np.full(jacobian.shape[1], np.nan)
        if np.isfinite(jacobian).all() and np.linalg.eigvalsh(scaled)[0] > 1e-12:
            jacobian *= scale[:, None]
            errors = np.sqrt((jacobian * np.linalg.solve(scaled, jacobian)).sum(0))
        found = dict(zip([*self.params, "n_star"], errors.tolist(), strict=True))
        return {
            name: error for name, error in found.items() if name != "beta" or name in self._free
        }

    @property
    def _free(self) -> list[str]:
        fixed = "beta" if "unmarked" in self.flags else None
        return [name for name in _parameters(self.process) if name != fixed]

    def _probe(self, process: Hawkes) -> tuple[Floats, Floats]:
        """Return the gradient under another process, and the values reported for it."""
        gradients = [_with_gradient(process, seen)[1] for seen in self._seen]
        slopes = [sum(gradient[name] for gradient in gradients) for name in self._free]
        named = _reported(process, "unmarked" not in self.flags)
        return np.array(slopes), np.array([*named.values(), process.n_star])


def _reported(process: Hawkes, marked: bool) -> dict[str, float]:
    named = {name: float(value) for name, value in _parameters(process).items()}
    if not process._is_cascade and "theta" in named and "c" not in named:
        kappa, beta, theta = (named.pop(name) for name in ("kappa", "beta", "theta"))
        named |= {"alpha": kappa * theta, "delta": theta} | ({"beta": beta} if marked else {})
    return named

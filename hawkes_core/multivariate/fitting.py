"""Fitting a multivariate process, and reading from the fit who drives whom."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from hawkes_core._backgrounds import started_at
from hawkes_core._numerics.jit import Floats
from hawkes_core._observed import Observed
from hawkes_core.fitting import _profile, _windows
from hawkes_core.kernels import Kernel
from hawkes_core.multivariate import _events
from hawkes_core.multivariate.process import Multivariate, labelled, labels_of
from hawkes_core.processes import DAY, HOURS, Daily

_MOST_KINDS = 100


class Influence(NamedTuple):
    """[i, j] is the share of kind j's events that trace back to kind i, with an 80% interval.

    An event traces back, through any number of steps, to one that nothing else caused.
    """

    share: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class MultivariateFit:
    """A fitted multivariate process. Every array is in the order of `kinds`."""

    kinds: list[Any]
    """The kinds' labels are sorted."""
    observed: int
    background: Floats
    """Each kind has this rate of events that nothing else caused; with a rhythm, on average."""
    adjacency: Floats
    """[i, j] is the expected number of direct events of kind j from one of kind i."""
    params: dict[str, float]
    """The kernel has `theta`, the exponential's rate of decay, and a power law has `c` too."""
    n_star: float
    """The branching factor is the spectral radius of `adjacency`."""
    log_likelihood: float
    """The log-likelihood has no penalty taken off."""
    flags: tuple[str, ...]
    """The flags are any of "supercritical", "ties", "not-converged", "on-bound" and
    "window-inferred"."""
    process: Multivariate = field(repr=False)
    _optimum: _profile.Optimum = field(repr=False)
    _given: Floats = field(repr=False)

    @property
    def kernel(self) -> Kernel:
        return self.process.kernel

    @property
    def aic(self) -> float:
        weights = np.count_nonzero(self._optimum.weights)
        return float(2 * (weights + len(self.params)) - 2 * self.log_likelihood)

    @cached_property
    def standard_errors(self) -> dict[str, Any]:
        """Return the errors of `background`, `adjacency`, `n_star` and each of `params`."""
        found, count = self._optimum, len(self.kinds)
        radii = np.abs(np.linalg.eigvals(found.draws[:, :, -count:].clip(0))).max(1)
        return found.shape_errors | {
            "background": found.draws[:, :, :-count].mean(2).std(0),
            "adjacency": found.errors[:, -count:].T,
            "n_star": float(radii.std()),
        }

    def influence(self) -> Influence:
        """Return who drives whom. An unseen cause of two kinds at once looks like influence."""
        share = self._root_shares(self._optimum.weights)
        low, high = np.quantile(self._root_shares(self._optimum.draws.clip(0)), [0.1, 0.9], axis=0)
        return Influence(share, np.minimum(low, share), np.maximum(high, share))

    def _root_shares(self, weights: Floats) -> Floats:
        count, events = len(self.kinds), weights * self._optimum.exposure
        own = events[..., :-count].sum(-1) + self._given + 1e-9
        totals = own + events[..., -count:].sum(-1)
        steps = np.linalg.inv(np.eye(count) - events[..., -count:] / totals[..., None])
        return np.asarray(np.swapaxes(steps * (own / totals)[..., None, :], -1, -2).clip(0, 1))


def fit_multivariate(
    times: Any,
    kinds: Any,
    kernel: Literal["exponential", "power-law"] = "exponential",
    *,
    observe: Any = None,
    start: Any = None,
    background: Literal["constant", "daily"] = "constant",
    penalty: float = 0.0,
) -> MultivariateFit:
    """Fit which kinds of event bring about which, and how soon, by maximum likelihood.

    `times` and `kinds` are one array each, or lists of arrays for independent sequences. `observe`
    and `start` are as for `fit_jointly`; with no `start`, each of several sequences is taken to
    begin with an event that needs no cause. A "daily" background has a rate for each hour, and
    needs times in seconds. `penalty` comes off the log-likelihood for each unit of the adjacency,
    which pulls weak links to zero.
    """
    if kernel not in ("exponential", "power-law"):
        raise ValueError(f"kernel must be 'exponential' or 'power-law', not {kernel!r}")
    if background not in ("constant", "daily"):
        raise ValueError(f"background must be 'constant' or 'daily', not {background!r}")
    if not 0 <= penalty < math.inf:
        raise ValueError(f"penalty must be finite and zero or more, not {penalty}")
    several = isinstance(times, list | tuple) and len(times) and np.ndim(times[0])
    if not several:
        times, kinds = [times], [kinds]
    if len(times) != len(kinds):
        raise ValueError(f"there are {len(times)} sequences of times but {len(kinds)} of kinds")
    labels = list(map(labels_of, kinds))
    known = _distinct(labels, kinds)
    windows = _windows.stated(times, observe, start)
    each = zip(times, labels, windows, strict=True)
    events = [labelled(known, own, named, *window) for own, named, window in each]
    codes = [one.codes for one in events]
    if not (sizes := np.bincount(np.concatenate(codes), minlength=len(known))).all():
        raise ValueError(f"the kind {known[sizes.argmin()]!r} has no events in the time observed")

    def likeliest(seen: list[Observed]) -> MultivariateFit:
        return _fit(seen, codes, known, kernel == "power-law", background == "daily", penalty)

    def expected(found: MultivariateFit, number: int, ages: Floats) -> Floats:
        own = [started_at(one, events[number].seen.origin) for one in found.process.background]
        process = replace(found.process, background=tuple(own))
        return np.asarray(_events.rates_at(process, events[number], ages)[1].sum(1))

    seen = [one.seen for one in events]
    return _windows.fit_within(seen, windows, likeliest, expected)


def _fit(
    seen: list[Observed],
    codes: list[_events.Whole],
    known: list[Any],
    power_law: bool,
    daily: bool,
    penalty: float,
) -> MultivariateFit:
    count, parts, events = len(known), HOURS if daily else 1, sum(map(len, codes))
    if daily:
        _profile.check_days(seen)
    found = _profile.maximise(seen, codes, count, power_law, parts, penalty)
    given = [own[0] for one, own in zip(seen, codes, strict=True) if one.given]
    rates, adjacency, origin = found.weights[:, :parts], found.weights[:, parts:].T, seen[0].origin
    each: Any = [Daily(own, offset=origin % DAY) if parts > 1 else own[0] for own in rates.tolist()]
    process = Multivariate(found.kernel, each, adjacency, known, origin)
    ties = sum(np.count_nonzero(np.diff(one.ages) == 0) for one in seen)
    raised = {"supercritical": process.n_star >= 1, "ties": ties > 0.01 * events}
    return MultivariateFit(
        kinds=known,
        observed=events,
        background=rates.mean(1),
        adjacency=process.adjacency,
        params={name: vars(found.kernel)[name] for name in found.shape_errors},
        n_star=process.n_star,
        log_likelihood=found.log_likelihood,
        flags=(*(flag for flag, on in raised.items() if on), *found.flags),
        process=process,
        _optimum=found,
        _given=np.bincount(given, minlength=count).astype(float),
    )


def _distinct(labels: list[np.ndarray], given: Any) -> list[Any]:
    """Return the sorted kinds, with those that pandas declares but that have no events."""
    each = [np.unique(one).tolist() for one in labels]
    declared = (getattr(getattr(one, "dtype", None), "categories", None) for one in given)
    each += [list(own) for own in declared if own is not None]
    known = np.unique(labels_of([label for own in each for label in own])).tolist()
    if not 0 < len(known) <= _MOST_KINDS:
        raise ValueError(f"there are {len(known):,} kinds, and a fit takes 1 to {_MOST_KINDS}")
    return list(known)

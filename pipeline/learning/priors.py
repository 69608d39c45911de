"""Learns the priors of the Hawkes fit, and the law of the marks, by empirical Bayes."""

from collections.abc import Sequence

import numpy as np

from hawkes_core.internal import ROOT, SCALE, Floats, Priors, default_priors, posterior_moments
from pipeline.engine.examples import Example

_DEFAULT_CASCADES = 20.0  # How many cascades' worth the default priors count.
_OBSERVED = 86400.0
_ROUNDS = 3


def learn_priors(
    examples: Sequence[Example], weights: Floats, kernel: int, horizon: float
) -> Priors:
    """Expectation-maximisation on fits of each cascade's first day. `weights` average 1."""
    default = default_priors(kernel)
    share = len(examples) / (len(examples) + _DEFAULT_CASCADES)
    logs = [np.log(np.maximum(example.followers, 1.0)) for example in examples]
    priors = _learn_marks(logs, weights, share, default)
    logs = [np.where(np.isnan(z), priors.log_mark, z) for z in logs]
    roots = np.array([z[0] for z in logs]) - priors.log_mark
    for _ in range(_ROUNDS):
        fits = []
        for example, z in zip(examples, logs, strict=True):
            end = min(_OBSERVED, example.later[0] if len(example.later) else horizon)
            seen = slice(1, int(np.searchsorted(example.ages, end, "right")))
            fits.append(posterior_moments(kernel, example.ages[seen], z[seen], z[0], end, priors))
        modes, variances = np.array(fits).transpose(1, 0, 2)
        centred = roots - np.average(roots, weights=weights)
        evidence = (weights * centred) @ modes[:, ROOT] + _DEFAULT_CASCADES * default.log_rho_slope
        slope = evidence / (weights @ centred**2 + _DEFAULT_CASCADES)
        modes[:, ROOT] -= slope * roots
        # A cascade with no marks has β fixed, and the exponential kernel has no c.
        counts = weights[:, None] * (variances > 0)
        total = counts.sum(0) + _DEFAULT_CASCADES
        old_mean, old_sd = np.reshape(default[:10], (5, 2)).T
        mean = ((counts * modes).sum(0) + _DEFAULT_CASCADES * old_mean) / total
        scatter = (counts * ((modes - mean) ** 2 + variances)).sum(0)
        sd = np.sqrt((scatter + _DEFAULT_CASCADES * old_sd**2) / total)
        sd[SCALE] = max(sd[SCALE], old_sd[SCALE])  # A narrow prior would hide an unusual n*.
        moments = np.column_stack([mean, sd]).ravel()
        priors = Priors(*np.r_[moments, slope, priors.log_mark, priors.log_mark_sd].tolist())
    return priors


def _learn_marks(logs: list[Floats], weights: Floats, share: float, default: Priors) -> Priors:
    """The log-normal law of reposters' followers, with each cascade counting once."""
    known = [z[1:][~np.isnan(z[1:])] for z in logs]
    marked = [i for i, z in enumerate(known) if len(z)]
    if not marked:
        return default
    moments = [(known[i].mean(), (known[i] ** 2).mean()) for i in marked]
    mean, square = np.average(moments, axis=0, weights=weights[marked])
    variance = share * max(square - mean**2, 0.0) + (1 - share) * default.log_mark_sd**2
    return default._replace(
        log_mark=float(share * mean + (1 - share) * default.log_mark),
        log_mark_sd=float(np.sqrt(variance)),
    )

"""How much of something learned to keep, going by what it gained on unseen cascades."""

import numpy as np

from hawkes_core.internal import Floats


def trust_in(gains: Floats, cascade: np.ndarray, caution: float) -> float:
    """Return a share that is one half when the rows' gains sum to `caution` standard errors."""
    gains = np.bincount(cascade, gains).astype(float)
    evidence = max(gains.sum() / np.sqrt(((gains - gains.mean()) ** 2).sum() + 1e-12), 0.0)
    evidence = min(evidence, np.sqrt(len(gains)))  # A few cascades can agree by chance.
    return float(evidence**4 / (evidence**4 + caution**4))

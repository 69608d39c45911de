"""What a model sees of the user's own features. Stored models depend on these formulas."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats
from pipeline.forecasting.models.features import LOG_AGE, LOG_COUNT

COLUMNS = 5
"""Each feature gives its score, whether it is unknown, and three products of its score."""
_KNOTS = 33


class OwnFeature(NamedTuple):
    """A feature, with the scale that turns a value into a normal score of its rank in training.

    So its unit does not matter, nor how heavy its tail is.
    """

    name: str
    values: Floats
    """These rise. There are none if the model's stream never had the feature."""
    scores: Floats


def scaled(name: str, sample: Floats) -> OwnFeature:
    """Return a feature with the scale that suits this sample of its values."""
    from scipy.special import ndtri  # Slow to load, and only training needs it.

    known = np.sort(sample[~np.isnan(sample)]).astype(float)
    places = np.linspace(0.01, 0.99, _KNOTS) * len(known)
    values = np.unique(
        np.r_[known[:1], known[places.astype(int)], known[-1:]] if len(known) else []
    )
    ranks = (known.searchsorted(values) + known.searchsorted(values, "right")) / 2
    return OwnFeature(name, values, ndtri(np.clip(ranks / max(len(known), 1), 0.005, 0.995)))


def with_own(x: Floats, features: Sequence[OwnFeature], values: Mapping[str, Floats]) -> Floats:
    """Return the usual features `x`, followed by the columns of these own ones."""
    if not features:
        return x
    age, count, columns = x[:, LOG_AGE] - 7.0, np.minimum(x[:, LOG_COUNT], 10.0) - 3.0, [x]
    for name, knots, scores in features:
        unknown, score = np.isnan(values[name]), np.zeros(len(x))
        if len(knots):
            score[~unknown] = np.interp(values[name][~unknown], knots, scores)
        columns.append(np.column_stack([score, unknown, score * score, score * age, score * count]))
    return np.hstack(columns)

"""Telling whether one of the user's own features gives the outcome away.

A value counts from its row's time. A column that was filled in later, such as an archive's total of
likes, is then known too early, and only its likeness to the outcome can show that.
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import kendalltau, rankdata

from hawkes_core.internal import Floats
from pipeline.forecasting.models.features import HAWKES_REST
from pipeline.schema.own_features import PREFIX

_FEWEST, _FEWEST_APART = 20, 5  # Cascades, and those of them without the commonest value.
_TOO_CLOSE, _NEVER_WRONG = 0.6, 0.97
_FLAG_TOO_CLOSE = 0.8  # An honest flag that trebles the size has about 0.7.
_BY_CHANCE = 3.5  # Standard errors of a correlation.
_WHY = (
    "If it was filled in after the time of its rows, the backtest flatters it, and live forecasts "
    "will be worse than without it."
)


def doubt_about(moments: np.ndarray, name: str, is_total: Callable[[str], bool]) -> str | None:
    """Say why a feature seems to come from the future, if it does in these tidy moments."""
    firsts, counts = np.unique(moments["cascade"], return_index=True, return_counts=True)[1:]
    first, last = moments[firsts[counts > 1]], moments[(firsts + counts - 1)[counts > 1]]
    values, sizes = first[PREFIX + name].astype(float), last["observed"].astype(float)
    so_far = np.column_stack([first["observed"], first["age"], first["x"][:, HAWKES_REST]])
    known = ~np.isnan(values)
    if known.sum() >= _FEWEST and (how := _likeness(values[known], sizes[known], so_far[known])):
        return f"The feature {name!r} looks like the outcome: its first value {how}. {_WHY}"
    if how := _likeness(known.astype(float), sizes, so_far):
        return f"The feature {name!r} looks like the outcome: whether it is given {how}. {_WHY}"
    unchanged = values[known] == last[PREFIX + name][known]
    if is_total(name) and len(np.unique(values[known])) > 2 and unchanged.mean() > 0.95:
        return (
            f"The feature {name!r} is named like a total that grows, yet it never changes within "
            f"a cascade, as when it was read long afterwards. {_WHY}"
        )
    return None


def _likeness(values: Floats, sizes: Floats, so_far: Floats) -> str | None:
    """Describe how values foretell the sizes, if they do so too well beyond what was known."""
    groups = np.unique(values, return_counts=True)[1]
    if len(values) < _FEWEST or len(values) - groups.max() < _FEWEST_APART:
        return None
    ranks = rankdata(np.column_stack([values, sizes, so_far]), axis=0)
    design = np.column_stack([ranks[:, 2:], np.ones(len(ranks))])
    left = ranks[:, :2] - design @ np.linalg.lstsq(design, ranks[:, :2])[0]
    if left.std(0).min() < 1e-6:  # The count so far says it all.
        return None
    most = max(_TOO_CLOSE if len(groups) > 2 else _FLAG_TOO_CLOSE, _BY_CHANCE / len(left) ** 0.5)
    if abs(partial := np.corrcoef(left.T)[0, 1]) > most:
        return f"has a rank correlation of {partial:.2f} with the final size, given the start"
    # A flag such as "went viral" correlates little if it is rare, but is never wrong.
    if abs(_gamma(values, sizes)) > _NEVER_WRONG > abs(_gamma(values, so_far[:, 0])):
        return "almost always tells which of two cascades ends larger"
    return None


def _gamma(one: Floats, other: Floats) -> float:
    """Return Goodman and Kruskal's gamma, which is Kendall's tau among the pairs with no tie."""

    def untied(columns: Floats) -> float:
        sizes = np.unique(columns, axis=0, return_counts=True)[1].astype(float)
        return float(len(columns) ** 2 - (sizes**2).sum())

    a, b, either = untied(one), untied(other), untied(np.column_stack([one, other]))
    return float(kendalltau(one, other)[0] * np.sqrt(a * b) / (a + b - either)) if a and b else 0.0

"""Fits the learners with scikit-learn, and exports them as the arrays that the engine runs."""

from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression

from hawkes_core.internal import Floats
from pipeline.forecasting.regressions import DEPTH, SPLITS, Surface, Trees, standardise

_INTERCEPT = 3.0  # So large a constant input is barely penalised.
_BINS = 255
_NEVER = 1e30  # A threshold that sends every row left.


class Basis:
    """The inputs, standardised, beside a Nyström approximation of a Gaussian kernel on them."""

    def __init__(self, x: Floats, stretch: Floats, bumps: int, linear: float, bumpy: float) -> None:
        """An input with no `stretch` is left out. `linear` and `bumpy` scale the two parts."""
        self._mean, self._stretch = x.mean(0), stretch
        self._per_sd = (stretch > 0) / (x.std(0) + 0.02)
        self._linear, self._bumpy = linear, bumpy
        z = standardise(x, self._mean, self._per_sd)
        self._kernel = Nystroem(gamma=1.0, n_components=min(bumps, len(x)), random_state=0)
        near = self._kernel.fit_transform(z * stretch)
        self.design = np.column_stack([z * linear, np.full(len(x), _INTERCEPT), near * bumpy])

    def surface(self, coefficients: Floats, intercepts: Floats) -> Surface:
        """For one row of coefficients on `design`, and one further intercept, for each output."""
        inputs = len(self._mean)
        slopes = coefficients[:, : inputs + 1] * np.r_[np.full(inputs, self._linear), _INTERCEPT]
        slopes[:, inputs] += intercepts
        heights = self._bumpy * coefficients[:, inputs + 1 :] @ self._kernel.normalization_
        arrays = (self._mean, self._per_sd, self._stretch, self._kernel.components_.T, heights)
        return Surface(*map(np.ascontiguousarray, (*arrays, slopes)))


def quantile_ridge(
    design: Floats, y: Floats, weights: Floats, level: float, penalty: float, smooth: float
) -> Floats:
    """Penalised quantile regression by reweighted least squares, rounded off within `smooth`.

    scikit-learn's own is a linear program with an L1 penalty, far slower at this size.
    """
    pull, ridge = 0.5 * weights, penalty * np.eye(design.shape[1])
    for _ in range(round(1.2 / smooth)):
        scaled = design * np.sqrt(pull)[:, None]
        target = design.T @ (pull * y + weights * (level - 0.5))
        coefficients: Floats = cho_solve(cho_factor(scaled.T @ scaled + ridge), target)
        pull = 0.5 * weights / np.maximum(np.abs(y - design @ coefficients), smooth)
    return coefficients


def fit_trees(x: Floats, y: Floats, weights: Floats) -> Trees:
    """Boosted trees for the median of `y`."""
    # With weights, scikit-learn's own binning takes four times as long as the rest of a training.
    edges = [_bin_edges(column) for column in x.T]
    bins = np.column_stack(list(map(np.searchsorted, edges, x.T)))
    boosted = HistGradientBoostingRegressor(
        loss="absolute_error",
        max_depth=DEPTH,
        max_leaf_nodes=16,
        min_samples_leaf=40,
        max_features=0.3,
        early_stopping=False,
        random_state=0,
    ).fit(bins, y, sample_weight=None if np.ptp(weights) == 0 else weights)
    count = boosted.n_iter_
    trees = Trees(
        np.zeros((count, SPLITS)), np.full((count, SPLITS), _NEVER), np.zeros((count, SPLITS + 1))
    )

    def copy(tree: int, nodes: Any, source: int, place: int) -> None:
        node = nodes[source]
        if place >= SPLITS:
            trees.leaves[tree, place - SPLITS] = node["value"]
        elif node["is_leaf"]:
            copy(tree, nodes, source, 2 * place + 1)
        else:
            trees.inputs[tree, place] = node["feature_idx"]
            trees.thresholds[tree, place] = edges[node["feature_idx"]][int(node["num_threshold"])]
            copy(tree, nodes, node["left"], 2 * place + 1)
            copy(tree, nodes, node["right"], 2 * place + 2)

    # scikit-learn has no public view of these trees. A test compares the copy with the original.
    for tree, (predictor,) in enumerate(boosted._predictors):
        copy(tree, predictor.nodes, 0, 0)
    trees.leaves[0] += boosted._baseline_prediction.item()
    return trees


def _bin_edges(column: Floats) -> Floats:
    """A value on an edge belongs to the bin below it."""
    if len(distinct := np.unique(column)) <= _BINS:
        return np.asarray((distinct[:-1] + distinct[1:]) / 2)
    levels = np.linspace(0, 100, _BINS + 1)[1:-1]
    return np.unique(np.percentile(column, levels, method="averaged_inverted_cdf"))


def fit_pace(
    x: Floats, used: Floats, odds: Floats, shares: Floats, weights: Floats
) -> tuple[Surface, float]:
    """Logistic regression of the true shares on the untrained log odds and the features."""
    mean, per_sd = x.mean(0), used / (x.std(0) + 0.02)
    design = np.column_stack([standardise(x, mean, per_sd), 10 * odds])  # Barely penalised.
    fitted = LogisticRegression(C=0.02, solver="newton-cholesky").fit(
        np.vstack([design, design]),
        np.repeat([1, 0], len(x)),
        sample_weight=np.r_[weights * shares, weights * (1 - shares)] + 1e-6,
    )
    slopes = np.r_[fitted.coef_[0, :-1], fitted.intercept_][None]
    surface = Surface(mean, per_sd, used, np.zeros((len(mean), 0)), np.zeros((1, 0)), slopes)
    return surface, max(10 * float(fitted.coef_[0, -1]), 0.1)

"""From closed cascades to a model. The same examples always give the same model."""

from collections.abc import Callable, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from hawkes_core.internal import KERNELS, LEVELS, Floats, remaining_rate, share_ahead
from pipeline.engine.examples import Example
from pipeline.engine_config import EngineConfig
from pipeline.forecasting import features as f
from pipeline.forecasting.model import Layer, Model, blank, log_odds, spread_inputs, untrained
from pipeline.forecasting.model_file import named
from pipeline.forecasting.regressions import Surface
from pipeline.learning.moments import Moments, moments
from pipeline.learning.priors import learn_priors
from pipeline.learning.regressions import Basis, fit_pace, fit_trees, quantile_ridge

FEWEST = 10
"""With fewer cascades than this, only the priors are learned."""
STEPS = 8
_HALF_TRUSTED = 25  # Cascades at which the layer counts as much as the untrained forecast.
_FOLDS = 5
_MOST_ROWS = 60_000


def train(
    examples: Sequence[Example],
    weights: Floats,
    config: EngineConfig,
    hawkes_features: bool = True,
    progress: Callable[[float], None] = lambda steps: None,
) -> Model:
    """`progress` is told how many of STEPS are done. Without `hawkes_features`, the layer sees
    only counts, marks and the time of day, which shows what the fit adds."""
    weights = weights / weights.mean()
    # One thread: the result then does not depend on the cores, and a worker keeps its own.
    with threadpool_limits(1):
        priors = learn_priors(examples, weights, KERNELS[config.kernel], config.horizon)
        model = untrained(config)._replace(priors=priors, cascades=len(examples))
        progress(1)
        seen = _thinned(moments(examples, config, model))
        progress(2)
        if len(np.unique(seen.example)) >= FEWEST:
            layer = _fit_layer(examples, seen, weights, config, hawkes_features, progress)
            model = model._replace(layer=layer)
    return named(model)


def _thinned(seen: Moments) -> Moments:
    """Running records are many and alike. Each has the same chance, whatever its cascade became."""
    checkpoints = max(int(seen.is_checkpoint.sum()), 1)
    running = min(0.5 * checkpoints / max(len(seen.rest) - checkpoints, 1), 1.0)
    chance = np.where(seen.is_checkpoint, 1.0, running) * min(_MOST_ROWS / (1.5 * checkpoints), 1)
    return seen.where(np.random.default_rng(0).random(len(chance)) < chance)


def _fit_layer(
    examples: Sequence[Example],
    seen: Moments,
    cascade_weights: Floats,
    config: EngineConfig,
    hawkes_features: bool,
    progress: Callable[[float], None],
) -> Layer:
    kernel, rng = KERNELS[config.kernel], np.random.default_rng(0)
    weights = cascade_weights[seen.example] / cascade_weights[seen.example].mean()
    rest, _ = remaining_rate(seen.readings, kernel, config.horizon)
    x, used = f.features(seen.readings, seen.times, rest), np.ones(f.FEATURES)
    if not hawkes_features:
        used[list(f.FROM_THE_FIT)] = 0.0
    # Counts are made continuous by a random fraction, which `whole` drops again.
    y = np.log(seen.rest + rng.uniform(0.2, 0.8, len(x)))
    layer = blank(config).layer
    assert layer is not None
    layer = layer._replace(base=f.UNTRAINED_REST if hawkes_features else f.LOG_COUNT)

    def with_centre(rows: np.ndarray) -> Callable[[float], Layer]:
        gap = y[rows] - x[rows, layer.base]
        return _fit_centre(layer, x[rows] * used, gap, weights[rows], used)

    # Each cascade's centre comes from a fit that has not seen it, so its errors are honest.
    present, position = np.unique(seen.example, return_inverse=True)
    fold, (stiff, supple) = (
        (rng.permutation(len(present)) % _FOLDS)[position],
        np.empty((2, len(x))),
    )
    for k in range(_FOLDS):
        blend, held_out = with_centre(fold != k), fold == k
        stiff[held_out], supple[held_out] = (blend(s).centre(x[held_out]) for s in (0.0, 1.0))
        progress(3 + k)
    sizes = np.logaddexp([y, stiff, supple], x[:, f.LOG_COUNT])
    closer = abs(sizes[1] - sizes[0]) - abs(sizes[2] - sizes[0])
    gains = np.bincount(position, weights * closer * seen.is_checkpoint)
    # The supple fit earns its share by winning clearly: from 1 standard error, and in full at 4.
    evidence = gains.mean() / (gains.std() + 1e-12) * np.sqrt(len(gains))
    suppleness = float(np.clip((evidence - 1) / 3, 0, 1))
    unseen = stiff + suppleness * (supple - stiff)

    left = np.maximum(config.horizon - seen.readings["age"], 1.0)
    spans = left * np.minimum(300 / left, 0.1) ** rng.random(len(x))
    counts = [
        examples[number].count_at(age)
        for number, age in zip(seen.example, seen.readings["age"] + spans, strict=True)
    ]
    shares = np.clip((counts - seen.readings["observed"]) / np.maximum(seen.rest, 1), 0, 1)
    odds = log_odds(share_ahead(seen.readings, kernel, config.horizon, spans[:, None])[:, 0])
    pace, pace_slope = fit_pace(x, used, odds, shares, weights * (seen.rest > 0))
    return with_centre(fold >= 0)(suppleness)._replace(
        spread=_fit_spread(spread_inputs(x, unseen), y - unseen, weights),
        pace=pace,
        pace_slope=pace_slope,
        trust=len(present) ** 2 / (len(present) ** 2 + _HALF_TRUSTED**2),
    )


def _fit_centre(
    layer: Layer, x: Floats, gap: Floats, weights: Floats, used: Floats
) -> Callable[[float], Layer]:
    """Blends of two fits of the median gap: at 0 a stiff surface, at 1 a supple one with trees."""
    stretch = 0.13 * used
    stretch[: f.JUST_HEARD] *= 2  # Age and size matter most.
    basis = Basis(x, stretch, bumps=320, linear=0.3, bumpy=3.0)
    stiff, supple = (quantile_ridge(basis.design, gap, weights, 0.5, p, 0.2) for p in (70.0, 8.0))
    trees = fit_trees(x, gap, weights)

    def blend(share: float) -> Layer:
        coefficients = (1 - share) * stiff + 0.5 * share * supple
        return layer._replace(
            surface=basis.surface(coefficients[None], np.zeros(1)),
            trees=trees._replace(leaves=0.5 * share * trees.leaves) if share else layer.trees,
        )

    return blend


def _fit_spread(inputs: Floats, errors: Floats, weights: Floats) -> Surface:
    basis = Basis(inputs, np.array([0.5, 0.5, 0.5, 0.5, 0.2]), bumps=48, linear=0.5, bumpy=2.0)
    overall = np.quantile(errors, LEVELS, weights=weights, method="inverted_cdf")
    coefficients = [
        quantile_ridge(basis.design, errors - start, weights, q, 100 * (q - q * q) ** 0.5, 0.04)
        for q, start in zip(LEVELS, overall, strict=True)
    ]
    return basis.surface(np.array(coefficients), overall)

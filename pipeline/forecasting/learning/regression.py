"""Fitting a correction to outcomes that are known only in part, by expectation-maximisation.

The log of the events to come is taken as logistic, with one spread below its centre and another
above. A count k only says that it lies between log k and log(k + 1). Each round draws what the
open cascades have still to get, and takes one Newton step.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from hawkes_core.internal import MEDIAN, Floats
from pipeline.forecasting.learning.basis import Basis, dot, gram
from pipeline.forecasting.learning.calibration import calibrated, quantiles_of
from pipeline.forecasting.learning.caution import trust_in
from pipeline.forecasting.learning.outcomes import DRAWS, Outcomes
from pipeline.forecasting.learning.reshaping import Misses, fit_reshaping
from pipeline.forecasting.models.correction import (
    ABOVE,
    BELOW,
    CENTRE,
    MOST_LOG_REST,
    OUTPUTS,
    PACE,
    Correction,
    log_odds,
    reshaping_inputs,
    spreads,
)
from pipeline.forecasting.models.surfaces import Surface
from pipeline.stages.cascades.state import RUNNING_KIND

_ROW = 0.25  # A row's weight, since a cascade's rows say much the same.
_YOUNG = 7200.0  # Seconds. Older rows weigh less, as their forecasts matter less.
_FOLDS = 5
_CAUTION = 2.5  # Standard errors of gain at which half of the correction is kept.
_BELIEF = 2.0  # How many coefficients' worth of evidence the expected sizes in `basis` count for.
_WITNESSES = 30.0  # Rows of an age that it takes to half believe the correction at that age.


class Effort(NamedTuple):
    bumps: int
    rounds: int
    spread_penalty: float = 8.0
    adaptive: bool = True
    """In an adaptive fit, the data may overrule the expected sizes of the coefficients."""
    cautious: bool = True
    """In a cautious fit, a correction must prove itself on unseen cascades."""
    reshaped: bool = True
    """A reshaped fit gets a second stage, if that helps with unseen cascades."""


class FittedCorrection(NamedTuple):
    correction: Correction
    loss: float
    """The loss is the mean of |log(forecast / size)| by fits that had not seen the cascade."""
    start_loss: float


def fit_correction(
    known: Outcomes,
    start: Correction,
    freedom: Floats,
    effort: Effort,
    weights: Floats,
    x: Floats | None = None,
) -> FittedCorrection:
    """Fit a correction to outcomes with these `weights`, believing `start` beforehand.

    `x` has the moments' features, if there are more than the usual ones.
    """
    basis = Basis(known.moments["x"] if x is None else x, start.surface, freedom, effort.bumps)
    fit = _Regression(known, basis, weights)
    for done in range(1, effort.rounds + 1):
        fit.draw_outcomes()
        if effort.adaptive and done > 2:
            fit.adapt_penalty()
        fit.step_centre(anew=done % 2 == 1 or done == effort.rounds)
        if 1 < done < effort.rounds:
            fit.step_spreads(effort.spread_penalty)
    unseen = fit.unseen_centres()
    if effort.cautious:
        unseen = fit.kept_if_it_wins(unseen)
    scores, reshaping = fit.scores(unseen), None
    if effort.reshaped and (found := fit.reshaped(unseen, scores)):
        reshaping, unseen, scores = found
    knots = calibrated(start.knots, scores, known, fit.weights / _ROW)
    pace_slope = fit.fit_pace(start.pace_slope)
    correction = Correction(basis.surface(fit.coefficients), knots, pace_slope, reshaping)
    losses = (np.average(fit.losses(c), weights=fit.weights) for c in (unseen, fit.first_centres))
    return FittedCorrection(correction, *map(float, losses))


class _Regression:
    """A fit in progress. Its arrays have a row for each outcome, and some a column per draw."""

    def __init__(self, known: Outcomes, basis: Basis, weights: Floats) -> None:
        self.known, self.basis, n = known, basis, len(known)
        rows, self.design = known.moments[:n], basis.design[:n]
        self.weights = _ROW * weights * np.sqrt(np.minimum(_YOUNG / (rows["age"] + 1), 1.0))
        self.coefficients = np.zeros((len(OUTPUTS), self.design.shape[1]))
        self.first_centres = (basis.offsets[:, CENTRE] + known.offsets)[:n]
        self._log_count, self._penalty = np.log(rows["observed"]), np.ones(self.design.shape[1])
        # Each fold is a stretch of time, so that what holds only for a while earns no trust.
        folds = known.cascade * _FOLDS // known.cascades
        self._folds = [np.flatnonzero(folds == fold) for fold in range(_FOLDS)]
        self._ahead, self._within = logit(0.01 + 0.98 * known.chances(1)), known.chances(2)
        self._spread_gram: Floats | None = None
        # A correction that was learned at young ages says little about older ones. So a draw uses
        # it only as far as outcomes have been seen at the age from which it goes on.
        bins = np.log2(known.moments["age"] + 60).astype(int)
        timed = rows["kind"] != RUNNING_KIND
        seen, count = (
            np.bincount(bins[:n], w * timed, bins.max() + 1) for w in (known.maturity, 1)
        )
        self._belief = ((seen / (count + _WITNESSES)) ** 2)[bins]

    def draw_outcomes(self) -> None:
        known, n = self.known, len(self.known)
        changes = dot(self.basis.design, self.coefficients.T)
        out = self.basis.offsets + changes
        centres = out[:, CENTRE] + known.offsets
        below, above = spreads(out)
        latest, scores = known.latest, self._ahead
        doubted = (centres - (1 - self._belief) * changes[:, CENTRE])[latest, None]
        more = doubted + scores * np.where(scores < 0, below[latest], above[latest])
        more = np.floor(np.exp(np.minimum(more, MOST_LOG_REST)))
        self._rest = known.gained[:, None] + more * (latest >= 0)[:, None]
        self._centres, self._below, self._above = centres[:n], below[:n], above[:n]
        with np.errstate(divide="ignore"):
            self._ends = np.log(self._rest), np.log1p(self._rest)

    def step_centre(self, anew: bool) -> None:
        """Take a Newton step for the centre. The costly curvature is reused unless `anew`."""
        centres, (low, high) = self._centres, self._levels(self._centres)
        spread = 0.5 * (self._below + self._above)[:, 0]
        # An error matters as much as the events to come are a part of the final size.
        importance = (4 * spread * expit(centres - self._log_count)) ** 0.7
        pull = self.weights * importance / spread
        if anew:
            nothing = expit(-centres / np.where(centres > 0, self._below[:, 0], self._above[:, 0]))
            curvature = pull * (1.02 - nothing**3) / (3 * spread)
            self._grams = np.array([gram(self.design[f], curvature[f]) for f in self._folds])
        slopes = pull * (low + high - 1).mean(1)
        self._pushes = np.array([dot(self.design[f].T, slopes[f]) for f in self._folds])
        self._before = self.coefficients[CENTRE].copy()
        step = self._newton(self._grams.sum(0), self._pushes.sum(0))
        self.coefficients[CENTRE] += step / max(np.sqrt(np.mean(dot(self.design, step) ** 2)), 1)

    def adapt_penalty(self) -> None:
        """Set the penalty by MacKay's rule, so a stream far from the start may move further."""
        inverse = np.linalg.inv(self._grams.sum(0) + np.diag(self._penalty))
        resolved = 1 - self._penalty * np.diag(inverse)
        is_level = np.arange(len(resolved)) == self.basis.level
        for group in (is_level, ~is_level):
            squares = (self.coefficients[CENTRE, group] ** 2).sum()
            ratio = (resolved[group].sum() + _BELIEF) / (squares + _BELIEF)
            self._penalty[group] = np.clip(ratio, 0.003, 30)

    def step_spreads(self, penalty: float) -> None:
        if self._spread_gram is None:
            self._spread_gram = gram(self.design, 0.7 * self.weights)
            self._spread_gram += penalty * np.eye(self.design.shape[1])
        scores = self.scores(self._centres)
        slopes = np.minimum(scores * (2 * expit(scores) - 1) - 1, 5)
        for output, side in ((BELOW, scores < 0), (ABOVE, scores >= 0)):
            push = dot(self.design.T, self.weights * (slopes * side).mean(1))
            push -= penalty * self.coefficients[output]
            self.coefficients[output] += np.linalg.solve(self._spread_gram, push)

    def unseen_centres(self) -> Floats:
        """Return each row's centre as the last step would have left it without its own fold."""
        centres, whole, push = self._centres.copy(), self._grams.sum(0), self._pushes.sum(0)
        for rows, own, own_push in zip(self._folds, self._grams, self._pushes, strict=True):
            centres[rows] += dot(self.design[rows], self._newton(whole - own, push - own_push))
        return centres

    def kept_if_it_wins(self, unseen: Floats) -> Floats:
        """Shrink the centre's correction, unless it clearly helps with unseen cascades."""
        change = unseen - self.first_centres
        gains = self.losses(self.first_centres) - self.losses(self.first_centres + 0.5 * change)
        trust = trust_in(self.weights * gains, self.known.cascade, _CAUTION)
        self.coefficients[CENTRE] *= trust
        return self.first_centres + trust * change

    def reshaped(self, unseen: Floats, scores: Floats) -> tuple[Surface, Floats, Floats] | None:
        """Fit the second stage. Return it, and the centres and each level's scores after it."""
        known, below, above = self.known, self._below, self._above
        weights, rows = self.weights * known.maturity, np.arange(len(known))
        knots = quantiles_of(scores.ravel(), np.repeat(weights, scores.shape[1]))
        errors = scores * np.where(scores < 0, below, above)
        gaps = errors[rows, rows % DRAWS, None] - knots * np.where(knots < 0, below, above)
        inputs = reshaping_inputs(known.moments["x"][: len(known)], unseen)
        spread, importance = 0.5 * (below + above)[:, 0], expit(unseen - self._log_count)
        misses = Misses(inputs, gaps, spread, weights, importance, known.cascade)
        if (found := fit_reshaping(misses, self._folds)) is None:
            return None
        surface, shifts = found
        errors = errors - shifts.T[:, :, None]
        return surface, unseen + shifts[:, MEDIAN], errors / np.where(errors < 0, below, above)

    def fit_pace(self, slope: float) -> float:
        """Regress the share that came within a span on the Hawkes fit's odds; return the slope."""
        known, came = self.known, self._rest > 0
        shares = (known.part[:, None] / np.maximum(self._rest, 1)).sum(1)
        shares /= np.maximum(came.sum(1), 1)
        weights = self.weights * known.maturity * came.mean(1) * (known.part_share < 1)
        odds = log_odds(known.part_share).clip(-8, 8)
        linear = self.basis.level + 1
        design = np.column_stack([self.design[:, :linear], 0.2 * odds.astype(np.float32)])
        first = self.basis.offsets[: len(known), PACE] + slope * odds
        found, ridge = np.zeros(design.shape[1]), np.eye(design.shape[1])
        curvature = gram(design, 0.2 * weights) + ridge
        for _ in range(6):
            misses = weights * (shares - expit(first + dot(design, found)))
            found += np.linalg.solve(curvature, dot(design.T, misses) - found)
        self.coefficients[PACE, :linear] = found[:-1]
        return max(slope + 0.2 * float(found[-1]), 0.1)

    def scores(self, centres: Floats) -> Floats:
        """Return [row, draw] of the outcome's distance from the centre, in spreads."""
        low, high = self._levels(centres)
        return logit(np.clip(low + self._within * (high - low), 1e-6, 1 - 1e-6))

    def losses(self, centres: Floats) -> Floats:
        sizes = np.log(np.exp(self._log_count)[:, None] + self._rest + 0.5)
        return np.abs(np.logaddexp(self._log_count, centres)[:, None] - sizes).mean(1)

    def _levels(self, centres: Floats) -> list[Floats]:
        """Return the forecast's probabilities of fewer events than came, and of no more."""
        gaps = [end - centres[:, None] for end in self._ends]
        return [expit(gap / np.where(gap < 0, self._below, self._above)) for gap in gaps]

    def _newton(self, curvature: Floats, push: Floats) -> Floats:
        pulled = push - self._penalty * self._before
        return np.linalg.solve(curvature + np.diag(self._penalty), pulled)

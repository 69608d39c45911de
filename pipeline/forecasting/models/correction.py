"""A regression that corrects the Hawkes forecast: its centre, its spread and its pace."""

from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats
from pipeline.forecasting.models.features import JUST_HEARD, LOG_AGE, LOG_COUNT
from pipeline.forecasting.models.surfaces import Surface, on_surface

CENTRE, BELOW, ABOVE, PACE = OUTPUTS = range(4)
MOST_LOG_REST = 30.0  # Ten times the highest count that a poll may give.
RESHAPING_INPUTS = 5
_LOG_SPREADS = (-3.5, 1.0)


class Correction(NamedTuple):
    """The log of the events to come is the centre, plus a spread times one of the `knots`."""

    surface: Surface
    """The surface gives the centre, the log spreads below and above it, and the pace's shift."""
    knots: Floats
    """The knots are [just heard, level], as a record that an event brings about has its own."""
    pace_slope: float
    """This multiplies the log odds that an event to come falls within a given span."""
    reshaping: Surface | None = None
    """This second stage moves each quantile, by where the centre puts the final size."""

    def forecast(self, x: Floats, offsets: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Return log quantiles and paced shares. `offsets` are added to the centres."""
        out = on_surface(self.surface, x)
        knots = self.knots[x[:, JUST_HEARD].astype(int)]
        distances = knots * np.where(knots < 0, *spreads(out))
        odds = self.pace_slope * log_odds(shares) + out[:, PACE, None]
        centres = out[:, CENTRE] + offsets
        quantiles = centres[:, None] + distances
        if self.reshaping is not None:
            quantiles += on_surface(self.reshaping, reshaping_inputs(x, centres))
            quantiles.sort()
        return quantiles, paced(shares, odds)


def reshaping_inputs(x: Floats, centres: Floats) -> Floats:
    """Return the logs of the events to come, final size, count and age, and `JUST_HEARD`."""
    inputs = np.empty((len(x), RESHAPING_INPUTS))
    inputs[:, 0], inputs[:, 1] = centres, np.logaddexp(centres, x[:, LOG_COUNT])
    inputs[:, 2], inputs[:, 3], inputs[:, 4] = x[:, LOG_COUNT], x[:, LOG_AGE], x[:, JUST_HEARD]
    return inputs


def spreads(out: Floats) -> tuple[Floats, Floats]:
    """Return columns of the spreads below and above the centre, from a surface's outputs."""
    both = np.exp(_within(out[:, BELOW : ABOVE + 1], *_LOG_SPREADS))
    return both[:, :1], both[:, 1:]


def log_odds(shares: Floats) -> Floats:
    shares = _within(shares, 1e-9, 1 - 1e-9)
    return np.log(shares / (1 - shares))


def paced(shares: Floats, odds: Floats) -> Floats:
    """Return the shares with these log odds. A span that reaches the horizon keeps the whole."""
    return np.where(shares < 1, 1 / (1 + np.exp(-_within(odds, -50, 50))), 1.0)


def _within(values: Floats, low: float, high: float) -> Floats:
    """Clip without the overhead of `np.clip`, which is most of its cost for a small batch."""
    return np.minimum(np.maximum(values, low), high)

"""A regression that corrects the Hawkes forecast: its centre, its spread and its pace."""

from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats
from pipeline.forecasting.models.features import JUST_HEARD
from pipeline.forecasting.models.surfaces import Surface, on_surface

CENTRE, BELOW, ABOVE, PACE = OUTPUTS = range(4)
MOST_LOG_REST = 30.0  # Ten times the highest count that a poll may give.
_LOG_SPREADS = (-3.5, 1.0)


class Correction(NamedTuple):
    """The log of the events to come is the centre, plus a spread times one of the `knots`."""

    surface: Surface
    """The surface gives the centre, the log spreads below and above it, and the pace's shift."""
    knots: Floats
    """The knots are [just heard, level], as a record that an event brings about has its own."""
    pace_slope: float
    """This multiplies the log odds that an event to come falls within a given span."""

    def forecast(self, x: Floats, offsets: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Return log quantiles and paced shares. `offsets` are added to the centres."""
        out = on_surface(self.surface, x)
        knots = self.knots[x[:, JUST_HEARD].astype(int)]
        distances = knots * np.where(knots < 0, *spreads(out))
        odds = self.pace_slope * log_odds(shares) + out[:, PACE, None]
        return (out[:, CENTRE] + offsets)[:, None] + distances, paced(shares, odds)


def spreads(out: Floats) -> tuple[Floats, Floats]:
    """Return columns of the spreads below and above the centre, from a surface's outputs."""
    both = np.exp(np.clip(out[:, BELOW : ABOVE + 1], *_LOG_SPREADS))
    return both[:, :1], both[:, 1:]


def log_odds(shares: Floats) -> Floats:
    shares = np.clip(shares, 1e-9, 1 - 1e-9)
    return np.log(shares / (1 - shares))


def paced(shares: Floats, odds: Floats) -> Floats:
    """Return the shares with these log odds. A span that reaches the horizon keeps the whole."""
    return np.where(shares < 1, 1 / (1 + np.exp(-np.clip(odds, -50, 50))), 1.0)

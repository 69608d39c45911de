"""A model: the priors of the Hawkes fit, and a layer that corrects its forecast."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hawkes_core.internal import KERNELS, Floats, Priors, log_quantiles, remaining_rate, share_ahead
from pipeline.forecasting.models.correction import MOST_LOG_REST, Correction
from pipeline.forecasting.models.count_features import count_features, fit_centres
from pipeline.forecasting.models.features import features, within_horizon
from pipeline.forecasting.models.first_format import Layer
from pipeline.forecasting.models.own_columns import OwnFeature, with_own

UNTRAINED = "untrained"
_HALF_TRUSTED = 50  # Cascades.


class Forecast(NamedTuple):
    quantiles: Floats
    """[row, level] holds the quantiles of the events to come, on the log scale."""
    shares: Floats
    """[row, span] holds the share of the events to come that fall within each span ahead."""
    x: Floats | None = None
    """These are the features, if the model worked them out."""
    lacking: np.ndarray | np.bool_ | bool = False
    """Each row says whether one of the model's own features was unknown."""


class Model(NamedTuple):
    name: str
    kernel: str
    horizon: float
    priors: Priors
    cascades: int = 0
    """The model was trained on this many cascades."""
    layer: Correction | Layer | None = None
    polled: bool = False
    """Whether it forecasts from polled counts, and not from events."""
    others: Mapping[str, "Model"] = {}
    """The main stream's model holds those of the other streams. See `model_file.model_for`."""
    lends: bool = True
    """Whether a platform with no model of its own uses that of the ids that name no platform."""
    own: tuple[OwnFeature, ...] = ()
    """These are the user's own features. Each stream's model lists the same."""

    @property
    def version(self) -> int:
        """Return the version of the format in which the model is stored."""
        if self.others or self.polled or self.own:
            return 3
        if not isinstance(self.layer, Correction):
            return 1
        return 2 if self.layer.reshaping is None else 3

    @property
    def all_cascades(self) -> int:
        """Return how many cascades it and its others were trained on."""
        return self.cascades + sum(one.cascades for one in self.others.values())

    @property
    def feature_names(self) -> tuple[str, ...]:
        """Return the names of the own features that it or its others need."""
        models = (self, *self.others.values())
        return tuple(dict.fromkeys(feature.name for one in models for feature in one.own))

    @property
    def trust(self) -> float:
        """Return how far its forecasts' shape is believed beyond their median, from 0 to 1."""
        if isinstance(self.layer, Layer):
            return self.layer.trust
        return self.cascades**2 / (self.cascades**2 + _HALF_TRUSTED**2)

    def features(self, readings: np.ndarray, times: Floats) -> Floats:
        if self.polled:
            return count_features(readings, times, self.horizon)
        return features(readings, times, KERNELS[self.kernel], self.horizon)

    def forecast(
        self, readings: np.ndarray, times: Floats, ahead: Floats, values: Mapping[str, Floats]
    ) -> Forecast:
        """Forecast from readings made under this model's priors, and own features' `values`."""
        kernel, layer, x = KERNELS[self.kernel], self.layer, None
        shares = share_ahead(readings["age"], readings["theta"], kernel, self.horizon, ahead)
        if isinstance(layer, Correction):
            x = self.features(readings, times)
            offsets = centre_offsets(x, readings["age"], self.horizon, self.polled)
            quantiles, shares = layer.forecast(with_own(x, self.own, values), offsets, shares)
        elif layer is None:
            quantiles = log_quantiles(*remaining_rate(readings, kernel, self.horizon))
        else:
            rest, sd = remaining_rate(readings, kernel, self.horizon)
            quantiles, shares = layer.forecast(readings, times, rest, sd, shares)
        lacking = np.isnan([values[one.name] for one in self.own if len(one.values)]).any(axis=0)
        return Forecast(np.minimum(quantiles, MOST_LOG_REST), shares, x, lacking)


def centre_offsets(x: Floats, ages: Floats, horizon: float, polled: bool) -> Floats:
    """Return what is added to a correction's centre, to give the log of the events to come."""
    return fit_centres(x) if polled else np.log(within_horizon(ages, horizon))

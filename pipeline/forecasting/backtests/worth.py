"""What each of the user's own features is worth: how much the error grows without it."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from pipeline.forecasting.backtests.progress import early_age
from pipeline.forecasting.backtests.scores import Truth
from pipeline.schema.records import Prediction


class Worth(msgspec.Struct):
    """The mean of |log(forecast / size)| in a cascade's first hour, with a feature and without."""

    feature: str
    """This is a feature's name, or several with commas if they were left out together."""
    cascades: int
    error_with: float
    error_without: float
    gain: float
    gain_low: float
    """The gain has a 95% interval, from how it varies between cascades."""
    gain_high: float
    warning: str | None = None

    @property
    def verdict(self) -> str:
        if self.warning:
            return "suspect"
        return "helps" if self.gain_low > 0 else "harms" if self.gain_high < 0 else "unclear"


def worth(
    feature: str,
    ours: Sequence[Prediction],
    without: Sequence[Prediction],
    truth: Truth,
    warning: str | None,
) -> Worth:
    """Compare two methods' checkpoints. Each cascade counts once, however many it has."""
    early, pairs = early_age(ours), dict[str, list[tuple[float, float]]]()
    others = {(one.cascade_id, one.age): one.final_size for one in without}
    for one in ours:
        other = others.get((one.cascade_id, one.age))
        if one.age <= early and other and one.cascade_id in truth:
            pairs.setdefault(one.cascade_id, []).append((one.final_size, other))
    errors = [np.abs(np.log(np.array(own) / truth[name].size)) for name, own in pairs.items()]
    if len(errors) < 2:
        return Worth(feature, len(errors), *(math.nan,) * 5, warning)
    having, lacking = np.array([own.mean(0) for own in errors]).T
    gains = lacking - having
    gain, margin = float(gains.mean()), float(1.96 * gains.std(ddof=1) / np.sqrt(len(gains)))
    means = float(having.mean()), float(lacking.mean())
    return Worth(feature, len(gains), *means, gain, gain - margin, gain + margin, warning)

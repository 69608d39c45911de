"""python -m benchmarks.fit_untrained: fits the coefficients that the untrained model ships with.

It reads only the design half of each public set, and the earlier half of each set of counts.
 auspol is left out, as its licence is not for
commercial use.
"""

from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.real_sets import COUNT_SETS, DESIGN, SETS, as_log, by_start, half, whole
from pipeline.forecasting.learning.lessons import plain_start
from pipeline.forecasting.learning.outcomes import outcomes
from pipeline.forecasting.learning.regression import Effort, fit_correction
from pipeline.forecasting.learning.sample import tidy
from pipeline.forecasting.models import features as f
from pipeline.forecasting.models.correction import PACE, Correction
from pipeline.forecasting.models.count_features import OF_THE_POLLING
from pipeline.forecasting.models.model_file import plain
from pipeline.forecasting.models.surfaces import Surface
from pipeline.jobs.train import moments_of
from pipeline.schema.streams import EVENTS, POLLS
from pipeline.settings.engine_config import EngineConfig

# Cascades that were collected for being large are not what a new stream will bring.
_SHARES = {"viral": 0.1, "weibo": 0.1}
_ROWS, _CASCADES = 3000, 450  # What each set counts for, and how many of its cascades are read.
# A correction that is fitted more freely, or is narrower, does worse on a set that it has not seen.
_FREEDOM, _WIDER_BELOW, _WIDER_ABOVE = 0.25, 1.55, 1.2
_POLLS_WIDER_ABOVE = 1.9
_HORIZONS = (1.0, 0.4)
_EFFORT = Effort(0, rounds=14, spread_penalty=1.0, adaptive=False, cautious=False, reshaped=False)


def design_moments(config: EngineConfig) -> dict[str, np.ndarray]:
    found = {}
    for name in SETS:
        moments = moments_of(as_log(half(name, DESIGN)), config, True, 10**6, lambda _: None)[
            EVENTS
        ]
        found[name] = moments[
            np.isin(moments["cascade"], np.unique(moments["cascade"])[:_CASCADES])
        ]
    return found


def design_polls(config: EngineConfig) -> dict[str, np.ndarray]:
    """Return the moments of each set of counts, under its own horizon and under shorter ones."""
    found = {}
    for name, (horizon, _) in COUNT_SETS.items():
        log, parts = as_log(by_start(whole(f"counts-{name}"), lambda place: place < 0.5)), []
        for salt, share in enumerate(_HORIZONS):
            own = replace(config, horizon=share * horizon, checkpoints=())
            parts.append(moments_of(log, own, True, 10**6, lambda _: None)[POLLS])
            parts[-1]["cascade"] += np.uint64(salt)
        found[name] = np.concatenate(parts)
    return found


def fit(sets: Mapping[str, np.ndarray], config: EngineConfig, polled: bool = False) -> Correction:
    moments = tidy(np.concatenate([*sets.values()]))
    known = outcomes(moments, config.kernel, config.horizon, 90_000 if polled else 10**9, polled)
    known = replace(known, cascade=known.cascade % 100)  # No set is the more recent.
    weights = np.zeros(len(known))
    for name, moments in sets.items():
        own = np.isin(known.moments["cascade"][: len(known)], moments["cascade"])
        weights[own] = _SHARES.get(name, 1.0) * _ROWS / own.sum()
    x, nothing = known.moments["x"].astype(float), np.zeros((f.FEATURES, 0))
    scales = Surface(x.mean(0), 1 / (x.std(0) + 0.02), 0 * x[0], nothing, nothing[:4], nothing)
    freedom = np.full(f.FEATURES, _FREEDOM)
    freedom[: f.JUST_HEARD] /= 6
    freedom[list(f.TIME_OF_DAY)] = 0.0  # A new stream may be of any time zone.
    if polled:  # Where polls start and stop says more of a collection than of its platform.
        freedom[list(OF_THE_POLLING)] = 0.0
    start = plain_start(scales, f.HAWKES_REST, 0.0 if polled else 1.0)
    fitted = fit_correction(known, start, freedom, _EFFORT, weights).correction
    if polled:  # The sets' horizons differ, so their paces cannot be pooled.
        fitted.surface.slopes[PACE] = 0.0
        fitted = fitted._replace(pace_slope=1.0)
    wider = np.where(fitted.knots < 0, _WIDER_BELOW, _POLLS_WIDER_ABOVE if polled else _WIDER_ABOVE)
    return fitted._replace(knots=wider * fitted.knots)


def _rounded(value: object) -> object:
    if isinstance(value, dict):
        return {name: _rounded(part) for name, part in value.items()}
    return list(map(_rounded, value)) if isinstance(value, list) else float(f"{value:.5g}")


if __name__ == "__main__":
    configs = [EngineConfig(kernel="power-law"), EngineConfig(kernel="exponential")]
    both: dict[str, object] = {
        one.kernel: _rounded(plain(fit(design_moments(one), one))) for one in configs
    }
    for one in configs:
        both[f"{one.kernel} {POLLS}"] = _rounded(plain(fit(design_polls(one), one, polled=True)))
    path = Path(str(files("pipeline.forecasting.models") / "untrained.json"))
    path.write_bytes(msgspec.json.encode(both) + b"\n")
    print(f"Wrote {path}.")

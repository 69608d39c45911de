"""What the learned layer sees of a cascade. Stored models depend on the order and the formulas."""

import numpy as np

from hawkes_core.internal import Floats

UNTRAINED_REST, LOG_AGE, LOG_COUNT, UNTRAINED_SIZE, JUST_HEARD = range(5)
FROM_THE_FIT = (UNTRAINED_REST, UNTRAINED_SIZE, *range(5, 16))
FEATURES = 30


def features(readings: np.ndarray, times: Floats, rest: Floats) -> Floats:
    """One row for each reading. `rest` is the untrained median of the events to come."""
    r, age, count = readings, readings["age"], readings["observed"]
    hour_angle = times * (2 * np.pi / 86400)
    surprise = (r["recent"] + 1) / (r["recent_expected"] + 1)
    return np.column_stack(
        [
            np.log(rest + 0.5),
            np.log(age + 10),
            np.log(count),
            np.log(count + rest + 0.5),
            r["silence"] == 0,
            # From the fit.
            np.log(r["n_star"]),
            r["beta"],
            np.log(r["c"]),
            np.log(r["theta"]),
            np.log(r["rho"] / count),
            np.log((r["a1"] + 0.5) / (rest + 0.5)),
            np.log((r["intensity"] * (age + 60) + 0.5) / count),
            np.log(surprise),
            np.log(r["recent_strength"]),
            # From the counts, the marks and the time of day.
            np.log((r["recent"] + 0.5) / count[:, None]),
            np.log((r["silence"] + 1) / (age + 1) + 0.01),
            r["root_log_mark"],
            r["mean_log_mark"],
            r["top_log_mark"],
            r["log_mark_sd"],
            np.log(r["mean_mark"] + 1),
            np.log(r["mean_mark"] * count + np.exp(r["root_log_mark"])),
            r["small_share"],
            r["large_share"],
            np.sin(hour_angle),
            np.cos(hour_angle),
        ]
    )

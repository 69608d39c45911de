"""What a model sees of a post that is known by polls. Stored models depend on these formulas.

They stand in the places of `features` that lessons treat in a special way. Sizes are ratios to the
count, so that what is learned on counts of tens also serves counts of billions.
"""

import numpy as np

from hawkes_core.internal import READING, Floats
from pipeline.forecasting.models import features as f

LOOKS_BACK = (0.9, 0.75, 0.5, 0.25)
COUNT_READING = np.dtype(
    [
        *READING.descr,  # Its `silence` is the time since the count was last seen.
        ("rest", "<f8"),  # The fit's events to come.
        ("polled_at", "<f8"),
        ("polls", "<f8"),
        ("gap", "<f8"),  # Seconds between the last two polls.
        ("level_for", "<f8"),  # Seconds for which the polls have shown no gain.
        ("first_age", "<f8"),
        ("first_count", "<f8"),
        ("peak", "<f8"),
        ("earlier", "<f8", len(LOOKS_BACK)),  # The counts at these shares of the last poll's age.
        ("replies", "<f8"),
        ("replies_before", "<f8"),  # At half of that age.
        ("followers", "<f8"),
    ]
)
FIT_GROWTH = f.HAWKES_REST
"""This feature is the log of the fit's events to come over the count."""
FROM_THE_FIT = (FIT_GROWTH, *range(5, 12), 30, 31, 36, 37)
OF_THE_POLLING = (f.JUST_HEARD, 14, 15, 20, 21, 27, 45, 46, 54, 55)
_SPANS = -np.diff((1.0, *LOOKS_BACK))


def count_features(readings: np.ndarray, times: Floats, horizon: float) -> Floats:
    """Return a row of features for each COUNT_READING."""
    r, count = readings, np.maximum(readings["observed"], 1.0)
    age, seen = r["age"] + 60, r["age"] - r["silence"] + 60
    totals = np.column_stack([r["observed"], r["earlier"]])
    # Each pace is a span's gain as if it had lasted for the whole age, over the count.
    gains = np.maximum(-np.diff(totals), 0.0)
    paces = np.log((gains / _SPANS + 1) / count[:, None] + 0.01)
    pace = np.log(((gains[:, 0] + gains[:, 1]) / (1 - LOOKS_BACK[1]) + 1) / count + 0.01)
    has_replies, replies = ~np.isnan(r["replies"]), np.nan_to_num(r["replies"])
    new_replies = np.maximum(replies - np.nan_to_num(r["replies_before"]), 0.0)
    left = np.log(np.log1p(np.maximum(horizon - seen + 60, 1.0) / seen) + 0.01)
    overdue = np.log1p(r["silence"] / (np.minimum(r["gap"], seen / 2) + 60))
    hour_angle = times * (2 * np.pi / 86400)
    sine, cosine = np.sin(hour_angle), np.cos(hour_angle)
    growth, stale = np.log((r["rest"] + 0.5) / count), np.log(age / seen)
    x = np.empty((len(r), f.FEATURES))
    x[:, : f.BASIC].T[:] = (
        *(growth, np.log(age), np.log(count), pace, r["silence"] == 0),
        # From the fit.
        *(np.log(r["n_star"]), r["log_n_star_sd"], np.log(r["c"] / seen), np.log(r["theta"])),
        np.log(r["rho"] / count),
        np.log((r["a1"] + 0.5) / (r["rest"] + 0.5)),
        np.log((r["intensity"] * age + 1) / count + 0.01),
        # From the polls, the replies, the poster and the time of day.
        *(left, stale, overdue, np.log(r["polls"])),
        *paces.T,
        np.log((r["first_age"] + 60) / seen),
        np.log((r["gap"] + 60) / seen),
        np.sqrt(r["level_for"] / seen),
        np.sqrt(np.log((r["peak"] + 1) / (r["observed"] + 1))),
        has_replies * np.log((replies + 1) / count),
        has_replies * np.log((new_replies + 0.5) / count),
        np.where(r["followers"] < 0, 6.0, np.log1p(np.abs(r["followers"]))),
        np.minimum(r["polls"], 2),
        *(sine, cosine),
    )
    age, count = x[:, f.LOG_AGE] - 8, np.minimum(x[:, f.LOG_COUNT], 10) - 4
    x[:, f.BASIC :].T[:] = (
        *(growth * age, growth * count, pace * age, pace * count, pace * pace, pace * left),
        *(growth * left, growth * growth, count * left, left * left, stale * pace, stale * count),
        *(age * age, age * count, count * count, overdue * overdue, overdue * pace),
        *(sine * age, cosine * age, sine * count, cosine * count),
        *(2 * sine * cosine, cosine * cosine - sine * sine),
        *(has_replies, x[:, 24] * count, x[:, 27] * count),
    )
    return x


def fit_centres(x: Floats) -> Floats:
    """Return the log of the fit's events to come, from which a model of counts starts."""
    return np.asarray(x[:, FIT_GROWTH].astype(float) + x[:, f.LOG_COUNT])

"""A story's forecast: what its posts will reach, and what the posts still to join will add.

The posts of one story rise and fall together, so their intervals are added whole, not as if they
were independent. The posts to come follow from the story's recent pace and its age.
"""

import math

import numpy as np

from hawkes_core.internal import Floats, Record, borrowing
from pipeline.stages.stories.collection import observed_of, posts_of

AHEAD = 86400.0
"""The forecast counts the posts that join within this time."""
COEFFICIENTS = np.array(
    [(2.88, 1.0, -0.54, 3.8, 1.19), (2.51, 0.52, -0.2, 1.94, 0.81), (4.42, 0.23, -0.38, 0.0, 0.5)]
)
"""Those of `events_to_join` for the low end, the median and the high end of the 80% interval.
`python -m benchmarks.story_forecasts fit FILE` prints them."""
# A story's pace is its number of posts, each fading by the factor e in one of these spans.
_LATEST, _FAST, _SLOW = 600.0, 3600.0, 43200.0
_NOISE = 3.0  # Posts.

Paces = tuple[float, float, float]


@borrowing
def paces_at(story: Record, time: float) -> Paces:
    return faded((story["latest"], story["fast"], story["slow"]), time - story["paced_at"])


@borrowing
def faded(paces: Paces, seconds: float) -> Paces:
    passed = max(seconds, 0.0)
    return (
        paces[0] * math.exp(-passed / _LATEST),
        paces[1] * math.exp(-passed / _FAST),
        paces[2] * math.exp(-passed / _SLOW),
    )


@borrowing
def write_forecast(note: Record, story: Record, time: float) -> None:
    """Put a story's size and forecast into a note. Those of a lone post are its own."""
    left, low, middle, high = story["left_events"], 0.0, 0.0, 0.0
    note["key"], note["posts"], note["observed"] = story["key"], posts_of(story), observed_of(story)
    note["own_low"], note["own_high"] = story["low"] + left, story["high"] + left
    note["own_middle"] = story["middle"] + left
    if story["has_head"]:
        (latest, fast, slow), age = paces_at(story, time), max(time - story["began"], 1.0)
        # A busy story that has lately slowed is fading, which the longer paces would show too late.
        steady = fast * _seen(_LATEST, age) / _seen(_FAST, age)
        fading = min((latest + _NOISE) / (steady + _NOISE), 1.0)
        note["fast"], note["slow"], note["hours"] = fading * fast, fading * slow, age / 3600
        note["mean"] = max(note["own_middle"] / note["posts"], 1.0)
        one, two = events_to_join(COEFFICIENTS[0], note), events_to_join(COEFFICIENTS[1], note)
        three = events_to_join(COEFFICIENTS[2], note)
        low, high = min(one, two, three), max(one, two, three)
        middle = max(min(one, two), min(max(one, two), three))
    note["low"], note["high"] = note["own_low"] + np.rint(low), note["own_high"] + np.rint(high)
    note["middle"] = note["own_middle"] + np.rint(middle)


@borrowing
def _seen(span: float, age: float) -> float:
    """Return the pace of a story that has had a post each second for all its age."""
    return -span * math.expm1(-age / span)


@borrowing
def events_to_join(coefficients: Floats, note: Record) -> float:
    """Return the events of the posts that will join, from a story's two paces, its age in hours,
    its posts, and their mean forecast.

    Twice the pace gives twice as many. A story of very few posts may be chance, and gets fewer.
    """
    level, of_fast, of_age = coefficients[0], coefficients[1], coefficients[2]
    posts, few, of_mean = note["posts"], coefficients[3], coefficients[4]
    pace = note["fast"] ** of_fast * note["slow"] ** (1 - of_fast) * posts / (posts + math.exp(few))
    return math.exp(level) * pace * (1 + note["hours"]) ** of_age * note["mean"] ** of_mean

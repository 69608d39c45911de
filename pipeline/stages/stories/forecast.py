"""A story's forecast: what its posts will reach, and what the posts still to join will add.

The posts of one story rise and fall together, so their intervals are added whole, not as if they
were independent. The posts to come follow from the story's recent pace and its age.
"""

import math
from collections.abc import Sequence

from pipeline.schema.stories import StoryNumbers
from pipeline.stages.stories.members import PACES, OpenStory, story_id

AHEAD = 86400.0
"""The forecast counts the posts that join within this time."""
COEFFICIENTS = (
    (2.88, 1.0, -0.54, 3.8, 1.19),
    (2.51, 0.52, -0.2, 1.94, 0.81),
    (4.42, 0.23, -0.38, 0.0, 0.5),
)
"""Those of `events_to_join` for the low end, the median and the high end of the 80% interval.
`python -m benchmarks.story_forecasts fit FILE` prints them."""
_NOISE = 3.0  # Posts.


def inputs_of(story: OpenStory, time: float) -> tuple[float, ...]:
    """Return a story's two paces, its age in hours, its posts, and their mean forecast."""
    head = story.headed()
    (latest, fast, slow), age = head.paces_at(time), max(time - head.began, 1.0)
    # A busy story that has lately slowed is fading, which the longer paces would show too late.
    steady = fast * _seen(PACES[0], age) / _seen(PACES[1], age)
    fading = min((latest + _NOISE) / (steady + _NOISE), 1.0)
    size = (story.sizes[2] + head.left_events) / story.posts
    return fading * fast, fading * slow, age / 3600, story.posts, max(size, 1.0)


def _seen(span: float, age: float) -> float:
    """Return the pace of a story that has had a post each second for all its age."""
    return -span * math.expm1(-age / span)


def events_to_join(coefficients: Sequence[float], inputs: Sequence[float]) -> float:
    """Return the events of the posts that will join.

    Twice the pace gives twice as many. A story of very few posts may be chance, and gets fewer.
    """
    (level, of_fast, of_age, few, of_size), (fast, slow, hours, posts, size) = coefficients, inputs
    pace = fast**of_fast * slow ** (1 - of_fast) * posts / (posts + math.exp(few))
    return float(math.exp(level) * pace * (1 + hours) ** of_age * size**of_size)


def numbers_of(story: OpenStory, time: float) -> StoryNumbers:
    """Return a story's size and forecast. Those of a lone post are its own."""
    sizes = [float(size) for size in story.sizes[1:]]
    if story.head is not None:
        inputs = inputs_of(story, time)
        more = sorted([round(events_to_join(own, inputs)) for own in COEFFICIENTS])
        sizes = [size + story.head.left_events + n for size, n in zip(sizes, more, strict=True)]
    low, middle, high = sizes
    return StoryNumbers(story_id(story.number), story.posts, story.observed, middle, low, high)

"""A story's forecast: what its posts will reach, and what the posts still to join will add.

The posts of one story rise and fall together, so their intervals are added whole, not as if they
were independent. The posts to come follow from the story's recent pace and its age.
"""

import math
from collections.abc import Sequence

from pipeline.schema.stories import StoryNumbers
from pipeline.stages.stories.members import OpenStory, story_id

AHEAD = 86400.0
"""The forecast counts the posts that join within this time."""
COEFFICIENTS = (
    (1.27, 0.95, -0.26, 3.07, 1.2),
    (3.36, 0.77, -0.32, 2.53, 0.85),
    (4.42, 0.1, -0.5, 0.0, 0.5),
)
"""Those of `events_to_join` for the low end, the median and the high end of the 80% interval.
`python -m benchmarks.story_forecasts fit FILE` prints them."""


def inputs_of(story: OpenStory, time: float) -> tuple[float, ...]:
    """Return a story's two paces, its age in hours, its posts, and their mean forecast."""
    head = story.headed()
    fast, slow = head.paces_at(time)
    size = (story.sizes[2] + head.left_events) / story.posts
    return fast, slow, max(time - head.began, 0.0) / 3600, story.posts, max(size, 1.0)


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
        more = sorted(round(events_to_join(own, inputs)) for own in COEFFICIENTS)
        sizes = [size + story.head.left_events + n for size, n in zip(sizes, more, strict=True)]
    low, middle, high = sizes
    return StoryNumbers(story_id(story.number), story.posts, story.observed, middle, low, high)

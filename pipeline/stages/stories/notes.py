"""What the stories stage tells the alerts stage about one run of rows."""

from dataclasses import dataclass, field

from pipeline.schema.stories import StoryNumbers

STORY_COLUMNS = ("time", "age", "observed", "final_size_low", "final_size", "final_size_high")
"""The stage reads these columns of the forecasts, which the alerts stage must keep for it."""

Step = tuple[int, int]
"""A place in the run: how many forecasts came before, and then how many other things."""


@dataclass(slots=True)
class StoryNotes:
    """Each row's story as it stood at that row, and what became of stories between the rows."""

    of_forecasts: list[StoryNumbers | None] = field(default_factory=list)
    """This has an entry for each forecast. It is None where the stage does not hold the post."""
    arrivals: list[tuple[Step, int, StoryNumbers]] = field(default_factory=list)
    """Each is a new post, with its row of the activity."""
    endings: list[tuple[Step, str, str | None]] = field(default_factory=list)
    """Each is a story that ended, with the one that it was merged into, if any."""

"""What the engine hands back: forecasts, and an account of the events that it was given."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from hawkes_core.internal import Floats
from pipeline.schema.activity import Activity
from pipeline.schema.counted import Counted
from pipeline.schema.forecasts import Forecasts
from pipeline.schema.records import Prediction
from pipeline.stages.cascades.examples import Example
from pipeline.stages.cascades.moments import Moments


class Rejected(NamedTuple):
    """A well-formed event that the engine could not place in time."""

    cascade_id: str
    position: int
    raw: bytes
    """This is empty when the batch had no `raw` column."""
    cause: str


class Counts(NamedTuple):
    """What became of every event so far. All but `late` add up to the events given."""

    counted: int
    repeats: int
    after_close: int
    rejected: int
    waiting: int
    """These are dated far ahead of the stream, and held until it confirms or reaches them."""
    late: int
    """These were counted, though they came from behind the watermark."""


@dataclass(slots=True)
class Output:
    """The results of one call of the engine, with the forecasts in the order to publish them."""

    pages: list[Forecasts] = field(default_factory=list)
    announced: list[Forecasts] = field(default_factory=list)
    """These are new posts with no forecast, for rules that fire at once."""
    activity: list[Activity] = field(default_factory=list)
    """These are the counted events, for stories and groups, once the stream has had words."""
    counted: list[Counted] = field(default_factory=list)
    """These are the cascades' counts and new events, for the dashboard."""
    rejected: list[Rejected] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)
    """An engine that is asked to keep examples lists the whole cascades that closed."""
    moments: list[Moments] = field(default_factory=list)
    """An engine that has a `cutoff` lists rows to learn from."""
    verdicts: list[Floats] = field(default_factory=list)
    """Each row has a closed cascade's size, and its first checkpoint's forecast and interval."""
    after_close: list[tuple[int, bytes]] = field(default_factory=list)
    """Each is the position and `raw` of an event whose cascade had closed."""
    watermark: float = -math.inf
    """No later forecast of this log is dated before this, unless its event comes late."""
    ends_log: bool = False
    """Whether a complete log has ended, so that the next may start at any time."""
    pauses_log: bool = False
    """Whether a log that is not complete has ended, so that nothing more is coming for now."""
    unfinished: bool = False
    """Whether the call stopped at its limit of records. If so, make it again before any other."""

    def extend(self, later: "Output") -> None:
        for name in self.__slots__:
            if isinstance(own := getattr(self, name), list):
                own += getattr(later, name)
        self.watermark, self.unfinished = later.watermark, later.unfinished

    @property
    def records(self) -> int:
        """How many predictions there are."""
        return sum(map(len, self.pages))

    @property
    def predictions(self) -> list[Prediction]:
        return [record for page in self.pages for record in page.records()]

"""The private messages by which one stage feeds another, through a topic, as MessagePack."""

import msgspec

from pipeline.schema.activity import ROW, PackedActivity
from pipeline.schema.forecasts import PackedForecasts

VERSION = 1


class Handover(msgspec.Struct, omit_defaults=True):
    """What a partition knew of alerts under a release that judged the rules in each partition.

    A cascade goes by its key, and an author by a hash, both in hexadecimal.
    """

    fired: dict[str, list[str]] = {}
    """The rules that have fired for each open cascade."""
    log_sizes: dict[str, float] = {}
    """What each open cascade adds to its author's total."""
    authors: dict[str, tuple[int, float, int]] = {}
    tops: dict[str, tuple[float, list[float]]] = {}
    """The seconds that each `top` had watched, and the final sizes forecast for its leaders."""


class Origin(msgspec.Struct, frozen=True, array_like=True):
    """Tells a partition's state from any that it replaces."""

    born: int
    """The epoch of the state's first commit, which is later for a state that replaces it."""
    topic_id: str | None


Numbering = tuple[int, int]
"""An offset, and a hash of the counts at which records have been made since then. States with the
same numbering give their output the same numbers."""


class StageMessage(msgspec.Struct, omit_defaults=True):
    """Part of the output of one commit of a partition, which is called its source.

    A source numbers each forecast, handover and end of a log that it sends, so that the reader
    can drop repeats. Its rows of activity are numbered apart from those. A message with no
    `origin` only shows that time has passed.
    """

    version: int
    origin: Origin | None = None
    source: int = 0
    sources: int = 0
    first: int = 0
    """The number of the first thing in this message, or of the next to be sent."""
    offsets: tuple[int, int] = (0, 0)
    """The commit worked on its source's messages from the first offset to below the second."""
    numbering: Numbering = (0, 0)
    forecasts: PackedForecasts | None = None
    announced: PackedForecasts | None = None
    """These are new posts with no forecast. They take no numbers, as they do no harm twice."""
    activity: PackedActivity | None = None
    handover: Handover | None = None
    ends_log: bool = False
    pauses_log: bool = False
    deleted: list[bytes] = []
    removed: dict[int, float] = {}
    """The accounts that were removed, by key, each up to its time."""
    watermark: float = -float("inf")
    """No later forecast of this log is dated before this, unless its event comes late."""

    @property
    def count(self) -> int:
        """How many numbers it takes."""
        if self.forecasts is not None:
            return len(self.forecasts.cascade_ids)
        if self.activity is not None:
            return len(self.activity.rows) // ROW.itemsize
        return int(self.ends_log or self.handover is not None)

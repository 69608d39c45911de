"""What a partition's owner stores about the log, beside its offset."""

import math

import msgspec

from pipeline.runtime.storage.pulse import Pulse
from pipeline.schema.between_stages import Numbering, Origin
from pipeline.schema.source_reports import Ingesters


class Bookmark(msgspec.Struct):
    """What the owner knows of the partition's log, beyond the stage's state."""

    last: int | None = None
    """The fingerprint of the message before the offset."""
    delay: float | None = None
    """Seconds by which a live feed runs behind the wall clock."""
    ticked: float | None = None
    """The time of the source's own last tick."""
    dead_letters: int = 0
    moved: int = 0
    """Events that were sent on to another partition."""
    failures: int = 0
    """Messages in a row on which the worker failed."""
    topic_id: str | None = None
    """Of the topic that was read."""
    leader_epoch: int | None = None
    """No message that was read was written by a later leader of the partition."""
    origin: Origin | None = None
    numbering: Numbering = (0, 0)
    sent: int = 0
    """The number of the next thing for the following stage."""
    sent_activity: int = 0
    """The same for its rows of activity."""
    watermark: float = -math.inf
    """The last that the following stage was told."""
    pulse: Pulse | None = None
    """When events came, if any have."""
    read_to: float = 0.0
    """Kafka's time of the last message."""
    ingesters: Ingesters = ()
    """What the live sources last said of themselves."""

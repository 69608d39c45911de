"""Which event is a cascade's original. The answer does not depend on the order of arrival.

It is the event that says so. Failing that, it is the earliest that does not say it is a repost, and
of several the one with most followers. When reposts name a `root_time` that no event matches, or
only reposts have come, the original is rebuilt from them until it arrives.
"""

import math

from hawkes_core.internal import Record, compiled
from pipeline.stages.cascades.state import UNKNOWN

_SAME_POST = 1.0  # Seconds. Feeds often give root_time in whole seconds, and time in finer steps.
# In `claimed_followers`, once the original has declared itself. A repost then claims its own time.
DECLARED = -2.0


@compiled
def clear_original(cascade: Record) -> None:
    cascade["first_time"] = cascade["claimed_time"] = cascade["claimed_at"] = math.inf
    cascade["first_followers"] = cascade["claimed_followers"] = UNKNOWN
    cascade["reported"] = cascade["reported_later"] = 0


@compiled
def origin(cascade: Record) -> float:
    """Return the time of a cascade's original."""
    return float(min(cascade["first_time"], cascade["claimed_time"]))


@compiled
def is_rebuilt(cascade: Record) -> bool:
    """Say whether a cascade's original is known only from its reposts."""
    declared = cascade["claimed_followers"] == DECLARED
    return bool(not declared and cascade["first_time"] >= cascade["claimed_time"] + _SAME_POST)


@compiled
def consider(
    cascade: Record,
    time: float,
    followers: float,
    root_time: float,
    root_followers: float,
    original: float,
) -> bool:
    """Take an event's evidence, and say whether the original has changed."""
    before = origin(cascade)
    if cascade["claimed_followers"] == DECLARED:
        cascade["claimed_time"] = min(cascade["claimed_time"], time)
        candidate = original == 1.0
    elif original == 1.0:
        cascade["claimed_time"] = min(cascade["claimed_at"], cascade["first_time"])
        cascade["claimed_followers"], cascade["first_time"] = DECLARED, math.inf
        candidate = True
    elif math.isnan(root_time) and original != 0.0:
        candidate = True
    else:
        claimed = time if math.isnan(root_time) else root_time
        # The earliest witness gives the followers, so that no forecast uses a later count.
        if (claimed, time, -root_followers) < (
            cascade["claimed_time"],
            cascade["claimed_at"],
            -cascade["claimed_followers"],
        ):
            cascade["claimed_time"], cascade["claimed_at"] = claimed, time
            cascade["claimed_followers"] = root_followers
        if original == 0.0:
            candidate = False
        elif followers == UNKNOWN or root_followers == UNKNOWN:
            candidate = time == root_time
        else:
            candidate = followers == root_followers and time < root_time + _SAME_POST
    if candidate and (time, -followers) < (cascade["first_time"], -cascade["first_followers"]):
        cascade["first_time"], cascade["first_followers"] = time, followers
        if not is_rebuilt(cascade):
            return True
    return origin(cascade) != before

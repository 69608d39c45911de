"""What the compiled loop does alike for events and polls: it sets timers, and labels records."""

from hawkes_core.internal import Record, borrowing, inlined
from pipeline.stages.cascades.containers.timers import set_timer
from pipeline.stages.cascades.originals import is_rebuilt, origin
from pipeline.stages.cascades.state import NONE, Tables

EVENT_GROWTH = 0.1
"""A running record is due when a count has changed by this share."""


@borrowing
def schedule(tables: Tables, slot: int) -> None:
    """Set a cascade's timer to its horizon, or if it is active, to the first checkpoint that the
    watermark has not passed."""
    head, cascade, ages = tables.head[0], tables.cascades[slot], tables.ages
    if cascade["active"] == NONE:
        set_timer(head, tables.timers, tables.cascades, slot, origin(cascade) + ages[-1])
        return
    step = tables.progress[cascade["active"]]
    while (
        step["checkpoint"] < len(ages) - 1
        and origin(cascade) + ages[step["checkpoint"]] < head["watermark"]
    ):
        step["checkpoint"] += 1
    set_timer(
        head, tables.timers, tables.cascades, slot, origin(cascade) + ages[step["checkpoint"]]
    )


@inlined
def label(out: Record, cascade: Record, slot: int, kind: int, age: float) -> None:
    out["time"] = out["until"] = origin(cascade) + age
    out["key"], out["active"], out["block"] = cascade["key"], cascade["active"], cascade["block"]
    out["events"], out["tallies"] = cascade["events"], cascade["tallies"]
    out["rows"] = cascade["events"] - cascade["frozen"]
    out["slot"], out["kind"], rebuilt = slot, kind, is_rebuilt(cascade)
    out["followers"] = cascade["claimed_followers"] if rebuilt else cascade["first_followers"]

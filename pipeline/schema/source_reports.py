"""What a live source says of itself. It goes through the events topic to the pipeline's status."""

from typing import Annotated, Literal

import msgspec

SourceState = Literal["working", "paused", "failing", "refused", "stopped"]
_MOST = 100
_Time = Annotated[float, msgspec.Meta(ge=0, le=1e11)]


class SourceReport(msgspec.Struct, frozen=True, omit_defaults=True):
    """The times are by the ingester's wall clock."""

    name: Annotated[str, msgspec.Meta(min_length=1, max_length=300)]
    """Such as `hackernews` or `mastodon:SERVER`."""
    state: SourceState
    time: _Time
    since: _Time
    """When it came into this state."""
    text: Annotated[str, msgspec.Meta(max_length=2000)] = ""
    """Whole sentences that explain the state, or what the source has had to leave out."""
    following: int | None = None
    """The number of posts that it polls."""
    spent: float | None = None
    """The dollars that a paid source has spent since midnight UTC."""
    budget: float | None = None


Ingesters = tuple[tuple[SourceReport, ...], ...]
"""The latest reports, grouped by the ingester that sent them."""


def after_reports(known: Ingesters, reports: tuple[SourceReport, ...]) -> Ingesters:
    """Add an ingester's reports. They replace those of any that ran one of the same sources."""
    names = {one.name for one in reports}
    others = [group for group in known if group and names.isdisjoint(one.name for one in group)]
    return (*others, reports[:_MOST])[-_MOST:]


def spell_dollars(amount: float) -> str:
    """Write cents, and their fractions where there are any."""
    whole, _, fraction = f"{amount:,.6f}".partition(".")
    return f"${whole}.{fraction.rstrip('0'):0<2}"

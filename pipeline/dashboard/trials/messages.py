"""What the dashboard and a trial's process say to each other, as pickles behind their lengths."""

import pickle
from typing import NamedTuple

from pipeline.forecasting.backtests.alerts import BriefAlert
from pipeline.rules.parsing import Rule
from pipeline.settings.declared import Settings

LENGTH_BYTES = 8


class Draft(NamedTuple):
    """The dashboard's first message. Lists of deleted posts follow, up to an empty one."""

    settings: Settings
    rule: Rule
    watchlists: dict[str, tuple[str, ...]]
    since: float
    """The span starts at this time of the stream, and runs to its end."""
    history_began: float
    """The dashboard's history has a forecast of this time."""
    shown: int
    """So many of the newest alerts keep their posts."""
    of_log: bool = False
    """Whether the dashboard shows a log, and so has the stage messages that no topic holds."""


class MessagesWanted(NamedTuple):
    """The dashboard answers this with lists of a log's stage messages, up to an empty one."""


class HistoryWanted(NamedTuple):
    """The dashboard answers this with lists of its cascades, up to an empty one."""


class Refused(NamedTuple):
    cause: str
    is_outage: bool = False


class Tried(NamedTuple):
    """The child's last message. Before it come numbers, each the share that is done."""

    ran_on: str
    fired: int
    alerts: list[BriefAlert]
    """The newest first. They may be fewer than `fired`."""
    cascades: int
    span: tuple[float, float] | None
    lacked: list[str]


def framed(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(LENGTH_BYTES) + data

"""Judging each live source by its own reports, so that the others cannot hide a dead one."""

from typing import Literal

import msgspec

from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.storage.heartbeats import Heartbeats
from pipeline.schema.durations import spell_age
from pipeline.schema.source_reports import SourceReport, SourceState

_SILENT_AFTER = 60.0
_FORGOTTEN_AFTER = 7 * 86400.0
# The seconds for which a source may be in each state. X's rate limits last 15 minutes.
_ALLOWED: dict[SourceState, float] = {"refused": 0.0, "failing": 60.0, "paused": 1200.0}


class SourceStatus(msgspec.Struct, frozen=True):
    name: str
    state: SourceState | Literal["silent"]
    is_down: bool
    """Whether the state has lasted long enough to be a problem."""
    text: str
    since: float
    following: int | None
    spent: float | None
    """The dollars that a paid source has spent since midnight UTC."""
    budget: float | None


def source_statuses(beats: Heartbeats, bookmarks: list[Bookmark]) -> list[SourceStatus]:
    statuses = []
    for number, bookmark in enumerate(bookmarks):
        # Reports may wait beyond what a partition has read, so a stopped worker is no dead source.
        beat = beats.partitions.get(str(number))
        known = max(bookmark.read_to, beat.drained if beat else 0.0)
        reports = (one for group in bookmark.ingesters for one in group)
        statuses += [
            _judge(one, known, beats.now) for one in reports if known - one.time < _FORGOTTEN_AFTER
        ]
    return sorted(statuses, key=lambda one: one.name)


def _judge(report: SourceReport, known: float, now: float) -> SourceStatus:
    is_todays = report.time // 86400 >= now // 86400
    figures = report.following, report.spent and report.spent * is_todays, report.budget
    if report.state != "stopped" and (silent := known - report.time) > _SILENT_AFTER:
        text = (
            f"Its ingester has sent nothing for {spell_age(silent)}. Start it again, and stop it "
            "with Ctrl-C or SIGTERM if it is no longer wanted."
        )
        return SourceStatus(report.name, "silent", True, text, report.time, *figures)
    is_down = report.time - report.since >= _ALLOWED.get(report.state, float("inf"))
    return SourceStatus(report.name, report.state, is_down, report.text, report.since, *figures)

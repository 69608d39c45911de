"""`hawkes groups`: the groups of accounts in a log, as they stand at its end."""

from dataclasses import replace
from typing import NamedTuple

from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.report import Rejection, counted
from pipeline.errors import UserError
from pipeline.forecasting.models.model_file import untrained
from pipeline.jobs.replay import outputs
from pipeline.runtime.in_process import LaterStages
from pipeline.schema.groups import Group
from pipeline.settings.declared import Settings
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.groups.stage import GroupStage

_NEVER, _FOREVER = 2**30, 200 * 365 * 86400.0


class FoundGroups(NamedTuple):
    groups: list[Group]
    notes: list[str]
    """Each is a sentence about something that may be missing from them."""


def groups_of(log: EventLog, settings: Settings, with_pairs: bool) -> FoundGroups:
    """Run a log through the stages as a worker would, but forecast nothing and forget nothing."""
    config = replace(settings.engine(), stories=False, groups=True, alerts=(), checkpoints=())
    config = replace(config, min_events=_NEVER, horizon=_FOREVER)
    later, rejections = LaterStages(config), list[Rejection]()
    if (stage := later.stages.groups) is None:
        raise UserError("groups are found by the accounts' names, so they need --keep-text on")
    stage.publishes, stage.most_shares = False, _NEVER
    engine = Engine(config, untrained(config))
    for _ in outputs(engine, log, False, rejections, later=later, lookahead=True):
        pass
    if stage.is_empty:
        raise UserError(
            "no repost, and no post with a link, says which account made it; name the column "
            "with --columns author=NAME"
        )
    return FoundGroups(stage.groups(with_pairs), _notes(stage, engine, rejections))


def _notes(stage: GroupStage, engine: Engine, rejections: list[Rejection]) -> list[str]:
    counts, notes = engine.counts, []
    if rejections:
        notes.append(f"Left out {counted(counts.rejected, 'event')}, such as {rejections[0]}.")
    if stage.crowded:
        notes.append(
            f"{counted(stage.crowded, 'share')} had too many others in the window to be compared "
            "with all of them, so some pairs may be missing."
        )
    return notes

"""The stages that see the whole stream, behind the one merge that puts it in order.

    activity ─▶ groups ──┐
        └─────▶ stories ─┤
    forecasts ─────┴─────┴─▶ alerts

A worker, a replay and a rule's trial all use this, which is why they give the same records.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hawkes_core.internal import Floats
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.watermarks import Due, MergeProgress, TimeOrder
from pipeline.schema.accounts import Removals
from pipeline.schema.activity import Activity
from pipeline.schema.forecasts import NO_FORECASTS, Forecasts
from pipeline.schema.groups import Group
from pipeline.schema.records import Alert, Overperformance, Ratio
from pipeline.schema.stories import Story
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.alerts import stage as alerts
from pipeline.stages.cascades.containers.slots import text_keys
from pipeline.stages.cascades.forecasts import without_forecast
from pipeline.stages.groups import stage as groups
from pipeline.stages.stored import Fields
from pipeline.stages.stories import stage as stories
from pipeline.stages.stories.notes import StoryNotes

TABLES = ("held", *alerts.TABLES, *stories.TABLES, *groups.TABLES)


@dataclass(slots=True)
class StreamRecords:
    """What these stages give, beside the alerts that a forecast raises as it arrives."""

    alerts: list[Alert] = field(default_factory=list)
    overperformance: list[Ratio] = field(default_factory=list)
    """For each forecast of a post whose author is known: the cascade, the time and the value."""
    stories: list[Story] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    group_shares: dict[str, float] = field(default_factory=dict)
    """Each cascade's `group_share` as of its latest forecast, if that has changed."""

    def for_dashboard(self, as_of: float = 0.0) -> list[Overperformance]:
        """Return the private messages that carry the values which no public record has."""
        shares = Overperformance.of_shares(self.group_shares, as_of)
        return [*Overperformance.of(self.overperformance, as_of), *shares]


class WholeStream:
    """The state of these stages. It does no I/O and reads no clock."""

    def __init__(
        self,
        config: EngineConfig,
        rules: RuleSet,
        progress: MergeProgress,
        stored: Mapping[str, Mapping[str, bytes]],
        stall_after: float = np.inf,
    ) -> None:
        self._config, self._records = config, StreamRecords()
        self.order = TimeOrder(progress, stored.get("held", {}), stall_after)
        self.alerts = alerts.AlertStage(rules, stored)
        self.stories: stories.StoryStage | None = None
        self.groups: groups.GroupStage | None = None
        if config.keep_text and config.stories:
            self.stories = stories.StoryStage(config, stored)
        if config.keep_text and config.groups:
            self.groups = groups.GroupStage(config.window, config.min_posts, stored)
        # A stage that is switched off forgets what it held, as that has words and names.
        off = stories.TABLES * (self.stories is None) + groups.TABLES * (self.groups is None)
        self._dropped: dict[str, Fields] = {n: dict.fromkeys(stored.get(n, ())) for n in off}
        self._has_names = bool(self.groups and not self.groups.is_empty)
        self._unmarked: dict[int, list[Alert]] = {}
        """The alerts that still lack their `group_share`, by the number of their log."""

    def add_activity(self, source: int, activity: Activity) -> None:
        if self.stories or self.groups:
            self.order.add(source, activity)
        self._has_names |= bool(self.groups and activity.rows["account"].any())

    def arrive(self, source: int, forecasts: Forecasts) -> list[tuple[int, Alert]]:
        """Return the alerts of rules about one post, with their rows. `release` completes them."""
        raised, waiting = self.alerts.arrive(forecasts, self.stories is not None, self._has_names)
        self.order.add(source, waiting)
        log = self.order.progress.sources[source].log
        self._unmarked.setdefault(log, []).extend(alert for _, alert in raised)
        return raised

    def erase(self, cascade_ids: Sequence[bytes], removals: Removals) -> None:
        """Take deleted posts and removed accounts out of all that is held."""
        self.order.erase(cascade_ids, removals)
        keys = text_keys(name.decode() for name in cascade_ids)
        if self.stories:
            self._records.stories += self.stories.erase(keys, removals)
        if self.groups:
            self._records.groups += self.groups.erase(keys) + self.groups.remove(removals)

    def release(self) -> StreamRecords:
        """Work on all that every source has passed, and return the records since the last call."""
        for due in self.order.release():
            self._take(due)
        for log, raised in self._unmarked.items():
            self._mark(raised, log)
        self._unmarked = {}
        if self.order.is_paused:
            self._records.stories += self.stories.flush() if self.stories else ()
            self._records.groups += self.groups.flush() if self.groups else ()
        found, self._records = self._records, StreamRecords()
        return found

    def changes(self) -> dict[str, Fields]:
        found = {"held": self.order.changes(), **self.alerts.changes(), **self._dropped}
        self._dropped = {}
        found |= self.stories.changes() if self.stories else {}
        return found | (self.groups.changes() if self.groups else {})

    def pack(self) -> None:
        """Stand in for `changes` where nothing is stored, so that the tables stay small."""
        self.alerts.changes()
        if self.stories:
            self.stories.forget_changes()
        if self.groups:
            self.groups.changes()

    def _take(self, due: Due) -> None:
        records, start = self._records, 0
        if self.groups and len(due.activity):
            records.groups += self.groups.take(due.activity)
        for forecasts in (*due.forecasts, NO_FORECASTS):
            until = forecasts.times[-1] if len(forecasts) else np.inf
            stop = int(due.activity.times.searchsorted(until, "right"))
            if stop > start or len(forecasts):
                self._judge(due.activity.select(slice(start, stop)), forecasts)
            start = stop
        if due.ends_log:
            self._mark(self._unmarked.pop(due.log, []))
        if self.stories:
            records.stories += (
                self.stories.end_log() if due.ends_log else self.stories.advance(due.until)
            )
            self.alerts.judge_in_order(NO_FORECASTS, self.stories.take_notes())
        if self.groups:
            records.groups += (
                self.groups.end_log() if due.ends_log else self.groups.advance(due.until)
            )

    def _judge(self, activity: Activity, forecasts: Forecasts) -> None:
        notes, rules = StoryNotes([None] * len(forecasts)), self.alerts.rules
        if self.stories:
            needs = bool(rules.comparing.of_stories), bool(rules.of_stories_alone.rules)
            records, notes = self.stories.take(activity, forecasts, *needs)
            self._records.stories += records
        arrivals = NO_FORECASTS
        if notes.arrivals:
            rows = np.array([row for _, row, _ in notes.arrivals])
            arrivals = without_forecast(activity.select(rows), self._config)
        if self.groups and len(forecasts) and (rules.tests_groups or not self.groups.is_empty):
            shares = self._shares(forecasts.keys, forecasts.times)
            self._records.group_shares |= self.groups.changed_shares(forecasts, shares)
            if rules.tests_groups:
                forecasts = forecasts.with_columns({"group_share": shares})
        judged = self.alerts.judge_in_order(forecasts, notes, arrivals)
        self._mark(judged.alerts)
        self._records.alerts += judged.alerts
        self._records.overperformance += judged.overperformance

    def _mark(self, raised: Sequence[Alert], log: int | None = None) -> None:
        """Give alerts their `group_share`, with the reposts of this `log` that still wait."""
        if self.groups and self.groups.has_groups and raised:
            keys = text_keys(alert.cascade_id for alert in raised)
            pending = None if log is None else self.order.held_activity(log, keys)
            shares = self._shares(keys, np.array([alert.time for alert in raised]), pending)
            for alert, share in zip(raised, shares.tolist(), strict=True):
                alert.group_share = share if share > 0 else None

    def _shares(self, keys: np.ndarray, times: Floats, pending: Activity | None = None) -> Floats:
        """An alert that fires at once cannot know the groups of its last `lateness` seconds, so
        no other counts them either."""
        assert self.groups is not None
        return self.groups.shares(keys, times, times - self._config.lateness, pending)

"""From the messages of all cascade partitions to stories, groups and alerts, with no I/O.

A worker and the trial of a draft rule both use this, which is why they raise the same alerts.
"""

from collections.abc import Iterable, Mapping

import msgspec
import numpy as np

from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.watermarks import MergeProgress
from pipeline.runtime.whole_stream import StreamRecords, WholeStream
from pipeline.runtime.worker.sequencing import Received, receive
from pipeline.schema.activity import Activity
from pipeline.schema.between_stages import Origin, StageMessage
from pipeline.schema.forecasts import Forecasts
from pipeline.schema.records import Alert
from pipeline.settings.declared import Settings
from pipeline.stages.stored import Versioned

STATE_VERSION = 2
"""Version 1 had no activity, stories or groups."""
_STEPS = 10  # A stall is timed in at least so many, so that an outage of all counts as one step.


class AlertsHeader(Versioned):
    progress: MergeProgress = msgspec.field(default_factory=MergeProgress)
    received: dict[int, Received] = msgspec.field(default_factory=dict)
    received_activity: dict[int, Received] = msgspec.field(default_factory=dict)
    clock: float = 0.0
    """Kafka's time of the last message. Stalls are timed by it, so a rebuild finds the same."""
    as_of: float = 0.0
    """The latest of those times."""
    waiting: int = 0
    stalled: list[int] = msgspec.field(default_factory=list)


class MessageJudge:
    """Drops repeated rows, and gives the rest to the stages that see the whole stream."""

    def __init__(
        self,
        settings: Settings,
        rules: RuleSet,
        header: AlertsHeader,
        stored: Mapping[str, Mapping[str, bytes]],
    ) -> None:
        config, self.header = settings.engine(), header
        self.stages = WholeStream(config, rules, header.progress, stored, settings.stall_after)
        self.order = self.stages.order
        self.step = settings.stall_after / _STEPS
        """The most seconds that one message adds to a stall."""

    def judge(
        self, messages: Iterable[tuple[float, StageMessage]], origins: Mapping[int, Origin | None]
    ) -> StreamRecords:
        """Take messages, each with Kafka's time of it. Those of a source in `origins` count only
        if they have that origin, as the topic may begin with the output of a state since reset."""
        header, at_once = self.header, []
        for time, message in messages:
            self.order.let_time_pass(min(max(time - header.clock, 0.0), self.step))
            header.clock, header.as_of = time, max(header.as_of, time)
            if message.origin and origins.get(message.source, message.origin) == message.origin:
                at_once += self._take(message, message.origin)
        records = self.stages.release()
        records.alerts[:0] = at_once
        return records

    def _take(self, message: StageMessage, origin: Origin) -> list[Alert]:
        source, stages, alerts = message.source, self.stages, []
        if message.deleted or message.removed:  # A deletion does no harm twice.
            stages.erase(message.deleted, message.removed)
        if message.announced:
            alerts = stages.alerts.announce(Forecasts.unpack(message.announced))
        received = self.header.received_activity if message.activity else self.header.received
        if (repeats := receive(message, origin, received)) is None:
            return alerts
        self.order.expect(message.sources)
        if message.activity is not None:
            activity = Activity.unpack(message.activity)
            stages.add_activity(source, activity.select(slice(repeats, None)))
        if message.forecasts is not None:
            forecasts = Forecasts.unpack(message.forecasts)
            if repeats:
                forecasts = forecasts.select(np.arange(repeats, len(forecasts)))
            alerts += (alert for _, alert in stages.arrive(source, forecasts))
        if message.handover is not None and not repeats:
            stages.alerts.adopt(message.handover)
        ends_log = message.ends_log and not repeats
        self.order.advance(source, message.watermark, ends_log, message.pauses_log)
        return alerts

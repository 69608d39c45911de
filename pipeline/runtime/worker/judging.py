"""From the messages of all cascade partitions to alerts, with no input or output.

A worker and the trial of a draft rule both use this, which is why they raise the same alerts.
"""

from collections.abc import Iterable, Mapping

import msgspec
import numpy as np

from pipeline.runtime.watermarks import MergeProgress, TimeOrder
from pipeline.runtime.worker.sequencing import Received, receive
from pipeline.schema.between_stages import Origin, StageMessage
from pipeline.schema.forecasts import Forecasts
from pipeline.schema.records import Alert
from pipeline.stages.alerts.stage import AlertStage, Judged
from pipeline.stages.stored import Versioned

STATE_VERSION = 1
_STEPS = 10  # A stall is timed in at least so many, so that an outage of all counts as one step.


class AlertsHeader(Versioned):
    progress: MergeProgress = msgspec.field(default_factory=MergeProgress)
    received: dict[int, Received] = msgspec.field(default_factory=dict)
    clock: float = 0.0
    """Kafka's time of the last message. Stalls are timed by it, so a rebuild finds the same."""
    as_of: float = 0.0
    """The latest of those times."""
    waiting: int = 0
    stalled: list[int] = msgspec.field(default_factory=list)


class MessageJudge:
    """Drops repeated forecasts, puts the rest in order, and has the alerts stage judge them."""

    def __init__(
        self, stage: AlertStage, header: AlertsHeader, held: Mapping[str, bytes], stall_after: float
    ) -> None:
        self.stage, self.header = stage, header
        self.order = TimeOrder(header.progress, held, stall_after)
        self.step = stall_after / _STEPS
        """The most seconds that one message adds to a stall."""

    def judge(
        self, messages: Iterable[tuple[float, StageMessage]], origins: Mapping[int, Origin | None]
    ) -> Judged:
        """Take messages, each with Kafka's time of it. Those of a source in `origins` count only
        if they have that origin, as the topic may begin with the output of a state since reset."""
        header, judged = self.header, Judged([], [])
        for time, message in messages:
            self.order.let_time_pass(min(max(time - header.clock, 0.0), self.step))
            header.clock, header.as_of = time, max(header.as_of, time)
            if message.origin and origins.get(message.source, message.origin) == message.origin:
                judged.alerts.extend(self._take(message, message.origin))
        for forecasts in self.order.release():
            later = self.stage.judge_in_order(forecasts)
            judged.alerts.extend(later.alerts)
            judged.overperformance.extend(later.overperformance)
        return judged

    def _take(self, message: StageMessage, origin: Origin) -> list[Alert]:
        source, raised = message.source, list[tuple[int, Alert]]()
        if message.deleted or message.removed:  # A deletion does no harm twice.
            self.order.erase(message.deleted, message.removed)
        alerts = (
            self.stage.announce(Forecasts.unpack(message.announced)) if message.announced else []
        )
        if (repeats := receive(message, origin, self.header.received)) is None:
            return alerts
        self.order.expect(message.sources)
        if message.forecasts is not None:
            forecasts = Forecasts.unpack(message.forecasts)
            if repeats:
                forecasts = forecasts.select(np.arange(repeats, len(forecasts)))
            raised, waiting = self.stage.arrive(forecasts)
            self.order.add(source, waiting)
        if message.handover is not None and not repeats:
            self.stage.adopt(message.handover)
        self.order.advance(source, message.watermark, message.ends_log and not repeats)
        return alerts + [alert for _, alert in raised]

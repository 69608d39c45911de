"""The stages that see the whole stream, in a worker. They share one partition and one commit."""

import logging

import msgspec

from pipeline.infra.kafka.topics import (
    ALERTS,
    FORECASTS,
    GROUPS,
    OVERPERFORMANCE,
    STORIES,
    topic_name,
)
from pipeline.runtime.storage.partition import Claim, PartitionTables
from pipeline.runtime.worker import metrics
from pipeline.runtime.worker.batch import Batch
from pipeline.runtime.worker.judging import STATE_VERSION, AlertsHeader, MessageJudge
from pipeline.runtime.worker.processor import Nudge, Outcome
from pipeline.runtime.worker.sequencing import read_message
from pipeline.runtime.worker.services import Services
from pipeline.schema.between_stages import VERSION, Origin, StageMessage
from pipeline.stages.stored import Changes, State, read_versioned

log = logging.getLogger(__name__)

_encode = msgspec.json.Encoder().encode


class AlertsProcessor:
    def __init__(self, services: Services, number: int, state: State | None) -> None:
        self._services, settings = services, services.settings
        self._header, tables = AlertsHeader(STATE_VERSION), state.tables if state else {}
        if state is not None:
            self._header = read_versioned(state.header, AlertsHeader, STATE_VERSION)
        self._rules, self._begun = services.rules.current, False
        self._header.version = STATE_VERSION
        self._judge = MessageJudge(settings, self._rules, self._header, tables)

    def pending(self, outcome: Outcome) -> bool:
        return False

    def process(self, batch: Batch, outcome: Outcome) -> None:
        if not self._begun:  # The last owner may have judged by an edit that is news here.
            self._services.rules.refresh()
            self._begun = True
        if (current := self._services.rules.current) is not self._rules:
            self._rules = current
            self._judge.stages.alerts.use(current)
        header, messages = self._header, []
        for offset, stamp, value in zip(batch.offsets, batch.timestamps, batch.values, strict=True):
            try:
                messages.append((int(stamp) / 1000, read_message(value or b"")))
            except ValueError as error:
                topic = topic_name(self._services.settings, FORECASTS)
                outcome.refuse(topic, batch, int(offset), str(error))
        unheard = {one.source for _, one in messages if one.origin} - header.received.keys()
        origins = {source: self._current_origin(source) for source in unheard}
        records = self._judge.judge(messages, origins)
        for alert in records.alerts:
            outcome.post(ALERTS, alert.cascade_id.encode(), _encode(alert))
        for story in records.stories:
            outcome.post(STORIES, story.story_id.encode(), _encode(story))
        for group in records.groups:
            outcome.post(GROUPS, group.group_id.encode(), _encode(group))
        for message in records.for_dashboard(self._header.as_of):
            outcome.post(OVERPERFORMANCE, b"", _encode(message))
        self._note_stalls()

    def changes(self) -> Changes:
        return Changes(msgspec.msgpack.encode(self._header), self._judge.stages.changes())

    def idle(self, claim: Claim, seconds: float) -> Nudge | None:
        if seconds >= self._judge.step and self._judge.order.held_up_by:
            return Nudge(FORECASTS, 0, msgspec.msgpack.encode(StageMessage(VERSION)))
        return None

    def show(self, lag: int) -> None:
        metrics.STAGE_LAG.labels("alerts").set(lag)
        metrics.WAITING.labels("alerts").set(self._header.waiting)
        metrics.STALLED.labels("alerts").set(len(self._header.stalled))

    @property
    def size(self) -> int:
        return self._header.waiting

    def _current_origin(self, source: int) -> Origin | None:
        services = self._services
        tables = PartitionTables(services.redis, services.settings.prefix, source)
        return tables.glance()[0].bookmark.origin

    def _note_stalls(self) -> None:
        header, stalled = self._header, self._judge.order.stalled
        for source in sorted({*stalled} - {*header.stalled}):
            log.warning(
                "Partition %d is silent or far behind, so stories, groups and the rules that "
                "compare posts go on without waiting for it, and may differ from a replay's.",
                source,
            )
        for source in sorted({*header.stalled} - {*stalled}):
            log.info("Partition %d is waited for again.", source)
        header.stalled, header.waiting = stalled, self._judge.order.waiting_forecasts

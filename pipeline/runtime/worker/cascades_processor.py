"""The cascades stage in a worker: from the messages of one partition of events to forecasts."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import msgspec
from xxhash import xxh3_64_intdigest

from pipeline.infra.kafka.topics import COUNTED, EVENTS, FORECASTS, PREDICTIONS, topic_name
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.storage.partition import Claim, OutboxPage
from pipeline.runtime.storage.pulse import after_end, after_events
from pipeline.runtime.worker import metrics
from pipeline.runtime.worker.batch import Batch
from pipeline.runtime.worker.idle_ticks import idle_control, idle_watermark, live_delay
from pipeline.runtime.worker.processor import Nudge, Outcome
from pipeline.runtime.worker.rekeying import MOVED, send_on
from pipeline.runtime.worker.sequencing import Sender
from pipeline.runtime.worker.services import Services
from pipeline.schema.between_stages import VERSION, StageMessage
from pipeline.schema.events import Events
from pipeline.schema.feature_messages import with_features
from pipeline.schema.messages import BadMessage, Control, encode_control
from pipeline.schema.own_features import listed
from pipeline.schema.scanning import decode_spans
from pipeline.schema.source_reports import after_reports
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.forecasts import lacks_features
from pipeline.stages.cascades.moments import Moments
from pipeline.stages.cascades.results import Output
from pipeline.stages.stored import Changes, State

log = logging.getLogger(__name__)

_MOST_RECORDS = 20_000  # That a control message adds to one commit.
_TICKS_TRUSTED = 600.0  # Seconds of event time for which a tick shows that its source keeps time.
_SURVEY_EVERY, _SURVEY_SHARE = 60.0, 0.003  # Seconds of event time; the most of its own time.
_ANOTHER_STREAM = (
    "a complete log cannot end at {:.15g}, as this partition has reached {:.15g}, so nothing was "
    "closed; give the log its own --prefix, or leave out the time if the whole stream has ended"
)


class CascadesProcessor:
    def __init__(self, services: Services, number: int, state: State | None) -> None:
        config, model = services.settings.engine(), services.learner.model
        if state is None:
            self.engine = Engine(config, model, track_changes=True)
        else:
            self.engine = Engine.restore(config, state, model)
        self._services, self._number = services, number
        self._topic = topic_name(services.settings, EVENTS)
        self._surveyed, self._next_survey = self.engine.clock, -math.inf
        self._warned_at = self._warned_of_features_at = -math.inf
        self._rules: RuleSet | None = None
        self.size, self._clock = self.engine.open_cascades, self.engine.clock

    def pending(self, outcome: Outcome) -> bool:
        handover, self.engine.handover = self.engine.handover, []
        sender = self._sender(outcome)
        sender.add(handover)
        sender.send((outcome.offset - 1, outcome.offset))
        return bool(handover)

    def process(self, batch: Batch, outcome: Outcome) -> None:
        engine, learner, homes = self.engine, self._services.learner, self._services.homes
        items = decode_spans(batch.values, batch.offsets)
        strays = iter([homes.strays(item, batch) for item in items if isinstance(item, Events)])
        learner.note_batch(len(batch.offsets))
        if (rules := self._services.rules.current) is not self._rules:
            self._rules = rules
            engine.serve(rules.rules)
        engine.use(learner.model)
        engine.cutoff, engine.cutoffs = learner.cutoff, learner.cutoffs
        before, refits, moved = engine.counts, engine.refits, outcome.bookmark.moved
        whole, sender = Output(), self._sender(outcome)
        started, reached = time.perf_counter(), batch.end
        for item in items:
            output = Output()
            if isinstance(item, BadMessage):
                outcome.refuse(self._topic, batch, item.position, item.cause)
            elif isinstance(item, Events):
                own = send_on(self._featured(item), next(strays), batch, outcome)
                output = self._count(own, batch, outcome)
            elif item.after in (None, batch.end_before(item.position)):
                output = self._obey(item, batch, outcome)
            whole.extend(output)
            sender.add_activity(output.activity)
            sender.add(output.pages, output.watermark)
            sender.pauses_log = output.pauses_log or (sender.pauses_log and not output.activity)
            if output.ends_log:
                sender.end_log()
            if isinstance(item, Control) and output.unfinished:  # The next commit repeats it.
                outcome.offset, reached = batch.end_before(item.position), item.position + 1
                break
        seconds, refits = time.perf_counter() - started, engine.refits - refits
        self._post(whole, batch, outcome)
        if engine.config.features and any(map(lacks_features, whole.pages)):
            self._warn_of_features("some forecasts are flagged feature-missing")
        deleted = list(map(str.encode, engine.deleted))
        sender.send((batch.start, reached), whole.announced, deleted, engine.removed)
        moments = [found for found in (*whole.moments, *self._survey()) if len(found[1])]
        after = engine.counts
        if moments:  # Before the commit, so that a crash offers them again and loses none.
            outcome.before_commit = lambda: learner.offer(moments)
        outcome.after_commit = lambda: metrics.note_events(
            before, after, refits, seconds, whole.verdicts
        )
        self.size, self._clock = engine.open_cascades, engine.clock
        if outcome.bookmark.moved > moved and time.monotonic() - self._warned_at > 60:
            self._warned_at = time.monotonic()
            log.warning(
                "Partition %d: %s events so far belonged to other partitions, and were sent on, "
                "so they may be late; key every event by its cascade_id.",
                *(self._number, f"{outcome.bookmark.moved:,}"),
            )

    def changes(self) -> Changes:
        return self.engine.changes()

    def idle(self, claim: Claim, seconds: float) -> Nudge | None:
        settings, bookmark, now = self._services.settings, claim.bookmark, time.time()
        if not settings.idle_ticks:
            return None
        if control := idle_control(self.engine, claim.offset, bookmark.delay, seconds, now):
            return Nudge(EVENTS, self._number, encode_control(control))
        if watermark := idle_watermark(self.engine, bookmark.delay, seconds, now):
            source = (self._number, self._services.partition_counts[EVENTS], bookmark.sent)
            message = StageMessage(VERSION, bookmark.origin, *source, (claim.offset, claim.offset))
            message.numbering, message.watermark = bookmark.numbering, watermark
            return Nudge(FORECASTS, 0, msgspec.msgpack.encode(message), unless_behind=True)
        return None

    def show(self, lag: int) -> None:
        metrics.LAG.labels(self._number).set(lag)
        metrics.OPEN_CASCADES.labels(self._number).set(self.size)
        if math.isfinite(watermark := self._clock - self._services.settings.lateness):
            metrics.WATERMARK_DELAY.labels(self._number).set(time.time() - watermark)

    def _sender(self, outcome: Outcome) -> Sender:
        return Sender(outcome, self._number, self._services.partition_counts[EVENTS])

    def _featured(self, events: Events) -> Events:
        events, flaws = with_features(events, self.engine.config.features)
        if flaws:
            self._warn_of_features(f"{next(iter(flaws.values()))}, so its event counts without it")
        return events

    def _warn_of_features(self, fault: str) -> None:
        if time.monotonic() - self._warned_of_features_at > 60:
            self._warned_of_features_at = time.monotonic()
            log.warning(
                "Partition %d: %s. The model needs numbers under the keys %s in the events; "
                "`hawkes ingest` sends those that --features names.",
                *(self._number, fault, listed(self.engine.config.features)),
            )

    def _count(self, events: Events, batch: Batch, outcome: Outcome) -> Output:
        if not len(events):
            return Output()
        engine, bookmark = self.engine, outcome.bookmark
        stops = xxh3_64_intdigest(
            msgspec.msgpack.encode((engine.stops, engine.config.has_activity))
        )
        if stops != bookmark.numbering[1]:
            bookmark.numbering = batch.start, stops
        if bookmark.ticked is None or engine.clock > bookmark.ticked + _TICKS_TRUSTED:
            bookmark.delay = live_delay(bookmark.delay, events, batch, engine.clock, time.time())
        output = engine.process(replace(events, raw=_Originals(batch, events)))
        stamps = batch.timestamps[batch.offsets.searchsorted(events.position)] / 1000
        pulse = after_events(bookmark.pulse, stamps, events.time, engine.clock, time.time())
        bookmark.pulse = pulse
        return output

    def _obey(self, control: Control, batch: Batch, outcome: Outcome) -> Output:
        engine, kind, when = self.engine, control.control, control.time
        if kind == "delete":
            engine.erase(control.posts, control.withheld_for)
            engine.remove(control.accounts)
            return Output()
        if kind == "status":
            outcome.bookmark.ingesters = after_reports(outcome.bookmark.ingesters, control.sources)
            return Output()
        if kind == "gap" and when is not None and control.until is not None:
            engine.gap(when, control.until)
            return Output()
        if kind == "end":
            outcome.bookmark.pulse = after_end(outcome.bookmark.pulse)
        if kind == "end" and control.complete and when is not None and engine.has_passed(when):
            cause = _ANOTHER_STREAM.format(when, engine.clock)
            outcome.refuse(self._topic, batch, control.position, cause)
            log.warning("Partition %d: %s.", self._number, cause)
            return Output(ends_log=True)  # Another partition may obey, and all count logs alike.
        if control.after is None:  # The source keeps the time itself.
            outcome.bookmark.delay, outcome.bookmark.ticked = None, None if kind == "end" else when
        if kind == "end":
            return engine.end(when, control.complete, _MOST_RECORDS)
        if kind == "idle":
            return engine.settle(not_after=math.inf if when is None else when)
        return Output() if when is None else engine.tick(when, _MOST_RECORDS)

    def _post(self, output: Output, batch: Batch, outcome: Outcome) -> None:
        for message in (message for counted in output.counted for message in counted.messages()):
            outcome.post(COUNTED, b"", message)
        for page in output.pages:
            outcome.outbox.append(OutboxPage(PREDICTIONS, list(page.cascade_ids), page.lines()))
        for _, offset, original, cause in output.rejected:
            outcome.refuse(self._topic, batch, offset, cause, original)
        for offset, original in output.after_close:
            if MOVED in original:
                cause = "it was sent to the wrong partition, and its cascade has closed"
                outcome.refuse(self._topic, batch, offset, cause, original)

    def _survey(self) -> list[Moments]:
        """Return moments of the open cascades, if that is due."""
        last, now, began = self._surveyed, self.engine.clock, time.monotonic()
        due = abs(now - last) > _SURVEY_EVERY and began > self._next_survey
        if not (due and self._services.learner.collects):
            return []
        moments = self.engine.survey(last)
        self._surveyed, self._next_survey = now, began + (time.monotonic() - began) / _SURVEY_SHARE
        return moments


class _Originals(Sequence[bytes]):
    """Each event's key and value, packed when the engine asks for them.

    The engine may reject an event batches or restarts later. It keeps `raw` until then, so the key
    travels in there too.
    """

    def __init__(self, batch: Batch, events: Events) -> None:
        self._batch = batch
        self._offsets = events.position

    def __len__(self) -> int:
        return len(self._offsets)

    def __getitem__(self, index: Any) -> Any:
        return msgspec.msgpack.encode(self._batch.message(int(self._offsets[index])))

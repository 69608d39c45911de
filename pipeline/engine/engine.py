"""One partition's engine: the worker and `replay` both run this."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Self

import msgspec
import numpy as np

from hawkes_core.internal import KERNELS, Floats
from pipeline.durations import name_duration
from pipeline.engine import gaps, steps
from pipeline.engine.clock import Clock
from pipeline.engine.containers import keyset, slots
from pipeline.engine.examples import examples
from pipeline.engine.moments import NO_MOMENTS, identities, priorities, worth_keeping
from pipeline.engine.notes.notebook import Notebook
from pipeline.engine.publishing import alerts
from pipeline.engine.publishing.predictions import predictions
from pipeline.engine.publishing.verdicts import verdicts
from pipeline.engine.results import Changes, Counts, Output, Page, Rejected
from pipeline.engine.state import NONE, NOTHING, ROW_AND_HISTORY, Rules, empty_tables, with_room
from pipeline.engine.storing import packing
from pipeline.engine.storing.header import STATE_VERSION, Header, damaged, read_header
from pipeline.engine.waiting import Held, as_events, hold
from pipeline.engine_config import EngineConfig
from pipeline.events import NO_EVENTS, Events
from pipeline.forecasting.model import Model
from pipeline.forecasting.model_file import untrained
from pipeline.rules import Rule

_STORED_HEAD = ("watermark", "counted", "repeats", "after_close", "late", "closed")
_FIRST_SURVEY, _SURVEY_STEP = 90.0, 1.5  # An age in seconds, and a factor.


class Engine:
    """The same calls give the same records, however the events are split into batches and
    wherever the engine is stored and restored. After an exception it must not be used again."""

    def __init__(
        self,
        config: EngineConfig,
        model: Model | None = None,
        *,
        track_changes: bool = False,
        keep_examples: bool = False,
    ) -> None:
        self._config, self._track_changes = config, track_changes
        self._model, self._keep_examples = model or untrained(config), keep_examples
        self._rules = Rules(
            float(config.horizon),
            float(config.lateness),
            config.min_events,
            KERNELS[config.kernel],
            config.remember_closed,
        )
        stops = [count for rule in config.alerts for count in rule.counts]
        self._tables = empty_tables((*config.checkpoints, config.horizon), stops)
        self._head = self._tables.head[0]
        self._clock = Clock(config.horizon)
        self._held: dict[int, Held] = {}
        self.cutoff = math.inf
        """Outputs carry the moments whose priority is above this. See `moments`."""
        self.share = 1.0
        """Of the stream's cascades, that this engine is given."""
        self._notes, self._deleted = Notebook(config, {}), list[str]()
        # A stored rule serves only to say which bit is whose.
        self._stored_config = replace(config, alerts=tuple(Rule(*r[:2]) for r in config.alerts))
        self._gaps: list[gaps.Gap] = []
        self._next_number = self._rejected = self._closed_stored = 0

    @property
    def clock(self) -> float:
        """The newest trusted event time."""
        return self._clock.now

    @property
    def model(self) -> Model:
        return self._model

    @property
    def next_due(self) -> float:
        """The time of the next checkpoint or horizon."""
        return float(self._tables.timers[0]["due"]) if self.open_cascades else math.inf

    @property
    def open_cascades(self) -> int:
        return int(self._head["timers"])

    @property
    def refits(self) -> int:
        """Since it was made or restored."""
        return int(self._head["refits"])

    @property
    def counts(self) -> Counts:
        counted, repeats, after_close, late = (int(self._head[n]) for n in _STORED_HEAD[1:5])
        return Counts(counted, repeats, after_close, self._rejected, len(self._held), late)

    def use(self, model: Model) -> None:
        """Forecast with `model` from here on."""
        if model.priors != self._model.priors:
            self._tables.progress["stale"] = True  # Each is refitted before its next record.
        self._model = model

    def process(self, events: Events) -> Output:
        """Take a batch of events."""
        first, output = self._next_number, Output()
        self._next_number += len(events)
        order, refused = self._clock.admit(events.time, first)
        if order is None:
            return self._run(events, np.arange(len(events)), output)
        for number in (*refused, *(number for _, number in self._clock.waiting)):
            if number >= first:
                self._held[number] = hold(events, number - first)
        # Events held from earlier batches go in at their places among this batch's.
        start = 0
        for place in np.flatnonzero(order < first).tolist():
            self._run(events, order[start:place] - first, output)
            self._release([int(order[place])], output)
            start = place + 1
        self._run(events, order[start:] - first, output)
        for number in refused:
            self._reject(self._held.pop(number), "is far ahead of the stream around it", output)
        return output

    def tick(self, time: float, most: float = math.inf) -> Output:
        """The source vouches that event time has reached `time`. Stops near `most` records,
        or five times as many closings.
        """
        return self._release(self._clock.reach(time), Output(), time - self._rules.lateness, most)

    def gap(self, start: float, end: float) -> None:
        """The source missed the events between these times. It does not move the clock."""
        self._gaps = gaps.with_gap(self._gaps, (float(start), float(end)))

    def erase(self, names: Sequence[str]) -> None:
        """These cascades' originals were deleted. They go on, without their words and names."""
        for name, key in zip(names, slots.text_keys(names), strict=True):
            kept = self._notes.posts.erase(name)
            if kept.shown if kept else keyset.contains(self._tables.closed, key):
                self._deleted.append(name)

    def would_tick(self, time: float) -> bool:
        """Whether a tick would give a record, close a cascade or let a waiting event in."""
        waiting = self._clock.waiting
        return self.next_due < time - self._rules.lateness or bool(
            waiting and waiting[0][0] <= time
        )

    def would_settle(self, not_after: float) -> bool:
        return bool(deepcopy(self._clock).settle(not_after))

    def settle(self, not_after: float = math.inf) -> Output:
        """Nothing more is coming for now: trust the events that wait for a gap to be confirmed."""
        return self._release(self._clock.settle(not_after), Output())

    def end(
        self, time: float | None = None, complete: bool = False, most: float = math.inf
    ) -> Output:
        """A log was observed up to `time` (by default, its last event), and ends.

        If it is `complete`, every cascade runs on to its horizon, and the next log may start at
        any time.
        """
        if complete:
            output = self._release(self._clock.reach(math.inf), Output(), math.inf, most)
            if not output.unfinished:
                self._clock.now = self._head["watermark"] = -math.inf
                self._gaps = []
            return output
        due = self._clock.settle(math.inf) if time is None else self._clock.reach(time)
        last = self._clock.now if time is None else time
        return self._release(due, Output(), math.nextafter(last, math.inf), most)

    def survey(self, since: float) -> np.ndarray:
        """Moments, as of now, of the cascades that have aged by a step since the time `since`."""
        tables, now = self._tables, self.clock
        cascades = tables.cascades[: self._head["slots_used"]]
        due = np.flatnonzero((cascades["events"] > 0) & (cascades["active"] != NONE))
        if not (len(cascades := cascades[due]) and math.isfinite(now)):
            return NO_MOMENTS
        starts = np.minimum(cascades["first_time"], cascades["claimed_time"])
        ages = np.maximum([since - starts, now - starts], _FIRST_SURVEY / _SURVEY_STEP)
        before, after = np.log(ages) // math.log(_SURVEY_STEP)
        names = identities(cascades["key"].copy(), starts)
        ranks = priorities(names, starts, cascades["events"] + 1)
        wanted = (after > before) & (ranks > self.cutoff) & (now < starts + self._rules.horizon)
        due = due[wanted & (tables.progress["stale"][cascades["active"]] == 0)].astype(np.int32)
        found = [NO_MOMENTS]
        for first in range(0, len(due), room := len(tables.emitted)):
            part = due[first : first + room]
            steps.survey(tables, self._rules, self._model.priors, part, now)
            self._head["emitted"] = 0
            emitted, readings = tables.emitted[: len(part)], tables.readings[: len(part)]
            self._mark_gaps(emitted, readings)
            found.append(self._moments(emitted, readings, None))
        return np.concatenate(found)

    def _release(
        self,
        numbers: list[int],
        output: Output,
        watermark: float = -math.inf,
        most: float = math.inf,
    ) -> Output:
        events = as_events([self._held.pop(n) for n in numbers]) if numbers else NO_EVENTS
        return self._run(events, np.arange(len(events)), output, watermark, most)

    def _run(
        self,
        events: Events,
        rows: np.ndarray,
        output: Output,
        watermark: float = -math.inf,
        most: float = math.inf,
    ) -> Output:
        batch = self._batch(events, rows)
        start, self._head["close_until"] = 0, self._head["closed"] + 5 * most
        if events.about is not None and self._config.keep_text:
            for stop in self._notes.posts.take(events, rows, self._unseen(batch), self._events_of):
                self._step(steps.Batch._make(column[:stop] for column in batch), start, output)
                start = stop
        self._step(batch, start, output, watermark, most)
        if events.raw is not None:
            for row in rows[batch.fate == steps.AFTER_CLOSE].tolist():
                output.after_close.append((int(events.position[row]), events.raw[row]))
        for row in rows[batch.fate == steps.TOO_OLD].tolist():
            horizon = name_duration(self._rules.horizon)
            self._reject(
                hold(events, row), f"is over a horizon ({horizon}) behind the stream", output
            )
        if not self._track_changes:
            self._take_touched()
            self._notes.discard_changes()
        return output

    def _step(
        self,
        batch: steps.Batch,
        start: int,
        output: Output,
        watermark: float = -math.inf,
        most: float = math.inf,
    ) -> None:
        while start != NONE:
            if wanted := int(self._head["pool_wanted"]):
                self._tables = with_room(self._tables, self._rules, rows=wanted)
                self._head["pool_wanted"] = 0
            tables = self._tables
            start = steps.run(tables, self._rules, self._model.priors, batch, start, watermark)
            if n := self._head["emitted"]:
                self._publish(tables.emitted[:n], tables.readings[:n], output)
                steps.clear_emitted(self._head, tables.emitted, tables.pool, tables.progress)
            enough = output.records >= most or self._head["closed"] >= self._head["close_until"]
            if start == len(batch.time) and enough:
                output.unfinished = True
                break

    def _unseen(self, batch: steps.Batch) -> np.ndarray:
        """Which events are the first of a cascade that is not open."""
        own, firsts = np.unique(batch.slot, return_index=True)
        unseen = np.zeros(len(batch.slot), bool)
        unseen[firsts] = self._tables.cascades["events"][own] == 0
        return unseen

    def _events_of(self, names: list[str]) -> np.ndarray:
        """Of cascades that have a slot."""
        own = slots.find(self._tables, list(map(str.encode, names)))
        return np.asarray(self._tables.cascades["events"][own])

    def _publish(self, emitted: np.ndarray, readings: np.ndarray, output: Output) -> None:
        config, tables = self._config, self._tables
        ids = slots.ids_of(tables, emitted["slot"])
        in_gap = self._mark_gaps(emitted, readings)
        forecast = self._model.forecast(readings, emitted["time"], np.array(config.ahead, float))
        lines, columns = predictions(emitted, readings, ids, config, self._model, forecast, in_gap)
        records, leaders = self._notes.annotated(lines, ids, columns, emitted), self._notes.leaders
        raised = alerts.raised(
            config.alerts, records, emitted, tables.progress, leaders, self.share
        )
        output.pages.append(Page(records.lines, ids, raised))
        if self._track_changes:
            output.verdicts.append(verdicts(columns, emitted, tables.progress))
        if self._keep_examples:
            output.examples += examples(emitted, ids, tables.pool, config.horizon)
        if self.cutoff < math.inf:
            output.moments.append(self._moments(emitted, readings, forecast.x))

    def _mark_gaps(self, emitted: np.ndarray, readings: np.ndarray) -> np.ndarray:
        in_gap = gaps.touched(self._gaps, emitted["time"], readings["age"])
        emitted["partial"] |= in_gap
        return in_gap

    def _moments(self, emitted: np.ndarray, readings: np.ndarray, x: Floats | None) -> np.ndarray:
        rows, moments = worth_keeping(emitted, readings, self.cutoff)
        if len(rows):
            own = (readings[rows], moments["time"])
            moments["x"] = self._model.features(*own) if x is None else x[rows]
        return moments

    def _batch(self, events: Events, rows: np.ndarray) -> steps.Batch:
        """These rows for the compiled loop, with slots for their cascades and room to run."""
        n, cascade = len(rows), events.cascade[rows]
        codes = np.flatnonzero(np.bincount(cascade))
        ids = list(map(str.encode, map(events.cascade_ids.__getitem__, codes.tolist())))
        event_keys = np.zeros(n, np.int64)
        if events.event_ids is not None:
            event_keys = slots.text_keys(map(events.event_ids.__getitem__, rows.tolist()))
        self._tables = with_room(
            self._tables,
            self._rules,
            slots=len(ids),
            rows=slots.rows_for(ids) + n,
            events=n,
            keys=0 if events.event_ids is None else n,
            # Each activation emits a record, but a closed cascade's row is free only after those.
            active=min(n, len(ids) + len(self._tables.emitted)),
        )
        slot_of = np.empty(len(events.cascade_ids), np.int32)
        slot_of[codes] = slots.find(self._tables, ids)
        absent = np.full(n, np.nan)
        root_time, root_followers, reported, original = (
            absent if column is None else column[rows] for column in events.optional_numbers
        )
        time, followers = events.time[rows], events.followers[rows]
        return steps.Batch(
            slot_of[cascade],
            time,
            followers,
            event_keys,
            root_time,
            root_followers,
            reported,
            original,
            np.zeros(n, np.int8),
        )

    def _reject(self, event: Held, fault: str, output: Output) -> None:
        self._rejected += 1
        cause = f"time {event.time:.15g} {fault}"
        output.rejected.append(Rejected(event.cascade_id, event.position, event.raw, cause))

    def _take_touched(self) -> np.ndarray:
        """Clear the list of changed slots and free the closed ones. Returns the open ones."""
        cascades = self._tables.cascades
        touched = self._tables.touched[: self._head["touched"]]
        self._head["touched"] = cascades["touched"][touched] = 0
        is_open = cascades["events"][touched] > 0
        if self._notes.posts.book.values:
            self._notes.posts.forget(slots.names_of(self._tables, touched[~is_open]))
        slots.free(self._tables, touched[~is_open])
        return np.asarray(touched[is_open])

    def changes(self) -> Changes:
        """What to store, for an engine made with `track_changes`."""
        tables = self._tables
        touched = tables.touched[: self._head["touched"]]
        gone = touched[tables.cascades["to_remove"][touched] != NOTHING]
        had_history = tables.cascades["to_remove"][gone] == ROW_AND_HISTORY
        removed = slots.names_of(tables, gone)
        removed_histories = slots.names_of(tables, gone[had_history])
        tables.cascades["to_remove"][gone] = NOTHING
        changed = self._take_touched()
        names = slots.names_of(tables, changed)
        rows, histories = packing.pack(tables, changed)
        deleted, self._deleted = self._deleted, []
        return Changes(
            header=self._header(),
            removed=removed,
            removed_histories=removed_histories,
            rows=dict(zip(names, rows, strict=True)),
            appended={name: data for name, data in zip(names, histories, strict=True) if data},
            closed=self._newly_closed(),
            notes=self._notes.changes(),
            deleted=deleted,
        )

    def _header(self) -> bytes:
        header = Header(
            version=STATE_VERSION,
            config=self._stored_config,
            head={name: self._head[name].item() for name in _STORED_HEAD},
            rejected=self._rejected,
            now=self._clock.now,
            waiting=[self._held[number] for number in sorted(self._held)],
            unopposed=len(self._clock.unopposed),
            gaps=self._gaps,
        )
        return msgspec.msgpack.encode(header)

    def _newly_closed(self) -> list[tuple[int, bytes]]:
        size, closed = self._rules.remember_closed, int(self._head["closed"])
        count = min(closed - self._closed_stored, size)
        start, self._closed_stored = (closed - count) % size, closed
        spans = ((start, min(start + count, size)), (0, start + count - size))
        return [(8 * a, self._tables.closed_ring[a:b].tobytes()) for a, b in spans if a < b]

    @staticmethod
    def has_history(row: bytes) -> bool:
        return row[:1] == bytes([packing.ACTIVE])

    @classmethod
    def restore(
        cls,
        config: EngineConfig,
        header: bytes,
        rows: dict[str, bytes],
        histories: dict[str, bytes],
        closed: bytes,
        model: Model | None = None,
        notes: Mapping[str, bytes] | None = None,
    ) -> Self:
        """The engine whose `changes` add up to this. It tracks changes too."""
        stored = read_header(header, config)
        engine = cls(config, model, track_changes=True)
        for name in _STORED_HEAD:
            engine._head[name] = stored.head[name]
        engine._rejected, engine._closed_stored = stored.rejected, int(stored.head["closed"])
        engine._gaps, engine._notes = stored.gaps, Notebook(config, notes or {})
        # An earlier release, run in between, closes cascades and leaves their posts.
        engine._notes.posts.forget(engine._notes.posts.book.values.keys() - rows.keys())
        engine._held, engine._next_number = dict(enumerate(stored.waiting)), len(stored.waiting)
        waiting = [(event.time, number) for number, event in engine._held.items()]
        unopposed = waiting[len(waiting) - stored.unopposed :]
        engine._clock = Clock(config.horizon, stored.now, sorted(waiting), sorted(unopposed))

        names, packed = list(rows), list(rows.values())
        lists = [histories.get(name, b"") for name in names]
        active = sum(map(cls.has_history, packed))
        events = (sum(map(len, packed)) + sum(map(len, lists))) // 24 - 2 * len(names)
        ids = list(map(str.encode, names))
        room = (len(ids), slots.rows_for(ids) + 2 * events, events, events, active)
        engine._tables = tables = with_room(engine._tables, engine._rules, *room)
        if (bad := packing.unpack(tables, slots.find(tables, ids), packed, lists)) != NONE:
            raise damaged(f"cascade {names[bad]!r}")
        if len(closed) != 8 * min(engine._closed_stored, config.remember_closed):
            raise damaged("the list of closed cascades")
        tables.closed_ring[: len(closed) // 8] = np.frombuffer(closed, np.int64)
        keyset.add_all(tables.closed, tables.closed_ring)
        alerts.renumber(stored.config.alerts, config.alerts, tables)
        return engine

    @classmethod
    def warm_up(cls, config: EngineConfig) -> None:
        """Compile, or load from Numba's cache, everything that an engine runs."""
        config = replace(config, min_events=2)
        engine = cls(config, track_changes=True)
        events = [Held("", 0.0, 1.0, 0, None, 0.0, 1.0, b"")] * 2
        engine.process(as_events(events))
        engine.settle()
        engine.erase(["-"])
        steps.survey(engine._tables, engine._rules, engine._model.priors, NO_EVENTS.cascade, 0.0)
        stored = engine.changes()
        state = (stored.header, stored.rows, stored.appended, b"")
        cls.restore(config, *state).end(complete=True)

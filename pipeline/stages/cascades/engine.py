"""One partition's engine: the worker and `replay` both run this."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Self

import msgspec
import numpy as np

from pipeline.forecasting.models.model import Model
from pipeline.schema.accounts import account_key, merged
from pipeline.schema.batches import select
from pipeline.schema.between_stages import Handover
from pipeline.schema.durations import name_duration
from pipeline.schema.events import NO_EVENTS, Events
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades import gaps, steps
from pipeline.stages.cascades.clock import Clock
from pipeline.stages.cascades.containers import keyset, slots
from pipeline.stages.cascades.counting import Counting
from pipeline.stages.cascades.handover import hand_over
from pipeline.stages.cascades.moments import Moments
from pipeline.stages.cascades.results import Counts, Output, Rejected
from pipeline.stages.cascades.state import SMALL
from pipeline.stages.cascades.storing import packing
from pipeline.stages.cascades.storing.header import STATE_VERSION, Header, read_header
from pipeline.stages.cascades.waiting import Held, as_events, hold
from pipeline.stages.stored import Changes, Fields, State, damaged

TABLES = ("rows", "notes", "quiet")
_ROUNDING = 1e-5  # Seconds by which a record's time can differ from its event's.
_STORED_HEAD = ("watermark", "counted", "repeats", "after_close", "late", "closed")


class Engine(Counting):
    """The cascades of one partition, with the clock that decides which events to trust.

    The same calls give the same records, however the events are split into batches and wherever
    the engine is stored and restored. After an exception it must not be used again.
    """

    def __init__(
        self,
        config: EngineConfig,
        model: Model | None = None,
        *,
        track_changes: bool = False,
        keep_examples: bool = False,
        awake: int | None = None,
    ) -> None:
        super().__init__(config, model, track_changes, keep_examples, awake)
        self._clock = Clock(config.horizon)
        self._held: dict[int, Held] = {}
        self.handover: list[Handover] = []
        """After a restore from an older format, this must be sent with the first changes."""
        self._handed_over: Fields = {}
        self.deleted: list[str] = []
        """These posts were deleted since the last changes, and may have been shown before."""
        self.removed: dict[int, float] = {}
        """These accounts were removed since the last changes, by key."""
        self._next_number = self._rejected = self._closed_stored = 0

    @property
    def clock(self) -> float:
        """The newest trusted event time."""
        return self._clock.now

    @property
    def counts(self) -> Counts:
        counted, repeats, after_close, late = (int(self._head[n]) for n in _STORED_HEAD[1:5])
        return Counts(counted, repeats, after_close, self._rejected, len(self._held), late)

    def process(self, events: Events) -> Output:
        """Take a batch of events."""
        first, output = self._next_number, Output()
        self._next_number += len(events)
        order, refused = self._clock.admit(events.time, first)
        if order is None:
            return self._run(events, None, output)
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

    def erase(self, names: Sequence[str], withheld_for: str | None = None) -> None:
        """These cascades' originals were deleted. They go on, without their words and names."""
        if not (names := list(dict.fromkeys(names))):
            return
        keys, checks = slots.identify(names)
        self._posts.erase(keys, checks, withheld_for)
        # A rebuilt original counts as one more event.
        least = 1 if self._has_announced else max(self._config.min_events - 1, 1)
        forecast = self._cascades.sizes(keys, checks) >= least
        for name, key, shown in zip(names, keys, forecast, strict=True):
            if self._track_changes and (shown or keyset.contains(self._tables.closed, key)):
                self.deleted.append(name)

    def remove(self, accounts: Sequence[tuple[str, float]]) -> None:
        """These accounts were removed, each up to its time. Their events count, nameless."""
        if latest := dict(sorted(accounts)):
            self._posts.remove(list(latest), np.array(list(latest.values()), float))
            if self._track_changes:
                self.removed = merged(self.removed, {account_key(n): latest[n] for n in latest})

    def would_tick(self, time: float) -> bool:
        """Tell whether a tick would give a record, close a cascade or let a waiting event in."""
        waiting = self._clock.waiting
        return self.next_due < time - self._rules.lateness or bool(
            waiting and waiting[0][0] <= time
        )

    def has_passed(self, time: float) -> bool:
        """Say whether the stream has gone beyond a time, so that no complete log ends there."""
        return time < self.clock < math.inf  # Infinity is a complete log that is still closing.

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
        any time. The caller must first see that the stream has not passed `time`.
        """
        if complete:
            due = self._clock.reach(math.inf if time is None else time)
            output = self._release(due, Output(), math.inf, most)
            if not output.unfinished:
                self._clock.now = self._head["watermark"] = -math.inf
                self._gaps, output.ends_log = [], True
            return output
        due = self._clock.settle(math.inf) if time is None else self._clock.reach(time)
        last = self._clock.now if time is None else time
        output = self._release(due, Output(), math.nextafter(last, math.inf), most)
        if not output.unfinished:
            output.watermark, output.pauses_log = last + _ROUNDING, True
        return output

    def survey(self, since: float) -> list[Moments]:
        """Return moments, as of now, of the cascades that have aged by a step since a time."""
        return self._survey(since, self.clock) if math.isfinite(self.clock) else []

    def last_forecasts(self) -> Output:
        """After the `end` of a log, forecast each open cascade as of that end.

        This refits them, so the engine's later records would differ from a worker's.
        """
        return self._forecast_open(self.clock) if math.isfinite(self.clock) else Output()

    def _release(
        self,
        numbers: list[int],
        output: Output,
        watermark: float = -math.inf,
        most: float = math.inf,
    ) -> Output:
        events = as_events([self._held.pop(n) for n in numbers]) if numbers else NO_EVENTS
        return self._run(events, None, output, watermark, most)

    def _run(
        self,
        events: Events,
        rows: np.ndarray | None,
        output: Output,
        watermark: float = -math.inf,
        most: float = math.inf,
    ) -> Output:
        """Count these `rows` of the events, or else all of them, and account for the late ones."""
        own = events if rows is None else select(replace(events, raw=None), rows)
        fate = self._count(own, output, watermark, most)
        rows = np.arange(len(events)) if rows is None else rows
        if events.raw is not None:
            for row in rows[fate == steps.AFTER_CLOSE].tolist():
                output.after_close.append((int(events.position[row]), events.raw[row]))
        for row in rows[fate == steps.TOO_OLD].tolist():
            fault = f"is over a horizon ({name_duration(self._rules.horizon)}) behind the stream"
            self._reject(hold(events, row), fault, output)
        output.watermark = min(float(self._head["watermark"]), self.next_due) - _ROUNDING
        return output

    def _reject(self, event: Held, fault: str, output: Output) -> None:
        self._rejected += 1
        cause = f"time {event.time:.15g} {fault}"
        output.rejected.append(Rejected(str(event.cascade_id), event.position, event.raw, cause))

    def changes(self) -> Changes:
        """Return what to store, for an engine that was made with `track_changes`."""
        changes = self._cascades.changes(self._forget)
        changes.header, changes.closed = self._header(), self._newly_closed()
        changes.tables["notes"] = self._handed_over | self._posts.changes()
        changes.deleted, self.deleted, self._handed_over = self.deleted, [], {}
        changes.removed, self.removed = self.removed, {}
        return changes

    def _header(self) -> bytes:
        header = Header(
            version=STATE_VERSION,
            config=replace(self._config, alerts=(), watchlists={}),
            head={name: self._head[name].item() for name in _STORED_HEAD},
            rejected=self._rejected,
            now=self._clock.now,
            waiting=[self._held[number] for number in sorted(self._held)],
            unopposed=len(self._clock.unopposed),
            gaps=self._gaps,
            quiet=self._cascades.quiet.count,
            announced=self._has_announced,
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
        return row[:1] in (bytes([packing.ACTIVE]), bytes([packing.WITH_WORDS]))

    @classmethod
    def restore(cls, config: EngineConfig, state: State, model: Model | None = None) -> Self:
        """Return the engine whose `changes` add up to this state. It tracks changes too."""
        stored, closed = read_header(state.header, config), state.closed
        rows, notes, quiet = (state.tables.get(name, {}) for name in TABLES)
        engine = cls(config, model, track_changes=True)
        for name in _STORED_HEAD:
            engine._head[name] = stored.head[name]
        engine._rejected, engine._closed_stored = stored.rejected, int(stored.head["closed"])
        engine._gaps = stored.gaps
        engine._has_announced |= stored.announced
        engine._posts.restore(notes, config.keep_text)
        held = [one if isinstance(one, Held) else one.converted() for one in stored.waiting]
        engine._held, engine._next_number = dict(enumerate(held)), len(held)
        waiting = [(event.time, number) for number, event in engine._held.items()]
        unopposed = waiting[len(waiting) - stored.unopposed :]
        engine._clock = Clock(config.horizon, stored.now, sorted(waiting), sorted(unopposed))

        engine._cascades.restore(rows, state.histories, quiet, stored.quiet)
        engine._cascades.make_room()
        tables = engine._tables
        if len(closed) != 8 * min(engine._closed_stored, config.remember_closed):
            raise damaged("the list of closed cascades")
        tables.closed_ring[: len(closed) // 8] = np.frombuffer(closed, np.int64)
        keyset.add_all(tables.closed, tables.closed_ring)
        if stored.version < 3:
            rules, cascades = stored.config.alerts, engine._cascades
            engine.handover, engine._handed_over = hand_over(rules, cascades, notes)
        return engine

    @classmethod
    def warm_up(cls, config: EngineConfig, whole: bool = False) -> None:
        """Compile, or load from Numba's cache, what a short log needs, or the `whole` engine."""
        config = replace(config, min_events=2, features=("any",) * whole)
        engine = cls(config, track_changes=whole, awake=0 if whole else None)
        names = "abbz" + "c" * 2 * SMALL  # Quiet, active, left asleep, and large.
        events = [
            Held(name, 0.0, 1.0, None, 0.0, 1.0, author=name if whole else None) for name in names
        ]
        engine.process(as_events(events)).pages[0].lines()
        engine.settle()
        if whole:
            polls = [Held(name, 0.0, root_time=0.0, count=9.0, likes=1.0) for name in "pp"]
            engine.process(as_events(polls))
            engine.erase(["-", "b"])
            engine.remove([("c", 0.0)])
            stored = engine.changes()
            tables = {t: {n: v for n, v in own.items() if v} for t, own in stored.tables.items()}
            state = State(stored.header, tables, stored.appended, b"")
            engine = cls.restore(replace(config, features=()), state)  # So that events freeze.
            engine.process(as_events(events[:2]))
            engine.process(as_events([msgspec.structs.replace(polls[0], cascade_id="c")]))
            engine.process(as_events([msgspec.structs.replace(events[0], time=200.0)]))
            engine.cutoff = -math.inf
            engine.survey(0.0)
            engine.changes()
        engine.end(complete=True)

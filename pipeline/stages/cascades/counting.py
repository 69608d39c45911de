"""Counts batches of trusted events into their cascades, and makes the forecasts that fall due."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hawkes_core.internal import KERNELS, Floats
from pipeline.forecasting.models.model import Model
from pipeline.forecasting.models.model_file import model_for, untrained
from pipeline.rules.parsing import Rule
from pipeline.schema.batches import compact, pick
from pipeline.schema.events import Events
from pipeline.schema.hashing import keys_of
from pipeline.schema.own_features import PREFIX
from pipeline.schema.streams import EVENTS, is_polled
from pipeline.schema.strings import Strings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades import gaps, steps
from pipeline.stages.cascades.activity import as_activity
from pipeline.stages.cascades.cascades import Cascades
from pipeline.stages.cascades.containers import slots
from pipeline.stages.cascades.counted import as_counted
from pipeline.stages.cascades.examples import examples
from pipeline.stages.cascades.feature_rows import codes_of
from pipeline.stages.cascades.forecasts import as_forecasts, without_forecast
from pipeline.stages.cascades.moments import Moments, identities, priorities, worth_keeping
from pipeline.stages.cascades.polled import as_witnesses, poll_keys, totals_of
from pipeline.stages.cascades.posts.store import Posts
from pipeline.stages.cascades.results import Output
from pipeline.stages.cascades.state import NONE, RUNNING_KIND, Rules, Tables, empty_tables
from pipeline.stages.cascades.storing.compact import POLLED
from pipeline.stages.cascades.stream_parts import (
    StreamPart,
    by_stream,
    in_their_order,
    with_particulars,
)
from pipeline.stages.cascades.verdicts import verdicts

_AS_GIVEN = ("root_time", "root_followers", "reported", "original")
_FIRST_SURVEY, _SURVEY_STEP = 90.0, 1.5  # An age in seconds, and a factor.
_AWAKE_STORED, _AWAKE = 4_000, 100_000  # Only active ones stay awake where changes are tracked.


class Counting:
    """The half of an engine that needs no clock: its cascades, their posts and the model."""

    def __init__(
        self,
        config: EngineConfig,
        model: Model | None,
        track_changes: bool,
        keep_examples: bool,
        awake: int | None,
    ) -> None:
        if model and model.feature_names:
            config = replace(config, features=model.feature_names)
        self._config, self._track_changes = config, track_changes
        self._model, self._keep_examples = model or untrained(config), keep_examples
        self._rules = Rules(
            float(config.horizon),
            float(config.lateness),
            config.min_events,
            KERNELS[config.kernel],
            config.remember_closed,
        )
        if awake is None:
            awake = _AWAKE_STORED if track_changes else _AWAKE
        tables = empty_tables((*config.checkpoints, config.horizon))
        self._cascades = Cascades(
            tables, self._rules, awake, not (config.features or keep_examples)
        )
        self._head = self._tables.head[0]
        self._posts = Posts(self._cascades.sizes, config.min_events, with_vias=track_changes)
        self._gaps: list[gaps.Gap] = []
        self.cutoff = math.inf
        """Outputs carry the moments whose priority is above this. See `moments`."""
        self.cutoffs: Mapping[str, float] = {}
        """Each of these streams has a cutoff of its own."""
        self.withheld: Sequence[str] = ()
        """These own features are taken as unknown, so that a backtest can see their worth."""
        self.tells_dashboard = track_changes
        """Whether outputs carry the `counted` events."""
        self._has_announced = track_changes and config.keep_text  # Those have their authors.
        self.serve(config.alerts)

    @property
    def _tables(self) -> Tables:
        return self._cascades.tables

    @property
    def config(self) -> EngineConfig:
        return self._config

    @property
    def model(self) -> Model:
        return self._model

    @property
    def next_due(self) -> float:
        """No checkpoint or horizon comes before this time."""
        return self._cascades.next_due

    @property
    def open_cascades(self) -> int:
        return len(self._cascades)

    @property
    def refits(self) -> int:
        """How many refits there were since the engine was made or restored."""
        return int(self._head["refits"])

    def model_of(self, stream: str) -> Model:
        return model_for(self._model, stream, self._config)

    def use(self, model: Model) -> None:
        """Forecast with `model` from here on."""
        if model.priors != self._model.priors:
            self._cascades.make_stale()
        self._model = model

    def serve(self, rules: Sequence[Rule]) -> None:
        """Give these rules what they need from here on: a record at each count that they name,
        and each new post if any of them fires at once."""
        self.stops = sorted({count for rule in rules for count in rule.counts})
        self._cascades.tables = self._tables._replace(stops=np.array(self.stops, np.int64))
        self._announces = any(rule.at_post for rule in rules)
        self._has_announced |= self._announces or self._config.has_activity

    def _count(self, events: Events, output: Output, watermark: float, most: float) -> np.ndarray:
        """Count the events, then raise the watermark. Return each event's fate (see `steps`)."""
        events = compact(events)
        totals, keys = totals_of(events, polls := events.polls), keys_of(events.strings("event_id"))
        if totals.size:
            keys = np.where(polls, poll_keys(np.array(events.time), totals), keys)
            events = as_witnesses(events, polls)
        ids = Strings.of(events.cascade_ids)
        own = self._cascades.find(ids)
        self._rebuild(own)
        if totals.size:
            self._cascades.thaw(own[events.cascade[polls]])
        unknown = {PREFIX + name: np.full(len(events), np.nan) for name in self.withheld}
        batch = steps.LoopInput(
            own[events.cascade],
            np.array(events.time),
            np.array(events.followers),
            keys,
            keys_of(events.strings("author")) * self._config.keep_text,
            *np.array([events.numbers(name) for name in _AS_GIVEN]),
            totals,
            codes_of(events.having(**unknown), self._config.features),
            np.zeros(len(events), np.int8),
            np.full(len(events), -1.0),
        )  # type: ignore[call-arg]
        start, self._head["close_until"] = 0, self._head["closed"] + 5 * most
        events, hashes = replace(events, cascade_ids=ids), slots.hashes_of(self._tables, own)
        said = self._posts.unsaid(len(events))
        if events.has_words and self._config.keep_text:
            sizes = self._tables.cascades["events"][own]
            sizes += (
                self._rules.min_events * (sizes > 0) * (self._tables.cascades["polls"][own] > 0)
            )
            for stop in self._posts.take(events, *hashes, sizes.astype(np.int64)):
                self._step(steps.LoopInput._make(column[:stop] for column in batch), start, output)
                start = stop
            said = self._posts.said
        self._step(batch, start, output, watermark, most)
        if self.tells_dashboard and (
            told := as_counted(events, batch, self._tables.cascades, said.authors, polls)
        ):
            output.counted.append(told)
        if said.first < len(events) and (self._announces or self._config.has_activity):
            activity = as_activity(events, batch, hashes[0], said, polls)
            if self._announces and len(new := np.flatnonzero(said.posts.known & (batch.fate == 0))):
                output.announced.append(without_forecast(activity.select(new), self._config))
            if self._config.has_activity:
                counted = said.first + np.flatnonzero(batch.size[said.first :] != -1)
                output.activity.append(activity.select(counted))
        if not self._track_changes:
            self._cascades.take_touched(self._forget)
            self._cascades.sweep()
            self._posts.tidy()
        return batch.fate

    def _step(
        self,
        batch: steps.LoopInput,
        start: int,
        output: Output,
        watermark: float = -math.inf,
        most: float = math.inf,
    ) -> None:
        head, events = self._head, len(batch.time)
        latest = batch.time[start:].max(initial=-math.inf) - self._rules.lateness
        while start != NONE:
            if self.next_due == head["asleep_until"] < head["watermark"]:
                self._cascades.wake_due(max(latest, watermark, head["watermark"]))
            left, rows, head["pool_wanted"] = events - start, int(head["pool_wanted"]), 0
            keys = left if left and batch.key[start:].any() else 0
            self._cascades.make_room(rows=left + rows, events=left, keys=keys, active=64)
            tables = self._tables
            start = steps.run(tables, self._rules, self._model.priors, batch, start, watermark)
            records = output.records + (n := head["emitted"])
            enough = start == events and (records >= most or head["closed"] >= head["close_until"])
            if n and (enough or start == NONE or n == len(tables.emitted)):
                self._publish(tables.emitted[:n], tables.readings[:n], output)
                steps.clear_emitted(head, tables.emitted, tables.pool, tables.progress)
            if enough:
                output.unfinished = True
                break

    def _rebuild(self, own: slots.Slots) -> None:
        """Give cascades that have slept their running states, unless a refit comes first."""
        cascades, progress = self._tables.cascades, self._tables.progress
        own = own[(cascades["events"][own] > 0) & (cascades["active"][own] != NONE)]
        own = own[cascades["polls"][own] == 0]
        active = cascades["active"][own]
        if len(own := own[progress["unbuilt"][active] > progress["stale"][active]]):
            steps.rebuild(self._tables, self._rules, self._model.priors, own)

    def _forget(self, closed: slots.Slots) -> None:
        self._posts.forget(*slots.hashes_of(self._tables, closed))

    def _publish(self, emitted: np.ndarray, readings: np.ndarray, output: Output) -> None:
        config, tables, pages = self._config, self._tables, []
        ids = slots.ids_of(tables, emitted["slot"])
        in_gap = self._mark_gaps(emitted, readings)
        hashes = slots.hashes_of(tables, emitted["slot"])
        posts = self._posts.of(*hashes, emitted["time"] - readings["age"])
        parts = by_stream(tables, self._rules, emitted, readings, ids, config)
        for part in parts:
            model, own = self.model_of(part.stream), (part.emitted, part.readings)
            ahead = np.array(config.ahead, float)
            forecast = model.forecast(part.readings, part.emitted["time"], ahead, part.features)
            named = pick(ids, part.rows), pick(posts, part.rows)
            page = as_forecasts(*own, *named, config, model, forecast, in_gap[part.rows])
            pages.append(with_particulars(page, part, self.model_of(EVENTS).name))
            if self.cutoff < math.inf:
                output.moments.append(self._moments(part, forecast.x))
        output.pages.append(page := in_their_order(pages, parts))
        if self._track_changes:
            output.verdicts.append(verdicts(page.columns, emitted, tables.progress))
        if self._keep_examples:
            output.examples += examples(emitted, readings, ids, tables.pool, config.horizon)

    def _mark_gaps(self, emitted: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Mark the records whose events a gap has left short. A total loses nothing in a gap."""
        in_gap = gaps.touched(self._gaps, emitted["time"], readings["age"]) & ~emitted["polled"]
        emitted["partial"] |= in_gap
        return np.asarray(in_gap)

    def _moments(self, part: StreamPart, x: Floats | None) -> Moments:
        cutoff = self.cutoffs.get(part.stream, self.cutoff)
        rows, moments = worth_keeping(part.emitted, part.readings, cutoff, self._config.features)
        for name, values in part.features.items():
            moments[PREFIX + name] = values[rows]
        if len(rows):
            own = (part.readings[rows], moments["time"])
            moments["x"] = self.model_of(part.stream).features(*own) if x is None else x[rows]
        return part.stream, moments

    def _forecast_open(self, now: float) -> Output:
        """Fit every active cascade anew, and return a running record of each as of `now`."""
        self._cascades.wake_active(lambda own: np.ones(len(own), bool))
        tables, output = self._tables, Output()
        cascades = tables.cascades[: self._head["slots_used"]]
        active = np.flatnonzero((cascades["events"] > 0) & (cascades["active"] != NONE))
        active = active[cascades["key"][active].argsort()]
        for first in range(0, len(active), room := len(tables.emitted)):
            own = active[first : first + room].astype(np.int32)
            steps.survey(tables, self._rules, self._model.priors, own, now, True)
            self._head["emitted"], emitted = 0, tables.emitted[: len(own)]
            emitted["kind"], emitted["first"], emitted["time"] = RUNNING_KIND, True, now
            self._publish(emitted, tables.readings[: len(own)], output)
        return output

    def _survey(self, since: float, now: float) -> list[Moments]:
        """Return moments, as of `now`, of the cascades that have aged by a step `since`."""
        # Only an awake cascade shows its platform, and only a forecast shows a polled one's count.
        of_events = (cutoff for name, cutoff in self.cutoffs.items() if not is_polled(name))
        lowest = min(of_events, default=self.cutoff)

        def wanted(
            keys: np.ndarray, starts: Floats, events: np.ndarray, polls: np.ndarray
        ) -> np.ndarray:
            ages = np.maximum([since - starts, now - starts], _FIRST_SURVEY / _SURVEY_STEP)
            before, after = np.log(ages) // math.log(_SURVEY_STEP)
            ranks = priorities(identities(keys.copy(), starts), starts, events + 1.0)
            is_open = now < starts + self._rules.horizon
            return np.asarray((after > before) & ((ranks > lowest) | (polls > 0)) & is_open)

        self._cascades.wake_active(
            lambda own: wanted(own["key"], own["origin"], own["events"], own["flags"] & POLLED)
        )
        tables = self._tables
        cascades = tables.cascades[: self._head["slots_used"]]
        due = np.flatnonzero((cascades["events"] > 0) & (cascades["active"] != NONE))
        cascades = cascades[due]
        starts = np.minimum(cascades["first_time"], cascades["claimed_time"])
        fresh = (tables.progress["stale"][cascades["active"]] == 0) | (cascades["polls"] > 0)
        due = due[fresh & wanted(cascades["key"], starts, cascades["events"], cascades["polls"])]
        self._rebuild(due := due.astype(np.int32))
        found = list[Moments]()
        for first in range(0, len(due), room := len(tables.emitted)):
            own = due[first : first + room]
            steps.survey(tables, self._rules, self._model.priors, own, now, False)
            self._head["emitted"] = 0
            emitted, readings = tables.emitted[: len(own)], tables.readings[: len(own)]
            self._mark_gaps(emitted, readings)
            ids = slots.ids_of(tables, own)
            parts = by_stream(tables, self._rules, emitted, readings, ids, self._config)
            found += (self._moments(part, None) for part in parts)
        return found

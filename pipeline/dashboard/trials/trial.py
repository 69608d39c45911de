"""One pass of a draft rule over stage messages, with a note of what the pass lacked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import msgspec
import numpy as np

from pipeline.dashboard.store.decoding import checked
from pipeline.dashboard.trials.messages import Draft, Tried
from pipeline.forecasting.backtests.alerts import BriefAlert
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.worker.judging import STATE_VERSION, AlertsHeader, MessageJudge
from pipeline.schema.accounts import Removals, is_removed, removed_posts
from pipeline.schema.between_stages import Origin, StageMessage
from pipeline.schema.forecasts import Forecasts, PackedForecasts
from pipeline.schema.records import KINDS
from pipeline.stages.cascades.containers.slots import text_keys

MOST_ALERTS = 50_000
"""So many of the newest alerts are judged. All are counted."""


class CascadeKeys:
    """A set of cascades' keys, at eight bytes each."""

    def __init__(self) -> None:
        self._parts, self._loose = [np.zeros(0, np.int64)], 0

    def add(self, keys: np.ndarray) -> None:
        self._parts.append(np.unique(keys))
        self._loose += len(self._parts[-1]) + 16  # An empty array takes room too.
        if self._loose > len(self._parts[0]) + 10_000:
            self._parts, self._loose = [self.all()], 0

    def all(self) -> np.ndarray:
        return np.unique(np.concatenate(self._parts))


class Trial:
    """Judges every message, as what precedes the span decides what fires in it."""

    def __init__(
        self,
        draft: Draft,
        rules: RuleSet,
        deleted: set[bytes],
        origins: Mapping[int, Origin] | None = None,
        removals: Removals | None = None,
    ) -> None:
        self.draft, self._rules, self._origins = draft, rules, origins or {}
        self._deleted, self._overtaken = deleted, set[bytes]()
        """The deleted posts, and those of them that may have been matched before it was known."""
        self._removals = dict(removals or {})
        tests_groups = any(one.quantity == "group_share" for one in draft.rule.conditions)
        stories = draft.rule.concerns_story
        settings = replace(draft.settings, alerts=(), stories=stories, groups=tests_groups)
        self._judge = MessageJudge(settings, rules, AlertsHeader(STATE_VERSION), {})
        self._heard: dict[int, set[Origin]] = {}
        self._fired, self._alerts = 0, list[BriefAlert]()
        self._began, self._first, self._last = math.inf, math.inf, -math.inf
        self._cascades, self._hidden, self._has_posts = CascadeKeys(), set[bytes](), False
        self._fewest = math.inf
        self._passed = {count: CascadeKeys() for count in draft.rule.counts}
        self._stopped = {count: CascadeKeys() for count in draft.rule.counts}
        """The cascades that had a forecast at each count, or had fired by then."""

    @property
    def has_forecasts(self) -> bool:
        return math.isfinite(self._began)

    def take(self, messages: Sequence[tuple[float, StageMessage]]) -> None:
        for _, message in messages:
            self._overtaken |= set(message.deleted) - self._deleted
            self._deleted.update(message.deleted)
            for key, until in message.removed.items():
                self._removals[key] = max(until, self._removals.get(key, until))
            if (origin := message.origin) and self._origins.get(message.source, origin) == origin:
                self._heard.setdefault(message.source, set()).add(origin)
                announced = message.announced if self.draft.rule.at_post else None
                for packed in filter(None, (announced, message.forecasts)):
                    self._survey(Forecasts.unpack(packed))
                    self._hide(packed)
        alerts = self._judge.judge(messages, self._origins).alerts
        self._judge.stages.pack()
        for count, keys in self._stopped.items():
            keys.add(text_keys(one.cascade_id for one in alerts if one.observed <= count))
        within = [one for one in alerts if one.time >= self.draft.since]
        self._fired += len(within)
        self._alerts += msgspec.convert(within, list[BriefAlert], from_attributes=True)
        if len(self._alerts) > 2 * MOST_ALERTS:
            self._alerts = self._newest()

    def corrected(self) -> "Trial | None":
        """Return another trial to run, if this one learned too late of a reset or a deletion."""
        last = {source: max(own, key=lambda one: one.born) for source, own in self._heard.items()}
        # A worker goes on when one partition is rebuilt, and starts afresh when all are.
        reset = min(map(len, self._heard.values()), default=0) > 1
        late = any(
            one.cascade_id.encode() in self._overtaken or self._is_removed(one)
            for one in self._alerts
        )
        if reset or (late and self.draft.rule.words):
            return Trial(
                self.draft, self._rules, self._deleted, last if reset else None, self._removals
            )
        return None

    def missing_past(self, cut: bool) -> list[str]:
        """Say what is missing before the first message. `cut` means that Kafka has dropped some."""
        if not (cut or self.draft.history_began < self._began):
            return []
        cause = (
            "Kafka's retention has dropped the forecasts"
            if cut
            else "An upgrade or a reset left the workers' topic without the forecasts"
        )
        start = f"{cause} from before {datetime.fromtimestamp(self._began, UTC):%Y-%m-%d %H:%M} UTC"
        effect = (
            "The rule starts there with no memory, so at first it may choose other posts"
            if self.draft.rule.compares_posts
            else "A post that was open then may fire here, though it would have fired before"
        )
        short = ", so the span starts there" * (self.draft.since < self._began)
        return [f"{start}{short}. {effect}."]

    def result(self, ran_on: str, lacked: list[str]) -> Tried:
        alerts, draft = self._newest(), self.draft
        for number, alert in enumerate(alerts):
            shown = number < draft.shown and draft.settings.keep_text
            gone = alert.cascade_id.encode() in self._deleted or self._is_removed(alert)
            alert.post = checked(alert.post) if alert.post and shown and not gone else None
        span = (self._first, self._last) if self._first <= self._last else None
        cascades = len(self._cascades.all())
        return Tried(ran_on, self._fired, alerts, cascades, span, lacked + self._lacked())

    def _is_removed(self, alert: BriefAlert) -> bool:
        return is_removed(alert.post, alert.time - alert.age, self._removals)

    def _newest(self) -> list[BriefAlert]:
        return sorted(self._alerts, key=lambda one: (one.time, one.id), reverse=True)[:MOST_ALERTS]

    def _survey(self, page: Forecasts) -> None:
        columns, keys = page.columns, page.labels["key"]
        times, observed = columns["time"], columns["observed"]
        within = times >= self.draft.since
        self._began = float(times.min(initial=self._began))
        self._fewest = float(observed.min(initial=self._fewest))
        self._first = float(times.min(initial=self._first, where=within))
        # The end of a log closes its cascades with records that are dated long after it.
        running = page.labels["kind"] == KINDS.index("running")
        self._last = float(times.max(initial=self._last, where=within & running))
        self._cascades.add(keys[within & ~page.final])
        self._has_posts = self._has_posts or any(page.posts)
        for count, passed in self._passed.items():
            passed.add(keys[within & (observed >= count)])
            self._stopped[count].add(keys[running & (observed == count)])

    def _hide(self, packed: PackedForecasts) -> None:
        """Take out the posts that must not be matched. Without words to match, a post only adds
        to its author's usual size, as it did in the worker."""
        if not self.draft.rule.words:
            return
        if self._removals:
            self._deleted |= removed_posts(Forecasts.unpack(packed), self._removals)
        if not self.draft.settings.keep_text:
            packed.posts = [None] * len(packed.posts)
        elif gone := self._deleted.intersection(packed.cascade_ids):
            self._hidden |= gone
            places = np.frombuffer(packed.post_of_row, "<i4").copy()
            places[[name in gone for name in packed.cascade_ids]] = len(packed.posts)
            packed.posts, packed.post_of_row = [*packed.posts, None], places.tobytes()

    def _lacked(self) -> list[str]:
        rule, found = self.draft.rule, []
        needs_posts = rule.words or any(c.quantity == "overperformance" for c in rule.conditions)
        if rule.words and not self.draft.settings.keep_text:
            found.append("With --keep-text off, no post's words, author or language are matched.")
        elif needs_posts and self.has_forecasts and not self._has_posts:
            found.append(
                "No post came with words or an author: the feed has none, or the workers run "
                "with --keep-text off."
            )
        if self._hidden:
            found.append(f"Deleted posts are not matched, and there were {len(self._hidden):,}.")
        for count, passed in self._passed.items():
            skipped = len(np.setdiff1d(passed.all(), self._stopped[count].all()))
            if skipped and count > self._fewest:
                found.append(
                    f"{skipped:,} of the posts passed {count:,} events with no forecast at that "
                    "count. A live rule gets one there, so it could fire slightly sooner, or for a "
                    "few more posts."
                )
        if rule.at_post:
            found.append(
                "A post that has had no forecast is known only from while an `at once` rule was "
                "active. The live rule can fire sooner, and for many more posts."
            )
        return found

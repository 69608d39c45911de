"""How each rule has done on the stored cascades, worked out while the dashboard goes on."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np

from hawkes_core.internal import Floats
from pipeline.dashboard.store import past_forecasts
from pipeline.dashboard.store.alerts import AlertStore, Wording
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.forecasting.backtests.alerts import (
    FATES,
    BriefAlert,
    CascadeEnds,
    Integers,
    alert_fates,
    foretells,
    judge_alerts,
)
from pipeline.rules.parsing import Rule, parse_rules
from pipeline.rules.words import digest
from pipeline.schema.records import Alert
from pipeline.settings.engine_config import EngineConfig

T = TypeVar("T")
Record = dict[str, Any]

_JUDGED = 5000  # The latest alerts of each rule's text.
_MOST_RECORDS = 5000
_MOST_PASTS = 50_000  # Kept in memory for the other rules of a round.
_SLICE = 1000  # Cascades read at once. The store's thread answers nothing else meanwhile.
_PATIENCE = 2.0  # Requests wait for fresh records until a round has taken so many seconds.
_REST, _QUICK = 4.0, 0.1  # A round of over _QUICK seconds earns a pause of _REST times as long.
_NOTHING = CascadeEnds(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, bool), lambda *_: np.zeros(0))


class Verdict(NamedTuple):
    """How one alert stands."""

    outcome: str
    """This is one of FATES."""
    target: int
    warning: float


class RuleRecords:
    """Makes the records on a thread of its own, which reads the stores a slice at a time."""

    def __init__(
        self, alerts: AlertStore, cascades: CascadeStore, store: Executor, config: EngineConfig
    ) -> None:
        """`store` is the one thread that may use the stores."""
        self._alerts, self._cascades, self._store = alerts, cascades, store
        self.config = config
        """The workers' lateness and checkpoints decide when an alert could be published."""
        self._thread = ThreadPoolExecutor(1, "records")
        self._records: dict[tuple[str, int], Record | None] = {}
        self._counts: dict[tuple[str, int], int] = {}
        self._blank = self._record("", None, 0, None, False, [], _NOTHING)
        self._round: Future[None] | None = None
        self._wait_until = self._rest_until = -math.inf
        self._made_from: object = None
        self._as_of: float | None = None

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def latest(self) -> dict[str, Any]:
        """Return the `rules` that have fired, one for each name and text, and how many more are
        `pending`. If a round takes long, they are no older than the time `as_of`."""
        now = time.monotonic()
        if self._round is None or (self._round.done() and now > self._rest_until):
            self._round, self._wait_until = self._thread.submit(self._renew), now + _PATIENCE
        current = self._round
        if now < self._wait_until:
            await asyncio.wait([asyncio.wrap_future(current)], timeout=self._wait_until - now)
        if current.done():
            current.result()
        as_of, records = self._as_of, list(self._records.values())
        made = [record for record in records if record]
        return {"rules": made, "pending": len(records) - len(made), "as_of": as_of}

    def none(self, rule: Rule) -> Record:
        """Return the record of a rule that has not fired, or whose alerts are not judged yet."""
        fired = self._counts.get((rule.name, digest(rule.text)), 0)
        own = {"rule": rule.name, "rule_text": rule.text, "fired": fired, "target": rule.size}
        return self._blank | own

    def of_draft(self, rule: Rule, fired: int, alerts: Sequence[BriefAlert]) -> Record:
        """Return the record that a rule would have with these alerts. It blocks."""
        outcomes = self._outcomes()
        name, text = rule.name, rule.text
        return self._record(name, text, fired, rule.size, rule.compares_posts, alerts, outcomes)

    def of_alerts(self, alerts: Sequence[Alert]) -> tuple[list[Record], dict[str, Verdict]]:
        """Return the records that the rules have with only these alerts, and the verdict on each
        alert by its id. It blocks."""
        outcomes, records, verdicts = self._outcomes(), [], dict[str, Verdict]()
        by_rule = defaultdict[tuple[str, str | None], list[Alert]](list)
        for alert in alerts:
            by_rule[alert.rule, alert.rule_text].append(alert)
        for (name, text), own in sorted(by_rule.items(), key=lambda pair: -len(pair[1])):
            meaning = _meaning(name, Wording(own[0].target, text))
            records.append(self._record(name, text, len(own), *meaning, own, outcomes))
            fates = alert_fates(
                placed := self._placed(own, outcomes), *meaning, self.config, outcomes
            )
            rows = zip(
                placed, fates.kinds, fates.targets.tolist(), fates.warnings.tolist(), strict=True
            )
            verdicts |= {one.id: Verdict(FATES[kind], *rest) for (_, one), kind, *rest in rows}
        return records, verdicts

    def _ask(self, function: Callable[..., T], *arguments: Any) -> T:
        return self._store.submit(function, *arguments).result()

    def _renew(self) -> None:
        started, as_of = time.monotonic(), time.time()
        counts = self._counts = self._ask(self._alerts.wordings, _MOST_RECORDS)
        basis = (counts, self._cascades.records, len(self._cascades), self.config)
        if basis != self._made_from:
            self._make(counts)
        self._made_from, self._as_of = basis, as_of
        if (seconds := time.monotonic() - started) > _QUICK:
            self._rest_until = time.monotonic() + _REST * seconds

    def _make(self, counts: dict[tuple[str, int], int]) -> None:
        self._records = {key: self._records.get(key) for key in counts}
        outcomes = self._outcomes()
        for (name, key), fired in counts.items():
            if bodies := self._ask(self._alerts.bodies, name, key, _JUDGED):
                wording = msgspec.json.decode(bodies[0], type=Wording)
                alerts = list(map(msgspec.json.Decoder(BriefAlert).decode, bodies))
                self._records[name, key] = self._record(
                    name, wording.rule_text, fired, *_meaning(name, wording), alerts, outcomes
                )

    def _outcomes(self) -> CascadeEnds:
        starts, sizes, closed = self._ask(self._cascades.standings)

        pasts: dict[int, bytes] = {}

        def ages_at(slots: Integers, counts: Integers) -> Floats:
            if len(pasts) > _MOST_PASTS:
                pasts.clear()
            missing = list(set(listed := slots.tolist()).difference(pasts))
            for start in range(0, len(missing), _SLICE):
                pasts.update(self._ask(self._cascades.pasts, missing[start : start + _SLICE]))
            return past_forecasts.ages_at([pasts.get(slot, b"") for slot in listed], counts)

        return CascadeEnds(starts, sizes, closed, ages_at)

    def _record(
        self,
        name: str,
        text: str | None,
        fired: int,
        size: int | None,
        compares_posts: bool,
        alerts: Sequence[BriefAlert | Alert],
        outcomes: CascadeEnds,
    ) -> Record:
        placed = self._placed(alerts, outcomes)
        record = judge_alerts(placed, size, compares_posts, self.config, outcomes)
        own = {"rule": name, "rule_text": text, "fired": fired, "target": size}
        return own | {"judged": len(placed)} | msgspec.structs.asdict(record)

    def _placed(
        self, alerts: Sequence[BriefAlert | Alert], outcomes: CascadeEnds
    ) -> list[tuple[int, BriefAlert | Alert]]:
        placed = []
        for start in range(0, len(alerts), _SLICE):
            part = list(filter(foretells, alerts[start : start + _SLICE]))
            slots = self._ask(self._cascades.slots, [one.cascade_id for one in part])
            for alert in part:
                slot = slots.get(alert.cascade_id, len(outcomes.starts))
                # The cascade may be newer than `outcomes`, or have taken the slot of another.
                if slot < len(outcomes.starts) and outcomes.starts[slot] < alert.time + 1:
                    placed.append((slot, alert))
        return placed


def _meaning(name: str, wording: Wording) -> tuple[int | None, bool]:
    """Return the size that some alerts foretold, and whether they waited for other posts."""
    text = wording.rule_text
    try:
        # An earlier release took the first size that a rule named, and never waited. It gave no
        # text, but a rule with no name of its own goes by its text.
        (rule,) = parse_rules(text or name)
    except ValueError:
        return wording.target, text is not None  # A text that was cut short may hide a `top`.
    return rule.size, text is not None and rule.compares_posts

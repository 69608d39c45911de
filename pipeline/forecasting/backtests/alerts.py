"""How a rule's alerts turned out, beside alerting on a plain count.

`judge_alerts` gives these figures to both `hawkes evaluate` and the dashboard.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats
from pipeline.forecasting.backtests.scores import Truth
from pipeline.rules.parsing import Rule
from pipeline.schema.posts import Post
from pipeline.schema.records import Alert
from pipeline.settings.engine_config import EngineConfig

Integers = NDArray[np.intp]

FATES = ("true", "false", "open", "already")
_FEWEST_DOUBLINGS = 10  # Without a floor, the one largest cascade would always make a count right.
_MOST_TIMED = 5000  # A count's warning is the median over an even sample of so many cascades.


class BriefAlert(msgspec.Struct, gc=False):
    """The fields of an alert that say when it came, and what it foretold."""

    id: str
    cascade_id: str
    time: float
    age: float
    observed: int
    final_size: float
    flags: list[str]
    post: Post | None = None


class CascadeEnds(NamedTuple):
    """What became of a stream's cascades. Each array has one entry for each."""

    starts: Floats
    sizes: Integers
    closed: NDArray[np.bool_]
    ages_at: Callable[[Integers, Integers], Floats]
    """Given some cascades and a count that each has reached, this returns their ages then."""


class CountRecord(msgspec.Struct):
    """How an alert on every cascade that reaches a count would have done."""

    count: int
    fired: int
    precision: float
    median_warning: float
    median_age: float


class RuleRecord(msgspec.Struct):
    """How a rule's alerts turned out. A figure of no alerts is NaN."""

    true: int
    """The size was reached after the alert could be published."""
    false: int
    """The cascade closed below the size."""
    open: int
    already: int
    """The size had been reached by the time that the alert could be published."""
    precision: float
    """The true ones' share of the true, false and open. An open one can only raise it."""
    median_warning: float
    """Seconds from a true alert to the size being reached."""
    median_age: float
    median_share_seen: float
    threshold: CountRecord | None
    """The lowest count that was as often right while the rule fired, chosen with hindsight."""


class AlertFates(NamedTuple):
    """What became of some alerts. Each array has one entry for each."""

    places: Integers
    ages: Floats
    seen: Integers
    targets: Integers
    warnings: Floats
    kinds: Integers
    """Each is a place in FATES."""


def alert_fates(
    alerts: Sequence[tuple[int, BriefAlert | Alert]],
    size: int | None,
    compares_posts: bool,
    config: EngineConfig,
    outcomes: CascadeEnds,
) -> AlertFates:
    """Judge alerts, each given with its cascade's place in `outcomes`.

    An alert foretells `size`, or without one, twice its own count.
    """
    numbers = [(place, one.age, one.observed) for place, one in alerts]
    places, ages, seen = np.array(numbers, float).reshape(-1, 3).T
    places, seen = places.astype(np.intp), seen.astype(np.intp)
    # No cascade is as large as this bound, which keeps any rule's size within the integers.
    targets = np.full(len(seen), min(size, 2**40)) if size else 2 * seen
    reached = np.maximum(outcomes.sizes[places], seen) >= targets
    timed, warnings = reached & (seen < targets), np.zeros(len(seen))
    published = _published(ages, compares_posts, config)
    warnings[timed] = outcomes.ages_at(places[timed], targets[timed]) - published[timed]
    true, closed = warnings > 0, outcomes.closed[places]
    kinds = (true, ~reached & closed, ~reached & ~closed, reached & ~true)
    return AlertFates(places, ages, seen, targets, warnings, np.argmax(kinds, axis=0))


def judge_alerts(
    alerts: Sequence[tuple[int, BriefAlert | Alert]],
    size: int | None,
    compares_posts: bool,
    config: EngineConfig,
    outcomes: CascadeEnds,
) -> RuleRecord:
    """Sum up the `alert_fates` of a rule's alerts."""
    fates = alert_fates(alerts, size, compares_posts, config, outcomes)
    places, ages, seen, _, warnings, kinds = fates
    true = kinds == FATES.index("true")
    right, wrong, undecided, already = np.bincount(kinds, minlength=len(FATES)).tolist()
    precision, threshold = math.nan, None
    if judged := right + wrong + undecided:
        precision, starts = right / judged, outcomes.starts[places]
        # Posts of the same period have had as long to grow, which matters while they are open.
        peers = (starts.min() <= outcomes.starts) & (outcomes.starts <= (starts + ages).max())
        if right:
            threshold = _threshold(
                np.flatnonzero(peers), size, precision, judged, int(seen.min()), outcomes
            )
    shares = seen[true] / outcomes.sizes[places[true]]
    medians = map(_median, (warnings[true], ages[true], shares))
    warning, age, share = medians
    return RuleRecord(right, wrong, undecided, already, precision, warning, age, share, threshold)


def foretells(alert: BriefAlert | Alert) -> bool:
    return "no-forecast" not in alert.flags


def _published(ages: Floats, compares_posts: bool, config: EngineConfig) -> Floats:
    """Return the cascades' ages when their alerts could go out.

    A checkpoint, and any forecast that is compared with others, waits for the watermark.
    """
    at_checkpoint = (np.abs(ages[:, None] - config.checkpoints) < 1e-3).any(axis=1)
    return np.asarray(ages + config.lateness * (at_checkpoint | compares_posts))


def _threshold(
    peers: Integers,
    size: int | None,
    precision: float,
    judged: int,
    least: int,
    outcomes: CascadeEnds,
) -> CountRecord | None:
    """Find the lowest count that is as precise, if there is one below the size."""
    sizes = np.sort(outcomes.sizes[peers])
    # One above some cascade's size is the lowest count that leaves that cascade out.
    counts = np.unique(np.r_[min(sizes[0], least), sizes[np.diff(sizes, prepend=0) > 0] + 1])
    targets = np.full(len(counts), size) if size else 2 * counts
    fired, right = (len(sizes) - np.searchsorted(sizes, bar) for bar in (counts, targets))
    enough = fired >= (1 if size else min(judged, _FEWEST_DOUBLINGS))
    good = enough & (counts < targets) & (right / np.maximum(fired, 1) >= precision)
    if not good.any():
        return None
    best = int(good.argmax())
    true = peers[outcomes.sizes[peers] >= targets[best]]
    true = true[np.argsort(outcomes.starts[true], kind="stable")][:: -(-len(true) // _MOST_TIMED)]
    at, end = (outcomes.ages_at(true, np.full(len(true), n[best])) for n in (counts, targets))
    share = float(right[best] / fired[best])
    return CountRecord(int(counts[best]), int(fired[best]), share, _median(end - at), _median(at))


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else math.nan


class AlertScore(msgspec.Struct):
    method: str
    alerts: int
    precision: float
    recall: float
    """This share of the cascades that reached the size had an alert before they did."""
    median_lead: float
    """A true alert came this many seconds before the size was reached, at the median."""
    median_age: float
    """A cascade had this age at its true alert, at the median."""
    already: int = 0
    """So many alerts came once the size was reached. The precision leaves them out."""


class RuleScore(msgspec.Struct):
    rule: str
    size: int | None
    """Without a size an alert foretells twice its count, and `reached` and `recall` are unknown."""
    reached: int | None
    methods: list[AlertScore]
    """The rule is first, and then the lowest count that is as precise, if there is one."""
    earlier: float = math.nan
    """Of the cascades that reached the size, the rule's alert came first for this share."""
    later: float = math.nan
    """Of the cascades that reached the size, the count's alert came first for this share."""


def score_rule(
    rule: Rule, alerts: Sequence[Alert], truth: Truth, config: EngineConfig
) -> RuleScore:
    """Score a rule's alerts on cascades whose every event is known."""
    cascades, place_of = list(truth.values()), {name: n for n, name in enumerate(truth)}

    def ages_at(places: Integers, counts: Integers) -> Floats:
        return np.array([cascades[p].age_at(n) for p, n in zip(places, counts, strict=True)])

    starts, sizes = np.array([e.start for e in cascades]), np.array([e.size for e in cascades])
    outcomes = CascadeEnds(starts, sizes, np.ones(len(sizes), bool), ages_at)
    own = [one for one in alerts if one.rule == rule.name and one.cascade_id in truth]
    placed = [(place_of[one.cascade_id], one) for one in own if foretells(one)]
    record = judge_alerts(placed, rule.size, rule.compares_posts, config, outcomes)
    large = np.flatnonzero(sizes >= (rule.size or math.inf))
    recall = record.true / len(large) if len(large) else math.nan
    times = record.median_warning, record.median_age
    ours = AlertScore("rule", len(own), record.precision, recall, *times, record.already)
    score = RuleScore(str(rule), rule.size, len(large) if rule.size else None, [ours])
    if plain := record.threshold:
        name, times = f"count of {plain.count:,}", (plain.median_warning, plain.median_age)
        score.methods.append(AlertScore(name, plain.fired, plain.precision, math.nan, *times))
    if plain and rule.size:
        published, ages = np.full(len(sizes), math.inf), np.array([one.age for _, one in placed])
        published[[place for place, _ in placed]] = _published(ages, rule.compares_posts, config)
        at, end = (ages_at(large, np.full(len(large), n)) for n in (plain.count, rule.size))
        score.methods[1].recall = float(np.mean(at < end))
        gaps = at - published[large]
        score.earlier, score.later = float(np.mean(gaps > 0)), float(np.mean(gaps < 0))
    return score

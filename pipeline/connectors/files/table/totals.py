"""Telling a table of polled totals from one of events, and what its columns mean."""

import math
import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.table import names as known
from pipeline.connectors.files.table import wide
from pipeline.connectors.files.table.dates import date_order, parse_date
from pipeline.connectors.files.table.names import CORE, TOTALS, WORDS, plain
from pipeline.connectors.files.table.sample import Sample, Unclear
from pipeline.schema.durations import parse_duration
from pipeline.schema.event_fields import REACTIONS
from pipeline.schema.limits import PER_SECOND, quote

AsEvents = Literal["linked", "grouped", "ungrouped"]
"""What the table holds if it is read as events: reposts, only a way to group rows, or neither."""

_EITHER = (
    "give --rows counts if a row is a post's total at one time, or --rows events if it is a post "
    "or a repost"
)
_AMOUNT = re.compile(r"""[="']*[-−]?[0-9][0-9.,'’\s_]*([kmb]|e\+?[0-9]+)?"?""", re.IGNORECASE)
_NAMES_CASCADES = frozenset(map(plain, (*CORE["cascade_id"], "tweet_id", *known.SHARED)))
_ID = re.compile(".*id|index|row|unnamed.*|")
_LEAST_DATE = 1e8


@dataclass(slots=True)
class Polling:
    """How a table's rows make polls."""

    columns: dict[str, str]
    """The column of each field."""
    series: wide.Series = field(default_factory=dict)
    """In the wide layout, the columns that each hold one time's totals."""
    age_unit: float = 1.0
    with_events: bool = False
    """Whether a row with no count is an event."""


def infer(table: Sample, options: ReadOptions, as_events: AsEvents) -> Polling | None:
    """Return how a table makes polls, or None if it holds events. May raise Unclear."""
    sure = options.rows == "counts" or bool(table.given.get("count"))
    if options.rows == "events" or table.given.get("count") == "":
        return None
    if all(table.among([name]) for name in ("count", "root_time")) and table.among(CORE["time"]):
        sure = sure or not table.given.get("repost_of")
    if as_events == "linked" and not sure:
        return None
    ids = [name for name in table.choices("cascade_id", known.POST_IDS) if table.values(name)]
    post = next((n for n in ids if len(set(table.cells(n))) < len(table.cells(n))), None)
    post = post or next(iter(ids), None)
    if series := wide.series(table, options, post):
        polling = _wide(table, post or table.names[0], series, sure)
    elif found := _long(table, options, post, as_events, sure):
        polling = found
    else:
        return None
    for name, spellings in (("followers", known.FOLLOWERS), ("platform", ["platform"])):
        if column := table.column(name, spellings):
            polling.columns[name] = column
    return polling


def _wide(table: Sample, post: str, series: wide.Series, sure: bool) -> Polling:
    names, times = zip(*sorted(series["count"].items(), key=lambda pair: pair[1]), strict=True)
    polling = Polling({"cascade_id": post}, series)
    table.notes.append(f"the columns {quote(names[0])} to {quote(names[-1])} are the counts")
    rows = zip(*(map(_number, table.cells(name)[:200]) for name in names[:200]), strict=True)
    steps = [b - a for row in rows for a, b in pairwise(n for n in row if n >= 0)]
    if not sure and _falls(steps):
        raise Unclear(_not_totals(names[0]))
    if posted := table.column("root_time", (*known.POSTED, *known.TIMES)):
        polling.columns["root_time"] = posted
    elif times[0] > _LEAST_DATE:
        _undated(table, names[0], sure)
    return polling


def _long(
    table: Sample, options: ReadOptions, post: str | None, as_events: AsEvents, sure: bool
) -> Polling | None:
    totals = _totals(table, post)
    if not (post and totals) and (found := _by_values(table, options, post, totals)):
        if not totals:
            posts = f",cascade_id={found[0]}" * (found[0] != post)
            raise Unclear(
                f"{quote(found[1])} climbs like a running total; if a row is a post's total at one "
                f"time, give --columns count={found[1]}{posts}, or else --rows events"
            )
        table.notes.append(f"{quote(post := found[0])} was taken to name each row's post")
    if not totals:
        if sure and not table.given.get("count"):
            raise Unclear("no column of totals was found; name it with --columns count=NAME")
        return None
    count = next(iter(totals.values()))
    history = _History(table, post, options)
    times = history.times()
    poll, age = times.get("time"), times.get("age")
    asked = sure or bool(table.given.get("age"))
    if not asked and not history.holds_totals(count, times, as_events):
        return None
    if not poll and not age:
        raise Unclear(
            f"it has totals (see {quote(count)}) but not the time at which each was seen, so no "
            "growth can be told; name that with --columns time=NAME or age=NAME. If each row is a "
            "post or a repost, give --rows events"
        )
    reactions = {name: column for name, column in totals.items() if name in REACTIONS}
    polling = Polling({"count": count, **reactions, **times})
    if post:
        polling.columns["cascade_id"] = post
    if plain(count) != "count" and "count" not in table.given:
        others = [name for name in totals.values() if name != count]
        change = f"; for another, give --columns count={others[0]}" if others else ""
        table.notes.append(f"each row is a poll, and {quote(count)} is its count{change}")
    if plain(count) == "count" and "root_time" in times:
        _beside_events(table, post, count, polling)
    if age:
        polling.age_unit = history.age_unit(age, options)
    elif "root_time" not in times:
        _undated(table, count, options.rows == "counts")
    return polling


def _totals(table: Sample, post: str | None) -> dict[str, str]:
    """Return the column of each kind of total that the table has. The first is to be the count."""
    found: dict[str, str] = {}
    for kind, spellings in TOTALS.items():
        for name in table.choices(kind, spellings):
            if kind in table.given or table.mostly(name, _AMOUNT) or plain(name) == "count":
                found.setdefault(kind, name)
    watched = "video" in plain(post or "") or "play" in plain(found.get("views", ""))
    order = ("count", "views") if watched else ()
    return {kind: found[kind] for kind in (*order, *found) if kind in found}


def _by_values(
    table: Sample, options: ReadOptions, post: str | None, totals: dict[str, str]
) -> tuple[str, str] | None:
    """Return the columns of posts and of their totals, where the name of either is not known."""
    if not totals and table.column("followers", known.FOLLOWERS):
        return None
    free = [name for name in table.among(table.names[:20]) if name not in table.among(known.TIMES)]
    numbers = [
        n for n in free if table.mostly(n, _AMOUNT) and n != post and not _ID.fullmatch(plain(n))
    ]
    repeated = (n for n in free if 1 < len(set(table.cells(n))) <= len(table.cells(n)) / 2)
    posts = [post] if post else [name for name in repeated if name not in numbers]
    for name in posts[:5] if post or "cascade_id" not in table.given else ():
        history, counts = _History(table, name, options), [*totals.values()][:1] or numbers
        if counts and (count := history.climbing(counts, strictly=not totals)):
            return name, count
    return None


def _beside_events(table: Sample, post: str | None, count: str, polling: Polling) -> None:
    """Read the fields of events too, if a table with our own names has both kinds of row."""
    own = table.among(("event_id", "original", "reactions_only"))
    ids = table.cells(post) if post else [""] * len(table.cells(count))
    polled = {id_ for id_, cell in zip(ids, table.cells(count), strict=True) if _number(cell) >= 0}
    rows = Counter(ids)
    if own or not polled or any(n > 1 and id_ not in polled for id_, n in rows.items()):
        polling.with_events = True
        for name in ("event_id", "original", "reactions_only", "root_followers", "reported"):
            if column := table.column(name, [name]):
                polling.columns[name] = column


def _undated(table: Sample, count: str, sure: bool) -> None:
    if not sure:
        raise Unclear(
            f"it looks like totals (see {quote(count)}), but does not say when each post was made; "
            "name that with --columns root_time=NAME, or give --rows counts to date each post by "
            "its first poll. If each row is a post or a repost, give --rows events"
        )
    table.notes.append("each post is dated by its first poll, so it may be older than it seems")


def _not_totals(count: str) -> str:
    return (
        f"a post's numbers (see {quote(count)}) fall about as often as they rise, so they are no "
        f"running totals; if each is one period's gain, add them up first. Otherwise {_EITHER}"
    )


def _falls(steps: list[float]) -> bool:
    falls = [step for step in steps if step < 0]
    rises = [step for step in steps if step > 0]
    # A score wavers often, but by little.
    return 2 * len(falls) > len(rises) and -2 * sum(falls) > sum(rises)


def _number(cell: str) -> float:
    """Read a cell well enough to compare it with its neighbours, or return NaN."""
    with suppress(ValueError):
        return float(cell)
    if not _AMOUNT.fullmatch(cell):
        return math.nan
    if scale := {"k": 1e3, "m": 1e6, "b": 1e9}.get(cell[-1].lower()):
        return _number(cell[:-1].replace(",", ".")) * scale
    return float(re.sub("[^0-9]", "", cell))


class _History:
    """The sample's rows, post by post."""

    def __init__(self, table: Sample, post: str | None, options: ReadOptions) -> None:
        self._table, self._post, self._order = table, post, options.date_order
        self._rows: dict[str, list[int]] = defaultdict(list)
        for row, id_ in enumerate(table.cells(post or table.names[0])):
            self._rows[id_ if post else ""].append(row)

    def times(self) -> dict[str, str]:
        """Return the columns of `time`, `root_time` and `age`, as far as they are needed."""
        table = self._table
        ages = [name for name in table.names if wide.is_age(name)]
        age = next((n for n in table.choices("age", ages) if self._is_relative(n)), None)
        seen = [name for name in table.choices("time", known.POLLED) if table.values(name)]
        roots = table.choices("root_time", (*known.POSTED, *known.TIMES))
        roots = [n for n in roots if n != age and (table.values(n) or plain(n) == "roottime")]
        if "root_time" not in table.given and not table.among(["root_time"]):
            roots = [name for name in roots if not self._varies(name)]
        if not seen and "time" not in table.given:
            seen = [name for name in table.among(known.TIMES) if table.values(name) and name != age]
            ours = bool(table.among(["root_time"]))
            seen = [n for n in seen if n not in roots[:1] and (ours or self._may_vary(n))]
        found = {"time": next(iter(seen), None), "root_time": next(iter(roots), None), "age": age}
        if (time := found["time"]) and table.mostly(time, known.CLOCK):
            found["date"] = table.column("date", ("date", "day"))
        elif time and not found["root_time"] and not age and self._is_relative(time):
            found = {"age": time}
        if found.get("time") and found.get("root_time") and "age" not in table.given:
            del found["age"]
        return {name: column for name, column in found.items() if column}

    def holds_totals(self, count: str, times: dict[str, str], as_events: AsEvents) -> bool:
        """Say whether the rows are polls and not events, or raise Unclear if they may be either."""
        table, when = self._table, times.get("time") or times.get("age")
        plain_times = table.choices("time", known.TIMES)
        named = bool(when) and when not in plain_times  # Such as fetched_at, or an age.
        if (
            named
            and "root_time" not in times
            and when != times.get("age")
            and any(map(self._varies, plain_times))
        ):
            return False  # Each row has a time of its own, beside that of its collection.
        own = table.among(("event_id", "comment_id")) or table.given.get("event_id")
        if own or any(self._varies(n) for n in table.among((*WORDS["author"], *WORDS["text"]))):
            return False
        pairs = self._pairs(when) if when else []
        followers = table.column("followers", known.FOLLOWERS)
        marks = list(map(_number, table.cells(followers))) if followers else []
        leaps = sum(abs(marks[b] - marks[a]) > marks[a] / 10 for a, b in pairs) if marks else 0
        if 2 * leaps > len(pairs):  # Each row is another account's.
            return False
        if not pairs:
            dated = len(times) > 1 or "age" in times
            if named and dated:  # An archive may say when it was collected, once for each post.
                return as_events == "ungrouped" or plain(self._post or "").startswith("cascade")
            of_posts = plain(self._post or "id") not in ("id", *_NAMES_CASCADES)
            return as_events == "ungrouped" and of_posts and not followers and len(self._rows) > 1
        totals = list(map(_number, table.cells(count)))
        steps = [step for a, b in pairs if not math.isnan(step := totals[b] - totals[a])]
        # Such a table could be read as events, so it is unless its numbers say otherwise.
        usual = not self._post or plain(self._post) in _NAMES_CASCADES
        if usual and not named:
            one_by_one = sum(step == 1 for step in steps) > 0.8 * len(steps)
            if one_by_one or not any(steps) or (_falls(steps) and plain(count) != "count"):
                return False
            if count in table.among(TOTALS["reposts"]) and 0 not in steps:
                moments = self._moments(when or "")
                gaps = Counter(round((moments[b] - moments[a]) / 60) for a, b in pairs)
                if gaps[0] or 2 * max(gaps.values()) <= len(pairs):
                    raise Unclear(f"{quote(count)} rises from row to row of a post; {_EITHER}")
            if len(steps) < 8 and min(steps) < 0 and plain(count) != "count":
                return False
        if _falls(steps) and (len(steps) >= 8 or not named):
            raise Unclear(_not_totals(count))
        return True

    def climbing(self, counts: list[str], strictly: bool) -> str | None:
        """Return the first of these columns that grows within each post as a total does."""
        times = self.times()
        if not (when := times.get("time") or times.get("age")):
            return None
        pairs, moments = self._pairs(when), self._moments(when)
        gaps = [moments[b] - moments[a] for a, b in pairs]
        # Polls keep to a few gaps, where reposts come at any.
        kinds = len({f"{gap:.2g}" for gap in gaps})
        if strictly and not (len(gaps) >= max(12, 3 * kinds) and min(gaps) >= 30):
            return None
        for count in (name for name in counts if name not in times.values()):
            totals = list(map(_number, self._table.cells(count)))
            steps = [totals[b] - totals[a] for a, b in pairs]
            paces = [step / gap for step, gap in zip(steps, gaps, strict=True) if step > 1]
            rising = 2 * len(paces) > len(steps) >= 10 * sum(step < 0 for step in steps)
            if rising and (not strictly or max(paces) > 3 * min(paces)):  # A clock has one pace.
                return count
        return None

    def age_unit(self, age: str, options: ReadOptions) -> float:
        """Return the seconds in one unit of a column of ages."""
        if unit := options.step or wide.unit_in(age):
            return unit
        if options.time_unit in PER_SECOND:
            return 1 / PER_SECOND[options.time_unit]
        ages = self._moments(age)
        if not self._table.mostly(age, re.compile(r"[0-9.,e+]+")):
            return 1.0  # Each cell names its own unit.
        gaps = sorted(ages[b] - ages[a] for a, b in self._pairs(age)) or sorted(ages)
        if gaps[len(gaps) // 2] < 60:
            raise Unclear(
                f"{quote(age)} is each post's age, but in no stated unit; say how long 1 is, such "
                "as --step 1h, --step 1m or --step 1s"
            )
        self._table.notes.append(
            f"{quote(age)} was read as an age in seconds; for minutes, give --step 1m"
        )
        return 1.0

    def _varies(self, name: str) -> bool:
        """Say whether a column mostly changes from one row of a post to the next."""
        cells = self._table.cells(name)
        changes = [cells[a] != cells[b] for rows in self._rows.values() for a, b in pairwise(rows)]
        return 2 * sum(changes) > len(changes)

    def _may_vary(self, name: str) -> bool:
        cells, repeated = self._table.cells(name), [r for r in self._rows.values() if len(r) > 1]
        return not repeated or any(cells[a] != cells[b] for r in repeated for a, b in pairwise(r))

    def _is_relative(self, name: str) -> bool:
        moments = [moment for moment in self._moments(name) if not math.isnan(moment)]
        return bool(moments) and max(moments) < _LEAST_DATE

    def _moments(self, name: str) -> list[float]:
        cells = self._table.cells(name)
        order = self._order or next(filter(None, map(date_order, cells)), "dmy")

        def moment(cell: str) -> float:
            with suppress(ValueError):
                return float(cell.replace(",", "."))
            with suppress(ValueError):
                return parse_duration(cell)
            with suppress(ValueError):
                day = re.sub(*known.YEAR_DAY_MONTH, cell) if plain(name) == "trendingdate" else cell
                return parse_date(day, order)
            return math.nan

        moments = {cell: moment(cell) for cell in set(cells)}
        return [moments[cell] for cell in cells]

    def _pairs(self, time: str) -> list[tuple[int, int]]:
        """Return each row with the next of the same post, in the order of this column's times."""
        moments, pairs = self._moments(time), list[tuple[int, int]]()
        for rows in self._rows.values():
            timed = {moments[row]: row for row in rows if not math.isnan(moments[row])}
            pairs += pairwise(timed[moment] for moment in sorted(timed))
        return pairs

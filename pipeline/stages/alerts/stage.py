"""Raises each rule once for a cascade, from the forecasts of the whole stream.

A rule about one post is judged when a forecast arrives. A rule with `top` or `overperformance`
compares posts, so its forecasts wait, and are judged in the order of event time.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
from xxhash import xxh3_128_hexdigest

from pipeline.forecasting.models.answers import QUANTILES, chance_of
from pipeline.rules.parsing import Rule
from pipeline.rules.rule_set import RuleGroup, RuleSet, WordNotes
from pipeline.rules.words import account, digest
from pipeline.schema.between_stages import Handover
from pipeline.schema.forecasts import NO_FORECASTS, Forecasts
from pipeline.schema.posts import decode_post, is_withheld
from pipeline.schema.records import Alert, Ratio
from pipeline.schema.streams import EVENTS
from pipeline.stages.alerts.once_a_story import FiredStories, Stories, story_columns
from pipeline.stages.alerts.overperformance import CountedSize, UsualSizes
from pipeline.stages.alerts.top import Rank, Ranking, scores
from pipeline.stages.stored import Fields, StoredTable
from pipeline.stages.stories.notes import STORY_COLUMNS, StoryNotes

TABLES = ("posts", "authors", "tops", "announced", "fired_stories")
_FOR_USUAL_SIZES = ("time", "age", "final_size", "author")
_FOR_STORIES = (*STORY_COLUMNS, "author")
_MOST_ANNOUNCED = 100_000
_OF = "\n"  # No rule's name holds it.


class _OpenPost(msgspec.Struct, array_like=True, gc=False):
    fired: list[str] = []
    size: CountedSize | None = None
    ranks: dict[str, Rank] = {}
    """The post's place in each `top`, by the ranking's name."""


class Judged(NamedTuple):
    alerts: list[Alert]
    overperformance: list[Ratio]
    """There is one for each forecast of a post whose author is known."""


class AlertStage:
    """The same forecasts in the same order give the same alerts, however they are paged."""

    def __init__(self, rule_set: RuleSet, stored: Mapping[str, Mapping[str, bytes]]) -> None:
        self._posts = StoredTable(_OpenPost, stored.get("posts", {}))
        self._authors = UsualSizes(stored.get("authors", {}))
        self._tops = StoredTable(Ranking, stored.get("tops", {}))
        # Most such posts never get a forecast, so no final one says when to forget them.
        self._announced = StoredTable(tuple[float, list[str]], stored.get("announced", {}))
        self._stories = FiredStories(stored.get("fired_stories", {}))
        self.use(rule_set)

    def use(self, rule_set: RuleSet) -> None:
        """Judge by these rules from now on. One that keeps its name does not fire again."""
        self.rules = rule_set
        texts = {name: rule.text for name, rule in rule_set.comparing.rules.items()}
        rankings = ((name, name.partition(_OF)[0], one) for name, one in self._tops.items())
        stale = {name for name, rule, one in rankings if one.rule_text != texts.get(rule)}
        for name in stale:
            self._tops.drop(name)
        for name, post in list(self._posts.items()) if stale else ():
            if not stale.isdisjoint(post.ranks):  # A rank means nothing in another ranking.
                post.ranks = {rule: rank for rule, rank in post.ranks.items() if rule not in stale}
                self._keep(name, post)

    def announce(self, posts: Forecasts) -> list[Alert]:
        """Judge the rules that end in `at once`, on posts that have no forecast yet."""
        group, table, found = self.rules.at_post, self._announced, list[tuple[int, Rule]]()
        met = group.met(posts.columns, group.note(posts.posts, posts.platforms()))
        met = {row: rules for row, rules in met.items() if not is_withheld(posts.posts[row])}
        for name, row in zip(_names(posts, np.fromiter(met, np.intp)), met, strict=True):
            fired = (table.get(name) or (0.0, []))[1]
            if due := sorted(
                met[row].difference(fired, (self._posts.get(name) or _OpenPost()).fired)
            ):
                table.put(name, (float(posts.columns["time"][row]), fired + due))
                found += ((row, group.rules[rule]) for rule in due)
        if len(table.packed) > _MOST_ANNOUNCED:
            for _, name in sorted((one[0], n) for n, one in table.items())[: _MOST_ANNOUNCED // 10]:
                table.drop(name)
        return [alert for _, alert in _alerts(posts, found)]

    def arrive(
        self, forecasts: Forecasts, keep_posts: bool = False, keep_all: bool = False
    ) -> tuple[list[tuple[int, Alert]], Forecasts]:
        """Judge the rules about one post. Return each alert with its row, and the rows that
        `judge_in_order` needs. With `keep_posts`, those also serve the stories stage, and with
        `keep_all`, no row is left out."""
        single, comparing = self.rules.single, self.rules.comparing
        forecasts = _with_chances(forecasts, single.sizes)
        met = single.met(forecasts.columns, single.note(forecasts.posts, forecasts.platforms()))
        raised = self._fire(single, forecasts, met)
        # These are noted now, so that no choice depends on when a deletion overtakes a forecast.
        authors = np.fromiter(map(_author, forecasts.posts), float, len(forecasts))
        waiting = forecasts.with_columns({"author": authors})
        if comparing.rules:
            return raised, _with_notes(
                waiting, comparing.note(forecasts.posts, forecasts.platforms())
            )
        names = _FOR_STORIES if keep_posts else _FOR_USUAL_SIZES
        posts = forecasts.posts if keep_posts else [None] * len(waiting)
        wanted = forecasts.final | ~np.isnan(authors) | keep_all
        if keep_posts:
            wanted |= np.fromiter(map(bool, posts), bool, len(posts))
        numbers = np.column_stack([waiting.columns[name] for name in names])
        waiting = replace(waiting, names=names, numbers=numbers, posts=posts)
        return raised, waiting.select(np.flatnonzero(wanted))

    def judge_in_order(
        self,
        forecasts: Forecasts,
        stories: StoryNotes | None = None,
        arrivals: Forecasts = NO_FORECASTS,
    ) -> Judged:
        """Judge the rules that compare posts, on rows from `arrive` in the order of their times.

        `arrivals` has a row for each new post of which `stories` tells.
        """
        stories, group = stories or StoryNotes([None] * len(forecasts)), self.rules.of_stories_alone
        of_arrivals, met = [story for _, _, story in stories.arrivals], {}
        if of_arrivals:
            words = group.note(arrivals.posts, arrivals.platforms())
            met = group.met(story_columns(arrivals, of_arrivals), words)
        self._stories.begin(stories, met)
        judged = self._judge(forecasts, stories.of_forecasts) if len(forecasts) else Judged([], [])
        self._stories.reach(math.inf)
        found = [(row, group.rules[rule]) for row, rule in self._stories.raised]
        judged.alerts.extend(alert for _, alert in _alerts(arrivals, found, of_arrivals))
        return judged

    def _judge(self, forecasts: Forecasts, stories: Stories) -> Judged:
        ratios, others = np.full(len(forecasts), np.nan), np.zeros(len(forecasts), np.int64)
        columns = forecasts.columns
        # A forecast that one account has inflated says nothing of its author's usual size.
        rows = np.flatnonzero(~np.isnan(columns["author"]) & ~forecasts.labels["one_account"])
        picked = (columns["author"], columns["time"] - columns["age"], columns["final_size"])
        known = _names(forecasts, rows), rows.tolist(), _suffixes(forecasts, rows)
        for name, row, of, author, posted, size in zip(
            *known, *(column[rows].tolist() for column in picked), strict=True
        ):
            post = self._posts.get(name) or _OpenPost()
            noted = self._authors.note(f"{int(author):x}", posted, size, post.size, of)
            ratios[row], post.size, others[row] = noted
            self._posts.put(name, post)
        comparing, met = self.rules.comparing, {}
        if forecasts.notes:  # Rows that arrived when no rule compared posts kept too little.
            forecasts = forecasts.with_columns({"overperformance": ratios})
            forecasts = _with_chances(forecasts, comparing.sizes)
            more = story_columns(forecasts, stories) if comparing.of_stories else {}
            met = comparing.met(forecasts.columns | more, _notes(forecasts))
        alerts = [alert for _, alert in self._fire(comparing, forecasts, met, stories)]
        for name in _names(forecasts, np.flatnonzero(forecasts.final)):
            self._posts.drop(name)
        ids = [forecasts.cascade_ids[row].decode() for row in known[1]]
        dated = (column[rows].tolist() for column in (columns["time"], ratios, others))
        return Judged(alerts, list(zip(ids, *dated, strict=True)))

    def adopt(self, handover: Handover) -> None:
        """Take over what one partition knew under a release that had no alerts stage."""
        for name in handover.fired.keys() | handover.log_sizes.keys():
            post = self._posts.get(name) or _OpenPost()
            post.fired += handover.fired.get(name, ())
            if name in handover.log_sizes:
                post.size = CountedSize(0, handover.log_sizes[name])
            self._keep(name, post)
        self._authors.add(handover.authors)
        comparing = self.rules.comparing
        for name in handover.tops.keys() & comparing.tops.keys():
            self._ranking(comparing.rules[name]).adopt(comparing.tops[name], *handover.tops[name])

    def changes(self) -> dict[str, Fields]:
        own = (self._posts.changes(), self._authors.changes(), self._tops.changes())
        more = self._announced.changes(), self._stories.changes()
        return dict(zip(TABLES, (*own, *more), strict=True))

    def _fire(
        self,
        group: RuleGroup,
        forecasts: Forecasts,
        met: Mapping[int, frozenset[str]],
        stories: Stories = (),
    ) -> list[tuple[int, Alert]]:
        """Raise each rule at the first row of a cascade that meets it."""
        found, columns, tops = list[tuple[int, Rule]](), forecasts.columns, frozenset(group.tops)
        rows = np.fromiter(met, np.intp, len(met))
        rows, inflated = rows[~forecasts.final[rows]], forecasts.labels["one_account"]
        settled: dict[str, frozenset[str]] = {}  # Rules met by each cascade's last row, all fired.
        if tops and met:
            numbers = (columns["log"], columns["time"], columns["age"], scores(columns))
            ranked = list(zip(*(column.tolist() for column in numbers), strict=True))
        known = _names(forecasts, rows), rows.tolist(), _suffixes(forecasts, rows)
        for name, row, of in zip(*known, strict=True):
            if settled.get(name) is met[row] or is_withheld(forecasts.posts[row]):
                continue
            post = self._posts.get(name) or _OpenPost()
            # From here on the post's final forecast says when to forget these.
            announced = self._announced.get(name)
            if early := announced and set(announced[1]).difference(post.fired):
                post.fired += sorted(early)
                self._keep(name, post)
            meeting = met[row] - group.on_forecast if inflated[row] else met[row]
            if tops.isdisjoint(meeting) and group.per_story.isdisjoint(meeting):
                settled[name] = meeting
            if story := stories[row] if group.per_story else None:
                self._stories.reach(row)
                # A post that fired while it was in no story, or in another, speaks for this one.
                if post.fired:
                    self._stories.add(story.story_id, group.per_story.intersection(post.fired))
                if told := self._stories.of(story.story_id):
                    meeting -= group.per_story.intersection(told).difference(post.fired)
            due = set(meeting).difference(post.fired)
            for rule in tops & meeting:
                if not self._enters_top(group.rules[rule], of, name, post, *ranked[row]):
                    due.discard(rule)
            if not due:
                continue
            for rule in sorted(due):
                post.fired.append(rule)
                self._keep(name, post)
                found.append((row, group.rules[rule]))
            if story:
                self._stories.add(story.story_id, group.per_story & due)
        return _alerts(forecasts, found, stories)

    def _enters_top(
        self,
        rule: Rule,
        of: str,
        name: str,
        post: _OpenPost,
        log: float,
        time: float,
        age: float,
        score: int,
    ) -> bool:
        top, before = self.rules.comparing.tops[rule.name], post.ranks.get(rule.name + of)
        ranking = self._ranking(rule, of)
        ranking.follow(top, log, time, age)
        fires, rank = ranking.offer(top, time, score, before, rule.name in post.fired)
        if rank and rank != before:
            post.ranks[rule.name + of] = rank
            self._keep(name, post)
        return fires

    def _ranking(self, rule: Rule, of: str = "") -> Ranking:
        return self._tops.put(name := rule.name + of, self._tops.get(name) or Ranking(rule.text))

    def _keep(self, name: str, post: _OpenPost) -> None:
        if post.fired or post.size or post.ranks:
            self._posts.put(name, post)
        else:
            self._posts.drop(name)


def _names(forecasts: Forecasts, rows: np.ndarray) -> list[str]:
    """Return the names under which these rows' cascades are stored."""
    return forecasts.labels["key"][rows].tobytes().hex(" ", 8).split()


def _suffixes(forecasts: Forecasts, rows: np.ndarray) -> list[str]:
    """Return what ends the stored names of these rows' rankings and authors. Each stream has its
    own, as points on one platform say nothing of reposts on another."""
    return ["" if stream == EVENTS else _OF + stream for stream in forecasts.streams(rows)]


@functools.lru_cache(maxsize=8192)
def _author(post: bytes | None) -> float:
    name = post and decode_post(post).author
    return digest(account(name)) if name else math.nan


def _with_chances(forecasts: Forecasts, sizes: Sequence[int]) -> Forecasts:
    """Add the `p_pass` of any of these sizes that was not asked for when the page was made."""
    columns = forecasts.columns
    if not (missing := [size for size in sizes if f"p_pass.{size}" not in columns]):
        return forecasts
    quantiles, observed = np.column_stack([columns[n] for n in QUANTILES]), columns["observed"]
    more = {f"p_pass.{size}": chance_of(quantiles, size - observed) for size in missing}
    return forecasts.with_columns(more)


def _with_notes(forecasts: Forecasts, notes: WordNotes) -> Forecasts:
    """Return the forecasts with one column that stands for all conditions on words."""
    keys = list(map(digest, notes.distinct))
    noted = forecasts.with_columns({"words": np.array(keys, float)[notes.of_row]})
    return replace(noted, notes=dict(zip(keys, notes.distinct, strict=True)))


def _notes(forecasts: Forecasts) -> WordNotes:
    keys, of_row = np.unique(forecasts.columns["words"], return_inverse=True)
    return WordNotes([forecasts.notes[int(key)] for key in keys.tolist()], of_row)


def _alerts(
    forecasts: Forecasts, found: list[tuple[int, Rule]], stories: Stories = ()
) -> list[tuple[int, Alert]]:
    records = forecasts.select(np.array([row for row, _ in found], np.intp)).records()
    alerts = []
    for (row, rule), record in zip(found, records, strict=True):
        post, story = forecasts.posts[row], stories[row] if rule.concerns_story else None
        own: dict[str, Any] = {
            # The id leaves the model out, so that a rebuild under another pages nobody twice.
            "id": xxh3_128_hexdigest(msgspec.msgpack.encode((rule.name, record.cascade_id))),
            "kind": "alert",
            "post": decode_post(post) if post else None,
            "rule": rule.name,
            "prediction_id": "" if "no-forecast" in record.flags else record.id,
            "to": rule.to,
            "target": rule.size,
            "rule_text": rule.text,
            "story": story if story and story.posts > 1 else None,
        }
        alerts.append((row, Alert(**msgspec.structs.asdict(record) | own)))
    return alerts

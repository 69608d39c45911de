"""The rules and watchlists of a worker's settings and those stored in Redis, taken together.

Where both have a name, the settings win. A stored rule that cannot be used is left out, and its
entry says why.
"""

import threading
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Literal, NamedTuple

from pipeline.rules.conditions import Watchlists
from pipeline.rules.limits import check_rules, stage_fault
from pipeline.rules.parsing import Rule, parse_rules
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.storage.rules import FlagRules, JudgingReport, RuleTables, StoredRules
from pipeline.settings.declared import Settings

Source = Literal["settings", "stored"]
_MOST_NAMED = 20


class RuleEntry(NamedTuple):
    name: str
    text: str
    """The rule with its receivers, and without its name."""
    source: Source
    rule: Rule | None
    """This is None if the text cannot be read."""
    paused: bool = False
    revision: int = 0
    problem: str | None = None

    @property
    def active(self) -> bool:
        return not (self.paused or self.problem)

    @property
    def watchlists(self) -> list[str]:
        """The names of the watchlists that it uses."""
        tests = self.rule.words if self.rule else ()
        return [words.values for words in tests if isinstance(words.values, str)]


class WatchlistEntry(NamedTuple):
    name: str
    entries: tuple[str, ...]
    source: Source
    revision: int = 0
    problem: str | None = None


class RuleBook:
    """Every rule and watchlist, those of the settings first. It is not changed once made."""

    def __init__(
        self, flags: FlagRules, stored: StoredRules, problems: Mapping[str, str] | None = None
    ) -> None:
        """`problems` are those that a worker has found with these stored rules."""
        self.flags, self.stored = flags, stored
        self.watchlists = {name: one.entries for name, one in stored.watchlists.items()}
        self.watchlists |= flags.watchlists
        """The entries that each name stands for."""
        self.lists = [WatchlistEntry(*pair, "settings") for pair in flags.watchlists.items()]
        for name, kept in stored.watchlists.items():
            problem = _hidden("watchlist") if name in flags.watchlists else None
            self.lists.append(WatchlistEntry(name, kept.entries, "stored", kept.revision, problem))
        self.rules = [self._entry(name, text, "settings") for name, text in flags.rules.items()]
        for name, one in stored.rules.items():
            entry = self._entry(name, one.text, "stored")
            problem = _hidden("rule") if name in flags.rules else entry.problem
            problem = problem or (problems or {}).get(name)
            self.rules.append(
                entry._replace(paused=one.paused, revision=one.revision, problem=problem)
            )

    @property
    def active(self) -> list[Rule]:
        """The rules that raise alerts."""
        return [one.rule for one in self.rules if one.rule and one.active]

    def users_of(self, watchlist: str) -> list[str]:
        """Return the names of the rules that use a watchlist, paused ones included."""
        return self._users.get(watchlist, [])

    @cached_property
    def _users(self) -> dict[str, list[str]]:
        users: dict[str, list[str]] = {}
        for one in self.rules:
            for name in dict.fromkeys(one.watchlists):
                users.setdefault(name, []).append(one.name)
        return users

    def compile(self) -> tuple[RuleSet, dict[str, str]]:
        """Return the set to judge by, and why each stored rule that it lacks cannot be used."""
        problems = {one.name: one.problem for one in self.rules if one.problem}
        entries = sorted((one for one in self.rules if one.active), key=lambda one: one.revision)
        while cause := self._fault(entries):
            # Flags that have grown can pass a limit. The rules that were edited last give way.
            places = range(len(entries))
            first = bisect_left(places, True, key=lambda at: bool(self._fault(entries[: at + 1])))
            problems[entries.pop(first).name] = cause
        return RuleSet(*self._with_watchlists(entries)), problems

    def _with_watchlists(self, entries: Sequence[RuleEntry]) -> tuple[list[Rule], Watchlists]:
        used = {name: self.watchlists[name] for one in entries for name in one.watchlists}
        return [one.rule for one in entries if one.rule], used

    def _fault(self, entries: Sequence[RuleEntry]) -> str | None:
        try:
            check_rules(*self._with_watchlists(entries))
        except ValueError as error:
            return str(error)
        return None

    def _entry(self, name: str, text: str, source: Source) -> RuleEntry:
        try:
            entry = RuleEntry(name, text, source, rule := named_rule(name, text))
        except ValueError as error:
            return RuleEntry(name, text, source, None, problem=str(error))
        if unknown := [one for one in entry.watchlists if one not in self.watchlists]:
            return entry._replace(
                problem=f"there is no watchlist {unknown[0]!r}; "
                f"{known('watchlists', self.watchlists)}. To look for the word, put it in quotes"
            )
        return entry._replace(problem=stage_fault(rule, self.flags.stages_off))


class FollowedRules:
    """The book as Redis has it, for a process that does not judge. `refresh` blocks."""

    def __init__(self, settings: Settings) -> None:
        # These stand in until a worker has said what its own settings are.
        self._own = FlagRules({}, dict(settings.watchlists))
        self.book = RuleBook(self._own, StoredRules())
        self.report: JudgingReport | None = None
        self._seen: tuple[str, str, dict[str, str]] = ("", "", {})
        self._turn = threading.Lock()  # Or a slow refresh could put an older book in place.

    @property
    def in_force(self) -> bool:
        """Whether a worker judges by the latest edit."""
        return self.report is not None and self.report.stamp == self.book.stored.stamp

    def has_reached(self, revision: int) -> bool:
        """Say whether a worker judges by this revision or a later one."""
        later = self.report is not None and self.report.revision >= revision
        return self.in_force or (later and revision < self.book.stored.revision)

    def refresh(self, tables: RuleTables) -> RuleBook:
        with self._turn:
            return self._refresh(tables)

    def _refresh(self, tables: RuleTables) -> RuleBook:
        stamp, digest, report = tables.glance()
        problems = report.problems if report and report.stamp == stamp else {}
        if (stamp, digest, problems) != self._seen:
            flags = self.book.flags if digest == self._seen[1] else tables.flags() or self._own
            stored = self.book.stored if stamp == self._seen[0] else tables.read()
            self.book = RuleBook(flags, stored, problems)
            self._seen = stored.stamp, digest, problems
        self.report = report
        return self.book


def flag_rules(settings: Settings) -> FlagRules:
    texts = {rule.name: _spelled(rule) for rule in settings.alerts}
    return FlagRules(texts, dict(settings.watchlists), settings.stages_off)


def _spelled(rule: Rule) -> str:
    """Return a rule without its name, in a form that can be read back."""
    readable = rule.text + f" to {', '.join(rule.to)}" * bool(rule.to)
    with suppress(ValueError):  # A very long text is cut short.
        if named_rule(rule.name, readable) == rule:
            return readable
    return str(rule._replace(name="")).removeprefix(": ")


def named_rule(name: str, text: str) -> Rule:
    """Return the one rule in `text`, which may repeat its name. Raise ValueError otherwise."""
    if len(rules := parse_rules(text)) != 1:
        raise ValueError('give one rule, such as: text contains "acme" and final_size >= 200')
    if rules[0].name not in (name, str(rules[0].test) + rules[0].ending):
        raise ValueError(f"the text names the rule {rules[0].name!r}, not {name!r}; leave that out")
    return rules[0]._replace(name=name)


def known(plural: str, names: Iterable[str]) -> str:
    """Return a clause that lists the names there are, for a message about one that is not."""
    return f"the {plural} are {listed(names)}" if (names := [*names]) else f"there are no {plural}"


def listed(names: Iterable[str]) -> str:
    names = sorted(set(names))
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def _hidden(noun: str) -> str:
    return f"the workers' settings have a {noun} of this name, which is used instead"

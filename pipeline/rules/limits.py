"""Checks that rules and watchlists can be in force together."""

from collections.abc import Mapping, Sequence

from pipeline.rules.conditions import OF_STAGE, Watchlists, check_watchlist
from pipeline.rules.parsing import Rule, check_names

MOST_RULES = 1000
MOST_ENTRIES = 250_000
"""This counts the entries of all watchlists, and the quoted values of all rules."""


def stage_fault(rule: Rule, stages_off: Mapping[str, str]) -> str | None:
    """Say why a rule could never fire, given the setting that stops each stage that is off."""
    for quantity in (one.quantity for one in rule.conditions):
        if setting := stages_off.get(OF_STAGE.get(quantity, "")):
            return f"the rule {rule.name!r} tests {quantity}, which is unknown with {setting}"
    return None


def check_rules(
    rules: Sequence[Rule], watchlists: Watchlists, stages_off: Mapping[str, str] | None = None
) -> None:
    """Raise ValueError if these cannot be in force together. It is quicker than compiling them."""
    if len(rules) > MOST_RULES:
        raise ValueError(f"there are {len(rules):,} rules; the limit is {MOST_RULES:,}")
    check_names(rules)
    for rule in rules:
        if stages_off and (fault := stage_fault(rule, stages_off)):
            raise ValueError(fault)
        for name in (words.values for words in rule.words):
            if isinstance(name, str) and name not in watchlists:
                raise ValueError(
                    f"there is no watchlist {name!r}, which the rule {rule.name!r} names; "
                    "add it, or put the word in quotes"
                )
    entries = sum(map(len, watchlists.values())) + sum(len(rule.quoted) for rule in rules)
    if entries > MOST_ENTRIES:
        raise ValueError(
            f"the watchlists and the quoted values of the rules have {entries:,} entries in all; "
            f"the limit is {MOST_ENTRIES:,}"
        )
    for name, listed in watchlists.items():
        check_watchlist(name, listed)

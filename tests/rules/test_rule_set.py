import json
import operator
import random

import msgspec
import numpy as np

from pipeline.rules.conditions import Condition, Words
from pipeline.rules.parsing import parse_rules
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.watermarks import MergeProgress, TimeOrder
from pipeline.schema.posts import Post
from pipeline.stages.alerts.stage import AlertStage
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import SHORT, burst, worded

WORDS = ("a", "ab", "abc", "B", "ba", "c", "é")
SIGNS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


def has(entry, value, field):
    """Compare an entry with each run of words, one word at a time."""
    wanted, words = entry.lower().rstrip("*").split(), value.lower().split()
    if field != "text":
        wanted, words = [" ".join(wanted)], [value.lower(), value.lower().split("-")[0]]
    runs = (words[n : n + len(wanted)] for n in range(len(words) - len(wanted) + 1))
    ends = str.startswith if entry.endswith("*") else str.__eq__
    return any(run[:-1] == wanted[:-1] and ends(run[-1], wanted[-1]) for run in runs)


def holds(test, row, post, lists):
    if isinstance(test, Condition):
        return SIGNS[test.comparison](row[test.column], test.value)
    if isinstance(test, Words):
        value = post and getattr(post, test.field)
        entries = lists[test.values] if isinstance(test.values, str) else test.values
        return bool(value and any(has(one, value, test.field) for one in entries)) != test.negated
    parts = [holds(part, row, post, lists) for part in test.parts]
    return {"and": all(parts), "or": any(parts), "not": not parts[0]}[test.word]


def test_many_rules_tested_together_agree_with_each_tested_plainly(monkeypatch):
    monkeypatch.setattr("pipeline.rules.circuit._CELLS", 1)  # So that a page takes several runs.
    rng = random.Random(0)

    def phrase(most):
        return " ".join(rng.choices(WORDS, k=rng.randint(1, most)))

    def entries():
        return [phrase(3) + rng.choice(("", "", "*")) for _ in range(rng.randint(0, 4))]

    def test(depth):
        if depth and rng.random() < 0.7:
            parts = (test(depth - 1) for _ in range(rng.randint(1, 3)))
            return f"{rng.choice(('', 'not '))}({rng.choice((' and ', ' or ')).join(parts)})"
        if rng.random() < 0.4:
            return (
                f"{rng.choice(('observed', 'followers'))} {rng.choice([*SIGNS])} {rng.randrange(5)}"
            )
        verb = rng.choice(("text contains", "author in", "author not in", "lang in"))
        return f"{verb} {rng.choice((json.dumps(entries()), *lists))}"

    lists = {"one": entries(), "two": entries()}
    rules = parse_rules(";".join(f"r{n}: {test(3)}" for n in range(150)))
    posts = [Post(phrase(8), phrase(1), rng.choice((None, "ab", "ab-c"))) for _ in range(50)]
    posts = rng.choices([*posts, None, Post(author="a")], k=150)
    rows = [{"observed": rng.randrange(5), "followers": rng.choice((1, 3, np.nan))} for _ in posts]
    columns = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    group = RuleSet(rules, lists).single
    met = group.met(columns, group.note([post and msgspec.json.encode(post) for post in posts]))
    for number, (row, post) in enumerate(zip(rows, posts, strict=True)):
        assert met[number] == {rule.name for rule in rules if holds(rule.test, row, post, lists)}


def test_waiting_forecasts_keep_their_verdicts_through_a_deletion_a_restart_and_new_rules():
    events = worded(burst("fox", 0, 6), "a fox", "ann") + worded(burst("dog", 0, 6), "a dog", "bo")
    [page] = Engine(SHORT).process(as_events(sorted(events, key=lambda one: one.time))).pages

    def rule_set(tests, lists):
        text = ";".join(f"{name}: overperformance > 0 and {test}" for name, test in tests.items())
        return RuleSet(parse_rules(text), lists)

    kept = {"listed": "text contains pets", "others": 'not text contains "fox"'}
    many = {f"r{n}": f'text contains "w{n}"' for n in range(500)}
    added = {"new": 'text contains "a"', "negated": 'not text contains "dog"'}
    for deleted in ([], [b"fox", b"dog"]):
        stage = AlertStage(rule_set(many | kept, {"pets": ["fox"]}), {})
        waiting, order = stage.arrive(page)[1], TimeOrder(MergeProgress(), {})
        assert len(waiting.names) < len(page.names) + 5
        order.expect(1)
        order.add(0, waiting)
        order.erase(deleted)
        order = TimeOrder(order.progress, order.changes())
        stage.use(rule_set(added | kept, {"pets": ["dog"]}))
        order.advance(0, 0.0, ends_log=True)
        pages = [page for due in order.release() for page in due.forecasts]
        alerts = [one for page in pages for one in stage.judge_in_order(page).alerts]
        assert {(a.rule, a.cascade_id) for a in alerts} == {("listed", "fox"), ("others", "dog")}

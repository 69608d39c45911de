"""The verifier must find each kind of discrepancy, and nothing in a faithful run."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from tests.chaos import whole_stream
from tests.chaos.edited_rules import EditHistory, Span, Version
from tests.chaos.verifier import DISCREPANCIES, Deletion, Expected, Found, compare, own_word

FINAL_A = {"id": "a-final", "kind": "final", "cascade_id": "a", "observed": 3, "time": 9}
FINAL_B = {"id": "b-final", "kind": "final", "cascade_id": "b", "observed": 4, "time": 9}
RUNNING = FINAL_A | {"id": "a-3", "kind": "running", "n_star": 0.5, "time": 1}
ALERT = RUNNING | {"id": "a-hot", "kind": "alert"}
LETTER = {"kind": "dead-letter", "partition": 1, "offset": 7, "encoding": "base64", "value": "gA=="}
NO_OTHERS = {"internal.overperformance": [], "stories": [], "groups": []}
EXPECTED = Expected(
    log=[{"cascade_id": name} for name in "aaabbbbc"],
    resent=2,
    bad={(1, 7): b"\x80"},
    records=[RUNNING, ALERT, FINAL_A, FINAL_B],
    deletions={},
    on_text=set(),
    on_stream=set(),
)


def message(record, key=None):
    return (key or record.get("cascade_id", "letter")).encode(), json.dumps(record).encode()


def discrepancies(
    predictions=(RUNNING, FINAL_A, FINAL_B), alerts=(ALERT,), letters=(LETTER,), key=None, **state
):
    topics = {
        "predictions": [message(record) for record in predictions],
        "alerts": [message(record, key) for record in alerts],
        "dead-letters": [message(record) for record in letters],
    }
    topics |= NO_OTHERS
    state = {"counted": 8, "dropped": 2, "keys": [], "worded": {"a"}} | state
    return counted(EXPECTED, Found(topics, **state))


def counted(expected, found):
    totals, findings = compare(expected, found)
    counts = {kind: totals[kind] for kind in DISCREPANCIES if totals[kind]}
    assert {finding.partition(":")[0] for finding in findings} == set(counts)
    return counts


def test_a_faithful_run_passes_even_with_repeats_in_any_order():
    assert discrepancies() == {}
    assert discrepancies([FINAL_B, RUNNING, FINAL_A] * 2, [ALERT] * 3, [LETTER] * 2) == {}


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({"counted": 7}, "events lost"),
        ({"dropped": 1}, "events lost"),
        ({"counted": 9}, "events counted twice"),
        ({"dropped": 3}, "events counted twice"),
        ({"predictions": [FINAL_A, FINAL_B]}, "outputs missing"),
        ({"alerts": []}, "outputs missing"),
        ({"letters": []}, "outputs missing"),
        ({"alerts": [ALERT, ALERT | {"id": "a-other"}]}, "outputs unexpected"),
        ({"alerts": [ALERT, RUNNING]}, "outputs unexpected"),
        ({"letters": [LETTER, LETTER | {"offset": 8}]}, "outputs unexpected"),
        ({"alerts": [ALERT | {"n_star": 0.5000000000000001}]}, "outputs conflicting"),
        ({"alerts": [ALERT, ALERT | {"n_star": 0.6}]}, "outputs conflicting"),
        ({"key": "b"}, "outputs conflicting"),
        ({"letters": [LETTER | {"value": "gQ=="}]}, "outputs conflicting"),
        ({"letters": [LETTER, LETTER | {"cause": "another"}]}, "outputs conflicting"),
        ({"keys": ["{hawkes:0}:history:a"]}, "keys left in Redis"),
    ],
)
def test_one_discrepancy_is_found_and_named(change, kind):
    assert discrepancies(**change) == {kind: 1}


def test_a_loss_in_one_cascade_does_not_cancel_an_excess_in_another():
    finals = [FINAL_A | {"observed": 1}, FINAL_B | {"observed": 6}]
    assert discrepancies([RUNNING, *finals]) == {
        "events lost": 2,
        "events counted twice": 2,
        "outputs conflicting": 2,
    }


def prediction(name, kind, time, observed, size, author=None):
    post = {"text": own_word(name)} | ({"author": author} if author else {})
    record = {"id": f"{name}-{time}", "kind": kind, "cascade_id": name, "time": time}
    return record | {"age": time, "observed": observed, "final_size": size, "post": post}


def alert(rule, record):
    own = {"id": f"{rule}-{record['id']}", "kind": "alert", "rule": rule}
    return record | own | {"prediction_id": record["id"]}


def bare(record):
    return {field: value for field, value in record.items() if field != "post"}


# The post "d" is deleted at time 100, after three events, when the watermark is at 70.
EARLY, PASSED = prediction("d", "running", 90, 3, 5), prediction("d", "checkpoint", 69, 3, 5)
DUE, LATE = prediction("d", "checkpoint", 71, 3, 5), prediction("d", "running", 101, 4, 5)
USUAL, GREAT = prediction("u", "final", 1, 2, 2, "ann"), prediction("g", "final", 2, 6, 6, "ann")
REPLAYED = {
    "early": EARLY,
    "passed": PASSED,
    "due": DUE,
    "late": LATE,
    "usual": USUAL,
    "great": GREAT,
    "early fox": alert("fox", EARLY),
    "early best": alert("best", EARLY),
    "late fox": alert("fox", LATE),
    "late best": alert("best", LATE),
    "great best": alert("best", GREAT),
}
WORDLESS = {name: bare(REPLAYED[name]) for name in ("due", "late", "late best")}


def with_deletion(changes=(), values=(("g", 3.0),), worded=("g",)):
    records = [
        one for one in (REPLAYED | WORDLESS | {"late fox": None} | dict(changes)).values() if one
    ]
    topics = {
        "predictions": [message(one) for one in records if one["kind"] != "alert"],
        "alerts": [message(one) for one in records if one["kind"] == "alert"],
        "dead-letters": [],
        **NO_OTHERS,
        "internal.overperformance": [
            message({"values": dict([pair]), "as_of": 0}) for pair in (("u", 1.0), *values)
        ],
    }
    log, deletions = (
        [{"cascade_id": name} for name in "dddduugggggg"],
        {"d": Deletion(100, 3, False)},
    )
    expected = Expected(log, 0, {}, list(REPLAYED.values()), deletions, {"fox"}, {"best"})
    return expected, Found(topics, 12, 0, [], set(worded))


def test_a_deletion_takes_the_words_from_later_records_and_may_overtake_an_alert_that_waits():
    assert counted(*with_deletion()) == {}
    assert counted(*with_deletion({"a copy": bare(REPLAYED["early best"])})) == {}


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({"changes": {"late": LATE}}, "deleted words kept"),
        ({"changes": {"a copy": DUE}}, "deleted words kept"),
        ({"changes": {"late best": REPLAYED["late best"]}}, "deleted words kept"),
        ({"worded": "gd"}, "deleted words kept"),
        ({"changes": {"late fox": bare(REPLAYED["late fox"])}}, "outputs unexpected"),
        ({"changes": {"early fox": None}}, "outputs missing"),
        ({"changes": {"early": bare(EARLY)}}, "outputs conflicting"),
        ({"changes": {"passed": bare(PASSED)}}, "outputs conflicting"),
        ({"changes": {"early fox": bare(REPLAYED["early fox"])}}, "outputs conflicting"),
        ({"changes": {"great best": bare(REPLAYED["great best"])}}, "outputs conflicting"),
        ({"values": []}, "outputs missing"),
        ({"values": [("g", 3.0), ("g", 3.01)]}, "outputs conflicting"),
    ],
)
def test_one_fault_of_words_or_overperformance_is_found_and_named(change, kind):
    assert counted(*with_deletion(**change)) == {kind: 1}


def test_a_search_of_redis_that_finds_no_words_at_all_does_not_pass():
    [finding] = compare(*with_deletion(worded=()))[1]
    assert "blind" in finding


def test_the_verifier_loads_none_of_the_product():
    code = "import sys, tests.chaos.verifier; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    packages = {name.partition(".")[0] for name in loaded.decode().split()}
    assert packages & {"tests", "pipeline", "hawkes_core"} == {"tests"}


def edited(threshold, **changed):
    own = {"id": "edit", "kind": "alert", "rule": "edited-size", "prediction_id": "a-3"}
    return SIZED | own | {"rule_text": f"final_size >= {threshold}"} | changed


SIZED = RUNNING | {"final_size": 6.0}
VERSIONS = [
    Version(stamp, parent, {"edited-size": f"final_size >= {threshold}"}, ())
    for stamp, parent, threshold in (("old", "", 3), ("new", "old", 4), ("last", "new", 7))
]


@pytest.mark.parametrize(
    "alerts, last, wanted",
    [
        ([edited(4), edited(4)], "last", {}),
        ([], "last", {"outputs missing": 1}),
        ([], "old", {}),  # Redis lost the edit, so it may never have been in force.
        ([edited(3)], "old", {}),
        ([edited(3)], "last", {"outputs unexpected": 1}),
        ([edited(7)], "last", {"outputs unexpected": 1}),
        ([edited(4, n_star=0.6)], "last", {"outputs conflicting": 1}),
        ([edited(4), edited(4, id="other")], "last", {"outputs conflicting": 1}),
    ],
)
def test_an_edited_rule_must_fire_by_the_text_in_force(alerts, last, wanted):
    records = [SIZED, FINAL_A, FINAL_B]
    edits = EditHistory(VERSIONS, [Span("new", 1, 3)], last)
    topics = {"predictions": records, "alerts": alerts, "dead-letters": [LETTER]}
    topics = {name: list(map(message, listed)) for name, listed in topics.items()}
    found = Found(topics | NO_OTHERS, 8, 2, [], {"a"})
    assert counted(replace(EXPECTED, records=records, edits=edits), found) == wanted


def test_a_wrong_story_or_group_is_found():
    log = [{"cascade_id": name, "time": 0, "text": f"{whole_stream.LINK}1#{name}"} for name in "ab"]
    log += [{"cascade_id": name, "time": 1, "author": f"crew{n}"} for name in "abc" for n in "12"]
    story = {"story_id": "s", "revision": 1, "kind": "retired", "time": 9, "cascade_ids": ["a"]}
    story |= {"posts": 2, "observed": 6, "joined": [{"cascade_id": name} for name in "ab"]}
    group = {"group_id": "g", "revision": 1, "status": "active", "accounts": ["crew1", "crew2"]}

    def kinds(stories=(story,), groups=(group,)):
        topics, found = {"stories": map(message, stories), "groups": map(message, groups)}, set()
        whole_stream.check(log, topics, lambda kind, _, count=1: count > 0 and found.add(kind))
        return found

    assert kinds() == kinds([story] * 2, [group] * 2) == set()
    assert kinds([story | {"observed": 7}]) == {"outputs conflicting"}
    assert kinds([]) == kinds(groups=[]) == kinds([story | {"revision": 2}]) == {"outputs missing"}
    assert kinds(groups=[group, group | {"group_id": "h", "accounts": ["x"]}]) == {
        "outputs unexpected"
    }


def test_the_author_of_a_first_event_shares_it_unless_it_is_the_original():
    log = [{"cascade_id": name, "time": 0, "author": who} for name in "abc" for who in "xy"]
    group = {"group_id": "g", "revision": 1, "status": "active", "accounts": ["x", "y"]}

    def findings(log):
        found = []
        topics = {"stories": [], "groups": [message(group)]}
        whole_stream.check(log, topics, lambda kind, _, count=1: count > 0 and found.append(kind))
        return found

    assert findings(log) == []
    marked = [event | {"original": event["author"] == "x"} for event in log]
    assert findings(marked) == ["outputs unexpected"]

"""The verifier must find each kind of discrepancy, and nothing in a faithful run."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.chaos.verifier import DISCREPANCIES, Expected, Found, compare

FINAL_A = {"id": "a-final", "kind": "final", "cascade_id": "a", "observed": 3}
FINAL_B = {"id": "b-final", "kind": "final", "cascade_id": "b", "observed": 4}
RUNNING = {"id": "a-3", "kind": "running", "cascade_id": "a", "observed": 3, "n_star": 0.5}
ALERT = RUNNING | {"id": "a-hot", "kind": "alert"}
LETTER = {"kind": "dead-letter", "partition": 1, "offset": 7, "encoding": "base64", "value": "gA=="}
EXPECTED = Expected(
    log=[{"cascade_id": name} for name in "aaabbbbc"],
    resent=2,
    bad={(1, 7): b"\x80"},
    records=[RUNNING, ALERT, FINAL_A, FINAL_B],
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
    found = Found(topics, **{"counted": 8, "dropped": 2, "keys": []} | state)
    totals, findings = compare(EXPECTED, found)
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


def test_the_verifier_loads_none_of_the_product():
    code = "import sys, tests.chaos.verifier; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    packages = {name.partition(".")[0] for name in loaded.decode().split()}
    assert packages & {"tests", "pipeline", "hawkes_core"} == {"tests"}

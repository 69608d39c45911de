"""A short run of the fault suite. `make chaos` is the long one."""

from collections import Counter

import pytest

from tests.chaos.faults import EMPTIED, FAULTS, plan
from tests.chaos.pipelines import STAGES
from tests.chaos.runs import run
from tests.chaos.stores import STORES
from tests.chaos.stream import RULES
from tests.chaos.verifier import OUTPUT_TOPICS

SHORT_RUN = [
    "Redis restarted from an AOF cut short",
    "Sentinel: failover that loses the last writes",
    "Cluster: slot moved under load",
    "a commit's reply is lost",
    "kill -9 halfway through a publish",
    "worker paused before the commit, then fenced",
    "partition leader killed",
]


@pytest.mark.cluster
def test_crashes_and_failovers_leave_the_outputs_of_an_undisturbed_replay(apache_kafka, tmp_path):
    outcome = run(SHORT_RUN, list(STORES), seed=0, folder=tmp_path)
    assert not outcome.problems, "\n".join(outcome.problems[:20])
    assert outcome.struck == Counter(SHORT_RUN)
    assert all(outcome.totals[name] for name in (*OUTPUT_TOPICS, "repeats", "deletions"))
    assert outcome.totals["stories"] and outcome.totals["groups"]
    assert all(outcome.totals[f"alerts of {rule}"] for rule in RULES)
    assert outcome.totals["edits"] and outcome.totals["edited alerts surely due"]
    assert {stage for _, stage in +outcome.aimed} == set(STAGES)


@pytest.mark.parametrize("count", [len(FAULTS), 100, 334])
def test_a_seed_gives_one_plan_with_every_kind_and_no_rebuild_after_another_fault(count):
    deck = plan(count, seed=3)
    assert deck == plan(count, seed=3) != plan(count, seed=4)
    assert (len(deck), set(deck)) == (count, set(FAULTS))
    assert not set(deck[len(EMPTIED) :]) & set(EMPTIED)

"""Stored rules on a real Redis: their edits, and how a worker follows them."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from pipeline.connectors.delivery.roster import Roster
from pipeline.connectors.rule_edits import (
    EditConflict,
    InvalidEdit,
    RuleEditor,
    StaleEdit,
    UnknownName,
)
from pipeline.errors import UserError
from pipeline.infra.redis.connection import connect
from pipeline.jobs import state
from pipeline.runtime.rule_book import FollowedRules
from pipeline.runtime.storage.rules import FlagRules, RuleTables
from pipeline.runtime.worker.live_rules import LiveRules
from pipeline.settings.declared import Settings
from pipeline.settings.loading import load_settings
from tests.infra.local_servers.launch import redis_server

FLAGS = {"alerts": "fixed: author in staff at once to pager", "watchlists": '{"staff": ["ann"]}'}


@pytest.fixture(scope="module")
def server():
    with redis_server() as server:
        yield server


@pytest.fixture
def client(server):
    with connect(server.address) as client:
        client.flushall()
        yield client


@pytest.fixture
def editor(client):
    return RuleEditor(client, "hawkes", FlagRules())


def worker(client, **flags):
    return LiveRules(load_settings(FLAGS | flags), client)


def names(live):
    live.refresh(judges=True)
    return [rule.name for rule in live.current.rules]


def seen(client):
    (followed := FollowedRules(Settings())).refresh(RuleTables(client, "hawkes"))
    return followed


def test_a_worker_starts_with_the_stored_rules_and_follows_each_edit(client, editor, server):
    editor.set_watchlist("brands", [" acme ", "acme", "#fail"])
    editor.set_rule("ours", "ours: text contains brands\n  and final_size > 9;")
    state.reset(Settings(redis=server.address))
    live = worker(client)
    assert [rule.name for rule in live.current.rules] == ["fixed", "ours"]
    assert live.current.watchlists == {"staff": ("ann",), "brands": ("acme", "#fail")}
    assert [(one.source, one.text) for one in seen(client).book.rules] == [
        ("settings", "author in staff at once to pager"),
        ("stored", "text contains brands and final_size > 9"),
    ]
    assert seen(client).report is None

    assert editor.set_rule("ours", None, paused=True).revision == 3
    assert names(live) == ["fixed"] and seen(client).in_force
    assert editor.set_rule("ours", "author in staff").rules["ours"].paused
    assert editor.set_rule("ours", "author in staff").revision == 4
    assert not seen(client).in_force and seen(client).has_reached(3)
    editor.set_rule("ours", None, paused=False)
    assert names(live) == ["fixed", "ours"]
    editor.delete_rule("ours")
    editor.delete_watchlist("brands")
    assert names(live) == ["fixed"] and seen(client).report.revision == 7


@pytest.mark.parametrize(
    "edit, arguments, kind, cause",
    [
        ("set_rule", ("a", "text contains brnds"), InvalidEdit, "'brnds'.* are brands, staff"),
        ("set_rule", ("a", "age > 1 to slak"), InvalidEdit, "'slak'.* are pager, slack"),
        ("set_rule", ("a", "age > 1; age > 2"), InvalidEdit, "give one rule"),
        ("set_rule", ("a", "none"), InvalidEdit, "give one rule"),
        ("set_rule", ("a", "b: age > 1"), InvalidEdit, "names the rule 'b', not 'a'"),
        ("set_rule", ("a", "finalsize > 1"), InvalidEdit, "did you mean final_size"),
        ("set_rule", ("a: b", "age > 1"), InvalidEdit, "cannot name a rule"),
        ("set_rule", ("try", "age > 1"), InvalidEdit, "cannot name a rule"),
        ("set_rule", ("fixed", "age > 1"), EditConflict, "read-only.*--alerts none"),
        ("set_rule", ("our", None, True), UnknownName, "stored rules are ours"),
        ("set_rule", ("ours", "age > 1", None, 0), StaleEdit, "exists already"),
        ("set_rule", ("ours", "age > 1", None, 1), StaleEdit, "changed since"),
        ("delete_rule", ("fixed",), EditConflict, "read-only"),
        ("delete_watchlist", ("brands",), EditConflict, "in use; first change or delete ours"),
        ("set_watchlist", ("staff", ["bo"]), EditConflict, "read-only"),
        ("set_watchlist", ("my list", ["bo"]), InvalidEdit, "cannot name a watchlist"),
        ("set_watchlist", ("b", ["bo", "..."]), InvalidEdit, "'...' has no letter"),
        ("set_watchlist", ("b", map(str, range(100_001))), InvalidEdit, "limit is 100,000"),
        ("remove_entries", ("brands", ["acne"]), UnknownName, "no entry 'acne'"),
    ],
)
def test_a_bad_edit_is_refused_with_its_cause_and_changes_nothing(
    client, editor, edit, arguments, kind, cause
):
    worker(client)
    Roster(client, "hawkes").register({"slack": "slack", "pager": "webhook"})
    editor.set_watchlist("brands", ["acme"])
    before = editor.set_rule("ours", "text contains brands to slack", paused=True)
    with pytest.raises(kind, match=cause):
        getattr(editor, edit)(*arguments)
    assert RuleTables(client, "hawkes").read() == before


def test_edits_made_at_once_are_all_kept_and_each_has_a_revision_of_its_own(client, editor):
    editor.set_watchlist("all", [])

    def add(number):
        return RuleEditor(client, "hawkes", FlagRules()).add_entries("all", [f"w{number}"]).revision

    with ThreadPoolExecutor(6) as threads:
        assert sorted(threads.map(add, range(60))) == list(range(2, 62))
    assert {*seen(client).book.watchlists["all"]} == {f"w{number}" for number in range(60)}


def test_a_rule_that_new_flags_spoil_is_left_out_and_says_why(client, editor, caplog, monkeypatch):
    names(worker(client))
    for name in ("b", "a", "mine"):
        editor.set_rule(name, "age > 1")
    editor.set_rule("staff", "author in staff")
    monkeypatch.setattr("pipeline.rules.limits.MOST_RULES", 2)
    assert names(worker(client, alerts="mine: age > 2", watchlists="{}")) == ["mine", "b"]
    problems = {one.name: one.problem for one in seen(client).book.rules if not one.active}
    assert problems.keys() == {"a", "mine", "staff"}
    assert "the limit is 2" in problems["a"] and "used instead" in problems["mine"]
    assert "no watchlist 'staff'" in problems["staff"] and problems["staff"] in caplog.text
    editor.set_rule("staff", None, paused=True)
    assert editor.delete_rule("mine").rules.keys() == {"a", "b", "staff"}


def test_only_the_judging_workers_flags_are_shown(client):
    names(worker(client))
    worker(client, alerts="other: age > 1").refresh()
    assert [*seen(client).book.flags.rules] == ["fixed"]


def test_a_lost_edit_is_noticed_and_an_emptied_redis_gets_the_rules_back(client, editor, caplog):
    live, tables = worker(client), RuleTables(client, "hawkes")
    older = editor.set_rule("kept", "age > 1")
    newer = editor.set_rule("lost", "age > 2")
    assert names(live) == ["fixed", "kept", "lost"]
    assert tables.replace(newer, older)
    latest = editor.set_rule("other", "age > 3")
    assert latest.revision == newer.revision and not seen(client).has_reached(2)
    assert names(live) == ["fixed", "kept", "other"] and "has lost an edit" in caplog.text
    client.flushall()
    assert names(live) == ["fixed", "kept", "other"] and tables.read() == latest


def test_the_rules_of_a_later_release_are_refused(client, editor):
    editor.set_rule("a", "age > 1")
    client.hset("{hawkes:rules}:meta", "layout", 2)
    for attempt in (lambda: worker(client), lambda: editor.delete_rule("a")):
        with pytest.raises(UserError, match="have layout 2"):
            attempt()

"""The stores of groups and of accounts."""

import random

import msgspec
import numpy as np
import pytest

from pipeline.dashboard.store.accounts import AccountStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.groups import GroupStore
from pipeline.rules.words import account
from pipeline.schema.accounts import account_key
from pipeline.schema.activity import ORIGINAL
from pipeline.stages.groups.stage import GroupStage
from tests.dashboard.records import encoded
from tests.stages.groups.shares import activity, together

TABLES = ("account_pages", "runs", "run_pages")


def published(events):
    stage = GroupStage(60, 3, {})
    return encoded(stage.take(activity(events)) + stage.flush())


@pytest.fixture
def database():
    return HistoryDatabase()


def test_the_newest_record_stands_and_a_merged_id_leads_on(database):
    events = together("abc", "pqr") + together("de", "stu", 5000) + together("cd", "vwx", 10_000)
    records, store = published(events), GroupStore(database)
    for value in [*records, b"{}", *records[:2]]:
        store.add([value])
    (brief,), total = store.page("size", 10, 0)
    assert (total, brief["size"], brief["posts"], brief["last_time"]) == (1, 5, 9, 12_001)
    assert len(ids := {msgspec.json.decode(one)["group_id"] for one in records}) == 2
    assert {store.find(one).group_id for one in ids} == {brief["group_id"]}
    assert store.of_accounts(["e"]) == store.of_post("q") == [brief] and store.skipped == 1


def test_deletions_hold_when_old_records_are_read_again(database):
    records, store = published(together(["ann", "bob", "cyd"], "pqrs")), GroupStore(database)
    store.add(records)
    database.note_removed(removals := {account_key("bob"): 1e6})
    database.note_deleted(["q"])
    store.remove(removals)
    store.erase(["q"])
    for _ in range(2):
        group = store.find(store.of_accounts(["ann"])[0]["group_id"])
        assert (group.size, group.cascade_ids, len(group.pairs)) == (2, [*"srp"], 1)
        assert b"bob" not in msgspec.json.encode(group) and store.of_accounts(["bob"]) == []
        store.add(records)
    database.note_deleted(["r"])
    store.erase(["r"])
    assert store.page("size", 10, 0) == ([], 0)


def test_an_account_is_found_under_each_name_and_goes_under_any(database):
    page = activity(
        [(1, "p", "did:plc:1", ORIGINAL, None), (2, "q", "Ann.example"), (3, "r", "bob")]
    )
    page.rows["permanent"][1] = account_key("did:plc:1")
    store = AccountStore(database)
    store.add(page)
    store.add(page)
    identity, names = store.names("ann.EXAMPLE")
    assert names == ["Ann.example", "did:plc:1"] and store.search("@an", 5) == ["Ann.example"]
    assert (store.events(identity, False), store.events(identity, True)) == ([("p", 1)], [("q", 2)])
    database.note_deleted(["r"])
    store.erase(["r"])
    assert store.search("bob", 5) == []
    database.note_removed(removals := store.remove({account_key("did:plc:1"): 5.0}))
    assert account_key("Ann.example") in removals
    store.add(page)
    assert store.search("bob", 5) == []
    stored = repr([database.run(f"SELECT * FROM {one}").fetchall() for one in TABLES]).lower()
    assert not any(name in stored for name in ("bob", "ann.example", "did:plc:1"))


def test_only_the_latest_events_are_kept(database):
    store = AccountStore(database, capacity=20)
    for start in range(0, 50, 10):
        store.add(activity([(n, f"p{n}", f"a{n}") for n in range(start, start + 10)]))
        store.expire(-np.inf)
    assert store.search("a", 50) == [f"a{n}" for n in range(30, 50)]
    store.expire(np.inf)
    assert not any(map(database.has_any, TABLES))


def test_without_text_no_name_is_kept(database):
    events = together("ab", "pqr")
    for keep_text in (True, False):
        GroupStore(database, keep_text).add(published(events))
        AccountStore(database, keep_text).add(activity(events))
        assert AccountStore(database).search("a", 5) == ["a"] * keep_text
        for table in ("groups", "group_accounts", *TABLES):
            assert bool(database.run(f"SELECT * FROM {table}").fetchall()) == keep_text


def test_a_search_finds_what_folding_each_name_would(database):
    rng, pieces = random.Random(0), ["a", "B", "É", "ß", "@", " ", "Ｂ", "東", ".", "x" * 15]
    names = list({"".join(rng.choices(pieces, k=4)) + str(n) for n in range(500)})
    store = AccountStore(database)
    store.add(activity([(n, f"p{n}", name) for n, name in enumerate(names * 2)]))
    for typed in [*names[:30], *(name[:2] for name in names[:30])]:
        wanted = {one for one in names if account(one).startswith(account(typed) or "?")}
        assert sorted(store.search(typed, 500)) == sorted(wanted)
    assert all(store.names(name) == (account_key(name), [name]) for name in names[:30])

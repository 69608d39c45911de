"""The stores of groups and of accounts."""

import msgspec
import numpy as np
import pytest

from pipeline.dashboard.store.accounts import AccountStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.groups import GroupStore
from pipeline.schema.accounts import account_key
from pipeline.schema.activity import ORIGINAL
from pipeline.stages.groups.stage import GroupStage
from tests.dashboard.records import encoded
from tests.stages.groups.shares import activity, together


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
    assert database.run("SELECT name FROM accounts").fetchall() == [("bob",)]


def test_only_the_latest_events_are_kept(database):
    store = AccountStore(database, capacity=20)
    for start in range(0, 50, 10):
        store.add(activity([(n, f"p{n}", f"a{n}") for n in range(start, start + 10)]))
        store.expire(-np.inf)
    for _ in range(256):
        store.expire(-np.inf)
    assert store.search("a", 50) == [f"a{n}" for n in range(30, 50)]
    for table in ("accounts", "account_posts", "account_events"):
        assert database.run(f"SELECT count(*) FROM {table}").fetchone() == (20,)


def test_without_text_no_name_is_kept(database):
    events = together("ab", "pqr")
    for keep_text in (True, False):
        GroupStore(database, keep_text).add(published(events))
        AccountStore(database, keep_text).add(activity(events))
        assert AccountStore(database).search("a", 5) == ["a"] * keep_text
        for table in ("groups", "group_accounts", "accounts", "account_events"):
            assert bool(database.run(f"SELECT * FROM {table}").fetchall()) == keep_text

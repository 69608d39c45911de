"""The stored history: restarts, search, deletions and topics."""

import csv
import io
import math
import random
import sqlite3
import time
from contextlib import closing, suppress
from dataclasses import replace

import pytest

from pipeline.dashboard.api.spreadsheet import HEADER, as_line
from pipeline.dashboard.store.alerts import AlertStore
from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import _STEPS, HistoryDatabase
from pipeline.errors import UserError
from pipeline.infra.redis.connection import connect
from pipeline.infra.redis.deletions import Deletions
from pipeline.rules.conditions import Words
from pipeline.rules.matching import WordMatcher
from pipeline.schema.accounts import account_key
from pipeline.schema.posts import Post
from tests.dashboard.records import alert, encoded, ranked, record, store_of
from tests.dashboard.site import until
from tests.stages.cascades.streams import burst, worded

POSTS = [
    record(
        "a", 50, post=Post("Big news in 東京 #Acme https://example.com/x.", "Ann", lang="en-gb")
    ),
    record("b", 40, 9060, born=9000, post=Post('=cmd| news, "big" acme שלום 🎉', "bo", lang="he")),
    record("c", 30, post=Post("c++ and NEAR(x) @ann #acme", "bo")),
    record("id-17", 20),
]


@pytest.mark.parametrize(
    ("query", "found"),
    [
        *(({"q": q}, "ab") for q in ("NEWS big", "ｎｅｗ")),
        *(({"q": q}, "a") for q in ('"big news"', "東京", '"https://example.com/x"')),
        *(({"q": q}, "ac") for q in ("#acme", "@ann")),
        *(({"q": q}, "a") for q in ("“big news”", "«big news»", "‘big news’", "„big news“")),
        *(({"q": q}, "") for q in ("“news in big”", "‘acme news’")),
        *(({"q": q}, "bc") for q in ("@b", "＠BO")),
        ({"q": "@an news"}, "a"),
        ({"topic": "@ANN"}, "a"),
        ({"topic": "#Acme", "q": "near"}, "c"),
        *(({"q": q}, "b") for q in ("שלום", "🎉")),
        *(({"q": q}, "c") for q in ("c++", "NEAR(", 'AND "', "(and*")),
        *(({"q": q}, "id-17") for q in ("D-1", "7")),
        *(({"q": q}, "") for q in ("京東", "\0", "%", "*", '"', "text:", "new OR big")),
        ({"lang": "EN"}, "a"),
        ({"since": 1.0}, "b"),
        ({"until": 1.0, "watched": ("@BO", "東京")}, "ac"),
        ({"watched": ()}, ""),
    ],
)
def test_searches_and_filters(query, found):
    assert "".join(ranked(store_of(POSTS), **query)) == found


def test_a_watchlist_finds_what_a_rule_would_as_posts_come_and_go():
    rng, pieces = random.Random(0), ["a", "B", "ab", " ", " ", ".", *"#@_-東é+🎉™"]
    posts = [
        Post(*("x" + "".join(rng.choices(pieces, k=k)) + "a" for k in (6, 1))) for _ in range(400)
    ]
    records = [record(str(n), post=post) for n, post in enumerate(posts)]
    phrases = (
        "a",
        "#ab",
        "a b",
        "東a",
        "_",
        "É",
        "+🎉",
        "a_b",
        "@a",
        "ab*",
        "xa a*",
        "@x.*",
        "x_*",
    )
    long = (*(f"absent {n}" for n in range(3000)), "x.a", "b")
    for entries in (*((phrase,) for phrase in phrases), long[-55:], long):
        matches = WordMatcher([Words("text", entries), Words("author", entries)], {}).find
        wanted = {n for n, post in enumerate(posts) if matches(post)}
        store = store_of(records[:300])
        assert {*map(int, ranked(store, watched=entries, limit=400))} == wanted & {*range(300)}
        store.add(encoded(records[300:]))
        store.erase(list(map(str, range(100))))
        assert {*map(int, ranked(store, watched=entries, limit=400))} == wanted - {*range(100)}


def test_an_index_of_the_earlier_form_is_made_anew():
    database = HistoryDatabase()
    CascadeStore(database).add(encoded([record("a", post=Post("_Acme™_", "ann"))]))
    database.run("INSERT INTO words (words) VALUES ('delete-all')")
    database.run("INSERT INTO words (rowid, text) VALUES (0, '\uf05facmetm\uf05f')")
    database.run("DELETE FROM notes WHERE name = 'search_form'")
    store = CascadeStore(database)
    assert ranked(store, watched=("acme",)) == ranked(store, watched=("@an*",)) == ["a"]
    store.erase(["a"])
    assert ranked(store, q="_acmetm_") == []


def test_rising_puts_a_small_live_post_above_a_large_quiet_one():
    quiet = record("quiet", 9000, 600, observed=5000, size_in={"1h": 7000})
    live = record("live", 90, 40000, born=39900, size_in={"1h": 40})
    assert ranked(store_of([quiet, live]), sort="rising") == ["live", "quiet"]


@pytest.mark.parametrize(
    ("written", "typed"),
    [
        *(("Le Rhône déborde", q) for q in ("rhone", "RHÔNE", '"rhone deborde"', "debo", "@zoe")),
        ("Le Rhone", "rhône"),
        ("Łódź og Tromsø", "lodz tromso"),
        ("Việt Nam", "viet"),
        ("Αθήνα", "αθηνα"),
        ("أحمد", "احمد"),
        ("It's O'Neill's", "it’s o’neill’s"),
    ],
)
def test_a_search_ignores_accents(written, typed):
    store = store_of([record("a", post=Post(written, "Zoë_M")), record("b", post=Post("rhine"))])
    assert ranked(store, q=typed) == ["a"]
    store.erase(["a"])
    assert ranked(store, q=typed) == []


def test_an_export_has_each_row_once_though_the_store_changes_meanwhile(monkeypatch):
    monkeypatch.setattr("pipeline.dashboard.store.cascade_queries._READ_AT_ONCE", 2)
    store = store_of([record("old", 1)])
    before = time.time()
    store.add(encoded([record(name, size) for name, size in zip("abc", (9, 8, 7), strict=True)]))
    parts, total = store.rank_in_parts(Query(limit=10**9))
    first = next(parts)
    store.expire(before)
    store.add(encoded([record("c", 99, 70), record("in the old one's slot")]))
    assert [one.record.cascade_id for one in first + next(parts)] == ["a", "b", "c"] and total == 4


def test_csv_holds_no_formula():
    lines = [HEADER, *map(as_line, store_of(POSTS).rank(Query())[0])]
    rows = list(csv.DictReader(io.StringIO("".join(lines))))
    assert (rows[1]["text"], rows[3]["text"]) == (f"'{POSTS[1].post.text}", "")


def test_old_cascades_expire_and_their_slots_serve_again(monkeypatch):
    monkeypatch.setattr("pipeline.dashboard.store.cascades._EXPIRED_AT_ONCE", len(POSTS) - 1)
    store = store_of(POSTS)
    assert [store.expire(time.time() + 1) for _ in "ab"] == [True, False]
    store.add(encoded([record("new", post=Post("other"))]))
    assert (ranked(store), ranked(store, q="news"), ranked(store, q="id-")) == (["new"], [], [])


def test_an_sqlite_that_falls_short_is_refused_with_advice_before_a_file_is_made(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 33, 0))
    absent = {"FTS5": "CREATE VIRTUAL TABLE probe USING absent (text)"}
    monkeypatch.setattr("pipeline.dashboard.store.database._FEATURES", absent)
    with pytest.raises(UserError, match=r"is too old and lacks FTS5; install .* conda-forge"):
        HistoryDatabase(tmp_path / "h")
    assert not list(tmp_path.iterdir())


def test_a_file_in_use_or_from_the_future_is_refused_and_a_damaged_one_is_set_aside(tmp_path):
    with (
        closing(HistoryDatabase(path := tmp_path / "h")),
        pytest.raises(UserError, match="another"),
    ):
        HistoryDatabase(path)
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(UserError, match="format version 99"):
        HistoryDatabase(path)
    path.write_bytes(b"junk" * 999)
    with closing(HistoryDatabase(path)) as database:
        assert len(CascadeStore(database)) == 0 and (tmp_path / "h.damaged").exists()


def test_a_file_of_version_3_finds_the_posts_and_alerts_of_a_removed_account(tmp_path):
    one = record("a", post=Post("regret", "ann"))
    with closing(HistoryDatabase(path := tmp_path / "h")) as database:
        CascadeStore(database).add(encoded([one]))
        AlertStore(database).add(encoded([alert(one)]))
        with database.writing():
            database.save_value("search_form", 2)
            database.run("INSERT INTO words (words) VALUES ('delete-all')")
            database.run("DELETE FROM notes WHERE name = 'alert owners'")
            tables = "SELECT name FROM sqlite_master WHERE type = 'table'"
            with closing(sqlite3.connect("")) as third:
                third.executescript("".join(_STEPS[:3]))
                for (name,) in {*database.run(tables)} - {*third.execute(tables)}:
                    database.run(f"DROP TABLE IF EXISTS {name}")
            database.run("ALTER TABLE overperformance DROP COLUMN others")
            database.run("PRAGMA user_version = 3")
    with closing(HistoryDatabase(path)) as database:
        removals = {account_key("ann"): math.inf}
        assert CascadeStore(database).of_removed(removals) == ["a"]
        assert AlertStore(database).of_removed(removals) == ["a"]


def test_a_restart_reads_on_and_a_lost_file_is_rebuilt_without_what_was_deleted(site, tmp_path):
    site.settings = replace(site.settings, data=str(tmp_path))

    def restart(records):
        site.stop()
        site.start()
        until(lambda: site.fetch("readyz")[0] == 200)
        assert site.get("api/status")["records"] == records

    def words():
        return site.fetch("api/cascades")[1] + site.fetch("api/alerts")[1]

    site.publish("predictions", POSTS[:2])
    site.publish("alerts", [alert(POSTS[0])])
    restart(2)
    site.stop()
    site.publish("predictions", POSTS[2:])
    restart(4)
    assert words().count("Big news") == 3
    with connect(site.settings) as client:
        Deletions(client, "hawkes").add(["a"])
    until(lambda: "Big news" not in words())
    site.stop()
    file = tmp_path / "hawkes.history.sqlite"
    assert b"Big news" not in file.read_bytes()
    file.unlink()
    restart(4)
    until(lambda: "Big news" not in words())
    assert site.ids() == ["a", "b", "c", "id-17"] and "שלום" in words()
    site.settings = replace(site.settings, keep_text=False)
    restart(4)
    assert "שלום" not in words()


def test_a_removed_account_loses_its_posts_whether_they_were_read_before_or_after(site):
    by_id = Post("regret", "ann.example", "https://bsky.app/profile/did:plc:ann/post/1")
    records = [record("id", post=by_id), record("name", post=Post("regret", "Bo"))]
    records += [record("back", time=200, born=150, post=Post("hello", "Bo"))]
    site.publish("predictions", [*records, record("other", post=Post("hello", "bo"))])
    site.publish("alerts", [alert(records[0]), alert(record("at once", post=by_id))])

    def words():
        return site.fetch("api/cascades")[1] + site.fetch("api/alerts")[1]

    site.start()
    until(lambda: words().count("regret") == 5)  # One alert also has its latest record.
    with connect(site.settings) as client:
        removals = {account_key("did:plc:ann"): math.inf, account_key("Bo"): 100.0}
        Deletions(client, "hawkes").add_accounts(removals)
    until(lambda: "regret" not in words())
    site.publish("predictions", [record("late", post=by_id)])
    site.publish("alerts", [alert(record("later", post=by_id))])
    until(lambda: '"late"' in words() and '"later"' in words())
    assert "regret" not in words() and "ann.example" not in words()
    assert words().count("hello") == 2

    def drivers():
        found = site.send("GET", "api/events/shared")[1]
        return [one["author"] for one in found.get("drivers", ())[1:]]

    site.work(worded(burst("shared", 0, 30), "text", "cy"), internal=True)
    until(lambda: site.send("GET", "api/cascades/shared")[1].get("observed") == 30)
    first, *rest = until(lambda: all(names := drivers()) and names)  # Redis has no names.
    with connect(site.settings) as client:
        Deletions(client, "hawkes").add_accounts({account_key(first): math.inf})
    until(lambda: drivers() == [None, *rest])


def test_writes_that_wait_for_a_later_commit_are_kept_by_it_or_lost_with_it(tmp_path):
    def stored(*steps):
        database = HistoryDatabase(tmp_path / "history.sqlite")
        for name, within in steps:
            with suppress(ZeroDivisionError), database.writing(within):
                database.save_value(name, 1)
                assert 1 / (name != "fails")
        database.close()
        with closing(HistoryDatabase(tmp_path / "history.sqlite")) as again:
            return {name for (name,) in again.run("SELECT name FROM notes")}

    assert stored(("a", 99), ("b", 0), ("lost", 99), ("fails", 99)) == {"a", "b"}
    assert stored(("closed", 99)) == {"a", "b", "closed"}


def test_nothing_is_stored_after_a_failed_query_has_undone_the_writes_that_waited(tmp_path):
    with closing(HistoryDatabase(tmp_path / "h")) as database:
        with database.writing(99):
            database.save_value("batch", 1)
        with suppress(sqlite3.Error):  # A page's SELECT rolls back likewise if the disk is full.
            database.run("INSERT OR ROLLBACK INTO notes SELECT * FROM notes")
        for within in (99, 0):
            with pytest.raises(UserError, match="a query failed"), database.writing(within):
                database.save_value("place after that batch", 1)
        assert not database.has_any("notes")

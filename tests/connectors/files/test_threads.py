"""Rows that name only their parent, lists of edges, and saved pages."""

import json
import random
from collections import Counter
from datetime import UTC, datetime
from io import BytesIO

import openpyxl
import pytest

import hawkes_stream
from pipeline.connectors.files import blocks, log
from pipeline.errors import UserError
from tests.connectors.files.test_exports_of_tools import as_csv, as_lines, zipped

T0 = 1_720_000_000
PARENT = {1: None, 2: 1, 3: 2, 4: 3, 5: 2, 6: 1, 11: None, 12: 11, 13: 12, 14: 13}
ROWS = sorted(PARENT.items(), key=lambda row: row[0] * 7 % 10)
SIZES = {"1": 6, "11": 4}

pytestmark = pytest.mark.filterwarnings("ignore:Read .* event")


def root(n):
    return 1 if n < 11 else 11


def iso(n):
    return datetime.fromtimestamp(T0 + n, UTC).isoformat()


def children(n):
    return [child for child, parent in ROWS if parent == n]


@pytest.fixture
def events(tmp_path):
    def run(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return hawkes_stream.read(path, **options).to_pylist()

    return run


def sizes(rows):
    return Counter(row["cascade_id"] for row in rows)


@pytest.mark.parametrize(
    ("own", "link", "none"),
    [
        ("id", "parent_id", ""),
        ("id", "parent", "ROOT"),
        ("id", "repost_of", "-1"),
        ("status_id", "in_reply_to_status_id", "NA"),
        ("mid", "parent_mid", "0"),
        ("node", "forwarded_from", ""),
    ],
)
def test_replies_are_followed_to_their_roots_whatever_the_columns_are_called(
    events, own, link, none
):
    found = events(as_csv([{own: n, link: to or none, "time": T0 + n} for n, to in ROWS]))
    assert sizes(found) == SIZES
    assert [row["time"] - T0 for row in found if row["original"]] == [1, 11]


def naive_root(parents, n):
    path = []
    while parents.get(n) is not None and n not in path:
        path.append(n)
        n = parents[n]
    return min(path[path.index(n) :]) if n in path else n


@pytest.mark.parametrize("seed", range(4))
def test_any_links_in_any_order_give_the_roots_of_a_naive_walk(read, monkeypatch, seed):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 500)
    monkeypatch.setattr(log, "RUN_BYTES", 2000)
    rng = random.Random(seed)
    parents = {n: rng.choice([None, *rng.sample(range(1, 125), 9)]) for n in range(1, 120)}
    parents |= {130: 131, 131: 132, 132: 130, 133: 999}
    rows = [{"id": n, "parent_id": to, "time": T0 + n} for n, to in parents.items()]
    found, report = read(as_csv(rng.sample(rows, len(rows))))
    assert [row[0] for row in found] == [str(naive_root(parents, n)) for n in parents]
    missing = len(set(parents.values()) - {None, *parents})
    assert f"not in the log: {missing}," in report.summary() and "loops" in report.summary()


def test_a_chain_may_be_long_and_a_row_may_have_the_id_zero(read):
    chain = [{"id": n, "parent_id": n - 1, "time": T0 + n} for n in range(3000)]
    assert {row[0] for row in read(as_csv(chain[::-1]))[0]} == {"0"}


def test_a_parent_is_not_taken_for_the_cascade_nor_a_count_for_a_link(read):
    text = as_csv([{"id": n, "parent_id": to, "time": T0 + n} for n, to in ROWS])
    with pytest.raises(UserError, match="give --columns repost_of=parent_id"):
        read(text, columns={"cascade_id": "parent_id"})
    rows = [{"id": n, "shares": n % 3, "reply": n % 4, "time": T0 + n} for n in range(1, 9)]
    assert {row[0] for row in read(as_csv(rows))[0]} == {"log"}


def test_ids_that_only_a_post_or_a_chat_keeps_apart_are_not_mixed_up(events, read):
    comments = [
        {"comment_id": n, "post_id": 2 + (n > 10), "parent_id": to, "time": T0 + n}
        for n, to in ROWS
    ]
    found = events(as_csv(comments))
    assert sizes(found) == {"2": 6, "3": 4} and not any(row["original"] for row in found)
    chats = [
        {"id": n % 10, "reply_to": to and to % 10, "channel": "ab"[n > 10], "time": T0 + n}
        for n, to in [*ROWS, (15, 11)]
    ]
    assert sizes(events(as_csv(chats))) == {"a/1": 6, "b/1": 5}
    assert "several parents: 1" in read(as_csv(chats).replace("channel", "room"))[1].summary()


def reddit(n):
    own = {"id": f"k{n}", "created_utc": T0 + n, "subreddit": "a"}
    if not (to := PARENT[n]):
        return {"kind": "t3", "data": own | {"title": "Yes"}}
    own |= {"parent_id": f"t{1 if PARENT[to] else 3}_k{to}", "body": "No", "replies": listing(n)}
    return {"kind": "t1", "data": own}


def listing(n):
    more = {"kind": "more", "data": {"id": "_"}}
    return {"kind": "Listing", "data": {"children": [*map(reddit, children(n)), more]}}


def nested(n):
    return {"id": n, "created_at": iso(n), "children": [*map(nested, children(n))]}


def telegram(n, to):
    own = {"id": n, "type": "message", "date_unixtime": str(T0 + n), "text": ["Y", {"text": "es"}]}
    return own | ({"reply_to_message_id": to} if to else {})


def item(n, to):
    own = {"parent": to, "text": "No"} if to else {"title": "Yes", "descendants": 5}
    return {"id": n, "by": "ann", "time": T0 + n} | own


JOINED = {"id": 7, "type": "service", "action": "join", "date_unixtime": str(T0)}
THREADS = {
    "Reddit": as_lines([[reddit(1), listing(1)], [reddit(11), listing(11)]]),
    "Telegram": json.dumps({"id": 9, "messages": [JOINED, *(telegram(*row) for row in ROWS)]}),
    "Hacker News": as_lines(item(*row) for row in ROWS),
    "nested": as_lines(nested(n) | {"title": "Yes"} for n in (1, 11)),
}


@pytest.mark.parametrize("site", THREADS)
def test_a_sites_own_json_gives_its_threads_with_only_the_roots_words(events, site):
    found = events(THREADS[site])
    assert {name.removeprefix("t3_k"): n for name, n in sizes(found).items()} == SIZES
    assert [row["text"] for row in found if row["text"]] == ["Yes", "Yes"]


def edges(row):
    return [row(n) | {"Vertex 2": f"fan{k}"} for n, _ in ROWS for k in range(1 + n % 3)]


def test_a_posts_edges_count_once_and_the_sheet_is_chosen_by_its_columns(events):
    rows = edges(
        lambda n: {
            "Vertex 1": f"user{n}",
            "Tweet Date (UTC)": iso(n),
            "Imported ID": str(n),
            "Retweet ID": PARENT[n] and str(root(n)),
        }
    )
    book = openpyxl.Workbook()
    for row in [("Vertex", "Followers", "Joined"), *[("ann", 5, iso(0))] * 50]:
        book.active.append(row)
    sheet = book.create_sheet("Edges")
    for row in [("Visual Properties",), ("ID", *rows[0])]:
        sheet.append(row)
    for number, row in enumerate(rows, 3):
        sheet.append((number, *row.values()))
    book.save(data := BytesIO())
    assert sizes(events(data.getvalue())) == SIZES


@pytest.mark.parametrize("name", ["canonical_url", "cascade_id"])
def test_edges_beside_what_their_posts_share_count_once(events, name):
    rows = edges(lambda n: {name: root(n), "tweet_id": 900 + n, "tweet_created_at": iso(n)})
    assert sizes(events(as_csv(rows))) == SIZES


def test_a_post_is_linked_to_its_own_page_and_not_to_its_authors(events):
    rows = [
        {"status_id": 900 + n, "timestamp_utc": T0 + n, "screen_name": f"u{n}", "text": "Yes"}
        | {"retweet_id": to and 900 + root(n), "description": "", "url": f"https://example.com/{n}"}
        for n, to in ROWS
    ]
    assert not any(row.get("url") for row in events(as_csv(rows)))
    rows = [row | {"status_url": f"https://example.com/s/{row['status_id']}"} for row in rows]
    assert events(as_csv(rows))[0]["url"] == "https://example.com/s/901"


def test_a_retweets_text_needs_no_colon(events):
    rows = [
        {"id": n, "time": T0 + n, "author": f"u{n}"}
        | {"body": f"RT @u{root(n)} " * bool(to) + f"News {root(n)}"}
        for n, to in ROWS
    ]
    assert sizes(events(as_csv(rows))) == SIZES


def test_pages_of_a_bluesky_feed_give_posts_and_reposts_though_they_overlap(events):
    def entry(n):
        post = {"uri": f"at://d/app.bsky.feed.post/{root(n)}", "cid": "c"}
        post |= {"author": {"handle": "ann"}, "record": {"text": "Yes", "createdAt": iso(root(n))}}
        reason = {"reason": {"by": {"handle": f"u{n}"}, "indexedAt": iso(n)}}
        return {"post": post} | (reason if PARENT[n] else {})

    entries = [entry(n) for n, _ in ROWS]
    found = events(as_lines({"feed": page} for page in (entries[:6], entries[4:], [])))
    assert [(row["time"] - T0, row["author"]) for row in found] == [
        (n, f"u{n}" if to else "ann") for n, to in PARENT.items()
    ]
    assert found[0]["url"] == "https://bsky.app/profile/d/post/1"


@pytest.mark.parametrize("key", ["referenced_tweets", "referenced_posts"])
def test_tweets_get_their_followers_from_the_accounts_beside_them(tmp_path, events, key):
    tweets = [
        {"id": str(n), "author_id": str(n), "created_at": iso(n), "text": "Yes"}
        | {key: [{"type": "retweeted", "id": str(root(n))}] if to else {}}
        for n, to in ROWS
    ]
    users = [
        {"id": str(n), "username": f"u{n}", "created_at": iso(0), "description": ""}
        | {"public_metrics": {"followers_count": n}}
        for n in PARENT
    ]
    files = {"data_5": json.dumps(tweets), "users_5": json.dumps({"users": users})}
    for name, text in files.items():
        (tmp_path / f"{name}.json").write_text(text)
    found = hawkes_stream.read(tmp_path).to_pylist()
    assert sizes(found) == SIZES and [row["followers"] for row in found] == list(PARENT)
    assert sizes(events(zipped(**files))) == SIZES


def test_a_run_that_rejects_most_of_its_rows_fails_unless_it_is_lenient(events):
    text = "cascade_id,time\na,1\na,x\na,y"
    with pytest.raises(hawkes_stream.InputError, match=r"(?s)most of .*lenient=True.*line 3"):
        events(text)
    assert len(events(text, lenient=True)) == 1

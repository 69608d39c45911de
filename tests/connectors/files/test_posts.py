"""Words, authors and links, from every kind of file."""

import csv
import json
import random

import pytest

import hawkes_stream
from pipeline.connectors.files import log as logs
from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.live.topic.normalising import Message, Normaliser
from pipeline.schema.batches import as_rows
from pipeline.schema.messages import decode_messages, encode_events
from pipeline.schema.posts import FIELDS, ROOT_FIELDS, Post, as_post
from tests.connectors.live.bluesky import mock

WORDS = '=1+1, "שלום"\n👩‍👩‍👧 東京'


MAX_TEXT = 1000


def said(events):
    """Each event's own words and its original's, or None if it has neither."""
    pairs = [
        tuple(Post(*(getattr(one, name) for name in names)) for names in (FIELDS, ROOT_FIELDS))
        for one in as_rows(events)
    ]
    return [None if pair == about() else pair for pair in pairs]


def about(own=None, root=None):
    return own or Post(), root or Post()


def abouts(path, **options):
    with read_log([str(path)], ReadOptions(strict=True, **options)) as log:
        return [one for part in log.batches() for one in said(part)]


def lines(path, *messages):
    path.write_text("\n".join(map(json.dumps, messages)))
    return path


def test_a_table_gives_its_words_under_their_usual_names_or_yours(tmp_path):
    with (path := tmp_path / "a.csv").open("w", newline="", encoding="utf-8") as file:
        names = ["cascade_id", "time", "Full Text", "screen_name", "url", "lang", "other"]
        first = ["a", 1, WORDS, "@ann", "javascript:alert(1)", "pt_BR", "x"]
        csv.writer(file).writerows([names, first, ["a", 2, "NA", "bo"], ["a", 3]])
    assert abouts(path) == [about(Post(WORDS, "ann", None, "pt-br")), about(Post(None, "bo")), None]
    assert abouts(path, columns={"text": "other", "lang": ""})[0] == about(Post("x", "ann"))


def test_a_bad_word_never_costs_its_event():
    odd = [b'"text":"caf\xe9"', b'"text":{"a":1},"author":17', b'"url":"https://a b","lang":null']
    (events,) = decode_messages([b'{"cascade_id":"a","time":1,%s}' % one for one in odd], range(3))
    assert said(events) == [about(Post("caf\ufffd")), about(Post(None, "17")), None]
    assert said(decode_messages(encode_events(events), range(3))[0]) == said(events)
    assert not decode_messages(encode_events(events, keep_text=False), range(3))[0].has_words
    assert len(as_post("é" * 9999).text) == MAX_TEXT


def test_both_twitter_apis_give_the_original_from_inside_a_retweet(tmp_path):
    date = "2020-01-01T00:00:00Z"
    root = {"id_str": "1", "created_at": date, "user": {"screen_name": "ann"}, "lang": "en"}
    root |= {"text": "cut…", "extended_tweet": {"full_text": "A &amp; B"}}
    old = {"id_str": "2", "created_at": date, "user": {"screen_name": "bo"}}
    tweet = {"id": "2", "created_at": date, "author_id": "9", "text": "RT @ann: cut…"}
    tweet["referenced_tweets"] = [{"type": "retweeted", "id": "1"}]
    users = [{"id": "8", "username": "ann"}, {"id": "9", "username": "bo"}]
    included = [{"id": "1", "author_id": "8", "text": "A &amp; B", "lang": "en"}]
    new = {"data": [tweet], "includes": {"users": users, "tweets": included}}
    wanted = about(Post(None, "bo"), Post("A & B", "ann", "https://x.com/ann/status/1", "en"))
    for message, notice in (
        (old | {"retweeted_status": root}, {"delete": {"status": {"id_str": "1"}}}),
        (new, {"data": {"delete": {"tweet": {"id": "1"}, "event_at": date}}}),
    ):
        assert abouts(lines(tmp_path / "a.jsonl", message)) == [wanted]
        assert abouts(lines(tmp_path / "a.jsonl", message, notice)) == [None]
    assert abouts(lines(tmp_path / "a.jsonl", {"data": [tweet]}))[0][1].text == "cut…"


def test_jetstream_gives_words_unless_they_are_deleted(tmp_path):
    deletion = mock.commit(2, "author", "post", "delete") | {"time_us": (mock.START + 9) * 10**6}
    first = mock.commit(1, "author", "post", text=WORDS, langs=["he"])
    found = abouts(lines(tmp_path / "a.jsonl", first, mock.post(2), deletion))
    url = f"https://bsky.app/profile/did:plc:author/post/{mock.tid(mock.START + 1)}"
    assert found == [about(Post(WORDS, "did:plc:author", url, "he")), None]


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl"])
def test_replay_writes_the_words_and_no_formula(hawkes, tmp_path, name):
    lines(tmp_path / "a.jsonl", *({"cascade_id": "a", "time": n, "text": WORDS} for n in range(6)))
    hawkes("replay", "a.jsonl", "--complete", "--output", name)
    with (tmp_path / name).open(newline="", encoding="utf-8") as file:
        if name.endswith("csv"):
            assert next(csv.DictReader(file))["post.text"] == f"'{WORDS}"
        else:
            assert json.loads(next(file))["post"] == {"text": WORDS}


def test_words_follow_their_events_through_a_sort_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "_bytes", lambda events: 2**40)
    rows = [
        {"cascade_id": "a", "time": 9 - n, **({"text": f"é{n}"} if n else {})} for n in range(4)
    ]
    paths = [str(lines(tmp_path / f"{n}.jsonl", *rows[n::2])) for n in range(2)]
    with read_log(paths) as log:
        texts = [text for part in log.batches() for text in part.strings("text")]
    assert texts == ["é3", "é2", "é1", None]


@pytest.mark.filterwarnings("ignore:Read")
def test_a_tables_words_are_limited_as_single_ones_are():
    rng, pieces = random.Random(0), [*' @"a_B\u3000\x1f\x85é<\\/?\n', "https://a", "x" * 99]
    rows = [["".join(rng.choices(pieces, k=rng.randrange(4))) for _ in FIELDS] for _ in range(3000)]
    table = {"cascade_id": ["a"] * len(rows), "time": list(range(len(rows)))}
    found = hawkes_stream.read(
        table | dict(zip(FIELDS, map(list, zip(*rows, strict=True)), strict=True))
    )
    assert [Post(**row) for row in found.select(FIELDS).to_pylist()] == [
        as_post(*row) or Post() for row in rows
    ]


CUT, WHOLE = "😀 cut \ud83d", "😀 cut \ufffd"
DATE = "2020-01-01T00:00:00Z"
LAYOUTS = {
    "ours": {"cascade_id": "1", "time": 5, "text": CUT, "author": CUT, "other": CUT},
    "renamed": {"cascade": "1", "timestamp": 5, "full_text": CUT},
    "nested": {
        "id": "1",
        "created_at": DATE,
        "reblog": None,
        "content": CUT,
        "account": {"acct": "a"},
    },
    "twitter": {"id_str": "1", "created_at": DATE, "user": {"screen_name": CUT}, "text": CUT},
    "x": {"data": [{"id": "1", "created_at": DATE, "author_id": "9", "text": CUT}]},
    "jetstream": mock.commit(1, "author", "post", text=CUT),
}


@pytest.mark.parametrize("escaped", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_half_an_emoji_is_replaced_in_a_file_and_in_a_relayed_topic(tmp_path, layout, escaped):
    value = json.dumps(LAYOUTS[layout], ensure_ascii=escaped).encode(errors="surrogatepass")
    (path := tmp_path / "a.jsonl").write_bytes(value)
    assert [own.text for own, _ in abouts(path)] == [WHOLE]
    if layout not in ("renamed", "nested"):
        relayed = Normaliser(ReadOptions())("topic", 0, [Message(0, None, value)])
        assert list(relayed.events.strings("text")) == [WHOLE]


@pytest.mark.parametrize("library", ["dictionaries", "pandas", "utf-8", "utf-16"])
@pytest.mark.filterwarnings("ignore:Read")
def test_half_an_emoji_is_replaced_in_a_table(tmp_path, library):
    table = [{"cascade_id": "a", "time": 1, "text": CUT, "root_author": CUT}]
    if library == "pandas":
        table = pytest.importorskip("pandas").DataFrame(table, dtype=object)
    elif library != "dictionaries":
        text = f"cascade_id,time,text,root_author\na,1,{CUT},{CUT}\n"
        (table := tmp_path / "a.csv").write_bytes(text.encode(library, "surrogatepass"))
    found = hawkes_stream.read(table)
    assert [str(found[name][0]) for name in ("text", "root_author")] == [WHOLE, WHOLE]


@pytest.mark.parametrize("layout", ["ours", "renamed"])
def test_half_an_emoji_in_an_id_is_refused_as_it_could_merge_cascades(tmp_path, layout):
    bad = {key: CUT if value == "1" else value for key, value in LAYOUTS[layout].items()}
    with read_log([str(lines(tmp_path / "a.jsonl", LAYOUTS[layout], bad))]) as log:
        assert len(log) == 1 and "lone surrogate" in log.report.summary()
    with pytest.raises(hawkes_stream.InputError, match="cascade_id"):
        hawkes_stream.read([{"cascade_id": CUT, "time": 1}])


@pytest.mark.parametrize("layout", ["ours", "renamed", "nested"])
def test_a_delete_control_takes_the_words_from_wherever_it_stands(tmp_path, layout):
    post, delete = LAYOUTS[layout], {"control": "delete", "posts": ["1"]}
    for messages in ((post, delete), (delete, post)):
        assert abouts(lines(tmp_path / "a.jsonl", *messages)) == [None]
    apart = [
        str(lines(tmp_path / f"{n}.jsonl", one)) for n, one in enumerate((delete, post, delete))
    ]
    with read_log(apart) as log:
        assert [said(part) for part in log.batches()] == [[None]]


@pytest.mark.filterwarnings("ignore:Read")
def test_a_delete_control_is_relayed_and_reaches_a_forecasters_earlier_posts(tmp_path):
    delete = {"control": "delete", "posts": ["a"]}
    message = Message(0, None, json.dumps(delete).encode())
    (relayed,) = Normaliser(ReadOptions())("topic", 0, [message]).deleted
    assert relayed.posts == ("a",)
    forecaster = hawkes_stream.Forecaster()
    forecaster.push(
        [{"cascade_id": c, "time": n, "text": "regret"} for c in "ab" for n in range(6)]
    )
    forecaster.push(lines(tmp_path / "a.jsonl", {"cascade_id": "a", "time": 9}, delete))
    records = forecaster.end(complete=True).to_pylist()
    assert {one["cascade_id"]: one["post.text"] for one in records} == {"a": None, "b": "regret"}

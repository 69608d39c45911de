import json
import random

import pytest

from pipeline.connectors.files import blocks, jsonlines
from pipeline.connectors.files.log import read_log
from pipeline.errors import UserError
from pipeline.schema.messages import encode_events
from tests.connectors.files.tweets import ROOT, T0, lines, snowflake, user, v1, v2

POST = v1(T0 + 0.25, 900, retweet_count=2)
V1 = [POST, v1(T0 + 5, 10, POST), v1(T0 + 9, 20, POST, quoted_status=v1(T0 - 50, 7))]
V2 = [v2(T0 + 0.25, 900), v2(T0 + 5, 10, ROOT), v2(T0 + 9, 20, ROOT)]
INCLUDES = {"users": [user(10), user(20), user(900)], "tweets": V2[:1]}
ROWS = [(ROOT, T0, 900), (ROOT, T0 + 5, 10), (ROOT, T0 + 9, 20)]
OWN = [{"cascade_id": c, "time": t, "followers": m} for c, t, m in ROWS]


def flat(tweet):
    references = [r | flat(V2[0]) for r in tweet.get("referenced_tweets", [])]
    return tweet | {"author": user(int(tweet["author_id"])), "referenced_tweets": references}


TWEETS = {
    "v1": V1,
    "v1 search": [{"statuses": V1[::-1], "search_metadata": {}}],
    "page": [{"data": V2[::-1], "includes": INCLUDES, "errors": [{"title": "Not Found Error"}]}],
    "stream": [{"data": tweet, "includes": INCLUDES} for tweet in V2],
    "flattened": list(map(flat, V2)),
}
SHAPES = TWEETS | {
    "own": OWN,
    "tweetoscope": [
        {"type": "retweet" if t > T0 else "tweet", "t": t, "m": m, "info": f"cascade={c}"}
        for c, t, m in ROWS
    ],
}
LAYOUTS = {
    "lines": lambda found: lines(*found),
    "array": json.dumps,
    "indented array": lambda found: json.dumps(found, indent=2),
    "flush array": lambda found: json.dumps(found, indent=0),
    "array by lines": lambda found: "[\n" + ",\n".join(map(json.dumps, found)) + "\n]",
    "indented objects": lambda found: "\n".join(json.dumps(m, indent="\t") for m in found),
    "run together": lambda found: "".join(map(json.dumps, found)),
    "arrays": lambda found: lines(*([m] for m in found)),
}


@pytest.fixture
def messages(read):
    def run(content):
        read(content)
        with read_log(["log.csv"]) as log:
            return [json.loads(m) for events in log.batches() for m in encode_events(events)]

    return run


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_in_every_layout_gives_the_same_events(read, shape, layout):
    rows, report = read(LAYOUTS[layout](SHAPES[shape]))
    assert (rows, report.rejections) == (ROWS, [])


@pytest.mark.parametrize("shape", TWEETS)
def test_a_retweet_describes_its_original(messages, shape):
    post, retweet, _ = messages(lines(*TWEETS[shape]))
    assert (post["original"], post["event_id"], "root_time" in post) == (True, ROOT, False)
    assert retweet.pop("root_text") == post["text"]
    assert retweet == OWN[1] | {
        "event_id": snowflake(T0 + 5, 1),
        "root_time": T0,
        "root_followers": 900,
        "original": False,
    }


def test_a_deleted_original_is_dated_by_its_id_only_if_that_is_plausible(messages):
    tweets = [
        v2(T0 + 5, 10, ROOT),
        v2(T0 + 6, 10, "20"),
        v2(T0 + 7, 10, snowflake(T0 + 99)),
        v2(T0 + 8, 10, ROOT, id="1000000000000000001"),
    ]
    assert [m.get("root_time") for m in messages(lines({"data": tweets}))] == [T0, None, None, None]


def test_an_original_is_never_dated_after_its_retweet(messages):
    (event,) = messages(lines(v1(T0, 1, POST | {"timestamp_ms": f"{T0}250"})))
    assert event["root_time"] == event["time"] == T0


def test_a_capture_as_collectors_write_it_loses_nothing(read):
    def retweet(second, **changed):
        return json.dumps(v1(T0 + second, 10, POST) | changed)

    text = lines(
        *[""] * 300,
        *[{"delete": {"status": {"id": 1}}}, {"limit": {"track": 3}}] * 300,
        retweet(1, id_str=None, timestamp_ms=f"{T0 + 1}500"),
        retweet(2, user={"followers_count": "10"}, retweet_count="100+"),
        retweet(3, user=None),
        retweet(4, text="half an emoji \ud83d"),
        retweet(5, text="BYTES"),
        retweet(6, geo=float("nan")),
        json.dumps(retweet(7)),
        retweet(8)[:90],
        retweet(9, id_str=None, id=1.7e18),
        {"something": "else"},
    )
    rows, report = read(text.encode().replace(b"BYTES", b"\xe9\xff"))
    marks = [(1.5, 10), (2, 10), (3, None), (4, 10), (5, 10), (6, 10), (7, 10)]
    assert rows == [(ROOT, T0 + age, followers) for age, followers in marks]
    assert (report.skipped, [r.line for r in report.rejections]) == (900, [908, 909, 910])
    for rejection, cause in zip(report.rejections, ("cut short", "float", "no id"), strict=True):
        assert cause in rejection.cause


def test_each_bad_tweet_of_a_page_is_reported_and_the_rest_count(read):
    bad = [None, v2(T0, 1, created_at="soon"), v2(T0, 1, text="RT @a: b"), v2(T0 + 10**9, 1)]
    includes = INCLUDES | {"users": [7, *INCLUDES["users"]]}
    rows, report = read(
        lines({"meta": {"result_count": 0}}, {"data": bad + V2, "includes": includes}), lenient=True
    )
    assert (rows, report.skipped, report.rejected) == (ROWS, 1, 4)
    causes = ("tweet 1 of 7", "'soon' is not a date", "referenced_tweets", "a year from now")
    for rejection, cause in zip(report.rejections, causes, strict=True):
        assert rejection.line == 2 and cause in rejection.cause


def test_a_reference_of_an_unknown_type_does_not_make_an_original(read):
    tweets = [
        v2(T0 + n, 1, referenced_tweets=[{"type": kind, "id": ROOT}])
        for n, kind in enumerate(("Retweeted ", "quoted", "boosted"), 1)
    ]
    rows, report = read(lines(*tweets))
    assert [row[0] for row in rows] == [ROOT, tweets[1]["id"]]
    assert "'boosted'" in report.rejections[0].cause


def test_one_version_is_not_misread_as_the_other(read):
    for messages, name, hint in (
        (V1, "twarc", "twitter"),
        (TWEETS["flattened"], "twitter-v1", "x"),
    ):
        with pytest.raises(UserError, match=f"--format {hint}"):
            read(lines(*messages), format=name)


def test_events_that_carry_a_tweets_fields_stay_ours(read):
    assert read(lines(*(v1(T0 - 99, 1) | event for event in OWN)))[0] == ROWS


@pytest.mark.parametrize("start", ["window.YTD.tweets.part0 = ", ""])
def test_an_account_archive_is_refused_with_the_cause(read, start):
    with pytest.raises(UserError, match="own tweets"):
        read(start + json.dumps([{"tweet": POST}], indent=2))


def test_objects_are_found_with_their_lines_wherever_blocks_end(read, monkeypatch):
    rng = random.Random(1)
    for size in (40, 150, 700):
        monkeypatch.setattr(blocks, "BLOCK_BYTES", size)
        events = [
            {"cascade_id": "".join(rng.choices('{}[]"\\,a', k=5)), "time": n, "x": [{"y": [{}]}]}
            | {"followers": rng.choice([1, 1, -1])}
            for n in range(30)
        ]
        text = json.dumps(events, indent=1)
        starts = [n for n, line in enumerate(text.split("\n"), 1) if line == " {"]
        rows, report = read(text)
        assert rows == [(e["cascade_id"], e["time"], 1) for e in events if e["followers"] == 1]
        bad = [line for line, e in zip(starts, events, strict=True) if e["followers"] < 0]
        assert [rejection.line for rejection in report.rejections] == bad


@pytest.mark.parametrize("indent", [None, 2])
def test_an_object_cut_short_in_an_array_costs_only_itself(read, indent):
    texts = [json.dumps(tweet, indent=indent) for tweet in V1]
    rows, report = read(
        "[\n" + ",\n".join([texts[0], texts[1][:70], texts[2], "null"]), lenient=True
    )
    assert rows == ROWS[::2]
    assert [
        next(word for word in ("JSON", "closed") if word in r.cause)
        for r in sorted(report.rejections, key=lambda r: "closed" in r.cause)
    ] == ["JSON", "JSON", "closed"]


def test_a_remark_above_an_array_is_rejected_alone(read):
    rows, report = read("// exported\n" + json.dumps(V1, indent=2))
    assert (rows, [rejection.line for rejection in report.rejections]) == (ROWS, [1])


def test_flat_objects_may_have_other_names(read):
    dated = [
        {"Cascade": c, "created_at": v1(t, 0)["created_at"], "magnitude": m} for c, t, m in ROWS
    ]
    assert read(lines(*dated))[0] == ROWS
    named = lines(*({"post": c, "posted_at": t * 1000, "time": "x", "n": m} for c, t, m in ROWS))
    columns = {"cascade_id": "post", "time": "posted_at"}
    assert read(named, columns=columns | {"followers": "n"})[0] == ROWS
    assert read(named, columns=columns | {"cascade_id": ""})[0][0] == ("log", T0, None)
    with pytest.raises(UserError, match="--columns cascade_id=NAME"):
        read(named)
    with pytest.raises(UserError, match="--date-order"):
        read(lines({"cascade_id": "a", "time": "03/04/2024 10:00"}))


def test_a_long_file_is_read_by_the_compiled_decoder_as_a_short_one_is(tmp_path, monkeypatch):
    rng, odd = random.Random(0), ["{", "", '{"control":"tick","time":1}', '{"cascade_id":"a"}']
    said = [{}, {"text": " Grüße\n🔥 ", "author": "@ada"}, {"event_id": 7}, {"followers": "12"}]
    events = [{"cascade_id": f"c{n % 70}", "time": T0 + n // 3} for n in range(3000)]
    rows = [json.dumps(one | rng.choices(said, [600, 600, 600, 1])[0]) for one in events]
    rows[700:700], rows[2000:2000] = odd[:2], odd[2:]
    (path := tmp_path / "log.jsonl").write_text("\n".join(rows))
    found = []
    for short in (0, 10**9):
        monkeypatch.setattr(jsonlines, "_SHORT", short)
        with read_log([str(path)]) as log:
            messages = [one for events in log.batches() for one in encode_events(events)]
            found.append((messages, log.report.skipped, log.report.rejected))
    assert found[0] == found[1] and (len(found[0][0]), *found[0][1:]) == (3000, 2, 2)

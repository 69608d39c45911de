"""Tables of polled totals, in the layouts that people keep them in."""

import json
import random
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

import hawkes_stream
from pipeline.connectors.files.options import ReadOptions
from pipeline.errors import UserError
from pipeline.jobs import fit
from pipeline.settings.declared import Settings
from tests.connectors.files.test_exports_of_tools import SAVED, as_csv, as_lines

T0 = 1_720_000_800
POSTED = {"a": T0, "b": T0 + 600}
COUNTS = {"a": [12, 1234, 1230, 550_000], "b": [0, 0, 3, 9]}
HOURS = [1, 2, 4, 24]
POLLS = [
    (post, POSTED[post] + 3600 * hours, POSTED[post], count)
    for post in POSTED
    for hours, count in zip(HOURS, COUNTS[post], strict=True)
]

pytestmark = pytest.mark.filterwarnings("ignore:Read .* (polls|events)")


def iso(time):
    return datetime.fromtimestamp(time, UTC).isoformat()


@pytest.fixture
def table(tmp_path):
    def run(content, **options):
        if isinstance(content, str | bytes):
            path = tmp_path / "log"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            return hawkes_stream.read(path, **options).to_pylist()
        return hawkes_stream.read(content, **options).to_dict("records")

    return run


@pytest.fixture
def polls(table):
    def run(content, **options):
        rows = table(content, **options)
        return sorted((r["cascade_id"], r["time"], r["root_time"], r["count"]) for r in rows)

    return run


LONG = {
    "ours": lambda p, t, r, n: {"cascade_id": p, "time": t, "root_time": r, "count": n},
    "YouTube": lambda p, t, r, n: {
        "video_id": p,
        "title": f"Video {p}",
        "publishedAt": iso(r),
        "fetched_at": iso(t),
        "likes": n // 9,
        "shares": n // 50,
        "views": f"{n:,}",
    },
    "Reddit": lambda p, t, r, n: {
        "id": p,
        "subreddit": "geese",
        "title": f"Post {p}",
        "created_utc": r,
        "retrieved_on": t,
        "num_comments": 1,
        "score": n or -2,
    },
    "Hacker News": lambda p, t, r, n: {"id": p, "time": r, "polled_at": t, "points": n},
    "a database": lambda p, t, r, n: {
        "id": f"{p}{t}",
        "post_id": p,
        "created_at": iso(t),
        "published_at": iso(r),
        "share_count": n,
    },
    "ages": lambda p, t, r, n: {
        "url": p,
        "Post Created": iso(r),
        "Hours since posting": (t - r) / 3600,
        "Shares": n,
    },
    "a time and an age": lambda p, t, r, n: {
        "story_id": p,
        "timestamp": t * 1000,
        "age_minutes": (t - r) // 60,
        "upvotes": n,
    },
}


@pytest.mark.parametrize("saved", ["CSV", "otherwise", "JSON", "a workbook", "a frame"])
@pytest.mark.parametrize("layout", LONG)
def test_each_layout_gives_the_same_polls_however_it_is_saved(polls, layout, saved):
    rows = [LONG[layout](*poll) for poll in POLLS]
    random.Random(layout + saved).shuffle(rows)
    assert polls((SAVED | {"a frame": pd.DataFrame})[saved](rows)) == POLLS


def test_the_count_is_named_aloud_and_another_may_be_chosen(table):
    text = as_csv([LONG["YouTube"](*poll) for poll in POLLS])
    with pytest.warns(UserWarning, match="(?s)Read 8 polls.*'views' is its count.*count.*shares"):
        last = table(text)[-2]
    assert (last["count"], last["likes"], last["text"]) == (550_000, 61_111, "Video a")
    assert table(text, columns={"count": "shares"})[-2]["count"] == 11_000


def test_nested_totals_and_tweets_that_were_fetched_again_are_polls(polls):
    def tweet(p, t, r, n):
        own = {"id": p, "author_id": "1", "text": p, "created_at": iso(r), "fetched_at": t}
        return own | {"public_metrics": {"retweet_count": n, "like_count": 5}}

    assert polls(as_lines(tweet(*poll) for poll in POLLS)) == POLLS


def test_ages_in_a_frame_may_be_durations(polls):
    rows = [
        {"post_id": p, "posted": pd.Timestamp(r, unit="s"), "age": timedelta(seconds=t - r)}
        | {"views": n}
        for p, t, r, n in POLLS
    ]
    assert polls(pd.DataFrame(rows)) == POLLS


@pytest.mark.parametrize(
    ("name", "step"),
    [("{}h", None), ("views_{}h", None), ("Hour {}", None), ("TS{}", "1h"), ("{}", "60m")],
)
@pytest.mark.parametrize("saved", ["CSV", "otherwise", "JSON"])
def test_a_column_for_each_age_gives_the_same_polls(polls, name, step, saved):
    rows = [
        {"id": post, "published": iso(POSTED[post]), name.format(0): -1, name.format(30): ""}
        | {name.format(hours): n for hours, n in zip(HOURS, COUNTS[post], strict=True)}
        for post in POSTED
    ]
    assert polls(SAVED[saved](rows), step=step) == POLLS
    if step:
        with pytest.raises(hawkes_stream.InputError, match=r"names no unit.*step"):
            polls(SAVED[saved](rows))


def test_a_wide_table_may_have_several_kinds_of_total_and_no_posting_time(table):
    text = "post,likes_1h,likes_1d,shares_1h,shares_1d\na,5,50,1,2\n,,,,\nb,x,7,3,4"
    found = [(r["cascade_id"], r["time"], r["count"], r["likes"]) for r in table(text)]
    assert found == [
        ("a", 3600, 1, 5),
        ("b", 3600, 3, None),
        ("a", 86400, 2, 50),
        ("b", 86400, 4, 7),
    ]
    assert [row["count"] for row in table(text, columns={"count": "likes"})] == [5, 50, 7]


def test_a_column_for_each_date_leaves_out_the_days_before_the_post(polls):
    day = 1_709_251_200
    text = 'video,published_at,2024-03-01,2024-03-02,2024-03-03\na,2024-03-01 12:00,0,1.5K,"2,000"'
    root = day + 43200
    assert polls(text) == [("a", day + 86400, root, 1500), ("a", day + 172800, root, 2000)]


def test_polls_that_name_only_their_day_are_dated_at_its_end(polls):
    rows = [f"a,17.{day}.11,2017-11-14T12:00:00Z,{day}" for day in (14, 15)]
    found = polls("\n".join(["video_id,trending_date,publish_time,views", *rows]))
    assert [time - root for _, time, root, _ in found] == [43200, 43200 + 86400]


def test_posts_with_no_time_of_their_own_are_refused_unless_the_first_poll_may_date_them(polls):
    text = as_csv([{"video_id": p, "timestamp": t, "views": n} for p, t, _, n in POLLS[::-1]])
    with pytest.raises(hawkes_stream.InputError, match=r'root_time.*rows="counts".*rows="events"'):
        polls(text)
    assert polls(text, rows="counts") == [(p, t, r + 3600, n) for p, t, r, n in POLLS]


def test_an_age_with_no_unit_is_asked_about_unless_it_is_plainly_seconds(polls):
    def text(unit):
        return as_csv([{"id": p, "age": (t - r) // unit, "views": n} for p, t, r, n in POLLS])

    wanted = [(p, t - r, 0, n) for p, t, r, n in POLLS]
    assert polls(text(1)) == polls(text(3600), step="1h") == wanted
    with pytest.raises(hawkes_stream.InputError, match="no stated unit"):
        polls(text(3600))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("video_id,published_at,views\na,2024-03-01,5\nb,2024-03-02,9", "not the time at which"),
        ("id,day1,day2,day3,day4\na,90,20,30,5\nb,50,40,10,2", "no running totals"),
        (
            "cascade_id,time,count\n" + "".join(f"a,{T0 + n},{n * 3 % 5}\n" for n in range(9)),
            "add them",
        ),
    ],
)
def test_totals_that_cannot_be_polls_are_refused(table, text, cause):
    with pytest.raises(hawkes_stream.InputError, match=cause):
        table(text)


def test_a_table_that_could_be_either_names_the_flag_that_settles_it(table):
    rows = [
        {"cascade_id": "a", "time": T0 + n * n, "root_time": T0, "retweet_count": 70 * n}
        for n in range(9)
    ]
    with pytest.raises(hawkes_stream.InputError, match=r'rows="counts" if .*rows="events"'):
        table(as_csv(rows))
    assert table(as_csv(rows), rows="counts")[-1]["count"] == 560
    assert "count" not in table(as_csv(rows), rows="events")[-1]


@pytest.mark.parametrize(
    "more",
    [
        lambda n: {"retweet_count": 40},
        lambda n: {"likes": n * 7 % 5},
        lambda n: {"count": n + 1},
        lambda n: {"views": 100 * n, "followers": 10 ** (n % 3)},
        lambda n: {"retweet_count": 100 * n, "author": f"fan{n}", "collected_at": T0 + 99},
        lambda n: {"delay": 5 * n},
        lambda n: {"t1": n, "t2": 2 * n},
    ],
)
@pytest.mark.parametrize("save", [as_csv, as_lines])
def test_events_that_carry_totals_stay_events(table, more, save):
    rows = [{"cascade_id": name, "time": T0 + n} | more(n) for n in range(9) for name in "ab"]
    found = table(save(rows))
    assert len(found) == 18 and not any(row.get("count") for row in found)


def test_posts_and_totals_of_unknown_names_are_found_by_their_values(polls, table):
    rows = [
        {"clip": name, "date": T0 + 3600 * n, "views": pace * n}
        for n in range(1, 9)
        for name, pace in (("a", 7), ("b", 900))
    ]
    wanted = polls(as_csv(rows), rows="counts")
    assert wanted[-1] == ("b", T0 + 3600 * 8, T0 + 3600, 7200)
    text = as_csv(rows).replace("views", "seen by")
    with pytest.raises(hawkes_stream.InputError, match=r'climbs like a running.*rows="events"'):
        table(text)
    assert polls(text, rows="counts", columns={"count": "seen by"}) == wanted


def test_a_fit_refuses_polls(tmp_path):
    (path := tmp_path / "a.csv").write_text(as_csv([LONG["ours"](*poll) for poll in POLLS[:4]]))
    with pytest.raises(UserError, match="polled totals"):
        fit.read_and_fit(
            Settings(),
            ReadOptions(),
            fit.Request(str(path), None, None, "bayes", False, False, None),
        )


def test_a_poll_with_a_bad_count_is_rejected_and_no_event(read):
    rows, report = read(
        "cascade_id,time,root_time,count\na,6,5,\na,7,5,x\na,8,5,3\na,9,5,3\na,9,5,3"
    )
    assert (len(rows), report.polls, [one.line for one in report.rejections]) == (3, 3, [2, 3])


def test_one_table_may_hold_both_events_and_polls(read):
    rows, report = read("cascade_id,time,root_time,count\na,5,,\na,6,,\nb,7,5,3")
    assert (len(rows), report.polls) == (3, 1) and "2 events and 1 poll" in report.summary()


def test_a_platform_starts_each_id_once(polls, table):
    rows = [LONG["ours"](*poll) for poll in POLLS]
    for save in (as_csv, as_lines):
        assert {poll[0] for poll in polls(save(rows), platform="Reddit")} == {
            "reddit:a",
            "reddit:b",
        }
    sites = [("a", "Hacker News"), ("a", "facebook"), ("facebook:b", "Facebook"), ("c", "")]
    rows = [rows[0] | {"cascade_id": id_, "platform": site} for id_, site in sites]
    found = [poll[0] for poll in polls(as_lines(rows))]
    assert found == ["c", "facebook:a", "facebook:b", "hackernews:a"]
    assert table("cascade_id,time\na,5", platform="reddit")[0]["cascade_id"] == "reddit:a"


def test_each_file_may_have_its_own_platform_which_the_setting_must_list(tmp_path):
    paths = [tmp_path / name for name in "ab"]
    for path in paths:
        path.write_text(as_csv([LONG["ours"](*poll) for poll in POLLS]))

    def platforms(**options):
        return set(hawkes_stream.forecast(paths, **options)["platform"].to_pylist())

    assert platforms(platform=["HN", "vimeo"], platforms="hackernews,vimeo") == {
        "hackernews",
        "vimeo",
    }
    with pytest.warns(UserWarning, match='platforms="vimeo"'):
        assert platforms(platform="x,vimeo") == {"x", None}
    with pytest.warns(UserWarning, match="share a model"):
        assert platforms() == {None}
    with pytest.raises(hawkes_stream.InputError, match="3 names for 2 inputs"):
        platforms(platform="x,y,z")


def test_inspect_says_that_it_takes_a_file_for_counts(hawkes, tmp_path):
    (tmp_path / "a.jsonl").write_text("\n".join(json.dumps(LONG["ours"](*p)) for p in POLLS))
    said = " ".join(hawkes("inspect", "a.jsonl", "--platform", "x").stdout.split())
    assert "counts: totals" in said and "Polls 8, of 2 posts" in said and "550,000 x:a" in said

"""Each platform against its mock, on a clock that is passed in."""

import logging
import socket
from itertools import pairwise

import pytest
from aiohttp import web

from pipeline.connectors.links import post_url
from pipeline.connectors.live.sources import SourceRequest
from pipeline.errors import UserError
from pipeline.settings.loading import load_settings
from tests.connectors.live.polling.mock import NOON, TOKEN, refusal

every_platform = pytest.mark.parametrize("name", ["hackernews", "mastodon:SERVER", "x:solar"])


def warnings(caplog):
    return [one.getMessage() for one in caplog.records if one.levelno >= logging.WARNING]


@every_platform
def test_posts_are_found_polled_resumed_and_dropped_when_deleted(name, mock, watch):
    source = watch(name).run(40)
    assert source.poller.condition() == ("working", "It has found no post to follow.")
    mock.add(1, 8 * 86400, 5000)
    for id in (2, 3, 4):
        mock.add(id, 300, 90)
    source.run(120)
    mock.posts[3].state = "deleted"
    mock.add(5)
    restart = mock.clock()
    source.run(300)
    assert (source.polled, source.deleted) == ({2, 3, 4, 5}, [3])
    assert max(one.time for one in source.polls(3)) <= restart < source.polls(2)[-1].time
    for poll in source.polls(2):
        assert poll.cascade_id.startswith(name.partition(":")[0] + ":")
        assert (poll.count, poll.replies) == (mock.posts[2].count(poll.time), 2)
        assert (poll.root_time, poll.text) == (NOON - 260, "plain words")
    assert "following 3 posts" in source.poller.summary()
    assert "1 deleted" in source.poller.summary()


@every_platform
def test_a_post_that_is_left_out_once_is_not_taken_for_deleted(name, mock, watch):
    post = mock.add(1, 300, 90)
    source = watch(name).run(10)
    post.state = "null"
    source.run(45)
    assert source.poller.posts[source.polls(1)[0].cascade_id].misses == 1
    post.state = "public"
    source.run(60)
    assert source.deleted == [] and source.polls(1)[-1].time > NOON + 55


@every_platform
def test_an_outage_is_logged_once_shown_and_outlasted(name, mock, watch, caplog):
    mock.add(1, 300, 90)
    source = watch(name).run(10)
    mock.faults += [refusal(503, error="Over capacity") for _ in range(100)]
    source.run(40)
    assert source.poller.condition()[0] == "failing"
    [said] = warnings(caplog)
    assert "failed (HTTP 503: Over capacity)" in said
    mock.faults[:] = [
        web.Response(text="<html>Back soon</html>"),
        web.Response(text='[{"id": "1", "crea'),
        lambda request: request.transport.close() or web.Response(),
    ]
    source.run(100)
    assert source.poller.condition() == ("working", "")
    assert source.polls(1)[-1].time > NOON + 50 and not source.deleted


@pytest.mark.parametrize("name", ["mastodon:SERVER", "x:solar"])
def test_a_servers_limit_is_spread_over_its_window_and_never_passed(name, mock, watch, caplog):
    mock.limit = (10, 300)
    for id in range(1, 40):
        mock.add(id, 100 - id, 90)
    watch(name).run(600)
    times = [at for at, path, _ in mock.calls if name != "x:solar" or path == "/2/tweets"]
    assert len(times) >= 16 and max(b - a for a, b in pairwise(times)) < 70
    assert not warnings(caplog)  # A 429 would be one.


@every_platform
def test_a_pause_that_is_asked_for_holds_across_a_restart(name, mock, watch):
    mock.faults.append(refusal(429, {"Retry-After": "90"}))
    source = watch(name).run(30)
    assert source.poller.condition()[0] == "paused"
    source.run(70)
    assert [at - NOON for at, *_ in mock.calls[:2]] == [0, 90]


def test_the_users_own_rate_is_kept(mock, watch):
    for id in range(1, 60):
        mock.add(id, 60)
    watch("hackernews", hackernews_rate="12").run(60)
    assert [at - NOON for at, *_ in mock.calls] == list(range(0, 60, 5))


def test_hacker_news_leaves_out_jobs_and_dead_stories_and_gives_the_link(mock, watch):
    mock.add(1, 60, 9, more={"url": "https://a.example/b", "text": "one<p>two &amp; <i>3</i>"})
    mock.add(2, 60, 9, more={"type": "job"})
    mock.add(3, 60, 9, state="dead")
    mock.add(4, 60, 9, more={"score": "many"})
    source = watch("hackernews").run(20)
    [poll] = source.unsent.polls
    assert poll.text == "plain words\nhttps://a.example/b\none\ntwo & 3"
    assert poll.url == post_url("hackernews:1") == "https://news.ycombinator.com/item?id=1"
    assert source.deleted == [] and "1 unreadable" in source.poller.summary()


def test_mastodon_pages_through_hashtags_and_misses_nothing_of_a_short_stop(mock, watch):
    mock.add(1, tags=["cats"])
    source = watch("mastodon:SERVER#Cats,#café,unused").run(10)
    for id in range(2, 150):
        mock.add(id, tags=[["cats"], ["café"], ["dogs"]][id % 3] if id > 60 else ["cats"])
    source.run(20)
    assert source.polled == {id for id in range(1, 150) if id <= 60 or id % 3 != 2}


def test_mastodon_skips_ahead_after_a_long_stop_and_says_so(mock, watch, caplog):
    mock.add(1)
    source = watch("mastodon:SERVER").run(5)
    mock.clock.now += 7200
    for id in range(2, 100):
        mock.add(id, final=1000 * (id == 5))
    assert source.run(10).polled == {1, 5, *range(60, 100)}
    assert "skipping from the posts of" in warnings(caplog)[0]


def test_mastodon_keeps_warned_and_private_words_back(mock, watch):
    mock.add(1, text="a</p><p>b &lt;c&gt;", more={"card": {"title": "A title"}})
    mock.add(2, more={"spoiler_text": "Spoiler", "account": {"acct": "bo@far.example"}})
    mock.add(3, more={"visibility": "private"})
    mock.add(4, more={"created_at": "yesterday"})
    source, host = watch("mastodon:SERVER").run(5), mock.address.removeprefix("http://")
    assert [(p.cascade_id, p.text, p.author, p.followers) for p in source.unsent.polls] == [
        (f"mastodon:{host}/2", "Spoiler", "bo@far.example", None),
        (f"mastodon:{host}/1", "a\nb <c>\nA title", f"ada@{host}", 120),
    ]


def test_an_older_mastodon_is_asked_for_one_post_at_a_time(mock, watch):
    mock.has_batches = False
    mock.add(1, 60, 90), mock.add(2, 60, 90)
    source = watch("mastodon:SERVER").run(5)
    mock.posts[2].state = "deleted"
    source.run(200)
    assert len(source.polls(1)) > 3 and source.deleted == [2]


def test_x_pages_reads_the_newer_names_and_pays_only_for_authors_of_forecast_posts(mock, watch):
    mock.new_names = True
    links = {"urls": [{"url": "https://t.co/a", "expanded_url": "https://a.example/b"}]}
    for id in range(1, 231):
        mock.add(id, 600)
    mock.add(
        231, 600, 90, more={"note_post": {"text": "R&amp;D https://t.co/a", "entities": links}}
    )
    source = watch("x:solar OR wind", x_budget="20").run(10)
    assert source.polled == set(range(1, 232))
    assert mock.calls[0][2]["query"] == "(solar OR wind) -is:retweet"
    poll = source.polls(231)[0]
    assert (poll.count, poll.likes, poll.quotes, poll.views) == (45, 7, 1, 900)
    assert (poll.text, poll.author, poll.followers) == ("R&D https://a.example/b", "user238", 120)
    assert "spent $1.165 of today's $20.00" in source.poller.summary()
    assert float(mock.bill()) == 1.165


def test_x_goes_on_after_over_a_week_and_drops_a_post_gone_private(mock, watch):
    mock.add(1)
    source = watch("x:solar", horizon="30d").run(5)
    mock.clock.now += 9 * 86400
    post = mock.add(2, 60, 90)
    source.run(5)
    post.state = "private"
    assert source.run(40).polled == {1, 2} and source.deleted == [2]


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("x:a", {"x_token": "wrong"}, r"\(HTTP 401: Unauthorized\); check that HAWKES_X_TOKEN"),
        ("x:a and b", {}, r"\(HTTP 400: Ambiguous use of and as a keyword\); check the query"),
        ("mastodon:SERVER", {}, r"\(HTTP 422: This method .*\); it needs a token"),
        ("mastodon:SERVER#a", {"mastodon_token": "wrong"}, "401.*check that HAWKES_MASTODON_TOKEN"),
    ],
)
def test_a_refusal_at_the_start_is_one_clear_error(name, flags, message, mock, watch, caplog):
    mock.needs_token = True
    with pytest.raises(UserError, match=message):
        watch(name, **flags).run(5)
    assert len(mock.calls) == 1 and not warnings(caplog) and not mock.bill()


def test_a_wrong_server_is_one_clear_error_and_a_token_follows_no_redirect(mock, watch):
    for fault, message in (
        (web.Response(text="<html>"), "not what the API documents.*name of a Mastodon server"),
        (web.Response(status=302, headers={"Location": "/other"}), "HTTP 302: it points to /other"),
        (refusal(403, error=f"{TOKEN}\x1b is banned"), r"HTTP 403: …\\x1b is banned"),
    ):
        mock.faults.append(fault)
        with pytest.raises(UserError, match=message):
            watch("mastodon:SERVER", mastodon_token=TOKEN).run(5)
    assert len(mock.calls) == 3
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(UserError, match=r"cannot be reached \(nothing answers at its port"):
            watch(f"mastodon:http://127.0.0.1:{unheard.getsockname()[1]}").run(5)


def test_a_source_that_has_worked_and_is_refused_does_not_stop_the_others(mock, watch, caplog):
    source = watch("mastodon:SERVER#a").run(5)
    mock.needs_token = True
    source.run(200, alone=False)
    assert source.poller.condition()[0] == "refused"
    assert len(warnings(caplog)) == 1 and len(mock.calls) == 2


@pytest.mark.parametrize(
    ("names", "flags", "message"),
    [
        (["x:a"], {}, "needs your app's bearer token in HAWKES_X_TOKEN, and .* --x-budget 5"),
        (["x:a"], {"x_token": "t"}, "needs the most dollars"),
        (["x:a"], {"x_token": "t", "x_budget": "0.01"}, r"one search can cost \$0.05"),
        (["x:a"], {"x_budget": "nan"}, "not an amount of dollars"),
        (["x"], {}, "x needs a query"),
        (["mastodon"], {}, "mastodon:SERVER"),
        (["mastodon:@ada@town.example"], {}, "mastodon:SERVER"),
        (["mastodon:town.example#a/b"], {}, "no hashtag"),
        (["mastodon:http://town.example"], {"mastodon_token": "t"}, "only over https"),
        (["mastodon:a.example", "mastodon:b.example"], {"mastodon_token": "t"}, "SERVER=TOKEN"),
        (["hackernews", "log.csv"], {}, "no other source but another platform"),
    ],
)
def test_a_mistake_in_the_command_is_found_before_any_call(names, flags, message):
    with pytest.raises(UserError, match=message):
        SourceRequest(names).check_platforms(load_settings(flags))


def test_a_log_with_a_platforms_name_is_still_a_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x").mkdir(), (tmp_path / "hackernews").touch()
    assert SourceRequest(["x", "hackernews"]).live_kinds() == {}

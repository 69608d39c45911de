import re
import time
from email.utils import formatdate
from urllib.parse import unquote

import msgspec
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pipeline.connectors.delivery.kinds import KINDS
from pipeline.connectors.delivery.messages import (
    AlertSummary,
    Change,
    alert_message,
    digest_message,
    notice_message,
    read_alert,
)
from pipeline.connectors.delivery.notifier import receivers_of
from pipeline.connectors.delivery.sender import is_replay
from pipeline.errors import UserError
from pipeline.infra.http.pauses import Backoff, asked_pause
from pipeline.schema.posts import Post
from pipeline.schema.records import Alert
from pipeline.settings.declared import Settings
from pipeline.settings.loading import load_settings


def test_delivery_reads_only_fields_that_an_alert_has():
    assert set(AlertSummary.__struct_fields__) <= set(Alert.__struct_fields__)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.text(st.sampled_from("<>!@#&|`*_\\\n\u202e a/") | st.characters(codec="utf-8")))
@example("<!channel> @here <@U1> `<http://127.0.0.1|click>`")
@example("&" * 5000)
def test_no_id_mentions_anyone_or_becomes_markup(text):
    alert = AlertSummary("1", text, text, 0, 600, 50, 0.9, 2000, 900, 5000)
    body = KINDS["slack"].body(alert_message(alert, {}, "http://127.0.0.1:8000/"))
    said, link = (block["text"] for block in body["blocks"])
    assert (said["type"], said["emoji"]) == ("plain_text", False)
    assert not re.search(r"[<>@#`\u202e]|&(?!amp;|lt;|gt;)", said["text"])
    assert max(len(said["text"]), len(link["text"])) <= 3000
    spans, forecast, last = body["text"].split("\n")
    assert re.fullmatch(r"`[^`<>@\\]+`: `[^`<>@\\]+`", spans)
    assert forecast.startswith("50 events after 10 min, heading for 2,000 (80%: 900 to 5,000)")
    path = re.fullmatch(r"<http://127.0.0.1:8000/([\w/%.~-]*)\|Open in the dashboard>", last)[1]
    assert unquote(path) == (f"cascades/{text}" if len(text) < 1000 else "")


SHOUT = "<!channel> @everyone <@U1> **b** [x](http://127.0.0.1/) `c`\n\u202e שלום 👩‍👩‍👧 #tag"


def posted(text=SHOUT, author="@here", url="https://example.com/a(b)|c"):
    return AlertSummary("1", "r", "42", 0, 20, 50, 0.9, 2000, 900, 5000, Post(text, author, url))


def test_a_posts_words_are_shown_in_each_chat_and_are_never_markup():
    slack, discord, teams = (
        KINDS[kind].body(alert_message(posted(), {}, "")) for kind in ("slack", "discord", "teams")
    )
    *plain, link = (block["text"] for block in slack["blocks"])
    assert {part["type"] for part in plain} == {"plain_text"}
    assert "&lt;!channel&gt;" in plain[1]["text"] and "שלום 👩‍👩‍👧 #tag" in plain[1]["text"]
    assert link["text"] == "<https://example.com/a%28b%29%7Cc|Open the post>"
    assert not re.search(r"<[!@]|@\w|\u202e|after 0 min", slack["text"])
    assert discord["allowed_mentions"] == {"parse": []}
    words = discord["embeds"][0]["description"].split("\n")[0]
    assert not re.search(r"(?<!\\)[<@*\[`]", words + discord["content"][2:-2])
    card = teams["attachments"][0]["content"]
    runs = [run for block in card["body"] for run in block["inlines"]]
    assert {run["type"] for run in runs} == {"TextRun"} and "**b**" in runs[1]["text"]
    assert "after 20 s" in runs[2]["text"] and card["actions"][0]["title"] == "Open the post"


def test_a_links_title_is_shown_as_a_rule_may_have_matched_it():
    alert = posted()
    alert.post = Post(link_title="Acme recalls")
    assert alert_message(alert, {}, "").lines == [("Link: Acme recalls", "")]
    assert digest_message("key", [(alert, {})], "").lines[0].text.endswith("Acme recalls")


def test_the_longest_digest_fits_each_chat_and_counts_what_it_does_not_list():
    alerts = [(posted("&*" * 500, "<_" * 50), {"id": str(n)}) for n in range(1000)]
    slack, discord, hook = (
        KINDS[kind].body(digest_message("d", alerts, "http://127.0.0.1/"))
        for kind in ("slack", "discord", "webhook")
    )
    assert len(slack["blocks"]) <= 50 and "990 smaller" in slack["text"]
    assert max(len(block["text"]["text"]) for block in slack["blocks"]) <= 3000
    assert "990 smaller" in discord["embeds"][0]["description"][:4096]
    assert [one["id"] for one in hook["alerts"]] == list(map(str, range(1000)))


def test_a_message_names_its_rules_text_and_shows_no_forecast_where_there_is_none():
    alert = msgspec.structs.replace(
        posted("words"), observed=1, rule_text='text contains "x" at once', flags=("no-forecast",)
    )
    one, digest = alert_message(alert, {}, ""), digest_message("d", [(alert, {})], "")
    assert one.lines[1].text == 'Rule: text contains "x" at once'
    assert one.figures.startswith("1 event after 20 s. It was raised at the post itself")
    assert digest.lines == [("r: @here, 1 event so far. words", one.links["Open the post"])]


def test_a_notice_has_every_field_of_an_alert_so_that_a_program_for_alerts_can_take_it():
    notice = notice_message("key", [Change("feed", "down", "It is quiet.")], "http://127.0.0.1")
    summary, whole = read_alert(msgspec.json.encode(KINDS["webhook"].body(notice)))
    assert (summary.id, summary.post.text, whole["kind"]) == ("key", "It is quiet.", "notice")
    assert whole["changes"] == [{"part": "feed", "state": "down", "text": "It is quiet."}]
    assert msgspec.convert(whole | {"kind": "alert"}, Alert).flags == ["no-forecast"]


def test_retry_after_is_read_as_seconds_or_any_http_date(monkeypatch):
    now = 784111777  # Sun, 06 Nov 1994 08:49:37 GMT
    cases = {
        "120": 120,
        formatdate(now + 90, usegmt=True): 90,
        "Sunday, 06-Nov-94 08:50:37 GMT": 60,
        "Sun Nov  6 08:50:07 1994": 30,
        formatdate(now - 90, usegmt=True): 0,
        "9" * 5000: 86400,
    } | dict.fromkeys(["", "soon", "-5", "nan", "Sun, 06 Nov 99999999999 08:49:37 GMT"], 0)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-9")
        time.tzset()
        patch.setattr(time, "time", lambda: now)
        found = {header: asked_pause(503, {"Retry-After": header}) for header in cases}
    time.tzset()
    assert found == cases


def test_pauses_double_up_to_their_limit():
    backoff = Backoff(60)
    for longest in (0.5, 1, 2, 4, 8, 16, 32, 60, 60):
        assert longest / 2 <= backoff.next() <= longest


def test_a_replay_is_far_behind_or_ahead_of_its_publication():
    delays = {2: False, 6 * 3600: False, -60: False, 2 * 86400: True, -3600: True}
    assert {d: is_replay(1e9, 1e9 + d, Settings.replay_age) for d in delays} == delays


def test_receivers_are_named_and_their_urls_stay_out_of_reprs():
    flags = {
        "webhook": "http://127.0.0.1/sesame?a=1,2,pager=http://127.0.0.1/b, x=http://127.0.0.1/c",
        "slack": "https://127.0.0.1/sesame",
    }
    found = receivers_of(chosen := load_settings(flags))
    assert [(one.name, one.kind) for one in found] == [
        *((name, "webhook") for name in ("webhook", "pager", "x")),
        ("slack", "slack"),
    ]
    assert found[0].url == "http://127.0.0.1/sesame?a=1,2"
    assert "sesame" not in repr((chosen, found))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({}, "no receiver"),
        ({"webhook": "127.0.0.1/sesame"}, "--webhook: write receiver 1"),
        ({"slack": "http://127.0.0.1/ http://127.0.0.1:sesame/"}, "--slack: write receiver 2"),
        ({"slack": "http://[sesame]/"}, "write receiver 1"),
        ({"slack": "http://127.0.0.1/sesame\x1b"}, "write receiver 1"),
        ({"slack": "http://127.0.0.1/sesame,http://127.0.0.1/b"}, "NAME=URL"),
        ({"slack": "http://127.0.0.1/sesame", "notices": "slak"}, "'slak'; there are slack"),
        ({"dashboard_url": "http://me:sesame@127.0.0.1"}, "no login"),
    ],
)
def test_a_bad_receiver_is_explained_without_its_url(flags, cause):
    with pytest.raises(UserError, match=cause) as failure:
        receivers_of(load_settings(flags))
    assert "sesame" not in str(failure.value)


def test_a_stray_url_is_not_repeated(hawkes):
    result = hawkes("notify", "http://127.0.0.1/sesame", check=False)
    assert result.returncode == 1
    assert "after --webhook" in result.stderr
    assert "sesame" not in result.stderr

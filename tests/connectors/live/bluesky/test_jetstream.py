import json

import pytest

from pipeline.connectors.files.platforms import jetstream
from pipeline.schema.event_fields import Event
from tests.connectors.live.bluesky.mock import (
    OUTDATED,
    START,
    TOO_SLOW,
    commit,
    identity,
    post,
    repost,
    tid,
    uri,
    wire,
)

both = pytest.mark.parametrize("version", [1, 2])


def events(message, version=1):
    return jetstream.Capture().events(wire(message, version).encode())


@both
def test_posts_and_reposts_are_events_at_the_servers_time(version):
    broken_text = "half an emoji \ud83d"
    words = {"text": "half an emoji \ufffd", "author": "did:plc:author"}
    words["url"] = f"https://bsky.app/profile/did:plc:author/post/{tid(START + 0.25)}"
    assert events(post(0.25, text=broken_text), version) == [
        Event(uri(0.25), START + 0.25, event_id=uri(0.25), original=True, **words)
    ]
    own = f"at://did:plc:fan/app.bsky.feed.repost/{tid(START + 9)}"
    assert events(repost(9, uri(0.25)), version) == [
        Event(
            uri(0.25),
            START + 9,
            event_id=own,
            root_time=START + 0.25,
            original=False,
            author="did:plc:fan",
        )
    ]


@both
def test_everything_else_is_a_notice(version):
    for message in (
        commit(1, "fan", "like", subject={"uri": uri(0)}),
        commit(1, "fan", "other", subject="did:plc:author"),
        commit(1, "fan", "repost", "delete"),
        commit(1, "fan", "post", "update"),
        identity(1),
        OUTDATED,
        TOO_SLOW,
    ):
        assert jetstream.Capture().recognises(json.loads(wire(message, version)))
        assert events(message, version) == []


def test_a_record_key_gives_the_time_that_the_documented_example_has():
    [event] = events(repost(0, "at://did:plc:a/app.bsky.feed.post/3l3qo2vuowo2b"))
    assert event.root_time == pytest.approx(1725911162.33, abs=1)


@pytest.mark.parametrize("key", [tid(START + 10), tid(START / 1000), "self", "z" * 13, ""])
def test_an_implausible_record_key_gives_no_root_time(key):
    assert events(repost(9, f"at://did:plc:a/app.bsky.feed.post/{key}"))[0].root_time is None


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (wire(post(1), 1)[:-9], "not valid JSON"),
        ("[]", "not a Jetstream message"),
        ("{}", "neither time_us nor payload"),
        (commit(1, "fan", "repost", subject="text"), "no record.subject.uri"),
        (repost(1, "x" * 600), "600 characters"),
        (post(1) | {"did": ""}, "did is missing"),
        (post(1e10), "more than a year"),
        (post(1) | {"time_us": 10**400}, "out of range"),
        ('{"$type":"message","payload":{"operation":"create"}}', "time is missing"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(message, cause):
    with pytest.raises(ValueError, match=cause):
        events(message)


def test_a_capture_counts_repeats_once_flags_unseen_posts_and_ignores_ancient_ones(hawkes):
    whole, earlier, ancient = uri(0), uri(-100), uri(-30 * 86400)
    messages = [identity(0), post(0)]
    for at in range(1, 7):
        messages += [repost(at, s, f"fan{n}") for n, s in enumerate([whole, earlier, ancient])]
    text = "".join(f"{wire(m, version)}\n" for version in (1, 2) for m in messages)
    result = hawkes("replay", "-", "--complete", input=text)
    records = map(json.loads, result.stdout.splitlines())
    assert {
        r["cascade_id"]: (r["observed"], "partial" in r["flags"])
        for r in records
        if r["kind"] == "final"
    } == {whole: (7, False), earlier: (7, True)}

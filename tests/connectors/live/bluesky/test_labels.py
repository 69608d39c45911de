"""Labels, empty answers and polls of likes, against the mock and with no Kafka."""

import asyncio
import json
from types import SimpleNamespace

import pytest

from pipeline.connectors.files.platforms.jetstream import read_frame
from pipeline.connectors.live.bluesky import appview, lookups
from pipeline.connectors.live.bluesky import backlog as backlogs
from pipeline.connectors.live.bluesky.appview import AppView
from pipeline.connectors.live.bluesky.backlog import Backlog
from pipeline.connectors.live.bluesky.labels import Moderation
from pipeline.connectors.live.bluesky.lookups import PostLookup, ProfileLookup, read_views
from pipeline.connectors.live.bluesky.reactions import ReactionPolls
from pipeline.connectors.live.polling.forecasts import Forecast
from pipeline.schema.event_fields import Event
from pipeline.settings.declared import BLUESKY_LABELS, Settings
from tests.connectors.live.bluesky.mock import (
    START,
    account,
    identity,
    label,
    post,
    profile,
    repost,
    until,
    uri,
    wire,
)

POST, DID = uri(0, "ann"), "did:plc:ann"
PROFILE = f"at://{DID}/app.bsky.actor.profile/self"


async def add(backlog, *messages):
    for message in messages:
        await backlog.add(read_frame(wire(message, 1)))


async def next_events(backlog, running):
    events = []
    await until(lambda: events.extend((backlog.take() or [[]])[0]) or events, running)
    return events


@pytest.mark.parametrize(
    ("on_post", "on_author", "wanted"),
    [
        ([label("porn", POST)], [], "porn"),
        ([], [label("!hide", DID)], "!hide"),
        ([], [label("!no-unauthenticated", PROFILE, src=DID)], "!no-unauthenticated"),
        ([label("porn", POST, exp="2999-01-01T00:00:00.000Z")], None, "porn"),
        ([label("porn", POST), label("porn", POST, neg=True, src="did:plc:other")], [], "porn"),
        ([label("porn", POST), label("porn", POST, neg=True)], [], None),
        ([label("porn", POST, exp="2002-01-01T00:00:00Z")], [], None),
        ([label("rude", POST)], [label("nudity", PROFILE)], None),
    ],
)
def test_a_post_is_withheld_for_the_labels_in_force_on_it_or_its_author(on_post, on_author, wanted):
    view = {"uri": POST, "author": {"did": DID, "labels": on_author}, "labels": on_post}
    for moderation, found in ((Moderation(BLUESKY_LABELS), wanted), (Moderation(), None)):
        read_views(json.dumps({"posts": [view]}).encode(), moderation)
        assert moderation.unsent.get(POST) == found


def test_the_repost_that_could_raise_an_alert_waits_for_a_second_look(bluesky, monkeypatch):
    monkeypatch.setattr(backlogs, "_COUNT_WAIT", 60)
    monkeypatch.setattr(lookups, "_LABELS_LAST", 0)
    monkeypatch.setattr(PostLookup, "patience", 0)
    bluesky.stored[POST], moderation = "words", Moderation(BLUESKY_LABELS)
    backlog = Backlog(None, originals := PostLookup(moderation), moderation)

    async def main():
        running = asyncio.create_task(AppView(bluesky.api, 50, [originals]).run())
        await add(backlog, repost(1, POST), repost(2, POST))
        assert len(backlog.take()[0]) == 2
        await until(lambda: originals.answer(POST), running)
        bluesky.labels[POST] = [label("sexual", POST)]
        await add(backlog, repost(3, POST), repost(4, POST))
        assert backlog.take() is None
        return await next_events(backlog, running)

    assert [event.root_text for event in asyncio.run(main())] == [None, None]
    (control,) = map(json.loads, (notices := backlog.notices(START + 4)).before())
    assert (control["posts"], control["withheld_for"]) == ([POST], "sexual")
    backlog.forget(notices)
    assert not any(backlog.notices(START + 4))


def test_new_posts_are_withheld_by_what_is_known_of_their_author(bluesky, monkeypatch):
    monkeypatch.setattr(backlogs, "_COUNT_WAIT", 60)
    bluesky.labels["did:plc:fan7"] = [label("!no-unauthenticated", PROFILE)]
    moderation = Moderation(BLUESKY_LABELS)
    backlog = Backlog(followers := ProfileLookup(moderation), None, moderation)

    async def main():
        running, events = asyncio.create_task(AppView(bluesky.api, 50, [followers]).run()), []
        for messages in (
            [post(0, "fan7"), profile(1, "shy", "!no-unauthenticated"), post(2, "shy")],
            [profile(3, "shy"), post(4, "shy"), repost(5, POST, "fan7")],
        ):
            await add(backlog, *messages)
            events += await next_events(backlog, running)
        return events

    assert [(e.text, e.author, e.withheld_for) for e in asyncio.run(main())] == [
        *[(None, None, "!no-unauthenticated")] * 2,
        ("words", "did:plc:shy", None),
        (None, "did:plc:fan7", None),
    ]
    assert backlog.notices(START + 5).removed == {"did:plc:shy": START + 1}


def test_a_removal_from_before_the_cursor_is_not_sent_again():
    backlog = Backlog()
    backlog.resume(START + 100, 5)
    asyncio.run(add(backlog, account(1, "back", "deactivated"), account(99, "ann", "deleted")))
    assert backlog.notices(START + 100).removed == {DID: START + 99}


def test_an_empty_answer_is_asked_for_again_soon_and_then_ever_less_often(monkeypatch):
    monkeypatch.setattr(appview, "time", SimpleNamespace(monotonic=lambda: now))
    originals, asked = PostLookup(), []
    for now in range(3000):
        originals.want(POST)
        if keys := originals.next_keys():
            asked.append(now)
            originals.settle(keys, {POST: "words"} if now > 2000 else {}, again=True)
    assert asked == [0, 2, 6, 14, 30, 62, 126, 254, 510, 1022, 1622, 2222]
    assert originals.answer(POST) == "words"


def test_polls_bring_likes_late_labels_and_takedowns(bluesky):
    liked, labelled, taken_down, unindexed, closed = uris = [uri(0, who) for who in "abcde"]
    bluesky.stored = dict.fromkeys([liked, labelled, taken_down, closed], "words")
    bluesky.likes[liked], now = 70, START + 100
    backlog = Backlog(moderation=Moderation(BLUESKY_LABELS))
    polls = ReactionPolls(Settings(bluesky_rate=1000), backlog, lambda: now)
    for name in (*uris, "another platform's"):
        polls.note_forecast(Forecast(name, "running", START + 90, 90, 5, 20, 10, 50))
    polls.note_forecast(Forecast(closed, "final", START + 90, 90, 5, 5, 5, 5))

    async def main():
        nonlocal now
        running, sent = asyncio.create_task(AppView(bluesky.api, 100, [polls]).run()), []

        def polled():
            sent.extend(polls.take(now - 1))
            return sent and sent[-1].time == now - 1

        assert not polls.is_due()  # The feed has not reached the present.
        for at in range(100, 400, 70):
            now = START + at
            backlog.resume(now - 1, 5)
            await add(backlog, identity(at - 1))
            await until(polled, running)
            bluesky.stored.pop(taken_down, None)
            bluesky.labels[labelled] = [label("porn", labelled)]
        return sent

    sent = asyncio.run(main())
    assert [one for one in sent if one.cascade_id == liked] == [
        Event(
            liked,
            START + at - 1,
            root_time=START,
            likes=70,
            replies=2,
            quotes=1,
            reactions_only=True,
        )
        for at in range(100, 400, 70)
    ]
    assert set(bluesky.post_calls[0]) == {liked, labelled, taken_down, unindexed}
    assert bluesky.post_calls[-1] == [liked]
    notices = backlog.notices(now)
    assert (notices.withheld, notices.deleted) == ({labelled: "porn"}, {taken_down})

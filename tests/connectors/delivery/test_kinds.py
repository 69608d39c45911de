"""Each kind of receiver against a local server that follows its documentation."""

import asyncio
import json

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from pipeline.connectors.delivery.kinds import KINDS
from pipeline.connectors.delivery.messages import AlertSummary, alert_message, digest_message
from pipeline.connectors.delivery.posting import post
from pipeline.schema.posts import Post
from tests.connectors.delivery import chats

HOME = "http://127.0.0.1:8000"
PLAIN = alert_message(AlertSummary("1", "r", "42", 0, 20, 50, 0.9, 2000, 900, 5000), {}, HOME)


def posted(kind, message, answer, path="/api/webhooks/1/sesame"):
    """Return the outcome of one post, and the paths and bodies that the server kept."""
    kept = []

    async def handle(request):
        status, headers, text = answer(
            request.path_qs, request.headers, body := await request.json()
        )
        if status in (200, 202):
            kept.append((request.path_qs, body))
        return web.Response(status=status, headers=headers, text=text)

    async def run():
        app = web.Application()
        app.router.add_post("/{rest:.*}", handle)
        async with TestServer(app) as server, aiohttp.ClientSession() as session:
            return await post(
                session, KINDS[kind], f"http://127.0.0.1:{server.port}{path}", message
            )

    return asyncio.run(run()), kept


@pytest.mark.parametrize("kind", ["slack", "discord", "teams"])
@pytest.mark.parametrize("letter", ["a", "&", "*", "👧"])
def test_the_largest_alert_and_digest_are_taken_and_each_line_of_a_digest_has_its_link(
    kind, letter
):
    long = Post(
        letter * 5000, letter * 5000, "http://127.0.0.1/?" + "&" * 1980, link_title=letter * 300
    )
    alerts = [
        AlertSummary(
            "1", letter * 300, f"{n:x>1900}", 0, 9, 5, 0.9, 20, 9, 50, long, (), "*" * 2000
        )
        for n in range(30)
    ]
    fits = KINDS[kind].fits
    digest = digest_message("d", [(one, {}) for one in alerts], HOME, fits)
    for message in (alert_message(alerts[0], {}, HOME, fits), digest):
        outcome, [(_, body)] = posted(kind, message, getattr(chats, kind))
        assert outcome.failure is None
    assert 0 < len(digest.lines) <= 10 and f"And {30 - len(digest.lines)} smaller" in str(body)
    assert all(f"{HOME}/cascades/{n:x>1900}" in str(body) for n in range(len(digest.lines)))


def test_discord_is_asked_to_confirm_and_keeps_the_rest_of_its_query():
    path = "/api/webhooks/1/sesame?wait=false&thread_id=7"
    _, [(asked, _)] = posted("discord", PLAIN, chats.discord, path)
    assert asked == "/api/webhooks/1/sesame?thread_id=7&wait=true"


@pytest.mark.parametrize(
    ("version", "headers", "body", "seconds"),
    [
        ("", {"Retry-After": "6457"}, {"retry_after": 6457}, 6.457),
        ("/v6", {"Retry-After": "120000"}, {"retry_after": 120000}, 120),
        ("/v10", {"Retry-After": "65"}, {"retry_after": 64.57}, 65),
        ("", {"Retry-After": "65"}, "Cloudflare's own page", 65),
        (
            "",
            {"Retry-After": "2", "X-RateLimit-Remaining": "0", "X-RateLimit-Reset-After": "1.5"},
            {"retry_after": 1.5},
            1.5,
        ),
    ],
)
def test_discords_pause_is_read_in_the_unit_of_its_version(version, headers, body, seconds):
    reply = (429, headers, json.dumps(body))
    outcome, _ = posted("discord", PLAIN, lambda *_: reply, f"/api{version}/webhooks/1/sesame")
    assert (outcome.asked, outcome.refused, outcome.gone) == (seconds, False, False)


_HIDDEN = "Webhook message delivery failed with error: Microsoft Teams endpoint returned HTTP error"


@pytest.mark.parametrize(
    ("kind", "status", "text", "failure", "verdict"),
    [
        ("discord", 404, '{"code": 10015}', "HTTP 404, the webhook does not exist", "gone"),
        ("slack", 410, "channel_is_archived", "HTTP 410, channel_is_archived", "gone"),
        ("slack", 403, "action_prohibited", "HTTP 403, action_prohibited", "gone"),
        ("slack", 404, "no_service", "HTTP 404, no_service", "gone"),
        ("slack", 400, "invalid_payload", "HTTP 400, invalid_payload", "refused"),
        ("slack", 404, "no page /sesame", "HTTP 404", "refused"),
        ("slack", 500, "rollup_error", "HTTP 500", "again"),
        ("teams", 200, f"{_HIDDEN} 429 with ContextId sesame", "HTTP 429", "again"),
        ("teams", 200, f"{_HIDDEN} 413 with ContextId sesame", "HTTP 413", "refused"),
        ("webhook", 404, "", "HTTP 404", "refused"),
    ],
)
def test_a_failure_is_named_and_told_from_a_dead_address(kind, status, text, failure, verdict):
    outcome, _ = posted(kind, PLAIN, lambda *_: (status, {}, text))
    found = "gone" if outcome.gone else "refused" if outcome.refused else "again"
    assert (outcome.failure, found) == (failure, verdict)

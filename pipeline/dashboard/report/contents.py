"""What a report says. It asks the stores what the pages ask them, and computes nothing itself."""

import asyncio
import math
from datetime import UTC, tzinfo
from typing import Any, NamedTuple

import msgspec

from pipeline.dashboard.api.story_routes import ranked_stories
from pipeline.dashboard.reasons import Events, Reasons, events_of, explain
from pipeline.dashboard.rewind import RewoundState
from pipeline.dashboard.rule_records import Record, Verdict
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.store.cascade_queries import Query, StoredCascade, Topic
from pipeline.schema.records import Alert, Prediction

USUAL_POSTS, MOST_POSTS = 6, 50
_STORIES, _TOPICS, _MOST_JUDGED, _LISTED_ALERTS = 5, 5, 5000, 50


class ReportRequest(NamedTuple):
    query: Query
    watchlist: str = ""
    """The name of the watchlist whose entries the query has."""
    span: float = math.inf
    """Only the posts of the stream's last so many seconds are wanted."""
    posts: int = USUAL_POSTS
    zone: tzinfo = UTC


class MainPost(NamedTuple):
    cascade: StoredCascade
    alerts: list[Alert]
    events: Events
    reasons: Reasons | None


class Contents(NamedTuple):
    request: ReportRequest
    source: str
    now: float | None
    """The stream's time, or the moment that it is rewound to."""
    warnings: list[str]
    total: int
    observed: int
    stories: dict[str, Any]
    """What the route of the stories gives, with each one's `history`."""
    posts: list[MainPost]
    topics: dict[str, list[Topic]]
    fired: int
    rules: list[Record]
    verdicts: dict[str, Verdict]
    """How each alert stands, by its id."""
    alerts: list[tuple[Alert, Prediction | None]]
    """The latest alerts of these posts, each with its cascade's latest record."""
    later: dict[str, Any] | None
    """In a rewound report, what came of each cascade."""


async def gather(state: DashboardState, request: ReportRequest) -> Contents:
    store, status = state.cascades, await state.call(state.status)
    now, query = (await state.call(store.period))[1], request.query
    if math.isfinite(now - request.span):
        query = msgspec.structs.replace(query, since=max(query.since, now - request.span))

    def read() -> tuple[Any, ...]:
        """All of this is read at once, so that its parts agree on a running stream."""
        leading = msgspec.structs.replace(query, limit=_TOPICS, offset=0)
        topics = {
            kind: store.topics(kind, leading, "observed")[0] for kind in ("hashtags", "authors")
        }
        alerts, fired = state.alerts.among(lambda ids: store.among(query, ids), _MOST_JUDGED)
        latest = store.latest([alert.cascade_id for alert in alerts[:_LISTED_ALERTS]])
        return (
            _largest(state, query, request.posts),
            store.sums(query),
            topics,
            alerts,
            fired,
            latest,
        )

    main, (total, observed), topics, alerts, fired, latest = await state.call(read)
    posts = []
    for cascade in main:
        events = await events_of(state, record := cascade.record)
        raised = await state.call(state.alerts.of, record.cascade_id)
        posts.append(
            MainPost(cascade, raised, events, await state.call(explain, state, cascade, events))
        )
    rules, verdicts = await asyncio.to_thread(state.records.of_alerts, alerts)
    if older := [alert for one in posts for alert in one.alerts if alert.id not in verdicts]:
        verdicts |= (await asyncio.to_thread(state.records.of_alerts, older))[1]
    listed = [(a, latest.get(a.cascade_id)) for a in alerts[:_LISTED_ALERTS]]
    later = await state.later([*latest, *(one.record.cascade_id for one in main)])
    source = state.log_name or f"the stream {state.settings.prefix}"
    warnings = _warnings(state, status)
    if fired > len(alerts):
        warnings.append(f"The rules' records are of the latest {len(alerts):,} alerts.")
    # A log whose cascades have all closed has no present time.
    head = (request._replace(query=query), source, status["time"], warnings)
    stories = await _stories(state, query)
    return Contents(
        *head,
        total,
        observed,
        stories,
        posts,
        topics,
        fired,
        rules,
        verdicts,
        listed,
        later.get("later"),
    )


async def _stories(state: DashboardState, query: Query) -> dict[str, Any]:
    leading = msgspec.structs.replace(query, limit=_STORIES, offset=0)
    found = await ranked_stories(state, leading, "size")
    present, at = (
        (state.present, state.moment) if isinstance(state, RewoundState) else (state, math.inf)
    )
    for story in found["stories"]:
        story["history"] = await present.call(present.stories.history, story["story_id"], at)
    return found


def _largest(state: DashboardState, query: Query, most: int) -> list[StoredCascade]:
    """A list has its open posts first, while a report goes by size alone."""
    found = [
        cascade
        for own in ("open", "closed")
        if query.state in ("all", own)
        for cascade in state.cascades.rank(
            msgspec.structs.replace(query, sort="size", state=own, limit=most, offset=0)
        )[0]
    ]
    return sorted(found, key=lambda cascade: -cascade.record.final_size)[:most]


def _warnings(state: DashboardState, status: dict[str, Any]) -> list[str]:
    problems = state.health.problems if state.health else []
    found = [f"{one.title} {one.text}" for one in problems]
    if state.kafka.state in ("connecting", "catching-up"):
        found.append("The dashboard was still reading, so posts and alerts may be missing.")
    return [*found, *filter(None, [status.get("lacks")])]

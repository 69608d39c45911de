"""The routes of the stories. docs/reference/stories.md describes them."""

import math
from typing import Any, get_args, get_type_hints

import msgspec
from aiohttp import web

from pipeline.connectors.links import post_url
from pipeline.dashboard.api.routes import STATE, choice, filters, page_of, paging, refusal, viewed
from pipeline.dashboard.rewind import RewoundState
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.stories import StoryQuery

routes = web.RouteTableDef()

_SORTS = get_args(get_type_hints(StoryQuery)["sort"])
_MOST_MATCHED = 5000


def _moment(state: DashboardState) -> float:
    return state.moment if isinstance(state, RewoundState) else math.inf


async def ranked_stories(state: DashboardState, query: Query, sort: Any) -> dict[str, Any]:
    """Return a page of the stories that have a post, or a label, that the filters pick."""
    present, at = getattr(state, "present", state), _moment(state)
    wanted = StoryQuery(sort, query.limit, query.offset, at, query.since, query.until, query.state)
    narrowed = query.lang or query.topic or query.watched is not None
    if query.q or narrowed:
        posts = Query(q=query.q, lang=query.lang, topic=query.topic, watched=query.watched)
        posts = msgspec.structs.replace(posts, limit=_MOST_MATCHED)
        found, _ = await state.call(state.cascades.rank, posts)
        having = [one.record.cascade_id for one in found]
        wanted = wanted._replace(words="" if narrowed else query.q, having=having)
    stories, total = await present.call(present.stories.rank, wanted)
    answer = {"stories": stories, **page_of(total, query.limit, query.offset)}
    return answer | await _later(state, [story["story_id"] for story in stories])


async def _later(state: DashboardState, ids: list[str]) -> dict[str, Any]:
    """Return what came of these stories, if the state is rewound."""
    if not isinstance(state, RewoundState):
        return {}
    find = state.present.stories.find
    return {"later": await state.present.call(lambda: {name: find(name) for name in ids})}


@routes.get("/api/stories")
async def _stories(request: web.Request) -> web.Response:
    state, sort = viewed(request), choice(request, "sort", _SORTS)
    if post := request.query.get("post"):
        store, at = request.app[STATE].stories, _moment(state)
        homes = await request.app[STATE].call(
            lambda: [store.find(name, at) for name in store.homes([post], at).values()]
        )
        return _json({"stories": [*filter(None, homes)]})
    answer = await ranked_stories(state, filters(request, sort="size"), sort)
    return _json(answer | {"off": state.rule_book.flags.stages_off.get("stories")})


@routes.get("/api/stories/{id}")
async def _story(request: web.Request) -> web.Response:
    state, present, (limit, offset) = viewed(request), request.app[STATE], paging(request)
    store, at = present.stories, _moment(state)
    if (story := await present.call(store.find, request.match_info["id"], at)) is None:
        raise refusal(web.HTTPNotFound, "there is no such story")
    ids = await present.call(store.members, story["story_id"], at)
    latest = await state.call(state.cascades.latest, ids)
    ids.sort(key=lambda name: -latest[name].observed if name in latest else 0)
    posts = await present.call(store.posts, shown := ids[offset : offset + limit])
    story["members"] = [
        msgspec.structs.asdict(posts[name]) | {"latest": latest.get(name), "url": post_url(name)}
        for name in shown
        if name in posts
    ]
    story["history"] = await present.call(store.history, story["story_id"], at)
    return _json(
        story | page_of(len(ids), limit, offset) | await _later(state, [story["story_id"]])
    )


def _json(answer: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(answer), content_type="application/json")

"""The JSON routes. docs/reference/dashboard.md describes them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, get_args, get_type_hints

import msgspec
from aiohttp import web

from pipeline.connectors.links import address_of
from pipeline.dashboard.api import spreadsheet
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.store import past_forecasts, topics
from pipeline.dashboard.store.cascade_queries import Query, listed
from pipeline.errors import UserError
from pipeline.schema.messages import epoch_seconds

STATE = web.AppKey("state", DashboardState)
REWOUND: Any = getattr(web, "RequestKey", str)("rewound")  # Older releases of aiohttp take a str.
ANY_ID = r"{id:[\s\S]*}"
routes = web.RouteTableDef()

_LONGEST_PAGE, _LARGEST = 1000, 999_999_999
_CHOICES = {name: get_args(get_type_hints(Query)[name]) for name in ("sort", "state")}


def viewed(request: web.Request) -> DashboardState:
    """Return the state that a request asks about: the present, or else that of its `at`."""
    state: DashboardState = request.get(REWOUND, request.app[STATE])
    return state


def refusal(kind: type[web.HTTPError], cause: str) -> web.HTTPError:
    body = msgspec.json.encode({"error": cause}).decode()
    return kind(text=body, content_type="application/json")


def whole(request: web.Request, name: str, default: int, most: int = _LARGEST) -> int:
    """Return a whole number from the request's query, or refuse the request."""
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdecimal() and len(text) < 10 and int(text) <= most):
        raise refusal(web.HTTPBadRequest, f"{name} must be a whole number from 0 to {most}")
    return int(text)


def filters(request: web.Request, **fixed: str) -> Query:
    """Return what the request's parameters ask of the posts, apart from the `fixed` choices."""
    chosen: dict[str, Any] = {name: request.query.get(name, "") for name in ("q", "lang", "topic")}
    for name, choices in _CHOICES.items():
        chosen[name] = fixed.get(name) or choice(request, name, choices)
    for name in ("since", "until"):
        if request.query.get(name):
            try:
                chosen[name] = epoch_seconds(name, request.query[name])
            except ValueError as error:
                raise refusal(web.HTTPBadRequest, str(error)) from None
    if name := request.query.get("watchlist", ""):
        if name not in (watchlists := viewed(request).watchlists):
            raise refusal(web.HTTPBadRequest, f"there is no watchlist {name!r}")
        chosen["watched"] = watchlists[name]
    limit, offset = paging(request)
    return Query(limit=limit, offset=offset, **chosen)


def choice(request: web.Request, name: str, choices: Sequence[str]) -> str:
    if (chosen := request.query.get(name, choices[0])) not in choices:
        raise refusal(web.HTTPBadRequest, f"{name} must be one of {', '.join(choices)}")
    return chosen


@routes.get("/api/cascades.csv")
async def _spreadsheet(request: web.Request) -> web.StreamResponse:
    state, limit = viewed(request), whole(request, "rows", _LARGEST)
    query = msgspec.structs.replace(filters(request), limit=limit)
    parts, total = await state.call(state.cascades.rank_in_parts, query)
    bodies = ("".join(map(spreadsheet.as_line, part)).encode() for part in parts if part)
    headers = {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": 'attachment; filename="cascades.csv"',
        "X-Total-Count": str(total),
    }
    response, body = web.StreamResponse(headers=headers), spreadsheet.HEADER.encode()
    with suppress(ConnectionError):  # The reader has left.
        await response.prepare(request)
        while body and request.method == "GET":
            await response.write(body)
            body = await state.call(next, bodies, b"")
    return response


@routes.get("/api/topics")
async def _topics(request: web.Request) -> web.Response:
    state, query = viewed(request), filters(request)
    kind = choice(request, "kind", [*topics.KINDS])
    by = choice(request, "by", ("coming", "observed", "posts"))

    def page() -> object:
        found, total = state.cascades.topics(kind, query, by)
        return {"topics": found, **page_of(total, query.limit, query.offset)}

    return await answer(state, page)


@routes.get("/api/cascades")
async def _cascades(request: web.Request) -> web.Response:
    state, query = viewed(request), filters(request)

    def page() -> object:
        found, total = state.cascades.rank(query)
        made = {"cascades": [*map(listed, found)], **page_of(total, query.limit, query.offset)}
        if "csv" in request.query:
            return made | {"csv": [spreadsheet.HEADER, *map(spreadsheet.as_line, found)]}
        return made

    return await answer(state, page)


@routes.get(f"/api/cascades/{ANY_ID}")
async def _cascade(request: web.Request) -> web.Response:
    state, cascade_id = viewed(request), cascade_id_of(request)

    def describe() -> object:
        if (cascade := state.cascades.find(cascade_id)) is None:
            raise refusal(web.HTTPNotFound, "no forecast for this cascade")
        return listed(cascade) | {
            "history": past_forecasts.as_objects(cascade.points),
            "alerts": state.alerts.of(cascade_id),
            "url": address_of(cascade.record),
            "group_share": state.groups.share_of(cascade_id),
            "groups": state.groups.of_post(cascade_id),
        }

    return await answer(state, describe)


@routes.get(f"/api/events/{ANY_ID}")
async def _events(request: web.Request) -> web.Response:
    state, cascade_id = viewed(request), cascade_id_of(request)
    if (record := (await state.call(state.cascades.latest, [cascade_id])).get(cascade_id)) is None:
        raise refusal(web.HTTPNotFound, "no forecast for this cascade")
    if record.polled_at is not None:
        raise refusal(web.HTTPNotFound, "this post is known by polls of its count, not by events")
    try:
        found = await state.describe_events(record)
    except UserError as error:
        raise refusal(web.HTTPServiceUnavailable, str(error)) from None
    if found is None:
        raise refusal(web.HTTPNotFound, "this cascade's events are not kept")
    return await answer(state, lambda: found)


@routes.get("/api/alerts")
async def _alerts(request: web.Request) -> web.Response:
    state, (limit, offset) = viewed(request), paging(request)

    def page() -> object:
        found = state.alerts.newest(limit, offset)
        latest = state.cascades.latest([alert.cascade_id for alert in found])
        alerts = [
            msgspec.structs.asdict(one)
            | {"latest": latest.get(one.cascade_id), "url": address_of(one)}
            for one in found
        ]
        return {"alerts": alerts, **page_of(len(state.alerts), limit, offset)}

    return await answer(state, page)


@routes.get("/api/accuracy")
async def _accuracy(request: web.Request) -> web.Response:
    state, least = viewed(request), whole(request, "min_observed", 0)
    return await answer(state, lambda: state.cascades.accuracy.report(least))


@routes.get("/api/status")
async def _status(request: web.Request) -> web.Response:
    return await answer(viewed(request), viewed(request).status)


@routes.get("/api/pipeline")
async def _pipeline(request: web.Request) -> web.Response:
    state = viewed(request)

    def describe() -> object:
        return state.status() | {
            "partitions": state.throughput.partitions(),
            "samples": [sample._asdict() for sample in state.throughput.samples],
            "recent_dead_letters": state.dead_letters.newest(),
        }

    return await answer(state, describe)


async def answer(state: DashboardState, make: Callable[[], Any]) -> web.Response:
    """Answer with what is made. If that is rewound, add what came of the cascades in it."""
    made = await state.call(make)
    rows = made.get("cascades", [made] if "cascade_id" in made else made.get("alerts"))
    if isinstance(rows, list):
        made |= await state.later([row["cascade_id"] for row in rows])
    body = await state.call(msgspec.json.encode, made)
    return web.Response(body=body, content_type="application/json")


def cascade_id_of(request: web.Request) -> str:
    # Clients and proxies rewrite some paths, such as "..", and leave a query alone.
    return request.match_info["id"] or request.query.get("id", "")


def paging(request: web.Request) -> tuple[int, int]:
    return whole(request, "limit", 100, _LONGEST_PAGE), whole(request, "offset", 0)


def page_of(total: int, limit: int, offset: int) -> dict[str, int | None]:
    following = offset + limit if limit and offset + limit < total else None
    return {"total": total, "limit": limit, "offset": offset, "next_offset": following}

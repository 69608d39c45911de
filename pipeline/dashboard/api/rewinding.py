"""Answering a request as of the moment that its `at` names."""

import asyncio
from collections.abc import AsyncIterator

from aiohttp import web
from aiohttp.typedefs import Handler

from pipeline.dashboard.api.routes import REWOUND, STATE, refusal
from pipeline.dashboard.rewind import Busy, Rewinds
from pipeline.errors import UserError
from pipeline.infra.tasks import every
from pipeline.schema.messages import epoch_seconds

_REWINDS = web.AppKey("rewinds", Rewinds)
_PROGRESS = "rewind"
# Any other route is refused, as it would answer with what came later.
_ROUTES = (
    "cascades",
    "events",
    "why",
    "topics",
    "stories",
    "alerts",
    "accuracy",
    "status",
    "report",
)
_FURTHEST = 5e10
_PATIENCE_SECONDS, _TIDY_SECONDS = 1.0, 60.0


def add_rewinding(app: web.Application) -> None:
    app[_REWINDS] = Rewinds(app[STATE])
    app.middlewares.append(_as_of)
    app.cleanup_ctx.append(_keep_tidy)
    app.router.add_get(f"/api/{_PROGRESS}", _progress)


async def _keep_tidy(app: web.Application) -> AsyncIterator[None]:
    tidying = asyncio.create_task(every(_TIDY_SECONDS, app[_REWINDS].tidy))
    yield
    tidying.cancel()
    app[_REWINDS].close()


@web.middleware
async def _as_of(request: web.Request, handler: Handler) -> web.StreamResponse:
    if not (request.path.startswith("/api/") and request.query.get("at", "").strip()):
        return await handler(request)
    route = request.path.split("/")[2].removesuffix(".csv")
    if route not in (*_ROUTES, _PROGRESS):
        raise refusal(web.HTTPBadRequest, f"/api/{route} cannot be rewound; leave out `at`")
    try:
        if not abs(moment := epoch_seconds("at", request.query["at"]) or 0.0) < _FURTHEST:
            raise ValueError("at is too far away; give epoch seconds, not milliseconds")
    except ValueError as error:
        raise refusal(web.HTTPBadRequest, str(error)) from None
    try:
        async with request.app[_REWINDS].at(moment) as state:
            await (state.catch_up(_PATIENCE_SECONDS) if route == _PROGRESS else state.catch_up())
            request[REWOUND] = state
            return await handler(request)
    except UserError as error:
        kind = web.HTTPTooManyRequests if isinstance(error, Busy) else web.HTTPBadRequest
        raise refusal(kind, str(error)) from None


async def _progress(request: web.Request) -> web.Response:
    if REWOUND not in request:
        raise refusal(web.HTTPBadRequest, "give a moment as `at`")
    return web.json_response({"progress": request[REWOUND].progress})

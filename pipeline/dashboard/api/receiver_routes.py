"""The routes that show the receivers, and that have `hawkes notify` send one a test."""

import asyncio

import msgspec
from aiohttp import web
from redis import RedisError

from pipeline.dashboard.api.routes import STATE, refusal
from pipeline.errors import UserError
from pipeline.infra.redis.failures import cause

routes = web.RouteTableDef()


@routes.get("/api/receivers")
async def _receivers(request: web.Request) -> web.Response:
    state = request.app[STATE]
    if state.health is None or state.redis_state not in ("live", "unused"):
        raise refusal(web.HTTPServiceUnavailable, state.redis_problem or "it is starting")
    body = msgspec.json.encode({"receivers": state.health.receivers})
    return web.Response(body=body, content_type="application/json")


@routes.post("/api/receivers/{name}/test")
async def _test(request: web.Request) -> web.Response:
    test = request.app[STATE].test_receiver
    try:
        taken, said = await asyncio.to_thread(test, request.match_info["name"])
    except LookupError as error:
        raise refusal(web.HTTPNotFound, str(error)) from None
    except (RedisError, UserError) as error:
        raise refusal(web.HTTPServiceUnavailable, cause(error)) from None
    if not taken:
        raise refusal(web.HTTPBadGateway, said)
    return web.json_response({"result": said})

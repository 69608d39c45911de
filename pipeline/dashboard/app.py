"""The dashboard's server: its pages, its API and its probes."""

import logging
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing
from importlib.resources import files

from aiohttp import web
from aiohttp.typedefs import Handler

from pipeline.dashboard.api import (
    group_routes,
    probes,
    receiver_routes,
    review_routes,
    routes,
    rule_routes,
    story_routes,
)
from pipeline.dashboard.api.live_updates import stream
from pipeline.dashboard.api.rewinding import add_rewinding
from pipeline.dashboard.api.trials import TrialRoute
from pipeline.dashboard.state import DashboardState
from pipeline.infra.http.listening import listening
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_PAGES = ("/", "/stories", "/topics", "/alerts", "/accuracy", "/pipeline", "/groups")
_PAGES_BY_ID = ("cascades", "stories", "groups", "accounts")
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@asynccontextmanager
async def dashboard(settings: Settings, port: int) -> AsyncIterator[tuple[DashboardState, str]]:
    """Serve for the length of the block, which gets the state to `run`, and the address."""
    # The consumer logs each failed attempt, while the dashboard reports an outage once.
    logging.getLogger("aiokafka.consumer").setLevel(logging.CRITICAL)
    with closing(DashboardState(settings)) as state:
        async with serving(state, port) as url:
            yield state, url


def serving(state: DashboardState, port: int) -> AbstractAsyncContextManager[str]:
    """Serve a state for the length of the block, which gets the address."""
    return listening(_build(state), state.settings, port, "--port")


async def run_dashboard(settings: Settings, port: int) -> None:
    """Serve the dashboard until cancelled."""
    async with dashboard(settings, port) as (state, url):
        log.info("Dashboard at %s", url)
        await state.run()


def _build(state: DashboardState) -> web.Application:
    app = web.Application()
    app[routes.STATE] = state
    app.on_response_prepare.append(_protect)
    app.add_routes(
        [*routes.routes, *probes.routes, web.get("/api/stream", stream, allow_head=False)]
    )
    app.router.add_get("/api/rules/try", TrialRoute().answer, allow_head=False)
    app.add_routes(rule_routes.routes)
    app.add_routes(review_routes.routes)
    add_rewinding(app)
    app.add_routes(receiver_routes.routes)
    app.add_routes(story_routes.routes)
    app.add_routes(group_routes.routes)
    pages = [*_PAGES, *(f"/{kind}/{routes.ANY_ID}" for kind in _PAGES_BY_ID)]
    for file in (files("pipeline.dashboard") / "static").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            paths = pages if file.name == "index.html" else [f"/static/{file.name}"]
            handler = _constant(file.read_bytes(), kind)
            app.add_routes(web.get(path, handler) for path in paths)
    return app


def _constant(body: bytes, kind: str) -> Handler:
    async def handler(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=kind, charset="utf-8")

    return handler


async def _protect(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)

"""The JSON routes of groups and of accounts. docs/reference/stories.md describes them."""

from collections.abc import Iterable
from typing import Any

import msgspec
from aiohttp import web

from pipeline.connectors.links import post_url
from pipeline.dashboard.api.routes import ANY_ID, STATE, answer, choice, page_of, paging, refusal
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.store.groups import SORTS

routes = web.RouteTableDef()
_MOST_FOUND = 50


@routes.get("/api/groups")
async def _groups(request: web.Request) -> web.Response:
    state, sort, (limit, offset) = (
        request.app[STATE],
        choice(request, "sort", [*SORTS]),
        paging(request),
    )

    def page() -> object:
        found, total = state.groups.page(sort, limit, offset)
        return {"groups": found, **page_of(total, limit, offset)}

    return await answer(state, page)


@routes.get("/api/groups/{id}")
async def _group(request: web.Request) -> web.Response:
    state = request.app[STATE]

    def describe() -> object:
        if (group := state.groups.find(request.match_info["id"])) is None:
            raise refusal(web.HTTPNotFound, "no such group")
        ids = filter(None, (one.cascade_id for one in group.evidence))
        return msgspec.structs.asdict(group) | {"cascades": _cascades(state, ids)}

    return await answer(state, describe)


@routes.get("/api/accounts")
async def _accounts(request: web.Request) -> web.Response:
    state, typed = request.app[STATE], request.query.get("q", "")
    most = min(paging(request)[0], _MOST_FOUND)
    return await answer(state, lambda: {"accounts": state.accounts.search(typed, most)})


@routes.get(f"/api/accounts/{ANY_ID}")
async def _account(request: web.Request) -> web.Response:
    state, (limit, offset) = request.app[STATE], paging(request)
    typed = request.match_info["id"] or request.query.get("id", "")
    kind = choice(request, "kind", ("all", "posted", "shared"))

    def describe() -> object:
        identity, names = state.accounts.names(typed)
        posted = state.cascades.by_author([typed, *names])
        posted |= state.accounts.events(identity, reposts=False)
        events = [(time, "posted", name) for name, time in posted.items()]
        events += ((time, "shared", name) for name, time in state.accounts.events(identity, True))
        groups = state.groups.of_accounts([typed, *names])
        if not (events or groups):
            raise refusal(web.HTTPNotFound, "nothing is known of this account")
        listed = sorted((one for one in events if kind in ("all", one[1])), reverse=True)
        shown = listed[offset:][:limit]
        cascades = _cascades(state, (name for _, _, name in shown))
        return {
            "name": names[0] if names else typed,
            "other_names": names[1:],
            "posted": len(posted),
            "shared": len(events) - len(posted),
            "groups": groups,
            "events": [{"time": time, "kind": what} | cascades[name] for time, what, name in shown],
            **page_of(len(listed), limit, offset),
        }

    return await answer(state, describe)


def _cascades(state: DashboardState, ids: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return by id each post's address and its latest forecast, either of which may be None."""
    latest = state.cascades.latest(names := list(ids))
    posts = {name: record.post for name, record in latest.items()}
    return {
        name: {
            "cascade_id": name,
            "latest": latest.get(name),
            "url": getattr(posts.get(name), "url", None) or post_url(name),
        }
        for name in names
    }

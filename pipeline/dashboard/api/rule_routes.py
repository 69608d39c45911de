"""The routes that list and edit rules and watchlists. docs/reference/dashboard.md has them."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import msgspec
from aiohttp import web
from redis import RedisError

from pipeline.connectors.rule_edits import (
    EditConflict,
    InvalidEdit,
    RuleEditor,
    StaleEdit,
    UnknownName,
)
from pipeline.dashboard.api.routes import STATE, refusal
from pipeline.dashboard.state import DashboardState
from pipeline.errors import UserError
from pipeline.infra.http.access import editing
from pipeline.infra.redis.failures import cause
from pipeline.runtime.rule_book import RuleEntry, WatchlistEntry, known
from pipeline.runtime.storage.rules import StoredRules

T = TypeVar("T")
routes = web.RouteTableDef()

_RULE, _WATCHLIST = "/api/rules/{name:.+}", "/api/watchlists/{name:.+}"
_LARGEST_BODY = 64 << 20
_REFUSALS: dict[type[Exception], type[web.HTTPError]] = {
    InvalidEdit: web.HTTPBadRequest,
    UnknownName: web.HTTPNotFound,
    EditConflict: web.HTTPConflict,
    StaleEdit: web.HTTPPreconditionFailed,
}


class _Described(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """The fields that a GET adds, which a PUT ignores so that it can take the same body back."""

    name: Any = None
    source: Any = None
    problem: Any = None
    revision: Any = None
    in_force: Any = None


class _RuleBody(_Described):
    rule: str | None = None
    paused: bool | None = None


class _WatchlistBody(_Described):
    entries: list[str]
    size: Any = None
    used_by: Any = None


@routes.get("/api/rules")
async def _rules(request: web.Request) -> web.Response:
    state = await _fresh(request)
    made = await state.records.latest()
    records = defaultdict[str, dict[str | None, Any]](dict)
    for record in made["rules"]:
        records[record["rule"]][record["rule_text"]] = record
    rows = []
    for entry in state.rule_book.rules:
        # A stored rule that the settings hide comes second, and so finds no records left.
        own, rule = records.pop(entry.name, {}), entry.rule
        record = (own.pop(rule.text, None) or state.records.none(rule)) if rule else {"fired": 0}
        more = {"rule": entry.name, "text": entry.text, "earlier": [*own.values()]}
        rows.append(record | _rule(state, entry) | more)
    rows += (one | {"source": "past"} for own in records.values() for one in own.values())
    return _json(made | {"rules": rows, **_standing(request)})


@routes.get(_RULE)
async def _get_rule(request: web.Request) -> web.Response:
    state = await _fresh(request)
    return _one(_rule(state, _named(request, "rule", state.rule_book.rules)))


@routes.put(_RULE)
async def _put_rule(request: web.Request) -> web.Response:
    body = await _body(request, _RuleBody, '{"rule": "final_size >= 500", "paused": false}')
    if body.rule is None and body.paused is None:
        raise refusal(web.HTTPBadRequest, 'give "rule", "paused" or both')
    await _edit(request, partial(RuleEditor.set_rule, text=body.rule, paused=body.paused))
    state = await _fresh(request)
    return _one(_rule(state, _named(request, "rule", state.rule_book.rules)))


@routes.delete(_RULE)
async def _delete_rule(request: web.Request) -> web.Response:
    return _deleted(request, await _edit(request, RuleEditor.delete_rule))


@routes.get("/api/watchlists")
async def _watchlists(request: web.Request) -> web.Response:
    state = await _fresh(request)
    found = [_watchlist(state, one) for one in state.rule_book.lists]
    return _json({"watchlists": found, **_standing(request)})


@routes.get(_WATCHLIST)
async def _get_watchlist(request: web.Request) -> web.Response:
    state = await _fresh(request)
    found = _named(request, "watchlist", state.rule_book.lists)
    return _one(_watchlist(state, found) | {"entries": found.entries})


@routes.put(_WATCHLIST)
async def _put_watchlist(request: web.Request) -> web.Response:
    body = await _body(request, _WatchlistBody, '{"entries": ["acme", "@acmecorp"]}')
    await _edit(request, partial(RuleEditor.set_watchlist, entries=body.entries))
    state = await _fresh(request)
    return _one(_watchlist(state, _named(request, "watchlist", state.rule_book.lists)))


@routes.delete(_WATCHLIST)
async def _delete_watchlist(request: web.Request) -> web.Response:
    return _deleted(request, await _edit(request, RuleEditor.delete_watchlist))


def _rule(state: DashboardState, entry: RuleEntry) -> dict[str, Any]:
    own = {"name": entry.name, "rule": entry.text, "paused": entry.paused}
    return own | _common(state, entry)


def _watchlist(state: DashboardState, entry: WatchlistEntry) -> dict[str, Any]:
    users = [] if entry.problem else state.rule_book.users_of(entry.name)
    own = {"name": entry.name, "size": len(entry.entries), "used_by": users}
    return own | _common(state, entry)


def _common(state: DashboardState, entry: RuleEntry | WatchlistEntry) -> dict[str, Any]:
    in_force = bool(state.log_name) or state.rules.has_reached(entry.revision)
    return {
        "source": entry.source,
        "revision": entry.revision,
        "in_force": in_force and not entry.problem,
        "problem": entry.problem,
    }


def _standing(request: web.Request) -> dict[str, Any]:
    state = request.app[STATE]
    return {
        "revision": state.rule_book.stored.revision,
        "worker_revision": state.rules.report and state.rules.report.revision,
        "in_force": bool(state.log_name) or state.rules.in_force,
        "editing": "off" if state.log_name else editing(request, state.settings),
    }


def _named(request: web.Request, noun: str, entries: list[Any]) -> Any:
    if (name := request.match_info["name"]) not in (names := [one.name for one in entries]):
        raise refusal(web.HTTPNotFound, f"there is no {noun} {name!r}; {known(f'{noun}s', names)}")
    return entries[names.index(name)]


async def _fresh(request: web.Request) -> DashboardState:
    """Return the state with the latest edit, or as it last was if Redis is away."""
    state = request.app[STATE]
    if state.redis_state != "away" or request.method != "GET":
        with suppress(RedisError, UserError):  # The state's own poll reports it.
            await asyncio.to_thread(state.refresh_rules)
    return state


async def _body(request: web.Request, kind: type[T], example: str) -> T:
    try:
        data = await request.clone(client_max_size=_LARGEST_BODY).read()
        return msgspec.json.decode(data.removeprefix(b"\xef\xbb\xbf"), type=kind)
    except web.HTTPRequestEntityTooLarge:
        too_large: Any = partial(web.HTTPRequestEntityTooLarge, _LARGEST_BODY, 0)
        raise refusal(too_large, f"the body is over {_LARGEST_BODY >> 20} MiB") from None
    except (ValueError, RecursionError) as error:
        raise refusal(web.HTTPBadRequest, f"{error}; send JSON such as {example}") from None


async def _edit(request: web.Request, edit: Callable[..., StoredRules]) -> StoredRules:
    state, name = request.app[STATE], request.match_info["name"]
    expected = 0 if request.headers.get("If-None-Match") == "*" else None
    if (tag := request.headers.get("If-Match")) is not None:
        if not (match := re.fullmatch(r'(?:W/)?"?([0-9]{1,18})"?', tag)):
            raise refusal(web.HTTPBadRequest, 'If-Match takes a revision, such as "12"')
        expected = int(match[1])
    try:
        return await asyncio.to_thread(lambda: edit(state.rule_editor(), name, expected=expected))
    except RedisError as error:
        said = f"Redis failed, so the edit may not be stored: {cause(error)}"
        raise refusal(web.HTTPServiceUnavailable, said) from None
    except UserError as error:
        raise refusal(_REFUSALS.get(type(error), web.HTTPServiceUnavailable), str(error)) from None


def _deleted(request: web.Request, stored: StoredRules) -> web.Response:
    return _json({"deleted": request.match_info["name"], "revision": stored.revision})


def _one(found: dict[str, Any]) -> web.Response:
    response = _json(found)
    response.etag = str(found["revision"])
    return response


def _json(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")

"""The routes that explain a forecast and that write a report."""

import asyncio
import math

from aiohttp import web

from pipeline.connectors.files.table.dates import as_zone
from pipeline.dashboard.api.routes import ANY_ID, cascade_id_of, filters, refusal, viewed, whole
from pipeline.dashboard.reasons import events_of, explain
from pipeline.dashboard.report.contents import MOST_POSTS, USUAL_POSTS, ReportRequest, gather
from pipeline.dashboard.report.document import as_html
from pipeline.schema.durations import parse_duration

routes = web.RouteTableDef()


@routes.get(f"/api/why/{ANY_ID}")
async def _why(request: web.Request) -> web.Response:
    state, reasons = viewed(request), None
    if cascade := await state.call(state.cascades.find, cascade_id_of(request)):
        reasons = await state.call(explain, state, cascade, await events_of(state, cascade.record))
    if reasons is None:
        raise refusal(web.HTTPNotFound, "no forecast for this cascade")
    return web.json_response(reasons._asdict())


@routes.get("/api/report")
async def _report(request: web.Request) -> web.Response:
    query, given = filters(request), request.query
    try:
        span = parse_duration(given["span"]) if given.get("span") else math.inf
        zone = as_zone(given.get("zone") or "UTC")
    except ValueError as error:
        raise refusal(web.HTTPBadRequest, str(error)) from None
    if query.since >= query.until:
        raise refusal(web.HTTPBadRequest, "the span ends before it starts")
    posts = whole(request, "posts", USUAL_POSTS, MOST_POSTS)
    wanted = ReportRequest(query, given.get("watchlist", ""), span, posts, zone)
    body = await asyncio.to_thread(as_html, await gather(viewed(request), wanted))
    headers = {"Content-Disposition": 'attachment; filename="report.html"'}
    return web.Response(body=body, headers=headers, content_type="text/html", charset="utf-8")

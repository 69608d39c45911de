"""`hawkes report`: a report on some logs, or on what a running dashboard holds."""

import asyncio
import errno
import math
from collections.abc import Sequence
from contextlib import closing
from datetime import tzinfo
from typing import NamedTuple

import aiohttp
from yarl import URL

from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import printable
from pipeline.dashboard.report.contents import ReportRequest, gather
from pipeline.dashboard.report.document import as_html
from pipeline.dashboard.rewind import Rewinds
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.store.cascade_queries import Query
from pipeline.errors import UserError
from pipeline.infra.http.access import is_loopback
from pipeline.infra.http.proxies import proxy_fault, proxy_for
from pipeline.jobs.running import tell
from pipeline.jobs.serve import announce, log_state
from pipeline.runtime.rule_book import known
from pipeline.settings.declared import Settings

USUAL_DASHBOARD = "http://127.0.0.1:8000/"
_TIMEOUT = aiohttp.ClientTimeout(total=1800, sock_connect=15)


class Wanted(NamedTuple):
    """What a report is to be of, under the names that its route has for these."""

    q: str
    watchlist: str
    lang: str
    since: float
    until: float
    span: float
    at: float
    posts: int
    zone: tzinfo


def of_logs(
    settings: Settings, paths: Sequence[str], reading: ReadOptions, complete: bool, wanted: Wanted
) -> bytes:
    watchlists = dict(settings.watchlists)
    if (name := wanted.watchlist) and name not in watchlists:
        raise UserError(
            f"there is no watchlist {name!r} in --watchlists; " + known("watchlists", watchlists)
        )
    watched = watchlists.get(name)
    query = Query(
        q=wanted.q, since=wanted.since, until=wanted.until, lang=wanted.lang, watched=watched
    )
    request = ReportRequest(query, name, wanted.span, wanted.posts, wanted.zone)

    async def write(state: DashboardState) -> bytes:
        if not (contents := await gather(state, request)).total:
            tell("No post with a forecast matches, so the report is empty.")
        return as_html(contents)

    async def work() -> bytes:
        await state.run()
        tell(state.account)
        if math.isinf(wanted.at):
            return await write(state)
        with closing(Rewinds(state)) as rewinds:
            async with rewinds.at(wanted.at) as then:
                await then.catch_up()
                return await write(then)

    with log_state(settings, paths, reading, complete) as state:
        announce(state)
        return asyncio.run(work())


async def of_dashboard(settings: Settings, wanted: Wanted) -> bytes:
    """Ask a dashboard, as only it has the history that outlasts Kafka's."""
    base = URL(settings.dashboard_url or USUAL_DASHBOARD)
    given = {n: str(v) for n, v in wanted._asdict().items() if v not in ("", math.inf, -math.inf)}
    headers = {"Authorization": f"Bearer {settings.token}"} if settings.token else {}
    where, proxy = (
        f"the dashboard at {base.origin()}",
        None if is_loopback(base.host) else proxy_for(base),
    )
    url = base.with_user(None).with_path(f"{base.path.rstrip('/')}/api/report").with_query(given)
    try:
        async with (
            aiohttp.ClientSession(timeout=_TIMEOUT, headers=headers) as session,
            session.get(url, proxy=proxy, allow_redirects=False) as response,
        ):
            if response.status == 200 and "report" in response.headers.get(
                "Content-Disposition", ""
            ):
                return await response.read()
            if response.status == 401:
                raise UserError(f"{where} wants its token; set HAWKES_TOKEN")
            if response.status in (400, 429) and response.content_type == "application/json":
                cause = str((await response.json()).get("error"))
                raise UserError(f"{where} refused: {printable(cause)}")
            raise UserError(
                f"{where} answered HTTP {response.status} with no report; check --dashboard-url, "
                "and that the dashboard is of this release"
            )
    except (aiohttp.ClientError, TimeoutError) as error:
        cause = proxy_fault(error) or str(error) or "it took too long"
        if isinstance(error, aiohttp.ClientConnectorError) and error.errno == errno.ECONNREFUSED:
            cause = proxy_fault(error) or "nothing listens there"
        raise UserError(
            f"{where} does not answer ({cause}); "
            "give its address with --dashboard-url, or name a log to report on"
        ) from None

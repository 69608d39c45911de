"""`hawkes demo`: local servers, a paced or live feed, the dashboard and a table."""

import asyncio
import logging
import os
import sys
import threading
import time
import webbrowser
from collections.abc import Awaitable
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from pipeline.connectors.events_topic import SendProgress
from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.sending import LogSender
from pipeline.connectors.files.simulated import simulated_log
from pipeline.connectors.live.sources import LiveSource, SourceRequest
from pipeline.dashboard.app import dashboard
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.terminal import EMPTY, HEADINGS, LEGEND, cells
from pipeline.forecasting.models.model_file import load_model
from pipeline.infra.kafka.topics import ALL_TOPICS, create_topics
from pipeline.infra.local_servers.stack import run_servers
from pipeline.infra.redis.connection import connect
from pipeline.infra.tasks import first_of
from pipeline.jobs.running import tell, until_stopped
from pipeline.runtime.storage.partition import PartitionTables
from pipeline.settings.declared import Settings, with_starter_rule

log = logging.getLogger(__name__)

# At the default speed, new posts keep coming for twenty minutes.
_POSTS, _POSTING_SECONDS = 138_000, 23 * 3600.0
# The simulation begins in the past, and closes its cascades early, so that some have an outcome.
_HEAD_START, _HORIZON = 3 * 3600.0, 2 * 3600.0
_PLAIN_EVERY = 5.0  # Seconds between tables, where there is no terminal.


def run_demo(
    settings: Settings,
    request: SourceRequest,
    usual_speed: float,
    duration: float,
    port: int,
    browser: bool,
) -> None:
    """Play logs, platforms or else a simulation until a signal, or for `duration` seconds."""
    live = request.platforms()
    request.check_platforms(settings)
    settings = settings if live else with_starter_rule(settings)
    settings = settings if request.names else with_short_horizon(settings)
    model = load_model(settings.model, settings.engine())  # A mistake is reported only here.
    request = request.with_features(model.feature_names)
    with until_stopped() as run, ExitStack() as stack:
        servers = stack.enter_context(run_servers(replace(settings, data="")))  # Never the user's.
        settings, speed = servers.settings, request.speed or usual_speed
        run(create_topics(settings, ALL_TOPICS))
        servers.run("the worker", "worker")
        source: LiveSource | LogSender
        if live:  # The servers keep nothing, so neither does the source.
            forgetful: dict[str, Any] = {kind.cursor_setting: "none" for kind in live}
            platform = request.open_live(replace(settings, **forgetful))
            assert platform is not None
            source = platform
            stack.callback(lambda: tell(platform.summary() or ""))
        elif request.names:
            events = stack.enter_context(
                read_log(request.names, request.reading.under(settings.platforms))
            )
            tell(events.report.summary())
            source = LogSender(settings, events, speed)
        else:
            log.info("Simulating %s posts.", f"{_POSTS:,}")
            now = time.time()
            events = simulated_log(_POSTS, _POSTING_SECONDS, start=now - _HEAD_START, worded=True)
            source = LogSender(settings, stack.enter_context(events), speed, paced_from=now)
        pace = f"on {request.platform_names}" if live else f"at {speed:g}x"
        play = _play(settings, source, pace, duration, port, browser)
        run(first_of(servers.supervisor.watch(), play))


async def _claimed(settings: Settings) -> None:
    """Return once the worker owns every partition."""
    with connect(settings) as client:
        for number in range(settings.partitions):
            while not PartitionTables(client, settings.prefix, number).claimed():
                await asyncio.sleep(0.1)


def with_short_horizon(settings: Settings) -> Settings:
    """Shorten the horizon, unless the user has set it or anything that must agree with it."""
    # By identity, as a horizon that was given may equal the default.
    unset = settings.horizon is Settings.horizon and settings.checkpoints is Settings.checkpoints
    return replace(settings, horizon=_HORIZON) if unset and not settings.model else settings


async def _play(
    settings: Settings,
    source: LiveSource | LogSender,
    pace: str,
    duration: float,
    port: int,
    browser: bool,
) -> None:
    async def send() -> None:
        await source.run()
        await asyncio.Event().wait()  # The last forecasts stay on show.

    async def send_and_show(state: DashboardState, url: str) -> None:
        await _claimed(settings)
        await first_of(send(), _show(state, source.sent, pace, url), asyncio.sleep(duration))

    async with dashboard(settings, port) as (state, url):
        log.info("Dashboard at %s, Kafka at %s.", url, settings.kafka)
        if browser and _has_display():
            # Opening some browsers blocks until they close.
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        await first_of(state.run(), send_and_show(state, url))


async def _show(state: DashboardState, sent: SendProgress, pace: str, url: str) -> None:
    console = Console()

    def table(rows: int) -> Awaitable[Group]:
        return state.call(lambda: _table(state.cascades, sent, pace, rows))

    try:
        if console.is_terminal and not console.is_dumb_terminal:
            with Live(console=console, screen=True, auto_refresh=False) as live:
                while True:
                    top = await table(max(1, console.height - 8))
                    live.update(Group(top, Text(f"{url}  Ctrl-C stops.", "dim")), refresh=True)
                    await asyncio.sleep(0.25)
        while True:
            await asyncio.sleep(_PLAIN_EVERY)
            console.print(await table(10), "")
    except asyncio.CancelledError:
        console.print(await table(10))
        raise


def _table(store: CascadeStore, sent: SendProgress, pace: str, rows: int) -> Group:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(HEADINGS[0], no_wrap=True, max_width=18, style="cyan")
    for heading in HEADINGS[1:]:
        style = {"Forecast": "bold", "80% range": "dim"}.get(heading)
        table.add_column(heading, justify="right", no_wrap=True, style=style)
    for record, *_ in store.rank(Query(limit=rows))[0]:
        table.add_row(*map(Text, cells(record)))  # Text, so that an id is never read as markup.
    if sent.ended:
        clock = "The log has ended"
    elif sent.time is None:
        clock = "Starting"
    else:
        clock = f"{datetime.fromtimestamp(sent.time, UTC):%Y-%m-%d %H:%M} UTC {pace}"
    if sent.next_in >= 5:
        clock += f", next event in {sent.next_in:,.0f} s"
    counts = f"{sent.events:,} events in, {store.records:,} forecasts out"
    return Group(
        Text.assemble(("Top cascades", "bold"), f"  {clock}; {counts}\n"),
        table,
        Text(f"\n{LEGEND if len(store) else EMPTY}", "dim"),
    )


def _has_display() -> bool:
    return sys.platform == "darwin" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))

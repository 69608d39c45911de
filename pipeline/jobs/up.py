"""`hawkes up`: the whole product on one machine, with a feed if one is given."""

import asyncio
import logging
import time
from contextlib import ExitStack
from urllib.parse import urlsplit

from pipeline.connectors.delivery.notifier import check_addresses, enrol_receivers, receivers_of
from pipeline.connectors.files.log import EventLog, read_log
from pipeline.connectors.files.resuming import Resumption
from pipeline.connectors.files.sending import KafkaFailed, LogSender
from pipeline.connectors.live.sources import SourceRequest
from pipeline.dashboard.app import dashboard
from pipeline.dashboard.store.database import check_sqlite
from pipeline.errors import UserError
from pipeline.forecasting.models.model_file import load_model
from pipeline.infra.kafka.topics import ALL_TOPICS, create_topics, set_retention
from pipeline.infra.local_servers.stack import Stack, local_places, run_servers
from pipeline.infra.tasks import every, first_of
from pipeline.jobs.kept_port import keep_port, kept_port
from pipeline.jobs.running import PROGRESS_EVERY, tell, until_stopped
from pipeline.settings.declared import Settings, with_starter_rule
from pipeline.settings.receivers import KINDS

log = logging.getLogger(__name__)


def run_up(settings: Settings, source: SourceRequest, port: int | None, with_worker: bool) -> None:
    """Run the servers, the dashboard, the worker and the source until a signal."""
    if not (live := source.platforms()) and source.live_kinds():
        raise UserError("to relay a Kafka topic, run `hawkes ingest` beside `hawkes up`")
    # A mistake in these is reported once, and before anything starts.
    places = local_places(settings)
    check_sqlite()
    source.check_platforms(settings)
    source = source.with_features(load_model(settings.model, settings.engine()).feature_names)
    settings = with_starter_rule(settings)
    receivers = receivers_of(settings) if any(getattr(settings, kind) for kind in KINDS) else []
    check_addresses(settings, [one.name for one in receivers])
    with until_stopped() as run, ExitStack() as stack:
        events = None
        if source.names and not live:
            events = stack.enter_context(
                read_log(source.names, source.reading.under(settings.platforms))
            )
            tell(events.report.summary())
        servers = stack.enter_context(run_servers(settings, places))
        settings = servers.settings
        if port is None and settings.data:
            port = kept_port(servers.folder, settings.host)

        async def work() -> None:
            await create_topics(settings, ALL_TOPICS)
            if settings.data and settings.retention:
                await set_retention(settings)
            async with dashboard(settings, port or 0) as (state, url):
                keep_port(servers.folder, urlsplit(url).port or 0)
                _announce(settings, url, fed=bool(source.names))
                # Before the worker, whose first alert may come at once.
                await enrol_receivers(settings, receivers)
                if receivers:
                    _start_notify(servers, url)
                if with_worker:
                    servers.run("the worker", "worker")
                if live:
                    _start_platforms(servers, source)
                feeding = [_send(servers, source, events)] if events else []
                await first_of(state.run(), *feeding)

        try:
            run(first_of(servers.supervisor.watch(), work()))
        finally:
            if settings.data:
                log.info("Stopping. The same command goes on from here.")


def _announce(settings: Settings, url: str, fed: bool) -> None:
    print(f"Kafka  {settings.kafka}\nRedis  {settings.redis}\nDashboard  {url}", flush=True)
    flags = "".join(
        f" --{name} {getattr(settings, name)}"
        for name in ("kafka", "prefix")
        if getattr(settings, name) != getattr(Settings, name)
    )
    send = "" if fed else f"Send events with `hawkes ingest FILE{flags}`. "
    kept = f"All is kept in {settings.data}" if settings.data else "Without --data, nothing is kept"
    tell(f"{send}Read forecasts with `hawkes tail{flags}`.\nCtrl-C stops everything. {kept}.")


def _start_notify(servers: Stack, url: str) -> None:
    settings = servers.settings
    servers.run(
        "alert delivery",
        "notify",
        dashboard_url=settings.dashboard_url or url,
        metrics_port=settings.metrics_port and 0,  # The one that was named is the worker's.
    )


def _start_platforms(servers: Stack, source: SourceRequest) -> None:
    cursors = {
        kind.cursor_setting: getattr(servers.settings, kind.cursor_setting)
        or str(servers.folder / f"{kind.name}-cursor.json")
        for kind in source.platforms()
    }
    name = f"the {source.platform_names} feed"
    servers.run(name, "ingest", *source.names, must_start=True, **cursors)


async def _send(servers: Stack, source: SourceRequest, events: EventLog) -> None:
    """Send what the topic lacks of the log, through any outage, and then wait."""
    path = servers.folder / f"{servers.settings.prefix}.logs.json"
    resumption = await asyncio.to_thread(Resumption, path, source.names, events)
    if resumption.finished(source.complete):
        log.info("This log was sent before, and is not sent again.")

    def show_progress() -> None:
        log.info("Sent %s of %s events.", f"{sender.sent.events:,}", f"{len(events):,}")

    while not resumption.finished(source.complete):
        sender = LogSender(servers.settings, events, source.speed, source.complete, resumption)
        started = time.monotonic()
        try:
            await first_of(sender.run(), every(PROGRESS_EVERY, show_progress))
        except KafkaFailed:
            log.warning("Kafka failed during the log; going on from what it has.")
            await asyncio.sleep(1)
        else:
            seconds = time.monotonic() - started
            log.info("Sent all %s events of the log (%.1f s).", f"{sender.sent.events:,}", seconds)
    await asyncio.Event().wait()

"""The commands that use Kafka and Redis."""

import re
from enum import StrEnum
from typing import Annotated

import typer

from pipeline.cli.options import seconds, with_settings
from pipeline.cli.reading import OF_LOGS, Complete, SomeFiles, check_files, with_reading
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.live.sources import KINDS, PLATFORMS, SourceRequest
from pipeline.errors import UserError
from pipeline.settings.declared import (
    DELIVERY,
    ENGINE,
    FORECASTS,
    HTTP,
    KAFKA,
    KAFKA_SECURITY,
    LEARNING,
    SECURITY,
    WORKER,
    Settings,
)

_SPEED = "Seconds of event time to each second of real time."
_DEMO_SPEED = 60.0
_OF_PLATFORMS = tuple(name for kind in PLATFORMS for name in kind.settings)
_LIVE = "live platforms: any of " + ", ".join(kind.usage for kind in PLATFORMS)
_Speed = Annotated[float | None, typer.Option(help=f"{_SPEED} Unpaced if left out.")]
_Port = Annotated[
    int, typer.Option(min=0, max=65535, help="Port of the dashboard; 0 picks a free one.")
]


class Topic(StrEnum):
    PREDICTIONS = "predictions"
    EVENTS = "events"
    ALERTS = "alerts"
    STORIES = "stories"
    GROUPS = "groups"
    DEAD_LETTERS = "dead-letters"


@with_settings(
    "partitions",
    "servers",
    *ENGINE,
    *FORECASTS,
    *LEARNING,
    *HTTP,
    "edit_token",
    *(name for kind in PLATFORMS for name in kind.settings if name != kind.cursor_setting),
    horizon="2h on the simulated feed, so that cascades close; otherwise 7d",
)
@with_reading
def demo(
    settings: Settings,
    reading: ReadOptions,
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SOURCE]...",
            help=f"Logs to play, or {_LIVE}. With none, it simulates a feed.",
        ),
    ] = None,
    speed: Annotated[
        float | None, typer.Option(help=_SPEED, show_default=f"{_DEMO_SPEED:g}")
    ] = None,
    duration: Annotated[
        str | None, typer.Option(help="Stop after this much real time, such as 30 or 5m.")
    ] = None,
    port: _Port = 0,
    browser: Annotated[bool, typer.Option(help="Open the dashboard.")] = True,
) -> None:
    """Run the whole pipeline on a paced feed, and watch it on the dashboard."""
    from pipeline.jobs.demo import run_demo
    from pipeline.jobs.running import log_to_stderr

    request = SourceRequest(sources or [], reading, speed)
    log_to_stderr(settings.log_format)
    run_demo(settings, request, _DEMO_SPEED, seconds("--duration", duration), port, browser)


@with_settings(
    *("data", "history", "servers", *KAFKA, "redis", "edit_token"),
    *(*WORKER, *ENGINE, *FORECASTS, *LEARNING, *DELIVERY, *_OF_PLATFORMS),
)
@with_reading
def up(
    settings: Settings,
    reading: ReadOptions,
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SOURCE]...",
            help=f"Logs to send once, or {_LIVE}. With none, it waits for events.",
        ),
    ] = None,
    speed: _Speed = None,
    complete: Complete = False,
    port: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            help="Port of the dashboard; 0 picks a free one.",
            show_default="the one that --data last had, or else a free one",
        ),
    ] = None,
    worker: Annotated[
        bool, typer.Option(help="Leave the worker out to mend the state, or to run your own.")
    ] = True,
) -> None:
    """Run Kafka, Redis, a worker, the dashboard and alerts. --data keeps it all across restarts."""
    from pipeline.jobs.running import log_to_stderr
    from pipeline.jobs.up import run_up

    request = SourceRequest(sources or (), reading, speed, complete)
    log_to_stderr(settings.log_format)
    if not sources and request != SourceRequest(()):
        raise UserError("--speed, --complete and the flags for reading need a log to send")
    if any(re.match("https?://", source) for source in request.names):  # It may be a secret.
        raise UserError("URLs go after --webhook or --slack, with commas between them")
    run_up(settings, request, port, worker)


@with_settings(
    *("kafka", "redis", "prefix", "data", "history", "log_format"),
    *OF_LOGS,
    *HTTP,
    "edit_token",
    *SECURITY,
)
@with_reading
def serve(
    settings: Settings,
    reading: ReadOptions,
    files: SomeFiles = None,
    complete: Complete = False,
    port: _Port = 8000,
) -> None:
    """Serve the dashboard of a log, with no Kafka or Redis. Without a log, serve the workers'."""
    from pipeline.jobs.running import log_to_stderr, until_stopped

    log_to_stderr(settings.log_format)
    if check_files(files, reading, complete):
        from pipeline.jobs.serve import run_serve

        run_serve(settings, files or (), reading, complete, port)
        return
    with until_stopped() as run:
        from pipeline.dashboard.app import run_dashboard

        run(run_dashboard(settings, port))


@with_settings(*KAFKA, "redis", *WORKER, *ENGINE, *FORECASTS, *LEARNING, *SECURITY)
def worker(settings: Settings) -> None:
    """Turn the events topic into forecasts. Several workers share its partitions."""
    from pipeline.jobs.running import exit_on_signal, log_to_stderr

    exit_on_signal()
    log_to_stderr(settings.log_format)
    from pipeline.runtime.worker.lifecycle import run_worker

    run_worker(settings)


@with_settings(
    *(*KAFKA, "checkpoints", "horizon", "lateness", "min_events", "keep_text", "log_format"),
    *(*_OF_PLATFORMS, *KAFKA_SECURITY),
)
@with_reading
def ingest(
    settings: Settings,
    reading: ReadOptions,
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="Logs in any known format, or folders of them; - is standard input. "
            f"Or {_LIVE}. Or {', or '.join(kind.usage for kind in KINDS if not kind.platform)}.",
        ),
    ],
    speed: _Speed = None,
    complete: Complete = False,
) -> None:
    """Send logs (in time order) or live feeds to the events topic, keyed by cascade."""
    from pipeline.jobs.ingest import run_ingest
    from pipeline.jobs.running import log_to_stderr

    request = SourceRequest(sources, reading, speed, complete)
    log_to_stderr(settings.log_format)
    run_ingest(settings, request)


@with_settings("kafka", "prefix", *KAFKA_SECURITY)
def tail(
    settings: Settings,
    topic: Annotated[Topic, typer.Argument(help="The topic, less its prefix.")] = Topic.PREDICTIONS,
    from_start: Annotated[
        bool, typer.Option("--from-start", help="Begin with the oldest message, not the next one.")
    ] = False,
    idle_exit: Annotated[
        str | None, typer.Option(metavar="SECONDS", help="Stop after this long with no message.")
    ] = None,
) -> None:
    """Follow a topic as JSON Lines, dropping repeats."""
    from pipeline.jobs.running import log_to_stderr, until_stopped
    from pipeline.jobs.tail import print_topic

    log_to_stderr(settings.log_format)
    with until_stopped() as run:
        run(print_topic(settings, topic.value, from_start, seconds("--idle-exit", idle_exit)))


COMMANDS = (demo, up, worker, serve, ingest, tail)

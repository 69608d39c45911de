"""`hawkes ingest`: sending logs or a live source, with progress and a report on standard error."""

import logging
import math
import sys
import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from pipeline.connectors.events_topic import SendProgress
from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.report import counted
from pipeline.connectors.files.sending import LogSender
from pipeline.connectors.live.sources import LiveSource, SourceRequest
from pipeline.infra.kafka.topics import EVENTS, count_partitions, topic_name
from pipeline.infra.tasks import every, first_of
from pipeline.jobs.running import PROGRESS_EVERY, tell, until_stopped
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)


def run_ingest(settings: Settings, request: SourceRequest) -> None:
    if source := request.open_live(settings):
        _follow(source, request)
    else:
        _send_logs(settings, request)


def _follow(source: LiveSource, request: SourceRequest) -> None:
    def show_progress() -> None:
        for line in (source.summary() or "").splitlines():
            log.info("%s", line)

    try:
        with until_stopped() as run:
            pause = PROGRESS_EVERY if request.platforms() else math.inf
            run(first_of(source.run(), every(pause, show_progress)))
    finally:
        if summary := source.summary():
            tell(summary)
    if request.complete and not source.sent.ended:
        tell("Stopped before it had caught up, with no end marker.")


def _send_logs(settings: Settings, request: SourceRequest) -> None:
    sent = SendProgress()
    with until_stopped() as run:
        run(count_partitions(settings, EVENTS))  # A wrong address fails before the long read.
        with read_log(request.names, request.reading.under(settings.platforms)) as events:
            sender = LogSender(settings, events, request.speed, request.complete, sent=sent)
            started = time.monotonic()
            run(first_of(sender.run(), _show_progress(sent, len(events))))
            seconds, repeats = time.monotonic() - started, sender.repeats.dropped
            dropped = f"; dropped {counted(repeats, 'repeat')}" if repeats else ""
            tell(
                f"{events.report.summary()}\nSent {sent.events:,} events to "
                f"{topic_name(settings, EVENTS)} in {seconds:.1f} s "
                f"({sent.events / seconds:,.0f} events/s){dropped}."
            )
    if not sent.ended:
        tell(f"Stopped after at least {sent.events:,} events, with no end marker.")
        sys.exit(130)


async def _show_progress(sent: SendProgress, total: int) -> None:
    def gap() -> str:
        return f" (next event in {sent.next_in:,.0f} s)" if sent.next_in >= 5 else ""

    def print_line() -> None:
        tell(f"Sent {sent.events:,} of {total:,} events{gap()}.")

    if not (console := Console(stderr=True)).is_terminal:
        await every(PROGRESS_EVERY, print_line)
    columns = ("Sending", BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=console, transient=True) as progress:
        bar = progress.add_task("", total=total)
        await every(0.2, lambda: progress.update(bar, completed=sent.events, description=gap()))

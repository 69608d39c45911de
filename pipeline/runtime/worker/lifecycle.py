"""A worker's life: connect, compile, join the group, and drain on a signal."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

import redis

from pipeline.errors import UserError
from pipeline.infra.kafka.outages import outages_explained
from pipeline.infra.kafka.producer import open_producer
from pipeline.infra.kafka.rights import check_group
from pipeline.infra.kafka.topics import ALL_TOPICS, create_topics, topic_name
from pipeline.infra.redis.connection import connect
from pipeline.infra.redis.failures import waiting
from pipeline.runtime.storage.heartbeats import HeartbeatTable
from pipeline.runtime.storage.topic import TopicTable
from pipeline.runtime.worker.allocator import keep_heap_compact, trim_heap
from pipeline.runtime.worker.faust_app import build_app
from pipeline.runtime.worker.health import Health, reporting
from pipeline.runtime.worker.learner import Learner
from pipeline.runtime.worker.live_rules import LiveRules
from pipeline.runtime.worker.ownership import Partitions
from pipeline.runtime.worker.rekeying import Rekeying
from pipeline.runtime.worker.services import Services
from pipeline.runtime.worker.topology import ALERTS, STAGES
from pipeline.runtime.worker.warm_up import warm_up
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_DRAIN_SECONDS, _LEAVE_SECONDS = 10.0, 5.0
_THREADS = 2  # Compiled code takes half of the time, and more threads would wait for the GIL.


def run_worker(settings: Settings) -> None:
    """Work until SIGINT or SIGTERM. Any failure is raised, so that the process ends."""
    keep_heap_compact()
    config = settings.engine()
    with reporting(settings) as health, connect(settings) as client:
        learner, rules = Learner(settings, client), LiveRules(settings, client)
        partition_counts = asyncio.run(create_topics(settings, ALL_TOPICS))
        if health.url:
            log.info("Metrics at %smetrics.", health.url)
        # Before joining: compiling holds the GIL for long enough to miss heartbeats.
        log.info("Loading the compiled engine. The first run compiles it, which takes a minute.")
        warm_up(config)
        waiting(rules.refresh)  # An edit may have come while it compiled.
        gc.freeze()
        with outages_explained(settings.kafka):
            asyncio.run(_work(settings, client, partition_counts, learner, rules, health))


async def _work(
    settings: Settings,
    client: redis.Redis,
    partition_counts: dict[str, int],
    learner: Learner,
    rules: LiveRules,
    health: Health,
) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with ThreadPoolExecutor(_THREADS, "engine") as threads:
        async with open_producer(settings) as producer:
            await check_group(producer.client, settings.prefix)
            homes = Rekeying(TopicTable(client, settings.prefix), settings.check_keys)
            shared = (settings, client, producer, partition_counts, threads, learner, homes)
            services = Services(*shared, rules)
            owners = [Partitions(services, stage) for stage in STAGES]
            app = build_app(settings, {topic_name(settings, o.stage.topic): o for o in owners})
            failures = [owner.failed for owner in owners]

            async def drain() -> None:
                await asyncio.gather(*(owner.drain() for owner in owners))

            async def run_app() -> None:
                await app.start()
                await app.wait_until_stopped()

            log.info("Joining the group %s at %s.", settings.prefix, settings.kafka)
            running, stopped = asyncio.create_task(run_app()), asyncio.create_task(stop.wait())
            following = rules.run(lambda: bool(owners[STAGES.index(ALERTS)].owned))
            watching = health.watch(owners, HeartbeatTable(client, settings.prefix))
            chores = [*map(asyncio.create_task, (learner.run(), following, watching, trim_heap()))]
            endings: list[asyncio.Future[Any]] = [running, stopped, *chores, *failures]
            await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
            for chore in chores:
                if not chore.cancel():
                    chore.result()
            # A batch that is cut short is as safe as after a crash.
            if not (drained := await _within(_DRAIN_SECONDS, drain())):
                log.warning("The batch in hand is taking too long; the next worker finishes it.")
            failure = next((failed.result() for failed in failures if failed.done()), None)
            # Leaving the group only hastens the takeover, so a dead broker is not waited for.
            left = await _within(_LEAVE_SECONDS, app.stop())
            if not (failure or stop.is_set()):
                cause = app.crash_reason or (running.exception() if running.done() else None)
                failure = UserError(f"the Kafka consumer stopped: {cause!r}")
            if not (drained and left):
                _exit_at_once(failure)
    if failure:
        raise failure
    log.info("Stopped.")


async def _within(seconds: float, work: Coroutine[Any, Any, None]) -> bool:
    """Say whether `work` ends in time. It is not cancelled if it does not."""
    done, _ = await asyncio.wait([asyncio.create_task(work)], timeout=seconds)
    return bool(done)


def _exit_at_once(failure: Exception | None) -> NoReturn:
    """While no broker answers, Faust's tasks and thread ignore cancellation, and never end."""
    if failure:
        log.error(
            "error: %s", failure, exc_info=None if isinstance(failure, UserError) else failure
        )
    else:
        log.info("Stopped.")
    os._exit(1 if failure else 0)

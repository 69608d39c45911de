"""All that the dashboard knows, and keeping it up to date from Kafka and Redis."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn, TypeVar

from redis import RedisError

from pipeline.errors import UserError
from pipeline.kafka.subscription import Subscription
from pipeline.kafka.topics import ALERTS, DEAD_LETTERS, PREDICTIONS
from pipeline.records import Prediction
from pipeline.settings import Settings
from pipeline.tables.read_only import StateReader
from pipeline.web.attribution import MOST_EVENTS, anatomy
from pipeline.web.board import Board
from pipeline.web.recent import Alerts, DeadLetters
from pipeline.web.throughput import Throughput

log = logging.getLogger(__name__)

T = TypeVar("T")

_POLL_SECONDS = 1.0


class View:
    """The board, the feeds and the throughput are used only inside `call`, off the event loop."""

    def __init__(self, settings: Settings) -> None:
        self.board, self.alerts, self.dead_letters = Board(), Alerts(), DeadLetters()
        self.throughput = Throughput()
        self.kafka = Subscription(
            settings, (PREDICTIONS, ALERTS, DEAD_LETTERS), self.take, self._forget
        )
        self.redis_state, self.redis_problem = "connecting", ""
        self.streams = 0
        self.learning: dict[str, Any] | None = None
        self._prefix, self._redis = settings.prefix, StateReader(settings)
        self._thread = ThreadPoolExecutor(1, "board")
        # Apart, so that a huge cascade holds up neither the ranking nor the throughput.
        self._analyst = ThreadPoolExecutor(1, "anatomy")

    def call(self, function: Callable[..., T], *arguments: Any) -> Awaitable[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def run(self) -> None:
        """Keep up to date until cancelled."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self.kafka.run())
            group.create_task(self._poll())

    def close(self) -> None:
        for thread in (self._thread, self._analyst):
            thread.shutdown(wait=False, cancel_futures=True)
        self._redis.close()

    async def take(self, topic: str, values: list[bytes]) -> None:
        takers = {ALERTS: self.alerts.add, DEAD_LETTERS: self.dead_letters.add}
        await self.call(takers.get(topic, self.board.add), values)

    def status(self) -> dict[str, Any]:
        return {
            "prefix": self._prefix,
            "kafka": {
                "state": self.kafka.state,
                "problem": self.kafka.problem,
                "progress": self.kafka.progress,
            },
            "redis": {"state": self.redis_state, "problem": self.redis_problem or None},
            "time": self.board.now(),
            **self.board.counts(),
            "forgotten": self.board.forgotten,
            "records": self.board.records,
            "skipped": self.board.skipped + self.alerts.skipped,
            "alerts": self.alerts.count,
            "learning": self.learning,
            **self.throughput.summary(fresh=self.redis_state == "live"),
        }

    async def anatomy(self, record: Prediction) -> dict[str, Any] | None:
        """None if Redis does not hold the events. Raises UserError if it cannot say."""
        now = await self.call(self.board.now) or record.time

        def work() -> dict[str, Any] | None:
            if self.redis_state == "away":
                raise UserError(self.redis_problem)
            rebuilt = "original-rebuilt" in record.flags
            try:
                history = self._redis.history(record.cascade_id, rebuilt, MOST_EVENTS)
            except RedisError as error:
                raise UserError(_no_redis(error)) from None
            return history and anatomy(record, history, now)

        return await asyncio.get_running_loop().run_in_executor(self._analyst, work)

    async def _forget(self, topic: str) -> None:
        def forget() -> None:
            if topic == PREDICTIONS:
                old, self.board = self.board, Board()
                # These only rise: streams hold their place by them, and they are counters.
                self.board.records, self.board.skipped = old.records, old.skipped
            else:
                (self.alerts if topic == ALERTS else self.dead_letters).clear()

        await self.call(forget)

    async def _poll(self) -> NoReturn:
        while True:
            try:
                standings = await asyncio.to_thread(self._redis.standings)
                self.learning = await asyncio.to_thread(self._redis.learning)
            except (RedisError, UserError) as error:
                problem = _no_redis(error) if isinstance(error, RedisError) else str(error)
                if self.redis_state != "away":
                    log.warning("Waiting for Redis: %s.", problem)
                self.redis_state, self.redis_problem = "away", problem
            else:
                await self.call(self.throughput.note, time.time(), standings, self.kafka.event_ends)
                times = (one.time for one in standings if one.time is not None and one.open)
                self.board.clock = min(times, default=-math.inf)
                if self.redis_state == "away":
                    log.info("Redis answers again.")
                self.redis_state, self.redis_problem = "live", ""
            await asyncio.sleep(_POLL_SECONDS)


def _no_redis(error: RedisError) -> str:
    # A server that does not know the login command quotes its arguments back.
    return f"cannot use Redis: {str(error).partition(', with args')[0].rstrip('.')}"

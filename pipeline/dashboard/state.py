"""All that the dashboard knows, and keeping it up to date from Kafka and Redis."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from aiokafka import TopicPartition
from redis import RedisError

from pipeline.connectors.delivery.roster import send_test
from pipeline.connectors.rule_edits import RuleEditor
from pipeline.connectors.status import PipelineStatus, outage, read_status
from pipeline.dashboard.rule_records import RuleRecords
from pipeline.dashboard.store.accounts import AccountStore
from pipeline.dashboard.store.alerts import AlertStore
from pipeline.dashboard.store.attribution import describe_events
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.dead_letters import DeadLetterStore
from pipeline.dashboard.store.groups import GroupStore
from pipeline.dashboard.store.journal import Journal
from pipeline.dashboard.store.stories import StoryStore
from pipeline.dashboard.store.throughput import Throughput
from pipeline.errors import UserError
from pipeline.infra.kafka.subscription import Marks, Reader, Subscription
from pipeline.infra.kafka.topics import (
    ALERTS,
    COUNTED,
    DEAD_LETTERS,
    FORECASTS,
    GROUPS,
    OVERPERFORMANCE,
    PREDICTIONS,
    STORIES,
)
from pipeline.infra.redis.failures import cause
from pipeline.infra.tasks import first_of
from pipeline.runtime.rule_book import FollowedRules, RuleBook
from pipeline.runtime.storage.reader import History, StateReader
from pipeline.runtime.storage.rules import RuleTables
from pipeline.schema.accounts import Removals
from pipeline.schema.counted import MOST_EVENTS
from pipeline.schema.records import Prediction
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

T = TypeVar("T")

_POLL_SECONDS, _EXPIRE_SECONDS, _COMMIT_SECONDS = 1.0, 10.0, 2.0


class DashboardState:
    """The dashboard's stores, which are used only inside `call`, off the event loop."""

    def __init__(self, settings: Settings) -> None:
        file = Path(settings.data, f"{settings.prefix}.history.sqlite") if settings.data else None
        self._database = database = HistoryDatabase(file)
        self.cascades = CascadeStore(database, keep_text=settings.keep_text)
        self.alerts = AlertStore(database, settings.keep_text)
        self.groups = GroupStore(database, settings.keep_text and settings.groups)
        self.accounts = AccountStore(database, settings.keep_text and settings.groups)
        self.stories = StoryStore(database, settings.keep_text)
        self.dead_letters = DeadLetterStore(database)
        self.throughput = Throughput()
        self.settings, self._kept_for = settings, settings.history
        self.rules = FollowedRules(settings)
        stored = database.load_value("marks", list[tuple[str, int, tuple[int, int]]], [])
        marks = {TopicPartition(topic, number): mark for topic, number, mark in stored}
        cascades = self.cascades
        self.journal = journal = Journal(database)
        readers = {
            PREDICTIONS: Reader(
                lambda new: journal.add_predictions(cascades.add(new)), cascades.clear
            ),
            ALERTS: Reader(self.alerts.add, self.alerts.clear),
            STORIES: Reader(self.stories.add, self.stories.clear, optional=True),
            DEAD_LETTERS: Reader(self.dead_letters.add, self.dead_letters.clear, timed=True),
            COUNTED: Reader(cascades.add_counted, cascades.events.clear, optional=True),
            OVERPERFORMANCE: Reader(
                cascades.add_overperformance, cascades.clear_overperformance, optional=True
            ),
        }
        readers[PREDICTIONS] = _both(readers[PREDICTIONS], lambda _: None, journal.clear)
        readers[OVERPERFORMANCE] = _both(readers[OVERPERFORMANCE], journal.add_overperformance)
        groups, accounts = self.groups, self.accounts
        own = (groups.add_shares, groups.clear_shares)
        readers[OVERPERFORMANCE] = _both(readers[OVERPERFORMANCE], *own)
        if settings.groups and settings.keep_text:
            readers[GROUPS] = Reader(groups.add, groups.clear, optional=True)
            readers[FORECASTS] = Reader(accounts.add_messages, accounts.clear, optional=True)
        self.readers = readers
        """What is done with each topic's messages, whether they come from Kafka or from a log."""
        self.on_erase: list[Callable[[list[str]], None]] = []
        """Each of these is given the ids of the posts that are deleted."""
        self.log_name: str | None = None
        self.kafka = Subscription(settings, readers, partial(self.call, self._write), marks)
        self._last_deletion = database.load_value("last deletion", float, 0.0)
        self._last_removal = database.load_value("last removal", float, 0.0)
        self._failure: UserError | None = None
        self.redis_state, self.redis_problem = "connecting", ""
        self.streams, self._keep_text = 0, settings.keep_text
        self.health: PipelineStatus | None = None
        self.learning: dict[str, Any] | None = None
        self._prefix, self._redis = settings.prefix, StateReader(settings)
        self._thread = ThreadPoolExecutor(1, "store")
        self.records = RuleRecords(self.alerts, cascades, self._thread, settings.engine())
        # Apart, so that a huge cascade holds up neither the ranking nor the throughput.
        self._events_thread = ThreadPoolExecutor(1, "events")

    @property
    def rule_book(self) -> RuleBook:
        return self.rules.book

    @property
    def watchlists(self) -> dict[str, tuple[str, ...]]:
        """The workers' watchlists, and any others of the dashboard's own settings."""
        return dict(self.settings.watchlists) | self.rule_book.watchlists

    def refresh_rules(self) -> None:
        """Read any change to the rules. It blocks, and may raise RedisError or UserError."""
        self.rules.refresh(RuleTables(self._redis.client(), self._prefix))

    def rule_editor(self) -> RuleEditor:
        """Return an editor of the stored rules. It blocks, as do the editor's methods."""
        return RuleEditor(self._client(), self._prefix, self.rule_book.flags)

    def test_receiver(self, name: str) -> tuple[bool, str]:
        """Have a test sent, and say whether it was taken. It blocks."""
        return send_test(self._client(), self._prefix, name)

    def _client(self) -> Any:
        return self._redis.client()

    async def later(self, ids: Sequence[str]) -> dict[str, Any]:
        """Return the fields by which a rewound answer says what came of these cascades."""
        return {}

    def call(self, function: Callable[..., T], *arguments: Any) -> Awaitable[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def run(self) -> None:
        """Keep the stores up to date until cancelled."""
        await first_of(self.kafka.run(), self._poll(), self._expire())

    def close(self) -> None:
        self.records.close()
        self._events_thread.shutdown(wait=False, cancel_futures=True)
        self._thread.shutdown(cancel_futures=True)
        self._database.close()
        self._redis.close()

    def _write(self, change: Callable[[], None], marks: Marks | None = None) -> None:
        """Commit a change with its marks. A failure ends all writing, as memory is then ahead.

        One with marks can be read again, so it may wait for a later commit, such as the expiry's.
        """
        try:
            if self._failure is None:
                with self._database.writing(0.0 if marks is None else _COMMIT_SECONDS):
                    change()
                    if marks is not None:
                        stored = [(*place, mark) for place, mark in marks.items()]
                        self._database.save_value("marks", stored)
        except UserError as error:
            self._failure = error
        except Exception as error:
            self._failure = UserError(f"cannot write the dashboard's history: {error!r}")
            raise

    def _erase_posts(self, ids: list[str]) -> None:
        for store in (self.cascades, self.alerts, self.stories, self.groups, self.accounts):
            store.erase(ids)
        for erase in self.on_erase:
            erase(ids)

    def _erase(self, deletions: list[tuple[str, float]]) -> None:
        ids, self._last_deletion = [name for name, _ in deletions], deletions[-1][1]
        self._erase_posts(ids)
        self._database.save_value("last deletion", self._last_deletion)

    def _remove(self, removals: Removals, score: float) -> None:
        self._database.note_removed(removals := self.accounts.remove(removals))
        self.cascades.events.remove_accounts(removals)
        self.groups.remove(removals)
        stores = (self.cascades, self.alerts, self.stories)
        ids = list({name for store in stores for name in store.of_removed(removals)})
        self._erase_posts(ids)
        self._last_removal = score
        self._database.save_value("last removal", score)

    async def _follow_deletions(self) -> None:
        while not self._failure and (
            gone := await asyncio.to_thread(self._redis.deletions, self._last_deletion)
        ):
            await self.call(self._write, partial(self._erase, gone))
        while not self._failure:
            removals, score = await asyncio.to_thread(self._redis.removals, self._last_removal)
            if score == self._last_removal:
                return
            await self.call(self._write, partial(self._remove, removals, score))

    async def _expire(self) -> NoReturn:
        more = False

        def expire() -> None:
            nonlocal more
            more = self.cascades.expire(before := time.time() - self._kept_for)
            for store in (self.alerts, self.journal, self.stories, self.groups, self.accounts):
                store.expire(before)

        while True:
            await self.call(self._write, expire)
            await asyncio.sleep(_POLL_SECONDS if more else _EXPIRE_SECONDS)

    def status(self) -> dict[str, Any]:
        quiet = health.quiet_partitions if (health := self.health) else []
        return {
            "prefix": self._prefix,
            "kafka": {
                "state": self.kafka.state,
                "problem": self.kafka.problem,
                "progress": self.kafka.progress,
            },
            "redis": {"state": self.redis_state, "problem": self.redis_problem or None},
            "time": self.cascades.now(),
            **self.cascades.counts(),
            "forgotten": self.cascades.forgotten,
            "records": self.cascades.records,
            "skipped": self.cascades.skipped + self.alerts.skipped + self.groups.skipped,
            "alerts": self.alerts.count,
            "learning": self.learning,
            "rewind": {"first": self.journal.extent.first, "last": self.journal.extent.last},
            "watchlists": list(self.watchlists),
            "health": health,
            "stalled": [number for number in quiet if number in self.throughput.behind],
            **self.throughput.summary(fresh=self.redis_state == "live"),
        }

    def history(self, record: Prediction) -> History | None:
        """Return a cascade's events, if they are kept. It blocks, and may raise UserError.

        Redis has those of an open cascade that began before the dashboard was told of events.
        """
        stored = self._thread.submit(self.cascades.events.history, record).result()
        if stored or record.kind == "final" or self.redis_state == "unused":
            return stored
        if self.redis_state == "away":
            raise UserError(self.redis_problem)
        rebuilt = "original-rebuilt" in record.flags
        try:
            return self._redis.history(record.cascade_id, rebuilt, MOST_EVENTS)
        except RedisError as error:
            raise UserError(_problem(error)) from None

    async def describe_events(self, record: Prediction) -> dict[str, Any] | None:
        """Describe a cascade's events, if they are kept. This may raise UserError."""
        now = await self.call(self.cascades.now) or record.time

        def work() -> dict[str, Any] | None:
            history = self.history(record)
            return history and describe_events(record, history, now, self._keep_text)

        return await asyncio.get_running_loop().run_in_executor(self._events_thread, work)

    @property
    def _kafka_fault(self) -> str | None:
        return self.kafka.problem if self.kafka.state == "away" else None

    def _read_health(self) -> PipelineStatus:
        rules = self.rule_book.active
        return read_status(self._redis.client(), self._prefix, rules, self._kafka_fault)

    async def _poll(self) -> NoReturn:
        while self._failure is None:
            try:
                standings = await asyncio.to_thread(self._redis.standings)
                self.learning = await asyncio.to_thread(self._redis.learning)
                await asyncio.to_thread(self.refresh_rules)
                self.health = await asyncio.to_thread(self._read_health)
                await self._follow_deletions()
            except (RedisError, UserError) as error:
                problem = _problem(error)
                if self.redis_state != "away":
                    log.warning("Waiting for Redis: %s.", problem)
                self.redis_state, self.redis_problem = "away", problem
                self.health = outage(self._kafka_fault, problem)
            else:
                await self.call(
                    self.throughput.add_sample, time.time(), standings, self.kafka.event_ends
                )
                configs = (one.config for one in standings if one.config)
                self.records.config = next(configs, self.records.config)
                times = (one.time for one in standings if one.time is not None and one.open)
                self.cascades.clock = min(times, default=-math.inf)
                if self.redis_state == "away":
                    log.info("Redis answers again.")
                self.redis_state, self.redis_problem = "live", ""
            await asyncio.sleep(_POLL_SECONDS)
        raise self._failure


def _both(
    reader: Reader, add: Callable[[list[bytes]], None], clear: Callable[[], None] = lambda: None
) -> Reader:
    """Return a reader that also does these."""

    def add_to_both(messages: list[bytes]) -> None:
        reader.add(messages)
        add(messages)

    def clear_both() -> None:
        reader.clear()
        clear()

    return reader._replace(add=add_to_both, clear=clear_both)


def _problem(error: RedisError | UserError) -> str:
    return f"cannot use Redis: {cause(error)}" if isinstance(error, RedisError) else str(error)

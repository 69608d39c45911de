"""The dashboard's stores, filled from a log by the stages in this process."""

import asyncio
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import msgspec

from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.spool import Spool
from pipeline.connectors.status import FeedStatus, PipelineStatus
from pipeline.dashboard.state import DashboardState
from pipeline.errors import UserError
from pipeline.infra.kafka.topics import (
    ALERTS,
    COUNTED,
    FORECASTS,
    GROUPS,
    OVERPERFORMANCE,
    PREDICTIONS,
    STORIES,
)
from pipeline.runtime.in_process import Results
from pipeline.runtime.rule_book import RuleBook, flag_rules
from pipeline.runtime.storage.rules import StoredRules
from pipeline.schema.between_stages import VERSION, Origin, StageMessage
from pipeline.settings.declared import Settings
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.results import Output

_AT_ONCE = 5000  # Messages. The store's thread answers nothing else meanwhile.
_encode = msgspec.json.Encoder().encode


class Replay(NamedTuple):
    """A log on its way through an engine."""

    name: str
    log: EventLog
    engine: Engine
    results: Iterator[Results]
    account: Callable[[], str]
    """Once the results have ended, this says what became of every event."""


def as_topics(results: Results) -> dict[str, list[bytes]]:
    """Return the messages that workers would have published for these results, by topic."""
    return {
        COUNTED: [message for one in results.output.counted for message in one.messages()],
        PREDICTIONS: [line for page in results.output.pages for line in page.lines().splitlines()],
        ALERTS: [*map(_encode, results.alerts)],
        STORIES: [*map(_encode, results.stories)],
        OVERPERFORMANCE: [*map(_encode, results.whole_stream.for_dashboard())],
        GROUPS: [*map(_encode, results.groups)],
        FORECASTS: [
            msgspec.msgpack.encode(StageMessage(VERSION, activity=page.pack()))
            for page in results.output.activity
        ],
    }


class LogState(DashboardState):
    """It reaches for neither Kafka nor Redis. `kafka` only tells how far the reading has come."""

    def __init__(self, settings: Settings, replay: Replay) -> None:
        super().__init__(replace(settings, data=""))
        self._replay, self._spool, self.account = replay, Spool(), ""
        self.log_name, self.reading = replay.name, replay.log.report.summary()
        replay.engine.tells_dashboard = True
        self._messages, self._sent = list[tuple[int, int]](), [0, 0]
        self.rules.book = RuleBook(flag_rules(settings), StoredRules())
        self.kafka.state, self.redis_state = "catching-up", "unused"
        self._tell("Reading the log", "The pages fill in as it is read.")

    async def run(self) -> None:
        """Run the whole log through the stages, and give the readers what comes out."""
        log, engine = self._replay.log, self._replay.engine
        while (topics := await asyncio.to_thread(self._next_topics)) is not None:
            for topic, messages in topics.items():
                for start in range(0, len(messages) * (topic in self.readers), _AT_ONCE):
                    add = partial(self.readers[topic].add, messages[start : start + _AT_ONCE])
                    await self.call(self._write, add)
                    if self._failure:
                        raise self._failure
            self.cascades.clock = engine.clock if math.isfinite(engine.clock) else -math.inf
            self.kafka.progress = sum(engine.counts[:4]) / max(len(log), 1)
        self.kafka.state, self.account = "live", self._replay.account()
        self._tell("Log", "All of it has been read.")

    def _tell(self, label: str, text: str) -> None:
        self.health = PipelineStatus("ok", label, [], FeedStatus("historical", text))

    def _next_topics(self) -> dict[str, list[bytes]] | None:
        if (results := next(self._replay.results, None)) is None:
            return None
        self._keep_for_trials(results.output)
        return as_topics(results)

    def _keep_for_trials(self, output: Output) -> None:
        """Keep what a worker's cascades stage would have sent to its alerts stage."""
        messages = [StageMessage(VERSION, announced=page.pack()) for page in output.announced]
        messages += (StageMessage(VERSION, activity=page.pack()) for page in output.activity)
        messages += (StageMessage(VERSION, forecasts=page.pack()) for page in output.pages)
        messages.append(StageMessage(VERSION, ends_log=output.ends_log, watermark=output.watermark))
        for message in messages:
            is_activity = message.activity is not None  # Its rows are numbered apart.
            message.origin, message.sources = Origin(0, None), 1
            message.first = self._sent[is_activity]
            message.offsets = (len(self._messages), len(self._messages) + 1)
            self._sent[is_activity] += message.count
            data = msgspec.msgpack.encode(message)
            self._messages.append((self._spool.append(data), len(data)))

    def stage_messages(self, number: int) -> tuple[list[tuple[float, bytes]], int]:
        """Return the message with this number, after the share that precedes it, if there is one;
        and the number to go on from."""
        places, share = self._messages[number : number + 1], number / max(len(self._messages), 1)
        return [(share, self._spool.read(*place)) for place in places], number + 1

    def refresh_rules(self) -> None:
        """A log's rules are those of the settings, which do not change."""

    def _client(self) -> NoReturn:
        raise UserError("this dashboard shows a log, so it stores no rules and sends no alerts")

    def status(self) -> dict[str, Any]:
        counts = self._replay.engine.counts
        return super().status() | {
            "log": {"name": self.log_name, "reading": self.reading, "account": self.account},
            "events": counts.counted,
            "late": counts.late,
            "horizon": self.settings.horizon,
        }

    def close(self) -> None:
        super().close()
        self._spool.close()

"""A trial's process. It judges a log's forecasts, the workers' topic of them, or the history."""

import asyncio
import logging
import math
import os
import pickle
import sys
import time
from collections.abc import Iterator
from typing import Any

from aiokafka.errors import KafkaError

from pipeline.dashboard.trials.history import as_messages, not_kept
from pipeline.dashboard.trials.messages import (
    LENGTH_BYTES,
    Draft,
    HistoryWanted,
    MessagesWanted,
    Refused,
    Tried,
    framed,
)
from pipeline.dashboard.trials.trial import Trial
from pipeline.errors import UserError
from pipeline.infra.kafka.offsets import Log
from pipeline.infra.kafka.rights import check_visible, failure
from pipeline.infra.kafka.topics import FORECASTS, open_client, topic_name
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.worker.sequencing import read_message
from pipeline.schema.between_stages import StageMessage

_BATCH_BYTES = 2**20
_PROGRESS_SECONDS = 0.2


class Dashboard:
    """The process at the other end of standard input and output. Without it, this one ends."""

    def __init__(self) -> None:
        self._told = -math.inf

    def receive(self) -> Any:
        length = int.from_bytes(sys.stdin.buffer.read(LENGTH_BYTES))
        if not length or len(data := sys.stdin.buffer.read(length)) < length:
            os._exit(1)
        return pickle.loads(data)

    def items(self) -> Iterator[Any]:
        while page := self.receive():
            yield from page

    def send(self, message: object) -> None:
        try:
            sys.stdout.buffer.write(framed(message))
            sys.stdout.buffer.flush()
        except BrokenPipeError:
            os._exit(1)

    def progress(self, share: float) -> None:
        if time.monotonic() > self._told + _PROGRESS_SECONDS:
            self._told = time.monotonic()
            self.send(share)


async def _read(log: Log, first: int, end: int, trial: Trial, dashboard: Dashboard) -> None:
    batch, size = list[tuple[float, StageMessage]](), 0
    async for page in log.pages(first, end):
        for record in page:
            try:
                batch.append((record.timestamp / 1000, read_message(record.value or b"")))
            except ValueError:  # The worker set it aside too.
                continue
            if (size := size + len(record.value)) > _BATCH_BYTES:
                trial.take(batch)
                batch, size = [], 0
            dashboard.progress((record.offset - first) / (end - first))
    trial.take(batch)


async def _on_topic(trial: Trial, dashboard: Dashboard) -> Tried | Refused | str:
    """Judge the topic. If it gives no forecast at all, return the cause."""
    settings, begun = trial.draft.settings, False
    name = topic_name(settings, FORECASTS)
    try:
        async with open_client(settings) as client:
            # Asking after a topic by name would let the broker create it.
            if not (await client.fetch_all_metadata()).partitions_for_topic(name):
                await check_visible(client, [name])
                return f"there is no topic {name} yet"
            log = Log(client, name, 0)
            first, end = await log.first_offset(), await log.end_offset()
            begun = True
            await _read(log, first, end, trial, dashboard)
            if again := trial.corrected():
                await _read(log, first, end, trial := again, dashboard)
    except (KafkaError, OSError, UserError) as error:
        cause = str(error) if isinstance(error, UserError) else failure(error)
        return Refused(f"cannot read {name}: {cause}", is_outage=True) if begun else cause
    if not trial.has_forecasts:
        return f"the topic {name} holds no forecasts"
    return trial.result("topic", trial.missing_past(cut=first > 0))


def _on_log(trial: Trial, dashboard: Dashboard) -> Tried:
    dashboard.send(MessagesWanted())
    for share, data in dashboard.items():
        trial.take([(0.0, read_message(data))])
        dashboard.progress(share)
    return trial.result("log", [])


def _on_history(trial: Trial, cause: str, dashboard: Dashboard) -> Tried | Refused:
    if trial.draft.history_began == math.inf:
        return trial.result("history", [f"There was nothing to try it on, since {cause}."])
    if unknown := not_kept(trial.draft.rule):
        return Refused(
            f"{cause}, and the dashboard's history does not keep {unknown[0]}; try the rule on a "
            "log, with `hawkes replay --alerts`, or use final_size or final_size_low"
        )
    dashboard.send(HistoryWanted())
    for share, message in as_messages(dashboard.items()):
        trial.take([(0.0, message)])
        dashboard.progress(share)
    lack = (
        f"This ran on the dashboard's history, since {cause}. That keeps at most 128 forecasts of "
        "a post, and only their main numbers, so the worker may have raised other alerts."
    )
    return trial.result("history", [lack])


def main() -> None:
    logging.disable()  # What goes wrong is in the answer.
    dashboard = Dashboard()
    draft: Draft = dashboard.receive()
    deleted = {name.encode() for name in dashboard.items()}
    try:
        rules = RuleSet([draft.rule], draft.watchlists)
    except ValueError as error:
        dashboard.send(Refused(str(error)))
        return
    trial = Trial(draft, rules, deleted)
    answer = _on_log(trial, dashboard) if draft.of_log else asyncio.run(_on_topic(trial, dashboard))
    if isinstance(answer, str):
        answer = _on_history(Trial(draft, rules, deleted), answer, dashboard)
    dashboard.send(answer)


if __name__ == "__main__":
    main()

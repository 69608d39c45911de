"""A worker's part in learning: it follows the current model, and has a child process retrain."""

import asyncio
import logging
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import numpy as np
import redis

from pipeline.errors import UserError
from pipeline.forecasting.models.model import UNTRAINED
from pipeline.forecasting.models.model_file import load_model, model_for, with_model
from pipeline.infra.child_settings import child_environment
from pipeline.infra.local_servers.children import child
from pipeline.infra.redis.failures import waiting
from pipeline.runtime.storage.learning import LearningTables, Status
from pipeline.runtime.worker.training import offer, stored_model
from pipeline.schema.streams import EVENTS
from pipeline.settings.declared import Settings
from pipeline.stages.cascades.moments import Moments, lesson_is_due

log = logging.getLogger(__name__)

_POLL = 1.0
_LOCK_SECONDS = 30.0
_BACKLOG_MESSAGES = 2000  # A batch this large means that the worker is catching up,
_CALM, _LONGEST_WAIT = 5.0, 600.0  # and learning then waits, so that one log meets one model.


class Learner:
    """`model` holds every stream's model. With --model it never changes."""

    def __init__(self, settings: Settings, client: redis.Redis) -> None:
        self._settings, self._config = settings, settings.engine()
        self._tables = LearningTables(client, settings.prefix)
        self.collects = settings.learn and not settings.model
        self.model = load_model(settings.model, self._config)
        if not settings.model:
            waiting(self._load)
        self.cutoff = -math.inf if self.collects else math.inf
        self.cutoffs: dict[str, float] = {}
        """For the engines: a stream's moments of a lower priority would not stay in its sample."""
        self._backlog_at = -math.inf
        self._refused: dict[str, str] = {}

    def note_batch(self, messages: int) -> None:
        if messages >= _BACKLOG_MESSAGES:
            self._backlog_at = time.monotonic()

    def offer(self, found: Sequence[Moments]) -> None:
        """Add to the shared samples. It blocks, and is safe to repeat."""
        for stream in {stream for stream, _ in found}:
            rows = np.concatenate([moments for name, moments in found if name == stream])
            cutoff = offer(self._tables.of(stream), rows, self._config, self._settings.sample_size)
            self.cutoffs = self.cutoffs | {stream: cutoff}

    async def run(self) -> NoReturn:
        """A failure here is reported and never stops the forecasts."""
        tried_at = looked_at = time.monotonic()
        while True:
            await asyncio.sleep(_POLL)
            now = time.monotonic()
            busy = now - self._backlog_at < _CALM and now - looked_at < _LONGEST_WAIT
            if self._settings.model:
                continue
            try:
                statuses = await self._follow(only_held=busy)  # A rollback does not wait.
                looked_at = looked_at if busy else now
                # Redis may have been emptied.
                sampled = {stream for stream, status in statuses.items() if status.rows}
                self.cutoffs = {name: n for name, n in self.cutoffs.items() if name in sampled}
                due = [
                    stream
                    for stream, status in statuses.items()
                    if lesson_is_due(status.untried, status.rows) and not status.held
                ]
                rested = now - tried_at >= self._settings.retrain_every
                if self.collects and due and rested and not busy:
                    tried_at = now
                    await self._retrain(due)
            except redis.RedisError as error:
                log.debug("Learning waits for Redis: %r", error)
            except (UserError, OSError) as error:
                log.warning("Forecasts go on with %s, as %s.", self.model.name, error)

    def _load(self) -> None:
        for stream, status in self._statuses().items():
            self._use(stream, status.current)

    def _statuses(self) -> dict[str, Status]:
        return {tables.stream: tables.status() for tables in self._tables.every_stream()}

    def _use(self, stream: str, name: str) -> None:
        model = stored_model(self._tables.of(stream), name, self._config)
        self.model = with_model(self.model, stream, model)

    async def _follow(self, only_held: bool) -> dict[str, Status]:
        """Change to each stream's current model, and return how their learning stands."""
        statuses = await asyncio.to_thread(self._statuses)
        wanted = dict.fromkeys(self.model.others, UNTRAINED)  # Redis may have lost them.
        for stream, name in (wanted | {s: one.current for s, one in statuses.items()}).items():
            if only_held and not (stream in statuses and statuses[stream].held):
                continue
            if self._refused.pop(stream, None) == name:  # Another may be promoted in its place.
                self._refused[stream] = name
            elif name != model_for(self.model, stream, self._config).name:
                try:
                    await asyncio.to_thread(self._use, stream, name)
                except UserError:
                    self._refused[stream] = name
                    raise
                of = f" for the stream {stream}" * (stream != EVENTS)
                log.info("Forecasting with the model %s%s.", name, of)
        return statuses

    async def _retrain(self, streams: Sequence[str]) -> None:
        lock = self._tables.lock(_LOCK_SECONDS)
        if not await asyncio.to_thread(lock.acquire):
            return  # Another worker is at it.
        command = ["nice", sys.executable, "-P", "-m", "pipeline", "models", "retrain"]
        command += (f"--stream={stream}" for stream in streams)
        with (
            child_environment(self._settings) as environment,
            tempfile.TemporaryFile() as said,
            child(command, env=environment, stdout=said, stderr=subprocess.STDOUT) as trainer,
        ):
            while trainer.poll() is None:
                await asyncio.sleep(_POLL)
                await asyncio.to_thread(lock.reacquire)
                await self._follow(only_held=True)
            said.seek(0)
            lines = said.read().decode(errors="replace").strip().split("\n")
        if trainer.returncode:
            log.warning("Training failed with status %d: %s", trainer.returncode, lines[-1])
        else:
            log.info("%s", " ".join(lines[-len(streams) :]))
            await self._follow(only_held=False)
        with suppress(redis.exceptions.LockError):
            await asyncio.to_thread(lock.release)

"""Starting a child process again when it dies."""

import asyncio
import logging
import math
import signal
import time
from dataclasses import dataclass
from typing import NoReturn

from pipeline.errors import UserError
from pipeline.infra.local_servers.children import Child
from pipeline.infra.local_servers.folder import Disk
from pipeline.infra.local_servers.server import Server

log = logging.getLogger(__name__)

_HEALTHY_SECONDS, _LONGEST_PAUSE, _MOST_ERRORS = 120.0, 8.0, 2


@dataclass(slots=True)
class _Watched:
    part: Child
    replaceable: bool
    started: float
    must_start: bool
    """Whether an error soon after its first start is a mistake, which a second would repeat."""
    again_at: float = math.inf
    deaths: int = 0
    """The process has died this many times in a row, each soon after its start."""
    errors: int = 0
    """Neither a signal nor a missing server explains this many of its deaths."""


class Supervisor:
    """A watch that starts killed processes again, and ends if one keeps failing by itself."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._watched: list[_Watched] = []
        self._last_outage = -math.inf
        self._away: set[Server] = set()

    def add(self, part: Child, replaceable: bool = True, must_start: bool = False) -> None:
        """Look after a process that has been started."""
        self._watched.append(_Watched(part, replaceable, time.monotonic(), must_start))

    async def watch(self) -> NoReturn:
        while True:
            self._disk.check()
            for watched in self._watched:
                if watched.again_at == math.inf and watched.part.process.poll() is not None:
                    self._note_death(watched)
            if self._away:
                self._last_outage = time.monotonic()
            for server in [server for server in self._away if server.listens()]:
                log.info("%s is back.", server.name)
                self._away.remove(server)
            for watched in self._watched:
                ready = isinstance(watched.part, Server) or not self._away
                if ready and time.monotonic() >= watched.again_at:
                    watched.part.start()
                    watched.started, watched.again_at = time.monotonic(), math.inf
            await asyncio.sleep(0.2)

    def _note_death(self, watched: _Watched) -> None:
        part, status, now = watched.part, watched.part.process.returncode, time.monotonic()
        if now - watched.started > _HEALTHY_SECONDS:
            watched.deaths = watched.errors = 0
            watched.must_start = False
        if isinstance(part, Server):
            self._away.add(part)
        excused = not isinstance(part, Server) and watched.started < self._last_outage
        watched.errors += 0 < status < 128 and not excused  # On a signal, Java ends above 128.
        watched.deaths += 1
        how = f"signal {signal.strsignal(-status)}" if status < 0 else f"status {status}"
        if not watched.replaceable:
            raise UserError(f"{part.name} stopped unexpectedly ({how}), and its data went with it")
        if watched.errors and watched.must_start:
            raise UserError(f"{part.name} could not start; its own message is above")
        watched.must_start = False
        if watched.errors >= _MOST_ERRORS:
            said = part.last_words() if isinstance(part, Server) else "its own message is above"
            raise UserError(f"{part.name} keeps failing ({how}): {said}")
        log.warning(
            "%s stopped (%s); starting it again.", part.name[0].upper() + part.name[1:], how
        )
        watched.again_at = now + min(0.25 * 2 ** min(watched.deaths, 8), _LONGEST_PAUSE)

"""A server as a child process, which can be stopped and started again at the same address."""

import errno
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from pipeline.errors import UserError
from pipeline.infra.local_servers.children import Child

HOST = "127.0.0.1"
_START_SECONDS = 600.0  # After a crash, Kafka checks its newest files before it listens.
_handed_out: set[int] = set()


class Server(Child):
    """A server process. Its `address` is as --kafka or --redis takes it; `options` go to `child`.

    As a context manager it starts, waits until it listens, and stops at the end.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        address: str,
        place: tuple[str, int],
        log: Path,
        **options: Any,
    ) -> None:
        # Servers take settings from variables and from ./.env, a telemetry address among them.
        super().__init__(name, command, **{"env": {}, "cwd": "/"} | options)
        self.address, self.log = address, log
        self.host, self.port = place

    def __enter__(self) -> Self:
        self.start()
        try:
            self.wait()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, **options: Any) -> None:
        """Start the server without waiting. The last run's log is kept beside the new one."""
        self.stop()
        if self.log.exists():
            self.log.replace(self.log.with_suffix(".previous.log"))
        with self.log.open("ab") as output:
            super().start(stdout=output, stderr=output, **options)

    def wait(self) -> None:
        """Return once the server listens."""
        deadline = time.monotonic() + _START_SECONDS
        while not self.listens():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise UserError(f"{self.name} did not start: {self.last_words()}")
            time.sleep(0.05)

    def listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((self.host, self.port)) == 0

    def last_words(self) -> str:
        with self.log.open("rb") as file:
            file.seek(max(self.log.stat().st_size - 20_000, 0))
            return last_words(file.read())


def last_words(output: bytes) -> str:
    """Return the end of a program's output as one line, less Java's stack frames."""
    lines = output.decode(errors="replace").splitlines()
    said = " ".join(line.strip() for line in lines if not line.startswith("\t"))
    return said.strip()[-400:] or "it said nothing"


def free_port(port: int = 0, host: str = HOST, flag: str = "") -> int:
    """Return `port` if it is free, or for 0 any free one. `flag` is how a user names another."""
    while True:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((host, port))
            except OSError as error:
                taken = error.errno == errno.EADDRINUSE
                cause = "is taken" if taken else f"failed ({error.strerror})"
                raise UserError(
                    f"port {port} {cause}; free it, or pick another with {flag}"
                ) from None
            found = int(probe.getsockname()[1])
            if not port:
                _reserve(probe)
        # A stopped server keeps its port, which the system may by then offer again.
        if port or found not in _handed_out:
            _handed_out.add(found)
            return found


def _reserve(bound: socket.socket) -> None:
    """Keep the system from lending a port to another program in the seconds that a server starts.

    The end that closes a connection first keeps its port in TIME_WAIT for about a minute. Only a
    program that names the port and sets SO_REUSEADDR, as servers do, can take it then.
    """
    bound.settimeout(1.0)
    with suppress(OSError):  # A firewall may forbid the connection, and the port is still free.
        bound.listen()
        with socket.create_connection(bound.getsockname(), 1.0) as caller:
            bound.accept()[0].close()
            caller.recv(1)

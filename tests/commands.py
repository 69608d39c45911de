"""Starting `python -m pipeline`, as a fork of `fork_server.py` wherever that behaves the same.

Importing the dependencies takes most of a short command's time, and the suite runs hundreds.
"""

import json
import os
import select
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pipeline.infra.local_servers.children import child

_PIPELINE = (sys.executable, "-m", "pipeline")


def _read(pipe):
    with open(pipe, "rb") as file:
        return file.read()


def _write(pipe, data):
    with suppress(BrokenPipeError), open(pipe, "wb") as file:
        file.write(data)


def _read_at_start(environment):
    """The variables that Python or a dependency may read as it loads."""
    return {k: v for k, v in environment.items() if not k.startswith(("HAWKES_", "PYTEST_"))}


class Commands:
    """Starts commands. One with unusual variables, or not on Linux, gets a fresh interpreter."""

    def __init__(self, environment):
        self._usual, self._server = _read_at_start(environment), None

    def close(self):
        if self._server:
            self._requests.close()
            self._server.wait()

    def run(self, arguments, folder, environment, input, timeout):
        """Run a command to its end, on pipes. The input and the output are bytes."""
        if not self._can_fork(environment):
            options = {"input": input, "cwd": folder, "env": environment, "timeout": timeout}
            return subprocess.run([*_PIPELINE, *arguments], capture_output=True, **options)
        with ThreadPoolExecutor(3) as threads, ExitStack() as stack:
            (stdin, feed), (output, stdout), (errors, stderr) = (os.pipe() for _ in range(3))
            threads.submit(_write, feed, input)
            said = [threads.submit(_read, pipe) for pipe in (output, errors)]
            try:
                files = [stdin, stdout, stderr]
                process = stack.enter_context(self._fork(arguments, folder, environment, files))
            finally:
                for file in files:
                    os.close(file)
            status = process.wait(timeout)
        return subprocess.CompletedProcess(arguments, status, *(one.result() for one in said))

    @contextmanager
    def start(self, arguments, folder, environment, log):
        """Run a command for the length of the block, then kill it and its group."""
        with open(os.devnull) as nothing, ExitStack() as stack:
            if self._can_fork(environment):
                files = [file.fileno() for file in (nothing, log, log)]
                yield stack.enter_context(self._fork(arguments, folder, environment, files))
            else:
                options = {"stdout": log, "stderr": log, "cwd": folder, "env": environment}
                yield stack.enter_context(child([*_PIPELINE, *arguments], **options))

    def _can_fork(self, environment):
        return sys.platform == "linux" and _read_at_start(environment) == self._usual

    @contextmanager
    def _fork(self, arguments, folder, environment, files):
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                socket.send_fds(self._connection(), [b"."], [theirs.fileno(), *files])
            request = {"arguments": arguments, "folder": str(folder), "environment": environment}
            ours.sendall(json.dumps(request).encode() + b"\n")
            try:
                yield Forked(ours, arguments)
            finally:
                ours.shutdown(socket.SHUT_WR)
                while ours.recv(64):  # The other end closes once the command is dead.
                    pass

    def _connection(self):
        if not self._server:
            self._requests, theirs = socket.socketpair()
            with theirs:
                self._server = subprocess.Popen(
                    [sys.executable, "-P", Path(__file__).with_name("fork_server.py")],
                    stdin=theirs,
                    stdout=subprocess.DEVNULL,
                    env=self._usual,
                    start_new_session=True,
                )
        return self._requests


class Forked:
    """What the tests use of Popen."""

    def __init__(self, supervisor, arguments):
        self._supervisor, self.args, self.returncode = supervisor, arguments, None
        self.pid = self._number()

    def _number(self):
        line = b""
        while not line.endswith(b"\n"):
            more = self._supervisor.recv(1)
            assert more, "the fork server has died"
            line += more
        return int(line)

    def _ended(self, seconds):
        if self.returncode is None and select.select([self._supervisor], [], [], seconds)[0]:
            self.returncode = self._number()
        return self.returncode

    def poll(self):
        return self._ended(0)

    def wait(self, timeout=None):
        if self._ended(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

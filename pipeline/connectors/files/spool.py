"""A temporary file for what a log has too much of to hold in memory."""

import tempfile
import threading

from pipeline.errors import UserError


class Spool:
    """It has no name, so nothing is left of it however the process ends. Any thread may use it."""

    def __init__(self, task: str = "write to", room: str = "more room") -> None:
        """`task` and `room` word the error for a full disk."""
        self._task, self._room = task, room
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._size, self._turn = 0, threading.Lock()

    def append(self, data: bytes) -> int:
        """Keep these bytes, and return where they start."""
        with self._turn:
            start, rest = self._size, memoryview(data)
            try:
                self._file.seek(start)
                while rest:
                    rest = rest[self._file.write(rest) :]
            except OSError as error:
                raise UserError(
                    f"cannot {self._task} {tempfile.gettempdir()}: {error.strerror}; "
                    f"set TMPDIR to a folder with {self._room}"
                ) from None
            self._size += len(data)
        return start

    def read(self, start: int, length: int) -> bytes:
        with self._turn:
            self._file.seek(start)
            return self._file.read(length)

    def close(self) -> None:
        with self._turn:
            self._file.close()

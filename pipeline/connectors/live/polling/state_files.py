"""The files from which a polled source goes on. One process at a time has each."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

import msgspec

from pipeline.errors import UserError
from pipeline.infra.durable import VersionedFile, version_of

T = TypeVar("T", bound=VersionedFile)


@contextmanager
def claimed(path: Path, blank: T, flag: str) -> Iterator[T]:
    """Lock a file for the length of the block, and yield its content, or `blank` if it is new."""
    remedy = f"name another file with {flag}"
    with ExitStack() as stack:
        try:
            # The file itself is replaced at each write, and a lock on it would be lost.
            lock = stack.enter_context(path.with_name(f"{path.name}.lock").open("ab"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            content = blank
            if path.exists():
                if (version := version_of(data := path.read_bytes())) != blank.version:
                    raise UserError(
                        f"{path} is of version {version}, and this program reads {blank.version}; "
                        f"upgrade, or {remedy}"
                    )
                content = msgspec.json.decode(data, type=type(blank))
        except BlockingIOError:
            raise UserError(
                f"another hawkes command is using {path}; stop it, and name all the sources in one "
                "command"
            ) from None
        except OSError as error:
            raise UserError(f"cannot keep {path}: {error.strerror}; {remedy}") from None
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise UserError(f"{path} cannot be read ({error}); delete it, or {remedy}") from None
        yield content

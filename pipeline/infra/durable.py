"""Small JSON files with a version. A crash or a power cut leaves the old one or the new."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

import msgspec


class VersionedFile(msgspec.Struct):
    """The content of a file, whose version is read before the rest."""

    version: int


def version_of(data: bytes) -> int:
    return msgspec.json.decode(data, type=VersionedFile).version


def write_durably(path: Path, content: VersionedFile) -> None:
    spare = path.with_name(f"{path.name}.new")
    with spare.open("wb") as file:
        file.write(msgspec.json.encode(content) + b"\n")
        file.flush()
        _flush(file.fileno())
    spare.replace(path)
    sync(path.parent)


def sync(path: Path) -> None:
    """Wait until the disk has this file's content, or this folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        _flush(descriptor)
    finally:
        os.close(descriptor)


def _flush(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's cache, and only F_FULLFSYNC empties that."""
    if command := getattr(fcntl, "F_FULLFSYNC", None):
        with suppress(OSError):  # Some file systems, such as those on a network, lack it.
            fcntl.fcntl(descriptor, command)
            return
    os.fsync(descriptor)

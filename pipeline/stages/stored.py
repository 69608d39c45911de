"""What any stage stores: its state as a whole, the changes to it, and tables of named values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import msgspec

from pipeline.errors import UserError

T = TypeVar("T")
Fields = dict[str, bytes | None]
"""New values for some of a table's fields. None removes a field."""

START_AFRESH = "or start afresh with `hawkes state reset` or another --prefix"
_VERSION = b"\x01"  # The first byte of each value of a StoredTable, whose rest is MessagePack.


@dataclass(slots=True)
class Changes:
    """The state of a stage that changed since it was last asked, to be stored atomically."""

    header: bytes
    """This replaces the stored header, which starts with the format's version."""
    tables: dict[str, Fields] = field(default_factory=dict)
    removed_histories: list[str] = field(default_factory=list)
    """A history is a named string that only grows. These go before any is appended to."""
    appended: dict[str, bytes] = field(default_factory=dict)
    closed: list[tuple[int, bytes]] = field(default_factory=list)
    """Each is an offset and bytes to write into the one string that remembers closed cascades."""
    deleted: list[str] = field(default_factory=list)
    """These posts were deleted after their words may have been published."""
    removed: dict[int, float] = field(default_factory=dict)
    """These accounts were removed, by key, each up to its time."""


@dataclass(slots=True)
class State:
    """The sum of all of a stage's changes, from which it is restored."""

    header: bytes
    tables: dict[str, dict[str, bytes]]
    histories: dict[str, bytes]
    closed: bytes


def damaged(where: str) -> UserError:
    return UserError(f"the stored state is damaged ({where}); restore a backup, {START_AFRESH}")


class Versioned(msgspec.Struct):
    version: int


V = TypeVar("V", bound=Versioned)


def read_versioned(data: bytes, kind: type[V], newest: int) -> V:
    """Decode a stored header, unless a later release wrote it."""
    try:
        if (version := msgspec.msgpack.decode(data, type=Versioned).version) > newest:
            raise UserError(
                f"the stored state has format version {version}, and this release reads up to "
                f"{newest}; upgrade hawkes-stream, {START_AFRESH}"
            )
        return msgspec.msgpack.decode(data, type=kind)
    except msgspec.DecodeError as error:
        raise damaged(f"its header: {error}") from None


def packed_value(value: object) -> bytes:
    """Return a value as a `StoredTable` stores it."""
    return _VERSION + msgspec.msgpack.encode(value)


class StoredTable(Generic[T]):
    """Named values that know which of them have changed.

    Between batches a value is kept as it is stored, which takes a third of the memory. Whoever
    alters a value in place must `put` it again.
    """

    def __init__(self, kind: type[T], stored: Mapping[str, bytes], letter: str = "") -> None:
        """Tables can share one stored table, if each starts its names with its own `letter`."""
        self._letter, self._decode = letter, msgspec.msgpack.Decoder(kind).decode
        self.packed = {n[len(letter) :]: data for n, data in stored.items() if n.startswith(letter)}
        """Each value by its name. The bytes of one that has changed are out of date."""
        self._open: dict[str, T] = {}
        self.changed: set[str] = set()

    def get(self, name: str) -> T | None:
        if (value := self._open.get(name)) is None and (data := self.packed.get(name)) is not None:
            value = self._open[name] = self._unpacked(name, data)
        return value

    def items(self) -> Iterator[tuple[str, T]]:
        """Yield every name and value, for reading only."""
        for name, data in self.packed.items():
            yield name, self._open[name] if name in self._open else self._unpacked(name, data)

    def put(self, name: str, value: T) -> T:
        self._open[name], self.packed[name] = value, b""
        self.changed.add(name)
        return value

    def drop(self, name: str) -> None:
        if self.packed.pop(name, None) is not None:
            self._open.pop(name, None)
            self.changed.add(name)

    def changes(self) -> Fields:
        """Return the fields that have changed since the last call."""
        found: Fields = {}
        for name in self.changed:
            if (value := self._open.get(name)) is not None:
                self.packed[name] = packed_value(value)
            found[self._letter + name] = self.packed.get(name)
        self._open, self.changed = {}, set()
        return found

    def _unpacked(self, name: str, data: bytes) -> T:
        try:
            if data[:1] != _VERSION:
                raise ValueError("a later release wrote it")
            return self._decode(data[1:])
        except (msgspec.DecodeError, ValueError) as error:
            raise damaged(f"the field {self._letter + name!r}: {error}") from None

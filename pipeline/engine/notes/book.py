"""Named values that are stored, as they change, in one hash beside the cascades."""

from collections.abc import Mapping
from typing import Generic, TypeVar

import msgspec

from pipeline.engine.storing.header import damaged

T = TypeVar("T")

VERSION = b"\x01"
"""The first byte of each stored value, whose rest is MessagePack."""


class Book(Generic[T]):
    """Whoever alters a value in place adds its name to `changed`."""

    def __init__(self, letter: str, kind: type[T], stored: Mapping[str, bytes]) -> None:
        """`letter` starts the stored name of each of this book's values."""
        self._letter, decode = letter, msgspec.msgpack.Decoder(kind).decode
        self.values: dict[str, T] = {}
        self.changed: set[str] = set()
        for name, data in stored.items():
            if name[0] == letter:
                try:
                    if data[:1] != VERSION:
                        raise ValueError("a later release wrote it")
                    self.values[name[1:]] = decode(data[1:])
                except (msgspec.DecodeError, ValueError) as error:
                    raise damaged(f"the note {name!r}: {error}") from None

    def put(self, name: str, value: T) -> T:
        self.values[name] = value
        self.changed.add(name)
        return value

    def drop(self, name: str) -> None:
        if self.values.pop(name, None) is not None:
            self.changed.add(name)

    def changes(self) -> dict[str, bytes | None]:
        """By stored name; None for one that goes."""
        values, changed, self.changed = self.values, self.changed, set()
        encode = msgspec.msgpack.encode
        return {
            self._letter + name: VERSION + encode(values[name]) if name in values else None
            for name in changed
        }

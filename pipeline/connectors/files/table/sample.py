"""A table's names and first rows, from which its layout is told."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping

from pipeline.connectors.files.table.names import plain

Cells = Callable[[str], list[str]]
"""A function that returns a column's first values, given its name."""

_ABSENT = ("", "na", "n/a", "null", "none", "nan")


class Unclear(Exception):
    """A table's layout cannot be told, or holds no cascades. The message says what to do."""


class Sample:
    """A table's names and first rows, and the columns that the user has chosen."""

    def __init__(self, names: list[str], cells: Cells, given: Mapping[str, str]) -> None:
        taken = set(map(plain, given.values()))
        self._all = {plain(name): name for name in reversed(names)}
        self._free = {key: name for key, name in self._all.items() if key not in taken}
        self.names, self.given, self.cells = names, given, functools.cache(cells)
        self.may_be_lone_posts = False
        self.notes: list[str] = []
        """What the user should be told of how the table is read."""

    def among(self, spellings: Iterable[str]) -> list[str]:
        """Return the columns that have one of these names and no other use, best first."""
        return list(dict.fromkeys(filter(None, map(self._free.get, map(plain, spellings)))))

    def choices(self, field: str, spellings: Iterable[str]) -> list[str]:
        """Return the user's column for a field, or else those that have one of these names."""
        if (name := self.given.get(field)) is None:
            return self.among(spellings)
        found = name if name in self.names else self._all.get(plain(name))
        return [found] if name and found else []

    def column(self, field: str, spellings: Iterable[str]) -> str | None:
        return next(iter(self.choices(field, spellings)), None)

    def values(self, name: str | None) -> list[str]:
        return [cell for cell in self.cells(name) if cell.lower() not in _ABSENT] if name else []

    def mostly(self, name: str | None, pattern: re.Pattern[str]) -> bool:
        values = self.values(name)[:200]
        return 2 * sum(bool(pattern.fullmatch(value)) for value in values) > len(values)

    def is_own_id(self, name: str, time: str | None) -> bool:
        """Say whether a column holds each row's own id. Rows of one cascade have several times."""
        pairs = set(zip(self.cells(name), self.cells(time or name), strict=True))
        return len(set(self.cells(name))) >= 0.95 * len(pairs)

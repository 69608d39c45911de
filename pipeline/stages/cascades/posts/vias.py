"""Which repost led to which, where a platform says so in an event's `via`, for the dashboard.

A *link* is the keys of a repost's id and of its `via`. A worker holds only a cascade's latest few,
after their total. Each full run of them becomes a note of its own, which only Redis has.

A Bluesky `via` also names an account. A cascade keeps the names behind its most frequent ones, by
the Space-Saving algorithm (Metwally, Agrawal and El Abbadi, 2005). So a repost that led directly to
more than a twelfth of the links is always named.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.schema.accounts import AT_URI, accounts_in
from pipeline.schema.hashing import keys_of
from pipeline.schema.strings import Strings
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.slots import spelled
from pipeline.stages.cascades.posts import reposters
from pipeline.stages.cascades.posts.notes import NoteShelf, body_of

_LEADERS, _LATEST, _RUNS, _VERSION = "l", "w", "x", b"\x01"
_TOTAL, _LINK, _RUN = 8, 16, 32  # Bytes, bytes and links.


class Traces(NamedTuple):
    """What one cascade's `via` fields have said."""

    links: Keys = np.zeros((0, 2), np.int64)
    """A row for each repost that had one: its own key, and that of the repost which led to it."""
    names: Mapping[float, str] = {}
    """The accounts behind some reposts, by their keys as floats."""


class Vias:
    """The links of one partition's cascades."""

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self.leaders = reposters.Reposters(stored, _LEADERS)
        """Each entry has minus a repost's count of links, its key and its account."""
        self._latest = NoteShelf(stored, _LATEST, _VERSION)
        self._runs: dict[str, bytes | None] = {}

    def add(
        self, keys: Keys, checks: Keys, cascade: NDArray[np.int32], ids: Strings, vias: Strings
    ) -> None:
        """Note each row's link for its cascade."""
        own, of_row = np.unique(cascade, return_inverse=True)
        keys, checks = keys[own], checks[own]
        names, latest = spelled(keys, checks), self._latest.get(keys, checks)
        leaders = list(map(reposters.entries, self.leaders.get(keys, checks)))
        links = np.column_stack([keys_of(ids), keys_of(vias)]).astype("<i8")
        for n, link, account in zip(of_row.tolist(), links, accounts_in(vias, AT_URI), strict=True):
            total, run = _total(latest[n]) + 1, latest[n][_TOTAL:] + link.tobytes()
            if total % _RUN == 0:
                self._runs[_run_name(names[n], total // _RUN - 1)], run = _VERSION + run, b""
            latest[n] = total.to_bytes(_TOTAL, "little") + run
            if account is not None and len(name := account.encode()) <= reposters.LONGEST_ID:
                leaders[n] = _counted(leaders[n], float(link[1]), name)
        self._latest.put(keys, checks, latest)
        if len(named := np.flatnonzero(list(map(len, leaders)))):
            bodies = [reposters.packed(leaders[n]) for n in named]
            self.leaders.put(keys[named], checks[named], bodies)

    def forget(self, keys: Keys, checks: Keys) -> None:
        if self._latest.shelf.count:
            found = self._latest.shelf.find(keys, checks) >= 0
            keys, checks = keys[found], checks[found]
            for name, body in zip(
                spelled(keys, checks), self._latest.get(keys, checks), strict=True
            ):
                self._runs.update((_run_name(name, n), None) for n in range(_total(body) // _RUN))
            self._latest.forget(keys, checks)
            self.leaders.forget(keys, checks)

    def changes(self) -> dict[str, bytes | None]:
        """Return the notes that changed since the last call, with None for one that goes."""
        runs, self._runs = self._runs, {}
        return runs | self._latest.changes() | self.leaders.changes()


def read_traces(notes: Callable[[list[str]], list[bytes | None]], name: str, most: int) -> Traces:
    """Return about the first `most` links of the cascade whose hashes are spelled `name`."""
    latest, leaders = notes([_LATEST + name, _LEADERS + name])
    if latest is None:
        return Traces()
    latest = body_of(latest, _VERSION)
    wanted = [_run_name(name, n) for n in range(min(_total(latest), most + _RUN) // _RUN)]
    runs = [body_of(run, _VERSION) for run in (notes(wanted) if wanted else ()) if run]
    data = b"".join([*runs, latest[_TOTAL:]])
    links = np.frombuffer(data, "<i8", len(data) // _LINK * 2).reshape(-1, 2)
    return Traces(links, {key: who for _, key, who in reposters.decode(leaders)} if leaders else {})


def _total(latest: bytes) -> int:
    return int.from_bytes(latest[:_TOTAL], "little")


def _run_name(name: str, number: int) -> str:
    return f"{_RUNS}{name}{number}"


def _counted(leaders: list[reposters.Entry], key: float, name: bytes) -> list[reposters.Entry]:
    """Count a link. With no room left, a new repost takes the last one's place and count."""
    others = [one for one in leaders if one[1] != key]
    if len(others) < len(leaders):
        minus = next(one[0] for one in leaders if one[1] == key)
    else:
        minus = others.pop()[0] if len(others) == reposters.MOST else 0.0
    return sorted([*others, (minus - 1, key, name)])

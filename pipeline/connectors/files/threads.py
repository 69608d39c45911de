"""Rows that name only their parent, followed to their roots once every row has been read."""

import sqlite3
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pipeline.schema.batches import numbered
from pipeline.schema.events import Events
from pipeline.schema.limits import quote
from pipeline.schema.posts import ROOT_FIELDS

_OF_THE_PARENT = ("root_time", "root_followers", "reported")
_UNSEEN_PARENTS = "SELECT parent AS id FROM links EXCEPT SELECT id FROM links"
_WITH_TWO_PARENTS = (
    "SELECT id FROM links WHERE id != '' GROUP BY id HAVING min(parent) != max(parent)"
)
_MISSING = (
    "parents that are not in the log: {:,}, such as {}; each stands for the original of a "
    "cascade, which is flagged partial"
)
_LOOPS = (
    "loops of links: {:,}, such as that of {}; the earliest row of each is taken for its original"
)
_REUSED = (
    "ids that have several parents: {:,}, such as {}; threads may be mixed up. If each chat or "
    "thread numbers its own rows, name it with --columns chat=NAME"
)


class Threads:
    """The links of a log, on disk. Until `resolved`, a row's cascade is named after its parent."""

    def __init__(self) -> None:
        self._db: sqlite3.Connection | None = None
        self._has_replies = False
        self.has_zero = False
        """Whether 0 is a row's id, and not a way to say that there is no link."""
        self._roots: dict[str, str] = {}
        """The root of each row that has both a parent and a child."""
        self._loops: set[str] = set()
        """The earliest row of each loop, which stands for its original."""

    def add(self, links: Iterable[tuple[str, str, float]], replies: bool) -> None:
        """Take each row's id, its parent's or else its own again, and its time."""
        if self._db is None:
            self._db = sqlite3.connect("", check_same_thread=False)
            self._db.execute("CREATE TABLE links (id, parent, time)")
        self._db.executemany("INSERT INTO links VALUES (?, ?, ?)", links)
        self._has_replies |= replies

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
        self._db = None

    def follow(self) -> list[str]:
        """Find every root, and return what the user should know of loops and missing parents."""
        if self._db is None:
            return []
        inner = self._db.execute(
            "SELECT id, parent FROM links WHERE id != parent AND id IN (SELECT parent FROM links)"
            " ORDER BY time IS NULL, time, id"
        )
        self._climb(dict(inner))
        found = {_LOOPS: (len(self._loops), min(self._loops, default=""))}
        if self._has_replies or self._roots:  # A repost of an unseen post is nothing unusual.
            for note, query in ((_MISSING, _UNSEEN_PARENTS), (_REUSED, _WITH_TWO_PARENTS)):
                found[note] = self._db.execute(
                    f"SELECT count(*), min(id) FROM ({query})"
                ).fetchone()
        self.close()
        return [note.format(count, quote(one)) for note, (count, one) in found.items() if count]

    def _climb(self, parents: dict[str, str]) -> None:
        """Give a root to each of these rows, which come in time order."""
        rank = {name: place for place, name in enumerate(parents)}
        for name in parents:
            path: dict[str, int] = {}
            while name in parents and name not in self._roots and name not in path:
                path[name], name = len(path), parents[name]
            root = self._roots.get(name, name)
            if name in path:
                self._loops.add(root := min(list(path)[path[name] :], key=rank.__getitem__))
            self._roots |= dict.fromkeys(path, root)

    def resolved(self, events: Events) -> Events:
        """Move each row to its root's cascade, without what it says of its parent."""
        if not self._roots:
            return events
        ids, codes = numbered([self._roots.get(name, name) for name in events.cascade_ids])
        moved = np.array([name in self._roots for name in events.cascade_ids])[events.cascade]
        original = np.where(moved, 0.0, events.numbers("original"))
        if self._loops:
            bare = {name.removeprefix("t1_") for name in self._loops}
            original[moved & [own in bare for own in events.strings("event_id")]] = 1.0
        has = events.optional.keys()
        return replace(events, cascade_ids=ids, cascade=codes[events.cascade]).having(
            original=original,
            **{n: np.where(moved, np.nan, events.numbers(n)) for n in _OF_THE_PARENT if n in has},
            **{name: events.strings(name).only(~moved) for name in ROOT_FIELDS if name in has},
        )

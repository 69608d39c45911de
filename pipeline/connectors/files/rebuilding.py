"""Cascades that only `RT @name: text` holds together, matched once every original has been read."""

import html
import re
import sqlite3
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.rules.words import folded
from pipeline.schema.events import Events
from pipeline.schema.limits import Faults

_COPY = re.compile(r"RT @(\w+)(?:: ?| )(.*)", re.DOTALL | re.IGNORECASE)
_CUT = re.compile(r" ?\.\.\.(?: https?://t\.co/\w+)?$")
_MARK, _COMPARED, _INDEXED = "RT @", 280, 24


def copied(text: str) -> tuple[str, str] | None:
    """Return the author and the words that a retweet's text repeats."""
    match = _COPY.match(text)
    return (match[1], match[2]) if match else None


class Rebuilt:
    """The texts of a log, on disk. Until `resolved`, a repost's cascade is named by its words."""

    def __init__(self) -> None:
        self._db: sqlite3.Connection | None = None

    def close(self) -> None:
        if self._db is not None:
            self._db.close()

    def links(self, posts: Iterable[tuple[Any, Any, Any, float]], faults: Faults) -> list[str]:
        """From each row's text, author, id and time, name a repost's cascade; give others ""."""
        if self._db is None:
            self._db = sqlite3.connect("", check_same_thread=False)
            self._db.execute(
                "CREATE TABLE texts (author, words, id, time, PRIMARY KEY (author, words, id))"
                " WITHOUT ROWID"
            )
        links, rows = [], set()
        for row, (text, by, id_, time) in enumerate(posts):
            if copy := copied(text or ""):
                author, words = folded(copy[0])[:100], _normal(copy[1])
                links.append(f"{_MARK}{author}: {words}")
                rows.add((author, words, "", 0.0))
            else:
                links.append("")
                if text and row not in faults:
                    rows.add((folded(by or ""), _normal(text), str(id_), time))
        self._db.executemany("INSERT OR IGNORE INTO texts VALUES (?, ?, ?, ?)", rows)
        return links

    def resolved(self, events: Events) -> Events:
        """Move each repost to the latest original before it that has its author and words."""
        if self._db is None:
            return events
        choices = [self._originals(self._db, name) for name in events.cascade_ids]
        index: dict[str, int] = {}
        codes = []
        for code, time in zip(events.cascade.tolist(), events.time.tolist(), strict=True):
            own = choices[code]
            _, name = own[max(bisect_right(own, time, key=lambda choice: choice[0]) - 1, 0)]
            codes.append(index.setdefault(name, len(index)))
        return replace(events, cascade_ids=list(index), cascade=np.array(codes, np.int32))

    @staticmethod
    def _originals(db: sqlite3.Connection, name: str) -> list[tuple[float, str]]:
        if not (copy := name.startswith(_MARK) and copied(name)):
            return [(0.0, name)]
        author, words = copy
        start = words.removesuffix("…")[:_INDEXED]
        near = "SELECT words, time, id FROM texts WHERE author IN (?, '') AND words BETWEEN ? AND ?"
        found = db.execute(near, (author, start, f"{start}\U0010ffff")).fetchall()
        found = [row for row in found if _same(row[0], words)]
        exact = sorted((time, id_) for text, time, id_ in found if id_ and text == words)
        fullest = max((text for text, _, _ in found), key=lambda t: (len(t), t), default=words)
        others = sorted((time, id_) for _, time, id_ in found if id_)
        return exact or others or [(0.0, f"{_MARK}{author}: {fullest}")]


def _normal(text: str) -> str:
    """Return a text as it is compared, which ends in an ellipsis if it may have been cut."""
    words = _CUT.sub("…", " ".join(folded(html.unescape(text)).split()))
    return words if len(words) <= _COMPARED else f"{words[:_COMPARED]}…"


def _same(one: str, other: str) -> bool:
    pairs = ((one, other), (other, one))
    return one == other or any(a[-1:] == "…" and b.startswith(a[:-1]) for a, b in pairs)

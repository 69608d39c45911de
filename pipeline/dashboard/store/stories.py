"""The stories, each with all of its past records, so that any past moment can be shown."""

import math
import time
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import msgspec

from pipeline.connectors.links import post_url
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.decoding import decoded
from pipeline.rules.words import searched, spaced
from pipeline.schema.accounts import Removals, goes, owners
from pipeline.schema.posts import Post
from pipeline.schema.records import SCHEMA
from pipeline.schema.stories import Story, StoryPost

MOST_RECORDS = 3_000_000
_STORY = msgspec.json.Decoder(Story)
_FIELDS = (
    *("story_id", "kind", "time", "began", "last_event", "posts", "authors", "observed"),
    *("final_size", "final_size_low", "final_size_high", "label_from", "merged_into", "platform"),
)
_SELECT = f"SELECT {', '.join(f'r.{name}' for name in _FIELDS)}, coalesce(p.text, '')"
_LABELLED = "FROM story_records r LEFT JOIN story_posts p ON p.cascade_id = r.label_from"
_ORDERS = {
    "rising": "r.final_size - r.observed",
    "size": "r.final_size",
    "posts": "r.posts",
    "newest": "r.began",
}
_KINDS = {"all": "'story', 'retired'", "open": "'story'", "closed": "'retired'"}
_NEVER = 1e300  # The `until` of what still holds.
_MOST_POINTS, _EXPIRED_AT_ONCE = 300, 2000


class StoryQuery(NamedTuple):
    sort: Literal["rising", "size", "posts", "newest"] = "rising"
    limit: int = 100
    offset: int = 0
    at: float = math.inf
    """Nothing that is dated after this moment is used."""
    since: float = -math.inf
    until: float = math.inf
    """A story must have begun by `until`, and have had an event since `since`."""
    state: str = "all"
    words: str = ""
    having: Sequence[str] | None = None
    """If this is given, a story must have one of these posts, or all the `words` in its label."""


class StoryStore:
    """A record holds from its `time` to its `until`, and so does a post's place in a story."""

    def __init__(self, database: HistoryDatabase, keep_text: bool = True) -> None:
        self._database, self._keep_text = database, keep_text
        if not keep_text:
            with database.writing():
                self.clear()

    def add(self, values: Sequence[bytes]) -> None:
        records = [one for one, _ in decoded(_STORY, values, 2**20) if _is_sound(one)]
        with self._database.writing():
            for record in records if self._keep_text else ():
                self._add(record)

    def erase(self, ids: Sequence[str]) -> None:
        """Remove the words and authors of these posts, and with them any label that they gave."""
        wipe = "UPDATE story_posts SET text = '', author = NULL, searched = NULL"
        self._database.run_many(f"{wipe} WHERE cascade_id = ?", zip(ids))
        self._database.run_many("DELETE FROM story_owners WHERE cascade_id = ?", zip(ids))

    def of_removed(self, removals: Removals) -> list[str]:
        """Return the ids of the posts that go with these accounts."""
        query = "SELECT account, cascade_id, posted FROM story_owners WHERE account IN"
        rows = self._database.select_in(query, list(removals))
        return [name for key, name, posted in rows if goes({key}, posted, removals)]

    def expire(self, before: float) -> None:
        """Forget some of the stories whose last record was stored before this time, or is not
        among the latest MOST_RECORDS."""
        run = self._database.run
        last = run("SELECT coalesce(max(rowid), 0) FROM story_records").fetchone()[0]
        old = "SELECT story_id FROM story_records WHERE until = ? AND (stored < ? OR rowid < ?)"
        ids = run(f"{old} LIMIT ?", (_NEVER, before, last - MOST_RECORDS, _EXPIRED_AT_ONCE))
        for (story,) in ids.fetchall():
            own = "SELECT cascade_id FROM story_members WHERE story_id = ? AND until = ?"
            for table in ("story_posts", "story_owners"):
                run(f"DELETE FROM {table} WHERE cascade_id IN ({own})", (story, _NEVER))
            for table in ("story_records", "story_members"):
                run(f"DELETE FROM {table} WHERE story_id = ?", (story,))

    def clear(self) -> None:
        for table in ("story_records", "story_members", "story_posts", "story_owners"):
            self._database.run(f"DELETE FROM {table}")

    def rank(self, query: StoryQuery) -> tuple[list[dict[str, Any]], int]:
        """Return one page of the stories, and how many there are."""
        where = f"{_holding('r', query.at)} AND r.kind IN ({_KINDS[query.state]})"
        where += " AND r.last_event >= :since AND r.began <= :until"
        values = query._asdict() | {"having": None}
        if query.having is not None:
            terms = [spaced(word).rstrip() for word in query.words.split()]
            in_label = [f"instr(p.searched, :word{n})" for n in range(len(terms))]
            homes = list(set(self.homes(query.having, query.at).values()))
            values |= {f"word{n}": term for n, term in enumerate(terms)}
            values["having"] = msgspec.json.encode(homes).decode()
            where += " AND (r.story_id IN (SELECT value FROM json_each(:having))"
            where += f" OR {' AND '.join(in_label) or 0})"
        run, order = self._database.run, f"{_ORDERS[query.sort]} DESC, r.observed DESC, r.story_id"
        page = f"ORDER BY {order} LIMIT :limit OFFSET :offset"
        rows = run(f"{_SELECT} {_LABELLED} WHERE {where} {page}", values)
        total = run(f"SELECT count(*) {_LABELLED} WHERE {where}", values).fetchone()[0]
        return [*map(_described, rows)], total

    def find(self, story_id: str, at: float = math.inf) -> dict[str, Any] | None:
        """Return a story, or the one that it has been merged into."""
        query, seen = f"{_SELECT} {_LABELLED} WHERE r.story_id = :id AND {_holding('r', at)}", set()
        while story_id not in seen:
            seen.add(story_id)
            if (row := self._database.run(query, {"id": story_id, "at": at}).fetchone()) is None:
                break
            if (story := _described(row))["merged_into"] is None:
                return story
            story_id = story["merged_into"]
        return None

    def history(self, story_id: str, at: float = math.inf) -> list[dict[str, float]]:
        """Return a story's numbers at some of its records, the first and the latest among them."""
        names = ("time", "posts", "observed", "final_size", "final_size_low", "final_size_high")
        query = f"SELECT {', '.join(names)} FROM story_records WHERE story_id = ? AND time <= ?"
        rows = self._database.run(f"{query} ORDER BY revision", (story_id, at)).fetchall()
        picked = [*rows[: -1 : len(rows) // _MOST_POINTS + 1], *rows[-1:]]
        return [dict(zip(names, row, strict=True)) for row in picked]

    def members(self, story_id: str, at: float = math.inf) -> list[str]:
        """Return the ids of a story's posts, the earliest first."""
        query = "SELECT cascade_id FROM story_members m LEFT JOIN story_posts USING (cascade_id)"
        query += f" WHERE story_id = :id AND {_holding('m', at)} ORDER BY posted, cascade_id"
        return [name for (name,) in self._database.run(query, {"id": story_id, "at": at})]

    def posts(self, ids: Sequence[str]) -> dict[str, StoryPost]:
        query = "SELECT cascade_id, posted, text, author FROM story_posts WHERE cascade_id IN"
        return {row[0]: StoryPost(*row) for row in self._database.select_in(query, ids)}

    def homes(self, ids: Sequence[str], at: float = math.inf) -> dict[str, str]:
        """Return the story of each of these posts that is in one."""
        query = "SELECT cascade_id, story_id, time, until FROM story_members WHERE cascade_id IN"
        rows, at = self._database.select_in(query, ids), min(at, _NEVER / 2)
        return {name: story for name, story, start, end in rows if start <= at < end}

    def _add(self, record: Story) -> None:
        run, story = self._database.run, record.story_id
        latest = "FROM story_records WHERE story_id = ? AND until = ?"
        before = run(f"SELECT revision, rowid {latest}", (story, _NEVER)).fetchone()
        if before and before[0] >= record.revision:  # It is a repeat.
            return
        if before:
            run("UPDATE story_records SET until = ? WHERE rowid = ?", (record.time, before[1]))
        row = (*(getattr(record, name) for name in _FIELDS), record.revision, _NEVER, time.time())
        run(f"INSERT INTO story_records VALUES ({', '.join('?' * len(row))})", row)
        self._add_posts(record.joined)
        moved = [post.cascade_id for post in record.joined]
        moved += self.members(story) if record.merged_into else ()
        left = "UPDATE story_members SET until = ? WHERE cascade_id = ? AND until = ?"
        self._database.run_many(left, ((record.time, name, _NEVER) for name in moved))
        places = ((name, record.merged_into or story, record.time, _NEVER) for name in moved)
        self._database.run_many("REPLACE INTO story_members VALUES (?, ?, ?, ?)", places)
        unindexed = "SELECT text FROM story_posts WHERE cascade_id = ? AND searched IS NULL"
        for (text,) in run(unindexed, (record.label_from,)).fetchall():
            index = "UPDATE story_posts SET searched = ? WHERE cascade_id = ?"
            run(index, (searched(text), record.label_from))

    def _add_posts(self, joined: Sequence[StoryPost]) -> None:
        posts = {
            one.cascade_id: (Post(author=one.author, url=post_url(one.cascade_id)), one.time)
            for one in joined
        }
        deleted = self._database.screen(posts) if posts else set()
        for one in joined:
            said = ("", None) if one.cascade_id in deleted else (one.text, one.author)
            row = (one.cascade_id, one.time, *said)
            self._database.run("INSERT OR IGNORE INTO story_posts VALUES (?, ?, ?, ?, NULL)", row)
            for key in () if one.cascade_id in deleted else owners(posts[one.cascade_id][0]):
                self._database.run("REPLACE INTO story_owners VALUES (?, ?, ?)", (key, *row[:2]))


def _holding(table: str, at: float) -> str:
    """Return the condition that a row holds at the moment `:at`, which may be the present."""
    if at == math.inf:
        return f"{table}.until = {_NEVER}"
    return f"{table}.time <= :at AND {table}.until > :at"


def _described(row: Sequence[Any]) -> dict[str, Any]:
    return dict(zip((*_FIELDS, "label"), row, strict=True))


def _is_sound(record: Story) -> bool:
    counts = (record.revision, record.posts, record.authors, record.observed)
    return record.schema == SCHEMA and all(0 <= n < 2**62 for n in counts) and record.time < 1e12

"""The stories, each with all of its past records, so that any past moment can be shown."""

import math
import time
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from pipeline.connectors.links import post_url
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.decoding import decoded
from pipeline.dashboard.store.runs import RunIndex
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
_LATEST = f"FROM story_records INDEXED BY latest_of_story WHERE until = {_NEVER} AND story_id"
_OWN = f"""number IN (
  WITH RECURSIVE own(n) AS (
    SELECT number {_LATEST} = :id
    UNION ALL SELECT previous FROM story_records JOIN own ON number = n
  ) SELECT n FROM own
)"""
"""The condition that a record is of the story `:id`. Each record leads to the one before it."""
_PLACES = "FROM story_members m JOIN story_posts USING (post)"
_fields_of = attrgetter(*_FIELDS, "revision")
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
        self._owners = RunIndex(database, "owners of stories' posts")
        if not keep_text:
            with database.writing():
                self.clear()

    def add(self, values: Sequence[bytes]) -> None:
        records = [one for one, _ in decoded(_STORY, values, 2**20) if _is_sound(one)]
        with self._database.writing():
            records, labels = self._add_records(records if self._keep_text else [])
            self._place(records, self._add_posts([one for own in records for one in own.joined]))
            unindexed = (
                "SELECT text, post FROM story_posts WHERE searched IS NULL AND cascade_id IN"
            )
            rows = [(searched(text), n) for text, n in self._database.select_in(unindexed, labels)]
            self._database.run_many("UPDATE story_posts SET searched = ? WHERE post = ?", rows)

    def erase(self, ids: Sequence[str]) -> None:
        """Remove the words and authors of these posts, and with them any label that they gave."""
        query = "SELECT post, cascade_id, author FROM story_posts WHERE cascade_id IN"
        self._owners.drop(*_owned(self._database.select_in(query, ids)))
        wipe = "UPDATE story_posts SET text = '', author = NULL, searched = NULL"
        self._database.select_in(f"{wipe} WHERE cascade_id IN", ids)

    def of_removed(self, removals: Removals) -> list[str]:
        """Return the ids of the posts that go with these accounts."""
        query = "SELECT cascade_id, author, posted FROM story_posts WHERE post IN"
        rows = self._database.select_in(query, self._owners.find(removals))
        return [
            name for name, by, posted in rows if goes(owners(_post(name, by)), posted, removals)
        ]

    def expire(self, before: float) -> None:
        """Forget some of the stories whose last record was stored before this time, or is not
        among the latest MOST_RECORDS."""
        run = self._database.run
        last = run("SELECT coalesce(max(rowid), 0) FROM story_records").fetchone()[0]
        old = "SELECT story_id FROM story_records WHERE until = ? AND (stored < ? OR rowid < ?)"
        ids = run(f"{old} LIMIT ?", (_NEVER, before, last - MOST_RECORDS, _EXPIRED_AT_ONCE))
        for (story,) in ids.fetchall():
            own = "SELECT post FROM story_members WHERE story_id = ? AND until = ?"
            for table in ("story_posts", "story_members"):
                run(f"DELETE FROM {table} WHERE post IN ({own})", (story, _NEVER))
            run("DELETE FROM story_members WHERE story_id = ?", (story,))
            run(f"DELETE FROM story_records WHERE {_OWN}", {"id": story})
        self._owners.expire(run("SELECT min(post) FROM story_posts").fetchone()[0] or 2**62)

    def clear(self) -> None:
        for table in ("story_records", "story_members", "story_posts"):
            self._database.run(f"DELETE FROM {table}")
        self._owners.clear()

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
        own = f"{_OWN} AND {_holding('+r', at)}"  # The plus keeps SQLite from the index by end.
        own = f"number = (SELECT number {_LATEST} = :id)" if at == math.inf else own
        query, seen = f"{_SELECT} {_LABELLED} WHERE {own}", set()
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
        query = f"SELECT {', '.join(names)} FROM story_records WHERE {_OWN} AND time <= :at"
        rows = self._database.run(
            f"{query} ORDER BY revision", {"id": story_id, "at": at}
        ).fetchall()
        picked = [*rows[: -1 : len(rows) // _MOST_POINTS + 1], *rows[-1:]]
        return [dict(zip(names, row, strict=True)) for row in picked]

    def members(self, story_id: str, at: float = math.inf) -> list[str]:
        """Return the ids of a story's posts, the earliest first."""
        query = f"SELECT cascade_id {_PLACES}"
        query += f" WHERE story_id = :id AND {_holding('m', at)} ORDER BY posted, cascade_id"
        return [name for (name,) in self._database.run(query, {"id": story_id, "at": at})]

    def posts(self, ids: Sequence[str]) -> dict[str, StoryPost]:
        query = "SELECT cascade_id, posted, text, author FROM story_posts WHERE cascade_id IN"
        return {row[0]: StoryPost(*row) for row in self._database.select_in(query, ids)}

    def homes(self, ids: Sequence[str], at: float = math.inf) -> dict[str, str]:
        """Return the story of each of these posts that is in one."""
        query = f"SELECT cascade_id, story_id, time, until {_PLACES} WHERE cascade_id IN"
        rows, at = self._database.select_in(query, ids), min(at, _NEVER / 2)
        return {name: story for name, story, start, end in rows if start <= at < end}

    def _add_records(self, records: list[Story]) -> tuple[list[Story], list[str | None]]:
        """Store those that are no repeats. Return them, and the posts that became labels."""
        database, now = self._database, time.time()
        query = f"SELECT story_id, revision, label_from, number {_LATEST} IN"
        ids = list({one.story_id for one in records})
        latest = {row[0]: row[1:] for row in database.select_in(query, ids)}
        first = database.run("SELECT coalesce(max(number), 0) + 1 FROM story_records").fetchone()[0]
        new, labels, ended, rows = list[Story](), [], [], list[list[Any]]()
        for record in records:
            revision, label, previous = latest.get(record.story_id, (-1, None, 0))
            if revision >= record.revision:
                continue
            if previous >= first:
                rows[previous - first][-1] = record.time
            elif previous:
                ended.append((previous, record.time))
            if label != record.label_from:
                labels.append(record.label_from)
            latest[record.story_id] = record.revision, record.label_from, first + len(rows)
            rows.append([*_fields_of(record), now, previous, first + len(rows), _NEVER])
            new.append(record)
        database.run_many("UPDATE story_records SET until = ?2 WHERE number = ?1", sorted(ended))
        database.run_many(
            f"INSERT INTO story_records VALUES ({'?, ' * len(_FIELDS)}?,?,?,?,?)", rows
        )
        return new, list(labels)

    def _add_posts(self, joined: Sequence[StoryPost]) -> dict[str, int]:
        """Store those of the posts that are new, and return the numbers of all by id."""
        database, posts = self._database, {one.cascade_id: one for one in joined[::-1]}
        query = "SELECT cascade_id, post FROM story_posts WHERE cascade_id IN"
        numbers, rows, owned = dict(database.select_in(query, list(posts))), [], []
        whose = {name: (_post(name, one.author), one.time) for name, one in posts.items()}
        deleted, last = database.screen(whose), database.run("SELECT max(post) FROM story_posts")
        new = (one for name, one in reversed(posts.items()) if name not in numbers)
        for number, one in enumerate(new, (last.fetchone()[0] or 0) + 1):
            numbers[name := one.cascade_id] = number
            said = ("", None) if name in deleted else (one.text, one.author)
            rows.append((number, name, one.time, *said))
            owned += [] if name in deleted else [(key, number) for key in owners(whose[name][0])]
        database.run_many("INSERT INTO story_posts VALUES (?, ?, ?, ?, ?, NULL)", rows)
        self._owners.add(*np.array(owned, np.int64).reshape(-1, 2).T)
        return numbers

    def _place(self, records: list[Story], numbers: dict[str, int]) -> None:
        """Put the posts that joined or were merged in their stories, and take them from others."""
        database, moves = self._database, list[tuple[int, str, float]]()

        def move() -> None:
            places = list({post for post, _, _ in moves})
            placed = database.select_in("SELECT post FROM story_members WHERE post IN", places)
            known, firsts, later = {post for (post,) in placed}, moves[:0], moves[:0]
            for one in moves:
                (later if one[0] in known else firsts).append(one)
                known.add(one[0])
            enter = f"REPLACE INTO story_members VALUES (?, ?, ?, {_NEVER})"
            database.run_many(enter, firsts)
            for post, story, at in later:
                left = "UPDATE story_members SET until = ? WHERE post = ? AND until = ?"
                database.run(left, (at, post, _NEVER))
                database.run(enter, (post, story, at))
            moves.clear()

        for record in records:
            moved = [numbers[one.cascade_id] for one in record.joined]
            if record.merged_into:
                move()
                own = "SELECT post FROM story_members WHERE story_id = ? AND until = ?"
                moved += (post for (post,) in database.run(own, (record.story_id, _NEVER)))
            moves += [(post, record.merged_into or record.story_id, record.time) for post in moved]
        move()


def _post(cascade_id: str, author: str | None) -> Post:
    return Post(author=author, url=post_url(cascade_id))


def _owned(rows: list[tuple[int, str, str | None]]) -> np.ndarray:
    """Take posts' numbers, ids and authors. Return their owners' keys, and the number of each."""
    pairs = [(key, post) for post, name, by in rows for key in owners(_post(name, by))]
    return np.array(pairs, np.int64).reshape(-1, 2).T


def _holding(table: str, at: float) -> str:
    """Return the condition that a row holds at the moment `:at`, which may be the present."""
    if at == math.inf:
        return f"{table}.until = {_NEVER}"
    return f"{table}.time <= :at AND {table}.until > :at"


def _described(row: Sequence[Any]) -> dict[str, Any]:
    return dict(zip((*_FIELDS, "label"), row, strict=True))


def _is_sound(record: Story) -> bool:
    bits = record.revision | record.posts | record.authors | record.observed
    return record.schema == SCHEMA and 0 <= bits < 2**62 and record.time < 1e12

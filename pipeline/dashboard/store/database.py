"""The SQLite file in which the dashboard keeps what it has read, and how far it has read."""

import logging
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from pipeline.errors import UserError
from pipeline.schema.accounts import Removals, is_removed, owners, times_of
from pipeline.schema.posts import Post

log = logging.getLogger(__name__)
T = TypeVar("T")

VERSION = 12
_FIRST_SCHEMA = """
CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB);
CREATE TABLE cascades (slot INTEGER PRIMARY KEY, id TEXT UNIQUE, latest BLOB, trail BLOB);
CREATE TABLE numbers (slot INTEGER PRIMARY KEY, cells BLOB);
CREATE TABLE posts (slot INTEGER PRIMARY KEY, post BLOB);
CREATE TABLE authors (code INTEGER PRIMARY KEY, digest INTEGER UNIQUE);
CREATE TABLE deleted (id TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE verdicts (place INTEGER PRIMARY KEY, cells BLOB);
CREATE TABLE alerts (
  number INTEGER PRIMARY KEY, id TEXT UNIQUE, cascade_id TEXT, rule TEXT, time REAL, stored REAL,
  body BLOB
);
CREATE INDEX alerts_of_cascade ON alerts (cascade_id);
CREATE INDEX alerts_of_rule ON alerts (rule);
CREATE INDEX alerts_by_time ON alerts (time, id);
CREATE VIRTUAL TABLE words USING fts5 (text, author, account, content='', tokenize='ascii');
CREATE VIRTUAL TABLE names USING fts5 (name, content='', tokenize='trigram case_sensitive 1');
"""
# The cell of `numbers` that held an author's code now holds overperformance, which starts unknown.
_TO_SECOND_SCHEMA = """
DROP TABLE authors;
UPDATE numbers SET cells = CAST(substr(cells, 1, 88) || zeroblob(8) || substr(cells, 97) AS BLOB);
CREATE TABLE overperformance (id TEXT PRIMARY KEY, value REAL, stored REAL) WITHOUT ROWID;
CREATE INDEX overperformance_by_age ON overperformance (stored);
"""
# Alerts of one text of a rule share a `wording`. Those that came without a text go by their size.
_TO_THIRD_SCHEMA = """
ALTER TABLE alerts ADD COLUMN wording INTEGER;
UPDATE alerts SET wording = coalesce(json_extract(CAST(body AS TEXT), '$.target'), 0);
DROP INDEX alerts_of_rule;
CREATE INDEX alerts_of_wording ON alerts (rule, wording);
"""
# An account goes by its key. A post that raised an alert may have no row among the cascades.
_TO_FOURTH_SCHEMA = """
CREATE TABLE removed (account INTEGER PRIMARY KEY, until REAL);
CREATE TABLE alert_owners (
  account INTEGER, cascade_id TEXT, posted REAL, stored REAL, PRIMARY KEY (account, cascade_id)
) WITHOUT ROWID;
"""
# The posts are indexed anew as the history opens, because the index's form has changed too.
_TOPICS = """
CREATE TABLE topics (slot INTEGER PRIMARY KEY, keys BLOB);
DROP TABLE words;
CREATE VIRTUAL TABLE words USING fts5 (text, other, account, content='', tokenize='ascii');
"""
# A block of the journal holds the entries that are numbered from `start` to below `ending`.
_JOURNAL = """
CREATE TABLE journal (
  ending INTEGER PRIMARY KEY, start INTEGER, earliest REAL, stored REAL, body BLOB
);
"""
_GROUPS = """
CREATE TABLE groups (
  group_id TEXT PRIMARY KEY, revision INTEGER, status TEXT, size INTEGER, posts INTEGER,
  found_at REAL, last_time REAL, stored REAL, names BLOB, body BLOB
);
CREATE TABLE group_accounts (key INTEGER, group_id TEXT, PRIMARY KEY (group_id, key)) WITHOUT ROWID;
CREATE TABLE group_posts (key INTEGER, group_id TEXT, PRIMARY KEY (group_id, key)) WITHOUT ROWID;
CREATE INDEX groups_of_account ON group_accounts (key);
CREATE INDEX groups_of_post ON group_posts (key);
CREATE TABLE group_shares (id TEXT PRIMARY KEY, value REAL, stored REAL) WITHOUT ROWID;
CREATE INDEX group_shares_by_age ON group_shares (stored);
"""
# A record, and a post's place in a story, hold from their `time` to their `until`.
_STORIES = """
CREATE TABLE story_records (
  story_id TEXT, kind TEXT, time REAL, began REAL, last_event REAL, posts INTEGER, authors INTEGER,
  observed INTEGER, final_size REAL, final_size_low REAL, final_size_high REAL, label_from TEXT,
  merged_into TEXT, platform TEXT, revision INTEGER, stored REAL, previous INTEGER,
  number INTEGER PRIMARY KEY, until REAL
);
CREATE INDEX latest_of_story ON story_records (story_id) WHERE until = 1e+300;
CREATE INDEX story_records_by_end ON story_records (until);
CREATE TABLE story_members (
  post INTEGER, story_id TEXT, time REAL, until REAL, PRIMARY KEY (post, story_id)
) WITHOUT ROWID;
CREATE INDEX members_of_story ON story_members (story_id);
CREATE TABLE story_posts (
  post INTEGER PRIMARY KEY, cascade_id TEXT UNIQUE, posted REAL, text TEXT, author TEXT,
  searched TEXT
);
"""
# Versions 8 to 11 had stories in another form.
_WITHOUT_STORIES = "".join(
    f"DROP TABLE IF EXISTS story_{name};" for name in ("records", "members", "posts", "owners")
)
# The last cell of `numbers` held a language. It now holds the count, which starts as the record's.
_EVENTS = """
UPDATE numbers SET cells = CAST(substr(cells, 1, 96) || substr(cells, 33, 8) AS BLOB);
ALTER TABLE overperformance ADD COLUMN others INTEGER;
CREATE TABLE counts (
  number INTEGER PRIMARY KEY, id TEXT UNIQUE, total REAL, time REAL, polled INTEGER, standing BLOB,
  stored REAL
);
CREATE INDEX counts_by_age ON counts (stored) WHERE stored IS NOT NULL;
"""
# A row of `events` or of `account_pages` holds many events. Versions 7 to 10 had a row for each.
_BLOCKS = """
DROP TABLE IF EXISTS events;
DROP TABLE IF EXISTS accounts;
DROP TABLE IF EXISTS account_posts;
DROP TABLE IF EXISTS account_events;
DROP TABLE IF EXISTS account_pages;
CREATE TABLE events (
  number INTEGER PRIMARY KEY, cascade INTEGER, digest INTEGER, rows BLOB, keys BLOB, names BLOB,
  UNIQUE (cascade, digest)
);
CREATE TABLE account_pages (number INTEGER PRIMARY KEY, stored REAL, body BLOB);
CREATE TABLE runs (
  name TEXT, page INTEGER PRIMARY KEY, size INTEGER, least INTEGER, greatest INTEGER, fences BLOB
);
CREATE TABLE run_pages (page INTEGER PRIMARY KEY, pairs BLOB);
"""
_STEPS = (
    _FIRST_SCHEMA,
    _TO_SECOND_SCHEMA,
    _TO_THIRD_SCHEMA,
    _TO_FOURTH_SCHEMA,
    _TOPICS,
    _JOURNAL,
    _GROUPS,
    "",
    _EVENTS,
    "",
    _BLOCKS,
    _WITHOUT_STORIES + _STORIES,
)
_AT_ONCE = 5000  # Values to a statement.
_OLDEST_SQLITE = (3, 34)  # The first to index trigrams.
_FEATURES = {"FTS5": "CREATE VIRTUAL TABLE probe USING fts5 (text)", "JSON": "SELECT json('1')"}


class HistoryDatabase:
    """The history file, or a temporary one if there is no path. One thread uses it at a time."""

    def __init__(self, path: Path | None = None) -> None:
        check_sqlite()
        try:
            try:
                self._db = _open(path)
            except sqlite3.DatabaseError as error:
                if path is None or isinstance(error, sqlite3.OperationalError):
                    raise
                aside = path.replace(path.with_name(f"{path.name}.damaged"))
                log.warning("The history is damaged, so it is rebuilt from Kafka. See %s.", aside)
                self._db = _open(path)
        except (sqlite3.Error, OSError) as error:
            locked = "; does another `hawkes serve` or `up` use it?" * ("locked" in str(error))
            raise UserError(f"cannot keep the history in {path}: {error}{locked}") from None
        self.run, self.run_many = self._db.execute, self._db.executemany
        self._is_writing, self._is_waiting, self._began = False, False, 0.0

    @contextmanager
    def writing(self, within: float = 0.0) -> Iterator[None]:
        """All of the block's writes are kept, or none. Blocks may nest.

        The blocks that end `within` so many seconds of the first may wait for a later one to commit
        them, and are lost with it if it fails. A page that they all change is then written once.
        """
        if self._is_writing:
            yield
            return
        # Even a failed SELECT can make SQLite roll back. A commit would then skip what was lost.
        if self._is_waiting and not self._db.in_transaction:
            raise UserError(
                "cannot write the dashboard's history: a query failed for want of disk space or "
                "memory, or on a faulty disk, and that undid the latest writes"
            )
        try:
            if not self._db.in_transaction:
                self.run("BEGIN")
                self._began = time.monotonic()
            self._is_writing = True
            yield
            if time.monotonic() - self._began >= within:
                self._db.commit()
        except BaseException as error:
            with suppress(sqlite3.Error):
                self._db.rollback()
            if isinstance(error, sqlite3.Error):
                raise UserError(f"cannot write the dashboard's history: {error}") from None
            raise
        finally:
            self._is_writing, self._is_waiting = False, self._db.in_transaction

    def close(self) -> None:
        with suppress(sqlite3.Error):  # What cannot be committed is read again from Kafka.
            self._db.commit()
        self._db.close()

    def select_in(self, statement: str, values: Sequence[object]) -> list[Any]:
        """Run a statement that ends in IN on any number of values, and return its rows."""
        parts = (values[start : start + _AT_ONCE] for start in range(0, len(values), _AT_ONCE))
        return [
            row for p in parts for row in self.run(f"{statement} ({','.join('?' * len(p))})", p)
        ]

    def deleted(self, ids: Sequence[str]) -> set[str]:
        """Return those of the cascade ids whose posts were deleted."""
        if not self.has_any("deleted"):
            return set()
        return {name for (name,) in self.select_in("SELECT id FROM deleted WHERE id IN", ids)}

    def has_any(self, table: str) -> bool:
        return self.run(f"SELECT 1 FROM {table} LIMIT 1").fetchone() is not None

    def note_deleted(self, ids: Sequence[str]) -> None:
        self.run_many("REPLACE INTO deleted VALUES (?)", zip(ids))

    def note_removed(self, removals: Removals) -> None:
        later = "ON CONFLICT (account) DO UPDATE SET until = max(until, excluded.until)"
        self.run_many(f"INSERT INTO removed VALUES (?, ?) {later}", removals.items())

    def removals(self, keys: Sequence[int]) -> dict[int, float]:
        """Return the removals of those of these accounts that were removed."""
        if not self.has_any("removed"):
            return {}
        return dict(self.select_in("SELECT * FROM removed WHERE account IN", keys))

    def are_removed(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Mark the events whose `account` or `permanent` id was removed at their time or later."""
        if not self.has_any("removed"):
            return np.zeros(len(rows), bool)
        keys = np.union1d(rows["account"], rows["permanent"]).tolist()
        return removed_events(rows, times, self.removals(keys))

    def screen(self, posts: Mapping[str, tuple[Post, float]]) -> set[str]:
        """Take cascades' posts, each with its time, and return the ids of those that must go.

        One that goes with a removed account counts as deleted from then on.
        """
        if self.has_any("removed"):
            keys = list({key for post, _ in posts.values() for key in owners(post)})
            if found := self.removals(keys):
                self.note_deleted([name for name, one in posts.items() if is_removed(*one, found)])
        return self.deleted(list(posts))

    def save_value(self, name: str, value: object) -> None:
        self.run("REPLACE INTO notes VALUES (?, ?)", (name, msgspec.msgpack.encode(value)))

    def load_value(self, name: str, kind: type[T], default: T) -> T:
        row = self.run("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return msgspec.msgpack.decode(row[0], type=kind) if row else default


def removed_events(rows: np.ndarray, times: np.ndarray, removals: Removals) -> np.ndarray:
    """Mark the events that go with these removals, by their `account` or `permanent` id."""
    if not removals:
        return np.zeros(len(rows), bool)
    until = times_of(removals)
    return np.asarray(times <= np.fmax(until(rows["account"]), until(rows["permanent"])))


def check_sqlite() -> None:
    """Raise UserError unless this Python's SQLite can hold a history."""
    faults = ["is too old"] * (sqlite3.sqlite_version_info < _OLDEST_SQLITE)
    with closing(sqlite3.connect(":memory:")) as db:
        for name, statement in _FEATURES.items():
            try:
                db.execute(statement)
            except sqlite3.OperationalError:
                faults.append(f"lacks {name}")
    if faults:
        raise UserError(
            f"the dashboard needs SQLite 3.34 or later with FTS5 and JSON, and this Python's "
            f"{sqlite3.sqlite_version} {' and '.join(faults)}; install hawkes-stream in a Python "
            "that brings its own SQLite, such as one from `uv python install` or conda-forge"
        )


def _open(path: Path | None) -> sqlite3.Connection:
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
    db = sqlite3.connect(path or "", timeout=1, isolation_level=None, check_same_thread=False)
    try:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise UserError(
                f"{path} has format version {version}, and this release reads up to {VERSION}; "
                "upgrade hawkes-stream, or delete the file to rebuild it from Kafka"
            )
        pragmas = ("journal_mode = WAL", "synchronous = NORMAL", "secure_delete = ON")
        for pragma in (
            *pragmas,
            "fullfsync = ON",
            "cache_size = -65536",
            "journal_size_limit = 4194304",
        ):
            db.execute(f"PRAGMA {pragma}")
        steps = "".join(_STEPS[version:])
        db.executescript(f"BEGIN EXCLUSIVE; {steps} PRAGMA user_version = {VERSION}; COMMIT")
    except BaseException:
        db.close()
        raise
    return db

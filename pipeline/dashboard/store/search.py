"""Finding cascades by their words, authors and ids. What a user types is never query syntax."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import msgspec
import numpy as np

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.topics import Slots, TopicIndex
from pipeline.rules.conditions import Words
from pipeline.rules.matching import WordMatcher
from pipeline.rules.words import account, passages, searched, spaced, split_star
from pipeline.schema.accounts import owners
from pipeline.schema.posts import Post

# SQLite's `ascii` tokenizer would split at these, so each becomes a private character.
_SIGNS = {code: 0xF000 + code for code in range(128) if not chr(code).isalnum()}
_SIGNS_IN_WORDS = {code: sign for code, sign in _SIGNS.items() if chr(code) != " "}
# These private characters stand between a post's passages, and before an account.
_BETWEEN, _OWNER = "\uf100\uf101"
_QUOTES = re.compile('["＂“”„‟«»「」『』]')
# Single quotes make a phrase only around words, as they are apostrophes too.
_SINGLE_QUOTES = re.compile(r"(?<!\S)['‘‚](\S.*?)['’‘](?!\S)")
_PLAIN_LETTERS = dict(zip("øłđðħıæœþё", [*"olddhi", "ae", "oe", "th", "\u0435"], strict=True))
_SHORTEST_PREFIX = 3
_FORM = 4
"""The version of the way in which posts are written into the index. Another is indexed anew."""
_ENTRIES_TO_A_QUERY = 50  # SQLite compares all of a query's terms at each row that it finds.
_POSTS_TO_AN_ENTRY = 5  # Reading so many posts takes as long as looking one entry up.
_FOLLOWED_LISTS = 4
_decode_post = msgspec.json.Decoder(Post).decode


class _Unaccented(dict[int, str]):
    """A table of each folded character without its accents, filled in as characters are met."""

    def __missing__(self, code: int) -> str:
        parts = unicodedata.normalize("NFD", letter := chr(code))
        if unicodedata.name(letter, "").startswith(("LATIN", "GREEK", "ARABIC LETTER ALEF")):
            letter = parts[0]
        self[code] = becomes = _PLAIN_LETTERS.get(letter, letter)
        return becomes


_UNACCENTED = _Unaccented()


class SearchIndex:
    """Indexes of words and ids. They hold no copy of a text, so a removal needs it again."""

    def __init__(self, database: HistoryDatabase) -> None:
        self._database, self.topics = database, TopicIndex(database)
        self._followed: dict[tuple[str, ...], tuple[WordMatcher, set[int]]] = {}
        """The watchlists last asked for, with their cascades, kept up to date as posts change."""
        if database.load_value("search_form", int, 1) != _FORM:
            with database.writing():
                database.run("INSERT INTO words (words) VALUES ('delete-all')")
                for page in self._stored_posts():
                    self.index_posts(page)
                database.save_value("search_form", _FORM)

    def index_ids(self, ids: Iterable[tuple[int, str]], remove: bool = False) -> None:
        rows = ((_command(remove), slot, _name(one)) for slot, one in ids)
        self._database.run_many("INSERT INTO names (names, rowid, name) VALUES (?, ?, ?)", rows)

    def index_posts(self, posts: Sequence[tuple[int, Post]], remove: bool = False) -> None:
        rows = ((_command(remove), slot, *_columns(post)) for slot, post in posts)
        columns = "words, rowid, text, other, account"
        self._database.run_many(f"INSERT INTO words ({columns}) VALUES (?, ?, ?, ?, ?)", rows)
        self.topics.index_posts(posts, remove)
        for matcher, slots in self._followed.values():
            if remove:
                slots.difference_update(slot for slot, _ in posts)
            else:
                slots.update(slot for slot, post in posts if matcher.find(post))

    def clear(self) -> None:
        self._followed.clear()
        self._database.run("DELETE FROM topics")
        for table in ("words", "names"):
            self._database.run(f"INSERT INTO {table} ({table}) VALUES ('delete-all')")

    def find(self, typed: str) -> Slots:
        """Find the cascades whose post has every word typed, or whose id holds the text.

        Accents play no part, and the last word may be unfinished. Quotes make a phrase, and @name
        is a mention or the start of an author's name.
        """
        terms = [
            term
            for number, part in enumerate(_QUOTES.split(_SINGLE_QUOTES.sub(r'"\1"', typed)))
            for term in ([part] if number % 2 else part.split())
            if _words(term)
        ]
        tests = []
        for term in terms:
            unfinished = (
                term is terms[-1] and typed.endswith(term) and len(term) >= _SHORTEST_PREFIX
            )
            test = f'{{text other}}: "{_plain(_words(term))}"{"*" * unfinished}'
            if term[0] in "@＠" and (name := _plain(_account(term))):
                test = f'({test} OR other: "{_OWNER}{name}"*)'
            tests.append(test)
        worded = self._matching("words", " AND ".join(tests))
        # A text too short for the ids' index takes a pass over them all, so it is the last resort.
        spared = len(worded) and len(typed) < 3
        return worded if spared else np.concatenate([worded, self._by_id(typed)])

    def watched(self, entries: Sequence[str]) -> Slots:
        """Find the cascades whose text contains a watchlist's entry, or whose author is one."""
        listed = tuple(entries)
        known = self._followed.pop(listed, None)
        _, slots = self._followed[listed] = known or self._look_up(listed)
        if len(self._followed) > _FOLLOWED_LISTS:
            del self._followed[next(iter(self._followed))]
        return np.fromiter(slots, np.intp, len(slots))

    def owned_by(self, accounts: Iterable[int]) -> Slots:
        """Find the cascades whose posts are by the accounts with these keys."""
        found = (self._matching("words", f'account: "{_owner(key)}"') for key in accounts)
        return np.concatenate([_slots(None), *found])

    def _look_up(self, entries: tuple[str, ...]) -> tuple[WordMatcher, set[int]]:
        matcher = WordMatcher([Words("text", entries), Words("author", entries)], {})
        posts = self._database.run("SELECT max(slot) FROM posts").fetchone()[0] or 0
        if posts < _POSTS_TO_AN_ENTRY * len(entries):
            pages = self._stored_posts()
            return matcher, {slot for page in pages for slot, post in page if matcher.find(post)}
        slots = set[int]()
        tests = [
            f'text: "{_words(stem)}"{"*" * star} OR account: "{_account(stem)}"{"*" * star}'
            for stem, star in map(split_star, entries)
        ]
        for start in range(0, len(tests), _ENTRIES_TO_A_QUERY):
            query = " OR ".join(tests[start : start + _ENTRIES_TO_A_QUERY])
            slots.update(self._matching("words", query).tolist())
        return matcher, slots

    def _stored_posts(self) -> Iterator[list[tuple[int, Post]]]:
        rows = self._database.run("SELECT slot, post FROM posts")
        while page := rows.fetchmany(10_000):
            yield [(slot, _decode_post(post)) for slot, post in page]

    def _by_id(self, typed: str) -> Slots:
        if len(name := _name(typed)) >= 3:
            return self._matching("names", '"{}"'.format(name.replace('"', '""')))
        # Too short for the index.
        found = "SELECT group_concat(slot) FROM cascades WHERE instr(lower(id), ?)"
        return _slots(self._database.run(found, (name,)).fetchone()[0])

    def _matching(self, table: str, query: str) -> Slots:
        found = f"SELECT group_concat(rowid) FROM {table} WHERE {table} MATCH ?"
        return _slots(query and self._database.run(found, (query,)).fetchone()[0])


def _slots(listed: str | None) -> Slots:
    return np.fromstring(listed, np.intp, sep=",") if listed else np.zeros(0, np.intp)


def _command(remove: bool) -> str | None:
    return "delete" if remove else None


def _name(cascade_id: str) -> str:
    return cascade_id.casefold().replace("\0", "\ufffd")


def _words(text: str | None) -> str:
    return spaced(text or "").strip().translate(_SIGNS_IN_WORDS)


def _text(post: Post) -> str:
    return _BETWEEN.join(map(searched, passages(post))).strip().translate(_SIGNS_IN_WORDS)


def _plain(text: str) -> str:
    return text if text.isascii() else text.translate(_UNACCENTED)


def _columns(post: Post) -> tuple[str, str, str]:
    """Return a post's words as rules see them, what else a search sees, and its whole accounts."""
    text, author = _text(post), _account(post.author)
    other = [f"{_OWNER}{_plain(author)}", _plain(_words(post.author))] if author else []
    other += [plain] if (plain := _plain(text)) != text else []
    accounts = [author, *map(_owner, sorted(owners(post)))]
    return text, f" {_BETWEEN} ".join(other), " ".join(accounts)


def _owner(key: int) -> str:
    return f"{_OWNER}{key % 2**64:x}"


def _account(author: str | None) -> str:
    return account(author or "").translate(_SIGNS)

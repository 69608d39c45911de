"""What each account posted and reposted, and the search for an account by its name."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, groupby, islice, permutations
from operator import itemgetter
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.dashboard.store.database import HistoryDatabase, removed_events
from pipeline.dashboard.store.runs import RunIndex
from pipeline.rules.words import account
from pipeline.schema.accounts import Removals, account_key, merged
from pipeline.schema.activity import POLL, REPOST, Activity, PackedActivity
from pipeline.schema.between_stages import VERSION
from pipeline.schema.strings import Spans

MOST_LISTED = 10_000
_COUNT = "account events"
_PAGE_EVENTS, _INDEXED_BYTES = 200, 32


class _Event(NamedTuple):
    time: float
    is_repost: bool
    cascade_id: str
    name: str
    identity: int


class _Message(msgspec.Struct):
    """The fields of a `StageMessage` that are read here. Its forecasts are passed over."""

    version: int
    activity: PackedActivity | None = None


_MESSAGE, _PAGE = msgspec.msgpack.Decoder(_Message), msgspec.msgpack.Decoder(PackedActivity)


class AccountStore:
    """The latest `capacity` events that name their account. With `keep_text` unset, none.

    An account goes by its *identity*, the key of its permanent id or else of its name, and may have
    had several names. Events are kept in pages as they came, and a page's number is the count of
    the events up to its end. Indexes lead from an account, a post and a name to its pages.
    """

    def __init__(
        self, database: HistoryDatabase, keep_text: bool = True, capacity: int = 5_000_000
    ) -> None:
        self._database, self._keep_text, self._capacity = database, keep_text, capacity
        self._keys = RunIndex(database, "keys of accounts and posts")
        self._names = RunIndex(database, "names", f"S{_INDEXED_BYTES}")
        self._last_read: tuple[int, list[_Event]] | None = None
        if not keep_text:
            self.clear()

    def add_messages(self, values: Sequence[bytes]) -> None:
        """Store the activity in messages between stages. One that comes twice does no harm."""
        pages = []
        for value in values:
            with suppress(msgspec.DecodeError, ValueError, TypeError):
                message = _MESSAGE.decode(value)
                if message.version == VERSION and message.activity is not None:
                    page = Activity.unpack(message.activity)
                    pages += [page] * _is_sound(page)
        if pages:
            self.add(Activity.join(pages))

    def add(self, activity: Activity) -> None:
        database, rows = self._database, activity.rows
        named = (rows["account"] != 0) & activity.authors.known & activity.cascade_ids.known
        named &= (rows["role"] != POLL) & (np.abs(rows["time"]) < 1e12) & self._keep_text
        named &= ~database.are_removed(rows, rows["time"])
        if named.any() and database.has_any("deleted"):
            ids = _texts(activity.cascade_ids[np.unique(activity.keys, return_index=True)[1]])
            named &= ~np.isin(activity.keys, list(map(account_key, database.deleted(ids))))
        if not (size := len(activity := activity.select(np.flatnonzero(named)))):
            return
        count, now = database.load_value(_COUNT, int, 0), time.time()
        numbers = count + np.minimum((np.arange(size) // _PAGE_EVENTS + 1) * _PAGE_EVENTS, size)
        ids_and_names = activity.cascade_ids.packed(), activity.authors.packed()
        activity, self._last_read = (
            Activity(activity.rows, *ids_and_names, Spans.absent(size)),
            None,
        )
        pages = (
            (int(numbers[at]), now, _packed(activity.select(slice(at, at + _PAGE_EVENTS))))
            for at in range(0, size, _PAGE_EVENTS)
        )
        with database.writing():
            database.run_many("INSERT INTO account_pages VALUES (?, ?, ?)", pages)
            self._keys.add(*_keys(activity.rows, numbers))
            self._names.add(_folded(activity.authors), numbers)
            database.save_value(_COUNT, count + size)

    def erase(self, ids: Sequence[str]) -> None:
        """Forget who made and who reposted these deleted posts."""
        keys = list(map(account_key, ids))
        self._drop(keys, lambda rows: np.isin(rows["key"], keys))

    def remove(self, removals: Removals) -> dict[int, float]:
        """Forget these accounts, and return the removals under all the keys that they have had."""
        for _ in range(2):  # From a name to its identity, and from that to its other names.
            found, keys = [removals], list(removals)
            for _, page in self._pages(self._keys.find(keys)):
                for one, other in permutations((page.rows["account"], page.identities)):
                    own = np.isin(one, keys)
                    pairs = zip(one[own].tolist(), other[own].tolist(), strict=True)
                    found += ({also: removals[key]} for key, also in pairs)
            removals = merged(*found)
        self._drop(list(removals), lambda rows: removed_events(rows, rows["time"], removals))
        return dict(removals)

    def expire(self, before: float) -> None:
        """Forget the events that were stored before this time, and those beyond the capacity."""
        run, count = self._database.run, self._database.load_value(_COUNT, int, 0)
        fresh = "SELECT number FROM account_pages WHERE number > ? AND stored >= ? LIMIT 1"
        (first,) = run(fresh, (count - self._capacity, before)).fetchone() or (count + 1,)
        # A page stays while its names are in their index, as a removal finds them through it.
        self._keys.expire(first := self._names.expire(first))
        run("DELETE FROM account_pages WHERE number < ?", (first,))
        self._last_read = None

    def clear(self) -> None:
        with self._database.writing():
            self._database.run("DELETE FROM account_pages")
            self._keys.clear()
            self._names.clear()
        self._last_read = None

    def search(self, typed: str, most: int) -> list[str]:
        """Return the names that start with a text, in any case."""
        if not (start := account(typed)):
            return []
        events = self._named(start, whole=False)
        return list(
            islice((one.name for one in events if account(one.name).startswith(start)), most)
        )

    def names(self, name: str) -> tuple[int, list[str]]:
        """Return the identity of the account with a name or permanent id, and all its names."""
        pages = self._pages(self._keys.find([key := account_key(name)]))
        exact = (one for _, page in pages for one in _listed(page, page.rows["account"] == key))
        alike = (one for one in self._named(account(name)) if account(one.name) == account(name))
        identity = next((one.identity for one in chain(exact, alike)), key)
        own = {one.name for one in self._events(identity)}
        return identity, sorted(own, key=lambda one: (account_key(one) == identity, one))

    def events(self, identity: int, reposts: bool) -> list[tuple[str, float]]:
        """Return the id and time of an account's reposts, or of its posts, latest first."""
        own = {one[:3] for one in self._events(identity) if one.is_repost == reposts}
        return [(name, at) for at, _, name in sorted(own, reverse=True)[:MOST_LISTED]]

    def _events(self, identity: int) -> list[_Event]:
        if self._last_read is None or self._last_read[0] != identity:
            pages = self._pages(self._keys.find([identity])[-MOST_LISTED:])
            own = (_listed(page, page.identities == identity) for _, page in pages)
            self._last_read = identity, list(chain.from_iterable(own))
        return self._last_read[1]

    def _named(self, start: str, whole: bool = True) -> Iterator[_Event]:
        """Yield an event of each name whose indexed part is that of a text, or starts so.

        Of names that differ only in case, those on the earliest few pages are found.
        """
        low, seen = start.encode()[:_INDEXED_BYTES], set[str]()
        pairs = self._names.between(low, low if whole else low + b"\xff")
        for key, own in groupby(pairs, itemgetter(0)):
            numbers = sorted({number for _, number in own})
            for _, page in self._pages(
                numbers[: MOST_LISTED if len(key) == _INDEXED_BYTES else 20]
            ):
                for one in _listed(page, _folded(page.authors) == key):
                    if one.name not in seen:
                        seen.add(one.name)
                        yield one

    def _pages(self, numbers: Iterable[int]) -> Iterator[tuple[int, Activity]]:
        query = "SELECT body FROM account_pages WHERE number = ?"
        for number in numbers:
            if row := self._database.run(query, (number,)).fetchone():
                yield number, Activity.unpack(_PAGE.decode(row[0]))

    def _drop(self, keys: list[int], goes: Callable[[np.ndarray], np.ndarray]) -> None:
        """Erase the events that a test marks, on the pages that have any of these keys."""
        keys_gone, names_gone, self._last_read = [], [], None
        for number, page in self._pages(self._keys.find(keys)):
            if (gone := goes(page.rows)).any():
                statement = "UPDATE account_pages SET body = ? WHERE number = ?"
                self._database.run(statement, (_packed(page.select(np.flatnonzero(~gone))), number))
                names, numbers = _folded(page.authors), np.full(len(page), number)
                lost, kept = (_keys(page.rows[part], numbers[part])[0] for part in (gone, ~gone))
                keys_gone.append((_without(lost, kept), number))
                names_gone.append((_without(names[gone], names[~gone]), number))
        for index, parts in ((self._keys, keys_gone), (self._names, names_gone)):
            if parts:
                columns, pages = zip(*parts, strict=True)
                index.drop(np.concatenate(columns), np.repeat(pages, list(map(len, columns))))


def _is_sound(page: Activity) -> bool:
    columns = page.cascade_ids, page.authors, page.posts
    return all(len(one) == len(page) and one.fills_buffer for one in columns)


def _without(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.array(list({*keys.tolist()}.difference(others.tolist())), keys.dtype)


def _packed(page: Activity) -> bytes:
    return msgspec.msgpack.encode(page.pack())


def _texts(column: Spans) -> list[str]:
    return [(text or b"").decode(errors="replace") for text in column]


def _listed(page: Activity, wanted: np.ndarray) -> Iterator[_Event]:
    page = page.select(np.flatnonzero(wanted))
    columns = page.times.tolist(), (page.rows["role"] == REPOST).tolist()
    texts = _texts(page.cascade_ids), _texts(page.authors)
    return map(_Event, *columns, *texts, page.identities.tolist())


def _keys(rows: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys of these events' posts and accounts, each with its event's number."""
    keys = np.concatenate([rows["key"], rows["account"], rows["permanent"]])
    return keys[keys != 0], np.tile(numbers, 3)[keys != 0]


def _folded(names: Spans) -> np.ndarray:
    """Return the first bytes of what `account` makes of each name."""
    data = np.frombuffer(names.data.lower() + bytes(_INDEXED_BYTES), np.uint8)
    inside = np.arange(_INDEXED_BYTES, dtype=np.uint8) < names.lengths.clip(0, 255)[:, None]
    letters = sliding_window_view(data, _INDEXED_BYTES)[names.starts] * inside
    odd = (((letters <= ord(" ")) | (letters > ord("~"))) & inside).any(axis=1)
    rows = np.flatnonzero(odd | (letters[:, 0] == ord("@")))
    folded = letters.view(f"S{_INDEXED_BYTES}")[:, 0]
    folded[rows] = [account(name).encode() for name in _texts(names[rows])]
    return np.asarray(folded)

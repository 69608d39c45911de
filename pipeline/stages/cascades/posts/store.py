"""The post of each open cascade, on shelves whose pages Redis holds too.

A post starts on the *young* shelf. After YOUNG more events with words it is forgotten, unless it
has a repost and moves to the *shared* shelf until its cascade closes. A deletion is a wordless
record on the *deleted* shelf. After DELETIONS more, it too is forgotten or moves to the shared one.
A removed account has such a record too, under its key and the check 0, with its time as `first`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats
from pipeline.schema.accounts import without_removed
from pipeline.schema.batches import as_columns
from pipeline.schema.event_fields import Event
from pipeline.schema.events import Events
from pipeline.schema.hashing import keys_of
from pipeline.schema.posts import Post, with_words
from pipeline.schema.strings import Bytes, Places, Spans, Strings
from pipeline.stages.cascades.containers.erasable import ErasableShelf
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.shelf import LIVE, Shelf, labels_of
from pipeline.stages.cascades.containers.slots import identify, spelled, unspelled
from pipeline.stages.cascades.posts import claims, first_format, reposters
from pipeline.stages.cascades.posts.account_index import AccountIndex
from pipeline.stages.cascades.posts.claims import DELETED, EARLIEST, HEADING, NOWHERE
from pipeline.stages.cascades.posts.vias import Traces, Vias, read_traces
from pipeline.stages.stored import damaged

YOUNG, STEP = 100_000, 10_000
"""Young posts are forgotten in steps of so many events with words."""
DELETIONS = 100_000
_SUMMARY, _VERSION = "v", b"\x03"
_READABLE = (b"\x02", _VERSION)  # Version 2 had no compressed pages, and no gaps between pages.
_LETTERS = "ysd"  # A piece of a shelf is stored under its shelf's letter, and where it starts.

Sizes = Callable[[Keys, Keys], np.ndarray]
"""Gives the events that cascades have so far, by their keys and checks."""


class Said(NamedTuple):
    """The words of a batch that later stages get."""

    first: int
    """The rows before this came before any event of the partition had words."""
    authors: Strings
    posts: Spans
    """The cascade's post as JSON, where a row made it known or better known."""


_NOTHING_SAID = Said(0, Strings.absent(0), Spans.absent(0))


class Posts:
    """One partition's posts. What it keeps does not depend on how the events are batched."""

    def __init__(self, sizes: Sizes, min_events: int, with_vias: bool) -> None:
        self._sizes, self._min_events, self._with_vias = sizes, min_events, with_vias
        self._young = ErasableShelf(np.zeros(1))
        self._shared = ErasableShelf(np.zeros(1), compressed=True)
        self._deleted = Shelf(np.zeros(1))
        self._shelves = (self._young, self._shared, self._deleted)
        self._owners = [(one, AccountIndex(one, claims.accounts)) for one in self._shelves[:2]]
        self._reposters, self._vias = reposters.Reposters({}), Vias({})
        self._serial = self._deletions = 0
        self._summary = self._summarised()
        self._converted: dict[str, bytes | None] = {}
        self.said = _NOTHING_SAID
        """What the last batch said, once `take` has ended."""

    def take(self, events: Events, keys: Keys, checks: Keys, sizes: Places) -> Iterator[int]:
        """Note what these events say. Each of their cascades has a key, a check and a size so far.

        Before a row that could alter an earlier row's record, this yields its place, and goes on
        once the rows before it are counted.
        """
        events = without_removed(events, self._removed_until) if self._deleted.count else events
        words, count, cascade = claims.words_of(events), len(events), events.cascade
        ids, vias = events.strings("event_id"), events.strings("via")
        worded, linked = (words.lengths.max(axis=0) >= 0) | vias.known, ids.known & vias.known
        serials = (self._serial + np.cumsum(worded)) * worded
        first = 0 if self._serial else int(np.append(worded, True).argmax())
        self._serial += int(np.count_nonzero(worded))
        followers = np.where(np.isnan(events.followers), -1.0, events.followers)
        numbers = np.array(
            [events.time, followers, *map(events.numbers, ("root_time", "original", "count"))]
        )
        said = (cascade, numbers, words.lengths, claims.ids_for_names(events), serials)
        headings, made = np.zeros(count, HEADING), np.zeros(count, claims.CLAIM)
        steps = np.flatnonzero(worded & (serials % STEP == 0)).tolist()
        for part, (start, stop) in enumerate(pairwise([0, *steps, count])):
            if part:
                yield start
                self._expire(self._young, serials[start] - YOUNG, least=2)
            best, chosen = self._best(keys, checks, cascade[start:stop]), np.full(len(keys), -1)
            claims.weigh(start, stop, *said, self._min_events, sizes, best, chosen, headings, made)
            late = (start + np.flatnonzero(made["late"][start:stop]))[:, None]
            for turn, rows in enumerate([np.sort(chosen[chosen >= 0]), *late]):
                if turn:
                    yield int(rows[0])
                self._replace(headings[rows], made["taken"][rows], words, rows)
            rows = start + np.flatnonzero(made["kept"][start:stop] & linked[start:stop])
            if self._with_vias and len(rows):
                self._vias.add(keys, checks, cascade[rows], ids[rows], vias[rows])
        rows = np.flatnonzero((headings["serial"] > 0) & (headings["source"] != NOWHERE))
        data, places = claims.pack(headings[rows], made["taken"][rows], words, rows)
        posts, lengths = Spans.absent(count), labels_of(data)["length"][places] - HEADING.itemsize
        posts.starts[rows] = places + HEADING.itemsize
        posts.lengths[rows[lengths > 0]] = lengths[lengths > 0]
        authors = events.strings("author").only(made["kept"])  # A deleted post names nobody.
        self.said = Said(first, authors, replace(posts, data=data.tobytes()))

    def unsaid(self, count: int) -> Said:
        """Return what stands for `said` of a batch that has no words."""
        return Said(0 if self._serial else count, Strings.absent(count), Spans.absent(count))

    def of(self, keys: Keys, checks: Keys, posted: Floats) -> list[bytes | None]:
        """Return each cascade's post as JSON, or None. Its original is dated `posted`."""
        found: list[bytes | None] = [None] * len(keys)
        for shelf in (one for one in self._shelves if one.count):
            rows, places = _found(shelf, keys, checks)
            own = labels_of(shelf.text, HEADING)[places]
            # An earlier event that said nothing of itself shows that this one was a repost.
            reposted = (own["source"] == EARLIEST) & (own["first"] > posted[rows] + 1e-3)
            sound = ~reposted & (own["length"] > HEADING.itemsize)
            posts = claims.unpack(shelf.text, places[sound])
            for row, post in zip(rows[sound].tolist(), posts, strict=True):
                found[row] = post
        return found

    def erase(self, keys: Keys, checks: Keys, withheld_for: str | None = None) -> None:
        """Wipe these distinct cascades' words and names, and take no more for them."""
        self.forget(keys, checks)
        for shelf in (self._young, self._shared):
            shelf.wipe(keys, checks)
        left = msgspec.json.encode(Post(withheld_for=withheld_for)) if withheld_for else b""
        self._note_deletions(keys, checks, np.zeros(len(keys)), left)

    def remove(self, names: Sequence[str], until: Floats) -> None:
        """Erase these distinct accounts' posts and names, and take no more up to their times."""
        spellings = claims.spellings(names)
        found = np.concatenate([own.labels[index.find(spellings)] for own, index in self._owners])
        if len(found):
            hashes = np.unique(np.column_stack([found["key"], found["check"]]), axis=0)
            self.erase(hashes[:, 0].copy(), hashes[:, 1].copy())
        self._reposters.remove(names)
        self._vias.leaders.remove(names)
        keys = keys_of(Strings.of(names))
        self._note_deletions(keys, 0 * keys, np.fmax(until, self._removed_until(keys)))

    def _note_deletions(self, keys: Keys, checks: Keys, times: Floats, left: bytes = b"") -> None:
        _remove(self._deleted, keys, checks)
        own, size = np.zeros(len(keys), HEADING), HEADING.itemsize + len(left)
        own["tag"], own["length"], own["source"], own["first"] = LIVE, size, DELETED, times
        own["key"], own["check"] = keys, checks
        own["serial"] = self._deletions + 1 + np.arange(len(keys))
        records = np.frombuffer(b"".join(one.tobytes() + left for one in own), np.uint8)
        self._deleted.put(records.copy(), size * np.arange(len(keys)))
        self._deletions += len(keys)
        self._expire(self._deleted, self._deletions - DELETIONS, least=1)

    def _removed_until(self, keys: Keys) -> Floats:
        found, (rows, places) = np.full(len(keys), np.nan), _found(self._deleted, keys, 0 * keys)
        found[rows] = labels_of(self._deleted.text, HEADING)["first"][places]
        return found

    def forget(self, keys: Keys, checks: Keys) -> None:
        """Drop the words and names of these distinct cascades."""
        if len(keys) and (self._young.count or self._shared.count):
            _remove(self._young, keys, checks)
            _remove(self._shared, keys, checks)
            self._forget_reposts(keys, checks)

    def tidy(self) -> None:
        """Let go of the pages that hold little but forgotten posts."""
        for shelf in self._shelves:
            shelf.tidy()

    def changes(self) -> dict[str, bytes | None]:
        """Return the notes that changed since the last call, with None for one that goes."""
        self.tidy()
        found = self._converted | self._reposters.changes() | self._vias.changes()
        self._converted = {}
        for letter, shelf in zip(_LETTERS, self._shelves, strict=True):
            found |= {letter + name: piece for name, piece in shelf.changes().items()}
        if (summary := self._summarised()) != self._summary:
            found[_SUMMARY] = self._summary = summary
        return found

    def restore(self, stored: Mapping[str, bytes], keep_text: bool) -> None:
        """Take up the notes that `changes` add up to, or those of format 1."""
        self._summary = stored.get(_SUMMARY, self._summary)
        try:
            if self._summary[:1] not in _READABLE:
                raise ValueError("a later release wrote it")
            summary = msgspec.msgpack.decode(self._summary[1:], type=tuple[int, int, int, int, int])
        except (msgspec.DecodeError, ValueError) as error:
            raise damaged(f"the summary of the posts: {error}") from None
        self._serial, self._deletions, *counts = summary
        for letter, shelf, count in zip(_LETTERS, self._shelves, counts, strict=True):
            if not shelf.restore(
                {n[1:]: data for n, data in stored.items() if n[0] == letter}, count
            ):
                raise damaged("the posts")
        self._convert(stored)
        self._reposters = reposters.Reposters({**stored, **_known(self._converted)})
        self._vias = Vias(stored)
        for shelf in () if keep_text else (self._young, self._shared):
            labels = shelf.labels[shelf.every()]
            self.forget(labels["key"].copy(), labels["check"].copy())

    def _convert(self, stored: Mapping[str, bytes]) -> None:
        """Put the posts of format 1 on the shelves. The next changes remove their notes."""
        if (count := first_format.count_of_notes(stored)) is None:
            return
        self._serial, self._converted[first_format.COUNTER] = count, None
        notes = sorted(first_format.post_notes(stored).items(), key=lambda pair: pair[1].serial)
        for first in range(0, len(notes), STEP):
            part = dict(notes[first : first + STEP])
            own = np.zeros(len(part), HEADING)
            own["key"], own["check"] = unspelled(list(part))
            own[["source", "first", "second", "serial"]] = [
                (*n.rank, n.serial) for n in part.values()
            ]
            events = [with_words(Event("", 0.0), note.post) for note in part.values()]
            words = claims.words_of(as_columns(events, range(len(part)), limit_words=False))
            young = (own["serial"] > self._serial // STEP * STEP - YOUNG) & (
                own["source"] != DELETED
            )
            for shelf, rows in (
                (self._young, young.nonzero()[0]),
                (self._shared, (~young).nonzero()[0]),
            ):
                shelf.put(
                    *claims.pack(own[rows], np.full(len(rows), claims.OWN, np.uint8), words, rows)
                )
            for name, note in part.items():
                self._converted[first_format.LETTER + name] = None
                if note.reposters:
                    self._converted[reposters.LETTER + name] = reposters.encode(note.reposters)

    def _summarised(self) -> bytes:
        counts = (shelf.count for shelf in self._shelves)
        return _VERSION + msgspec.msgpack.encode([self._serial, self._deletions, *counts])

    def _best(self, keys: Keys, checks: Keys, wanted: NDArray[np.int32]) -> np.ndarray:
        """Return the headings of the `wanted` cascades. One that has none has a negative serial."""
        best, own = np.zeros(len(keys), HEADING), np.flatnonzero(np.bincount(wanted))
        best["key"], best["check"], best["source"], best["serial"] = keys, checks, NOWHERE, -1
        keys, checks = keys[own], checks[own]
        for shelf in (one for one in self._shelves if one.count):
            rows, places = _found(shelf, keys, checks)
            best[own[rows]] = labels_of(shelf.text, HEADING)[places]
        return best

    def _replace(
        self, own: np.ndarray, taken: Bytes, words: claims.WordColumns, rows: Places
    ) -> None:
        """Keep these rows' posts, each on the shelf that has its cascade's, or else as young."""
        if len(rows):
            keys, checks = own["key"].copy(), own["check"].copy()
            data, starts = claims.pack(own, taken, words, rows)
            _remove(self._young, keys, checks)
            if len(shared := _remove(self._shared, keys, checks)):
                self._shared.put(data, starts[shared])
                starts = np.delete(starts, shared)
            self._young.put(data, starts)

    def _expire(self, shelf: Shelf, last: int, least: int) -> None:
        """Take the records up to the serial `last` off a shelf. Keep those with `least` events."""
        while shelf.due <= last:
            if len(places := shelf.soonest(last + 1.0)):
                data, starts = shelf.take(places)
                keys, checks = (labels_of(data)[name][starts] for name in ("key", "check"))
                kept = self._sizes(keys, checks) >= least
                self._shared.put(data, starts[kept])
                self._forget_reposts(keys[~kept], checks[~kept])

    def _forget_reposts(self, keys: Keys, checks: Keys) -> None:
        self._reposters.forget(keys, checks)
        self._vias.forget(keys, checks)


def named_reposters(
    note: Callable[[str], bytes | None], cascade_id: str
) -> list[reposters.Reposter]:
    """Return one cascade's reposters, in either format. `note` reads a stored note by its name."""
    (name,) = spelled(*identify([cascade_id]))
    if (data := note(first_format.LETTER + name)) is not None:
        return list(first_format.post_notes({first_format.LETTER: data})[""].reposters)
    return [] if (data := note(reposters.LETTER + name)) is None else reposters.decode(data)


def traces(notes: Callable[[list[str]], list[bytes | None]], cascade_id: str, most: int) -> Traces:
    """Return what one cascade's `via` fields have said. `notes` reads stored notes by name."""
    return read_traces(notes, spelled(*identify([cascade_id]))[0], most)


def _known(notes: Mapping[str, bytes | None]) -> dict[str, bytes]:
    return {name: data for name, data in notes.items() if data is not None}


def _found(shelf: Shelf, keys: Keys, checks: Keys) -> tuple[Places, Places]:
    """Return the rows of the cascades that are on a shelf, and their places."""
    rows = ((places := shelf.find(keys, checks)) >= 0).nonzero()[0]
    return rows, places[rows]


def _remove(shelf: Shelf, keys: Keys, checks: Keys) -> Places:
    """Take these cascades off a shelf, and return the rows of those that were on it."""
    rows, places = _found(shelf, keys, checks)
    if len(rows):
        shelf.take(places)
    return rows

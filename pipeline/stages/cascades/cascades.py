"""One partition's open cascades, awake or asleep, and their stored form.

A cascade is *awake* in the tables, where the compiled loop works on it. Most are small and idle, so
they *sleep* as compact records on one of two shelves, until an event or a timer wakes them.

Redis holds the pages of the quiet cascades' shelf, the full ones compressed. Every other cascade
has a row under its id, by which the dashboard finds it.
"""

import math
from collections.abc import Callable, Mapping
from itertools import chain, islice

import numpy as np

from pipeline.schema.strings import Strings
from pipeline.stages.cascades import frozen, steps
from pipeline.stages.cascades.containers import slots
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.shelf import LABEL, LIVE, Shelf, labels_of
from pipeline.stages.cascades.containers.slots import Slots
from pipeline.stages.cascades.state import (
    NONE,
    NOTHING,
    ROW,
    ROW_AND_HISTORY,
    Rules,
    Tables,
    with_room,
)
from pipeline.stages.cascades.storing import compact, packing
from pipeline.stages.stored import Changes, damaged

_AT_ONCE = 20_000  # Rows that are restored together, or moved to the shelf with one commit.
_HISTORY_AT_ONCE = 2**18  # Bytes. Until they freeze, their events take room that is never returned.
_COMPACT = bytes([LIVE])


class Cascades:
    def __init__(self, tables: Tables, rules: Rules, awake: int, freezes: bool) -> None:
        """About `awake` small cascades may gather before the idle ones are put to sleep. It
        `freezes` the stored events of large ones, unless the caller reads their rows."""
        self.tables, self._rules, self._head = tables, rules, tables.head[0]
        self.quiet, self._active = Shelf(tables.ages, compressed=True), Shelf(tables.ages)
        self._awake = self._sweep_at = awake
        self._in_rows, self._freezes = np.zeros(0, np.int32), freezes

    def __len__(self) -> int:
        return int(self._head["timers"]) + self.quiet.count + self._active.count

    @property
    def next_due(self) -> float:
        awake = self.tables.timers[0]["due"] if self._head["timers"] else math.inf
        return float(min(awake, self._head["asleep_until"]))

    def make_room(self, **more: int) -> None:
        self.tables = with_room(self.tables, self._rules, **more)

    def find(self, ids: Strings) -> Slots:
        """Their slots: woken, or new."""
        keys, checks = slots.identify(ids)
        for shelf in (self.quiet, self._active):
            places = shelf.find(keys, checks)
            self._wake(shelf, places[places >= 0])
        self.make_room(slots=len(ids), rows=slots.rows_for(int(ids.lengths.sum()), len(ids)))
        found = slots.find(self.tables, keys, checks)
        slots.name(self.tables, found, ids)
        return found

    def sizes(self, keys: Keys, checks: Keys) -> np.ndarray:
        """Their rows so far, with none of them woken. A polled one with a forecast has enough."""
        own = slots.find(self.tables, keys, checks, create=False)
        sizes = np.zeros(len(keys), np.int64)
        columns = (self.tables.cascades[name] for name in ("events", "polls", "active"))
        events, polls, active = (column[own[own != NONE]] for column in columns)
        enough, polled = self._rules.min_events, (events > 0) & (polls > 0) & (active != NONE)
        sizes[own != NONE] = np.maximum(events, enough * polled)
        for shelf, least in ((self.quiet, 0), (self._active, enough)):
            places = shelf.find(keys, checks)
            events, flags = (shelf.labels[n][places[places >= 0]] for n in ("events", "flags"))
            sizes[places >= 0] = np.maximum(events, least * (flags & compact.POLLED > 0))
        return sizes

    def wake_due(self, before: float) -> None:
        """Wake the first of those that are due before this time."""
        shelf = min(self.quiet, self._active, key=lambda shelf: shelf.due)
        self._wake(shelf, shelf.soonest(before))
        self._note_dues()

    def wake_active(self, wanted: Callable[[np.ndarray], np.ndarray]) -> None:
        """Wake the active cascades that `wanted` picks by their labels."""
        if self._active.count:
            places = self._active.every()
            self._wake(self._active, places[wanted(self._active.labels[places])])

    def thaw(self, own: Slots) -> None:
        """Give these cascades rows for all their events, as they are about to get tallies."""
        for slot in np.unique(own[self.tables.cascades["frozen"][own] > 0]).tolist():
            events = int(self.tables.cascades["events"][slot])
            self.make_room(rows=2 * events, keys=events)
            frozen.thaw(self._head, self.tables.cascades[slot], self.tables.pool, self.tables.seen)

    def make_stale(self) -> None:
        """Have each refitted before its next record."""
        self.tables.progress["stale"] = True
        self._active.labels["flags"][self._active.every()] |= compact.STALE

    def take_touched(self, on_closing: Callable[[Slots], None]) -> Slots:
        """Clear the list of changed slots and free the closed ones. Returns the open ones."""
        cascades = self.tables.cascades
        touched = self.tables.touched[: self._head["touched"]]
        self._head["touched"] = cascades["touched"][touched] = 0
        is_open = cascades["events"][touched] > 0
        on_closing(touched[~is_open])
        self._free(touched[~is_open])
        return np.asarray(touched[is_open])

    def sweep(self) -> None:
        """Put idle cascades to sleep, if enough have gathered. None may have unstored changes."""
        if self._head["slots_live"] > self._sweep_at:
            cascades = self.tables.cascades[: self._head["slots_used"]]
            own = np.flatnonzero(cascades["events"]).astype(np.int32)
            own = own[compact.are_small(self.tables, own)]
            quiet = cascades["active"][own] == NONE
            self._put_to_sleep(self.quiet, own[quiet & (cascades["in_store"][own] == NOTHING)])
            idle = (cascades["recent"][own] == 0) | (self._awake == 0)
            self._put_to_sleep(self._active, own[~quiet & idle])
            cascades["recent"] = 0
            left = int(self._head["slots_live"])
            self._sweep_at = self._awake and left + max(self._awake, left // 4)
        self.quiet.tidy()
        self._active.tidy()
        self._note_dues()

    def changes(self, on_closing: Callable[[Slots], None]) -> Changes:
        """Return the changes to the stored cascades, with a header still to be filled in."""
        tables, cascades = self.tables, self.tables.cascades
        moving, self._in_rows = self._in_rows[:_AT_ONCE], self._in_rows[_AT_ONCE:]
        self.touch(moving[cascades["in_store"][moving] == ROW])
        touched = tables.touched[: self._head["touched"]]
        own = touched[cascades["events"][touched] > 0]
        small = compact.are_small(tables, own)
        quiet = small & (cascades["active"][own] == NONE)
        cascades["to_remove"][own[quiet]] |= cascades["in_store"][own[quiet]]
        gone = touched[cascades["to_remove"][touched] != NOTHING]
        removed = slots.names_of(tables, gone)
        histories = slots.names_of(tables, gone[cascades["to_remove"][gone] == ROW_AND_HISTORY])
        cascades["to_remove"][gone] = NOTHING
        self.take_touched(on_closing)

        rows, appended = self._small_rows(own[small & ~quiet]), {}
        if len(large := own[~small]):
            names, (packed, added) = slots.names_of(tables, large), packing.pack(tables, large)
            rows.update(zip(names, packed, strict=True))
            appended = {name: data for name, data in zip(names, added, strict=True) if data}
            self._freeze(large)
        self._put_to_sleep(self.quiet, own[quiet])
        self.sweep()
        # An id can close and, once forgotten, open again within a batch.
        stored = {"rows": dict.fromkeys(removed) | rows, "quiet": self.quiet.changes()}
        return Changes(b"", stored, histories, appended)

    def touch(self, own: Slots) -> None:
        """Have these stored with the next changes."""
        own, first = own[self.tables.cascades["touched"][own] == 0], self._head["touched"]
        self.tables.touched[first : first + len(own)] = own
        self.tables.cascades["touched"][own] = True
        self._head["touched"] += len(own)

    def restore(
        self,
        rows: Mapping[str, bytes],
        histories: Mapping[str, bytes],
        quiet: Mapping[str, bytes],
        quiet_count: int,
    ) -> None:
        if not self.quiet.restore(quiet, quiet_count):
            raise damaged("the quiet cascades")
        items = iter(rows.items())
        while part := list(islice(items, _AT_ONCE)):
            self._restore_small({name: row for name, row in part if row[:1] == _COMPACT})
            large, size = {}, 0
            for name, row in (pair for pair in part if pair[1][:1] != _COMPACT):
                large[name], size = row, size + len(histories.get(name, b""))
                if size > _HISTORY_AT_ONCE:
                    self._restore_large(large, histories)
                    large, size = {}, 0
            self._restore_large(large, histories)
        cascades = self.tables.cascades
        # The first layout gave quiet cascades rows too. Each commit moves some to the shelf.
        self._in_rows = np.flatnonzero(cascades["in_store"] == ROW).astype(np.int32)
        self._note_dues()

    def _small_rows(self, own: Slots) -> dict[str, bytes]:
        """A row is a record less its id, which is the row's name."""
        if not len(own):
            return {}
        data, starts = compact.pack(self.tables, own)
        self.tables.cascades["in_store"][own], text = ROW, data.tobytes()
        ends = np.append(starts[1:], len(data))
        ids = ends - self.tables.cascades["id_length"][own]
        spans = zip(starts.tolist(), ids.tolist(), ends.tolist(), strict=True)
        return {text[id_:end].decode(): text[start:id_] for start, id_, end in spans}

    def _restore_small(self, rows: dict[str, bytes]) -> None:
        if not rows:
            return
        parts = list(chain.from_iterable(zip(rows.values(), map(str.encode, rows), strict=True)))
        lengths = np.fromiter(map(len, parts), np.int64, len(parts)).reshape(-1, 2).sum(1)
        data = np.frombuffer(b"".join([*parts, bytes(LABEL.itemsize)]), np.uint8).copy()
        labels = labels_of(data)[starts := np.cumsum(lengths) - lengths]
        sound = (labels["length"] == lengths) & (labels["stage"] < len(self.tables.ages))
        if not sound.all():
            raise damaged(f"cascade {list(rows)[sound.argmin()]!r}")
        self._active.put(data, starts)

    def _restore_large(self, rows: dict[str, bytes], histories: Mapping[str, bytes]) -> None:
        if not rows:
            return
        ids, packed = Strings.of(rows), list(rows.values())
        lists = [histories.get(name, b"") for name in rows]
        own = self.find(ids)
        counts = zip(map(packing.events_in, packed), map(len, lists), strict=True)
        events = sum(map(min, counts)) + sum(map(len, packed)) // 24
        self.make_room(rows=2 * events, keys=events, active=sum(map(bool, lists)))
        if (bad := packing.unpack(self.tables, own, packed, lists)) != NONE:
            raise damaged(f"cascade {list(rows)[bad]!r}")
        self._freeze(own)

    def _freeze(self, large: Slots) -> None:
        if self._freezes and len(own := frozen.due(self.tables, large)):
            self.make_room(rows=2 * int(self.tables.cascades["events"][own].sum()))
            frozen.freeze(self.tables, own)

    def _wake(self, shelf: Shelf, places: Keys) -> None:
        if not len(places):
            return
        data, starts = shelf.take(places)
        labels, count = labels_of(data)[starts], len(starts)
        events = int(labels["events"].sum())
        rows = 2 * events + slots.rows_for(len(data), count)
        self.make_room(slots=count, rows=rows, keys=events, active=count * (shelf is self._active))
        own = slots.find(self.tables, labels["key"].copy(), labels["check"].copy())
        compact.unpack(self.tables, own, data, starts)
        if shelf is self.quiet:  # Its shelf is where it is stored.
            self.touch(own)
        self._note_dues()

    def _put_to_sleep(self, shelf: Shelf, own: Slots) -> None:
        if len(own):
            shelf.put(*compact.pack(self.tables, own))
            steps.vacate(self.tables, own)
            self._free(own)

    def _free(self, own: Slots) -> None:
        tables = self.tables
        slots.free(self._head, tables.cascades, tables.lookup, tables.pool, own)

    def _note_dues(self) -> None:
        self._head["asleep_until"] = min(self.quiet.due, self._active.due)

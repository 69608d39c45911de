"""Stores the latest forecast and the past ones of each cascade, with its overperformance."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from pipeline.dashboard.store import past_forecasts
from pipeline.dashboard.store.accuracy import AccuracyStore
from pipeline.dashboard.store.cascade_queries import PACE_SECONDS, CascadeQueries, largest
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.decoding import Forecast, checked, decoded, forecasts_in
from pipeline.dashboard.store.events import Count
from pipeline.dashboard.store.table import CLOSED, FREE, NUMBERS, OPEN, CascadeTable
from pipeline.schema.accounts import Removals, is_removed
from pipeline.schema.counted import Counted
from pipeline.schema.posts import Post, label_only
from pipeline.schema.records import SCHEMA, Overperformance

_EXPIRED_AT_ONCE = 2000
_LONGEST_PAST = past_forecasts.MOST_POINTS * past_forecasts.POINT.itemsize
_AS_OF = "overperformance as of"
_OVERPERFORMANCE = msgspec.json.Decoder(Overperformance)


class CascadeStore(CascadeQueries):
    """The cascades that the dashboard knows, `capacity` at most. One thread uses it."""

    def __init__(
        self, database: HistoryDatabase, capacity: int = 2_000_000, keep_text: bool = True
    ) -> None:
        super().__init__(database, keep_text)
        self._capacity, self._keep_text = capacity, keep_text
        self.records, self.skipped, self.forgotten = database.load_value(
            "board", list[int], [0, 0, 0]
        )
        self.accuracy = AccuracyStore(database)
        if not keep_text:
            with database.writing():
                self._table.strip([slot for (slot,) in database.run("SELECT slot FROM posts")])

    def add(self, values: Sequence[bytes]) -> list[Forecast]:
        """Store messages of the predictions topic, and return the sound ones.

        A checkpoint may come after newer records.
        """
        forecasts = forecasts_in(values)
        self.skipped += len(values) - len(forecasts)
        table, ids = (
            self._table,
            list(dict.fromkeys(record.cascade_id for record, _, _ in forecasts)),
        )
        with self._database.writing():
            self.accuracy.learn_names({record.model for record, _, _ in forecasts})
            slots = table.slots(ids)
            blobs = table.blobs(list(slots.values()))
            slots |= table.open([name for name in ids if name not in slots])
            state = table["state"]
            # Their counts may have come first.
            unsettled = {name for name, slot in slots.items() if state[slot] != OPEN}
            unsettled.update(one.cascade_id for one, _, _ in forecasts if one.polled_at is not None)
            posts = self._apply(forecasts, slots, blobs)
            gone = self._database.screen(posts)
            shown = {n: label_only(post) if n in gone else post for n, (post, _) in posts.items()}
            table.describe({slots[name]: checked(post) for name, post in shown.items() if post})
            table["stored"][list(slots.values())] = time.time()
            table.save(blobs)
            table.set_counts(self.events.counts(list(unsettled)))
            if len(table) > self._capacity:
                self._make_room()
            self._database.save_value("board", [self.records, self.skipped, self.forgotten])
        return forecasts

    def add_counted(self, messages: Sequence[bytes]) -> None:
        """Store messages of the topic of counted events."""
        with self._database.writing():
            counts: dict[str, Count] = {}
            for message in messages:
                try:
                    counted = Counted.read(message)
                except ValueError:
                    self.skipped += 1
                else:
                    counts |= self.events.add(counted)
            self._table.set_counts(counts)

    def set_counts(self, counts: Mapping[str, Count]) -> None:
        """Store counts that come without their events."""
        with self._database.writing():
            self.events.set_counts(counts)
            self._table.set_counts(counts)

    def add_overperformance(self, messages: Sequence[bytes]) -> None:
        """Store messages of the overperformance topic, of which the later replace the earlier."""
        sound = [m for m, _ in decoded(_OVERPERFORMANCE, messages, 2**24) if m.schema == SCHEMA]
        self.skipped += len(messages) - len(sound)
        values, as_of = dict[str, float](), self._database.load_value(_AS_OF, float, 0.0)
        others: dict[str, int] = {}
        for one in sound:
            if (as_of := max(as_of, one.as_of)) == one.as_of:
                values |= {name: value for name, value in one.values.items() if value > 0}
                others |= {name: min(max(posts, 0), 2**31) for name, _, _, posts in one.dated}
        with self._database.writing():
            self._database.save_value(_AS_OF, as_of)
            values |= dict.fromkeys(self._database.deleted(list(values)), 0.0)
            self._table.set_overperformance(values, others)

    def _apply(
        self,
        forecasts: list[Forecast],
        slots: dict[str, int],
        blobs: dict[int, list[bytes]],
    ) -> dict[str, tuple[Post, float]]:
        """Update the columns and `blobs` with the records, and return their dated posts."""
        packed = past_forecasts.as_points([record for record, _, _ in forecasts]).tobytes()
        size = past_forecasts.POINT.itemsize
        # A memoryview reads and writes one number several times faster than its array.
        cells: list[Any] = [self._table[name].data for name in (*NUMBERS[:9], "seen")]
        state, time, age, observed, final_size, n_star, pace, soon, heard, seen = cells
        posts = {}
        for row, (record, value, post) in enumerate(forecasts):
            slot = slots[record.cascade_id]
            self.records += 1
            if post is not None and self._keep_text:
                posts[record.cascade_id] = post, record.time - record.age
            if state[slot] == FREE or (state[slot] == CLOSED and record.time > time[slot]):
                state[slot], blobs[slot] = float(OPEN), [value, b""]
                time[slot], observed[slot], pace[slot] = record.time - record.age, 0.0, 0.0
                seen[slot] = 0.0
            own = blobs[slot]
            past = own[1] + packed[row * size : (row + 1) * size]
            own[1] = past if len(past) <= _LONGEST_PAST else past_forecasts.thinned(past)
            if state[slot] == CLOSED:
                continue
            if record.kind == "final":
                state[slot] = float(CLOSED)
                self.accuracy.score(past_forecasts.in_order(past), max(record.observed, 1))
            elif (record.time, record.observed) < (time[slot], observed[slot]):
                continue
            # A moving average, with the new events spread evenly since the last record.
            gap = max(record.time - time[slot], 1e-3)
            mean = max(record.observed - observed[slot], 0) / gap
            pace[slot] -= (mean - pace[slot]) * math.expm1(-gap / PACE_SECONDS)
            time[slot], age[slot], observed[slot] = record.time, record.age, record.observed
            final_size[slot], n_star[slot] = record.final_size, record.n_star
            soon[slot] = min(record.size_in.values(), default=record.final_size) - record.observed
            is_last_word = record.kind == "final" or record.polled_at is not None
            seen[slot] = max(observed[slot], 0.0 if is_last_word else seen[slot])
            heard[slot], own[0] = self.records, value
        return posts

    def erase(self, ids: Sequence[str]) -> None:
        """Remove for good what these deleted posts said, and what was known of their authors."""
        with self._database.writing():
            self._database.note_deleted(ids)
            self.events.erase(ids)
            posts = self._table.posts(list(self._table.slots(ids).values()))
            self._table.strip([slot for slot, post in posts.items() if post != label_only(post)])
            self._table.set_overperformance(dict.fromkeys(ids, 0.0))

    def of_removed(self, removals: Removals) -> list[str]:
        """Return the ids of the cascades whose posts go with these accounts."""
        records = self._records(np.unique(self._table.search.owned_by(removals)).tolist())[0]
        return [r.cascade_id for r in records if is_removed(r.post, r.time - r.age, removals)]

    def expire(self, before: float) -> bool:
        """Forget some cascades last stored before this time, and say whether more are left."""
        old = np.flatnonzero((self._table["stored"] < before) & (self._table["state"] != FREE))
        with self._database.writing():
            self._table.remove(old[:_EXPIRED_AT_ONCE])
            unclaimed = "stored < ? AND id NOT IN (SELECT id FROM cascades)"
            self._database.run(f"DELETE FROM overperformance WHERE {unclaimed}", (before,))
            more = self.events.expire(before)
        return more or len(old) > _EXPIRED_AT_ONCE

    def clear(self) -> None:
        """Forget all predictions. The counters go on, as event streams hold their place by them."""
        with self._database.writing():
            self._table.search.clear()
            for name in ("cascades", "numbers", "posts", "verdicts"):
                self._database.run(f"DELETE FROM {name}")
            self._database.save_value("scored", 0)
            self.events.release()
        self._table = CascadeTable(self._database, self.events)
        self.accuracy = AccuracyStore(self._database)

    def clear_overperformance(self) -> None:
        with self._database.writing():
            self._database.save_value(_AS_OF, 0.0)
            known = [name for (name,) in self._database.run("SELECT id FROM overperformance")]
            self._table.set_overperformance(dict.fromkeys(known, 0.0))

    def _make_room(self) -> None:
        """Forget the longest silent cascades, closed ones first and the largest open ones last."""
        table, share = self._table, self._capacity // 500
        is_open = table["state"] == OPEN
        worth = is_open + 3 * (table["state"] == FREE)
        worth[largest(table["final_size"] * is_open, share + 1)] *= 2
        going = np.lexsort((table["heard"], worth))[: len(table) - self._capacity + share]
        self.forgotten += int(np.count_nonzero(is_open[going]))
        table.remove(going)

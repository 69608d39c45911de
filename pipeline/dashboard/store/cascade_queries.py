"""Finds, ranks and describes the stored cascades."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from hawkes_core.internal import Floats
from pipeline.dashboard.store import past_forecasts
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.events import EventStore
from pipeline.dashboard.store.table import CLOSED, FREE, OPEN, CascadeTable
from pipeline.dashboard.store.topics import Slots, kind_of, name_of
from pipeline.schema.accounts import account_key
from pipeline.schema.posts import Post
from pipeline.schema.records import Prediction

PACE_SECONDS = 120.0
"""The memory of a cascade's pace."""
_SPARK_POINTS, _READ_AT_ONCE, _OLDEST = 24, 2000, 100
_STATES = {"open": OPEN, "closed": CLOSED}
_PREDICTION = msgspec.json.Decoder(Prediction)


class Query(msgspec.Struct, frozen=True):
    sort: Literal[
        "size", "rising", "coming", "growth", "overperformance", "n_star", "observed", "newest"
    ] = "size"
    state: Literal["all", "open", "closed"] = "all"
    q: str = ""
    limit: int = 100
    offset: int = 0
    since: float = -math.inf
    until: float = math.inf
    """`since` and `until` bound the time at which the post was made."""
    lang: str = ""
    watched: tuple[str, ...] | None = None
    """The entries of a watchlist, of which a post must match one."""
    topic: str = ""
    """A `#tag`, an `@author` or a link that a post must have."""


class StoredCascade(NamedTuple):
    record: Prediction
    """Its latest record, brought up to its present count."""
    growth: float
    """The cascade's present pace, in events a minute."""
    past: bytes
    overperformance: float | None
    coming: float
    """The number of reposts that are forecast still to come."""
    forecast_from: int
    """The count on which the latest forecast was made."""
    author_posts: int | None
    """How many other posts of its author's the overperformance rests on, if that is known."""

    @property
    def points(self) -> np.ndarray:
        return past_forecasts.in_order(self.past)


class Topic(msgspec.Struct):
    """A hashtag, an author, a link or a language, with the sums of the posts that have it."""

    name: str
    posts: int
    observed: int
    coming: float
    leader: Prediction
    """The post with most to come, or else with most seen."""


class StoredPast(NamedTuple):
    """A cascade's post and latest record as JSON, and its packed past forecasts."""

    cascade_id: str
    post: bytes | None
    past: bytes
    latest: bytes = b"{}"


class CascadeQueries:
    """The half of a `CascadeStore` that changes nothing."""

    def __init__(self, database: HistoryDatabase, keep_text: bool) -> None:
        self._database = database
        self.events = EventStore(database, keep_text)
        self._table = CascadeTable(database, self.events)
        self.clock = -math.inf
        """Event time that the workers are known to have reached."""

    def __len__(self) -> int:
        return len(self._table)

    def by_author(self, names: Sequence[str]) -> dict[str, float]:
        """Return by id when the latest posts of the accounts with these names were made."""
        slots = np.unique(self._table.search.owned_by(set(map(account_key, names))))
        latest = slots[largest(self._keys("newest", slots, 0.0), _READ_AT_ONCE)].tolist()
        return {one.cascade_id: one.time - one.age for one in self._records(latest)[0]}

    def counts(self) -> dict[str, int]:
        still_open = int(np.count_nonzero(self._table["state"] == OPEN))
        return {"open": still_open, "closed": len(self) - still_open}

    def now(self) -> float | None:
        """Return the newest event time that is known of the open cascades."""
        table = self._table
        now = float(table["time"].max(initial=self.clock, where=table["state"] == OPEN))
        return now if math.isfinite(now) else None

    def rank(self, query: Query) -> tuple[list[StoredCascade], int]:
        """Return one page, with open cascades before closed ones, and how many match in all."""
        slots, total = self._ranked(query)
        return self._cascades(slots, self.now() or 0.0), total

    def rank_in_parts(self, query: Query) -> tuple[Iterator[list[StoredCascade]], int]:
        """Return what `rank` does, in parts between which the store may change.

        The order is fixed now, so no cascade comes twice, and only one that is forgotten is missed.
        """
        (slots, total), table, removals = self._ranked(query), self._table, self._table.removals

        def parts() -> Iterator[list[StoredCascade]]:
            for start in range(0, len(slots), _READ_AT_ONCE):
                if table is self._table:
                    kept = table.kept_since(removals, slots[start : start + _READ_AT_ONCE])
                    yield self._cascades(kept, self.now() or 0.0)

        return parts(), total

    def topics(self, kind: str, query: Query, by: str = "coming") -> tuple[list[Topic], int]:
        """Return one page of the topics of the posts that match, and how many there are in all.

        They are ranked `by` their `coming`, `observed` or `posts`, and then by `observed`.
        """
        found = self._table.search.topics.members(kind, self._matching(query))
        seen, coming = (self._keys(name, found.slots, 0.0) for name in ("observed", "coming"))
        sums = {"posts": found.counts, "observed": found.sums(seen), "coming": found.sums(coming)}
        worth = sums[by] + sums["observed"] / (1 + sums["observed"].max(initial=0))
        best, leaders = largest(worth, query.offset + query.limit)[query.offset :], []
        for start, count in zip(found.starts[best], sums["posts"][best], strict=True):
            own = slice(start, start + count)
            first = np.flatnonzero(coming[own] == coming[own].max()) + start
            leaders.append(int(found.slots[first[seen[first].argmax()]]))
        columns = (column[best].tolist() for column in (found.keys, *sums.values()))
        rows = zip(*columns, self._records(leaders)[0], strict=True)
        return [
            Topic(name_of(kind, key, leader.post or Post()), posts, int(observed), more, leader)
            for key, posts, observed, more, leader in rows
        ], len(found.keys)

    def find(self, cascade_id: str) -> StoredCascade | None:
        slots = np.array(list(self._table.slots([cascade_id]).values()), np.intp)
        return next(iter(self._cascades(slots, self.now() or 0.0)), None)

    def latest(self, ids: Sequence[str]) -> dict[str, Prediction]:
        """Return the `record` of each of these cascades, leaving out those not stored."""
        slots = self._table.slots(ids)
        return dict(zip(slots, self._records(list(slots.values()))[0], strict=True))

    def posts(self, ids: Sequence[str]) -> dict[str, Post | None]:
        """Return the post of each of these cascades, leaving out those not stored."""
        slots = self._table.slots(ids)
        posts = self._table.posts(list(slots.values()))
        return {name: posts.get(slot) for name, slot in slots.items()}

    def changed(self, since: int, most: int) -> list[Prediction]:
        """Return the records of the `most` largest cascades changed since `records` was `since`."""
        slots = np.flatnonzero(self._table["heard"] > since)
        return self._published(slots[largest(self._table["final_size"][slots], most)].tolist())[0]

    def slots(self, ids: Sequence[str]) -> dict[str, int]:
        return self._table.slots(ids)

    def standings(self) -> tuple[Floats, Slots, np.ndarray]:
        """Return by slot when each cascade began, its count, and whether it has closed."""
        table = self._table
        starts = np.where(table["state"] == FREE, np.nan, table["time"] - table["age"])
        return starts, table["observed"].astype(np.intp), table["state"] == CLOSED

    def pasts(self, slots: Sequence[int]) -> dict[int, bytes]:
        """Return the packed past forecasts of those of the slots that are in use."""
        return dict(
            self._database.select_in("SELECT slot, trail FROM cascades WHERE slot IN", slots)
        )

    def blobs(self, slots: Sequence[int]) -> dict[int, list[bytes]]:
        """Return the latest record as JSON, and the packed past forecasts, of each slot."""
        return self._table.blobs(slots)

    def sums(self, query: Query) -> tuple[int, int]:
        """Return how many cascades match, and the sum of their counts."""
        slots = np.flatnonzero(self._matching(query))
        return len(slots), int(self._keys("observed", slots, 0.0).sum())

    def among(self, query: Query, ids: Sequence[str]) -> set[str]:
        """Return those of these cascades that match."""
        matching = self._matching(query)
        return {name for name, slot in self._table.slots(ids).items() if matching[slot]}

    def period(self) -> tuple[float, float]:
        """Return the time of the oldest posts' first forecast, and the stream's present time."""
        starts = self.standings()[0]
        used = np.flatnonzero(~np.isnan(starts))
        oldest = self.pasts(used[largest(-starts[used], _OLDEST)].tolist())
        firsts = (past_forecasts.in_order(past)["time"][0] for past in oldest.values())
        newest = float(starts[used].max(initial=-math.inf))
        return float(min(firsts, default=math.inf)), max(self.now() or newest, newest)

    def pasts_from(self, slot: int) -> tuple[list[StoredPast], int]:
        """Return a page of the cascades from this slot on, and the slot to go on from."""
        tables = "cascades LEFT JOIN posts USING (slot) WHERE slot >= ? ORDER BY slot LIMIT ?"
        query = f"SELECT slot, id, post, trail, latest FROM {tables}"
        rows = self._database.run(query, (slot, _READ_AT_ONCE)).fetchall()
        return [StoredPast(*row[1:]) for row in rows], rows[-1][0] + 1 if rows else slot

    def deleted(self, ids: Sequence[str]) -> set[str]:
        return self._database.deleted(ids)

    def deleted_after(self, last: str) -> tuple[list[str], str]:
        """Return a page of the deleted posts' ids after this one, and the id to go on from."""
        query = "SELECT id FROM deleted WHERE id > ? ORDER BY id LIMIT ?"
        ids = [name for (name,) in self._database.run(query, (last, _READ_AT_ONCE))]
        return ids, ids[-1] if ids else last

    def _ranked(self, query: Query) -> tuple[Slots, int]:
        state, matching = self._table["state"], self._matching(query)
        page, skip, room, now = [], query.offset, query.limit, self.now() or 0.0
        for slots in (np.flatnonzero(matching & (state == code)) for code in (OPEN, CLOSED)):
            if room and skip < len(slots):
                page.append(slots[largest(self._keys(query.sort, slots, now), skip + room)[skip:]])
                room -= len(page[-1])
            skip = max(skip - len(slots), 0)
        return np.concatenate([np.zeros(0, np.intp), *page]), int(np.count_nonzero(matching))

    def _matching(self, query: Query) -> np.ndarray:
        """Mark the slots that pass a query's filters. Lists, topics and exports all ask here."""
        table, state = self._table, self._table["state"]
        matching = state != FREE if query.state == "all" else state == _STATES[query.state]
        if math.isfinite(query.since) or math.isfinite(query.until):
            posted = table["time"] - table["age"]
            matching &= (query.since <= posted) & (posted < query.until)
        topics = (("languages", query.lang), (kind_of(query.topic), query.topic))
        searches = [table.search.topics.having(kind, name) for kind, name in topics if name]
        searches += [table.search.find(query.q)] if query.q else []
        searches += [] if query.watched is None else [table.search.watched(query.watched)]
        for slots in searches:
            found = np.zeros(table.used, bool)
            found[slots] = True
            matching &= found
        return np.asarray(matching)

    def _records(self, slots: list[int]) -> tuple[list[Prediction], list[bytes]]:
        """Return what `_published` does, with each record brought up to its present count."""
        records, pasts = self._published(slots)
        pairs = zip(records, self._table["seen"][slots].tolist(), strict=True)
        behind = {one.cascade_id: (one, seen) for one, seen in pairs if one.observed != seen}
        for record, seen in behind.values():
            _bring_up_to(record, seen)
        polled = [name for name, (one, _) in behind.items() if one.polled_at is not None]
        for name, count in self.events.counts(polled).items():
            behind[name][0].polled_at = count.time
        return records, pasts

    def _published(self, slots: list[int]) -> tuple[list[Prediction], list[bytes]]:
        """Return the latest records of these slots, and their packed past forecasts."""
        blobs, posts = self._table.blobs(slots), self._table.posts(slots)
        records = [_PREDICTION.decode(blobs[slot][0]) for slot in slots]
        for slot, record in zip(slots, records, strict=True):
            record.post = posts.get(slot)
        return records, [blobs[slot][1] for slot in slots]

    def _cascades(self, slots: Slots, now: float) -> list[StoredCascade]:
        records, own = self._records(slots.tolist())
        growth, coming = (self._keys(name, slots, now).tolist() for name in ("growth", "coming"))
        ratios = [ratio or None for ratio in self._table["overperformance"][slots].tolist()]
        made_on = self._table["observed"][slots].astype(int).tolist()
        others = map(self._table.others(ids := [one.cascade_id for one in records]).get, ids)
        return list(map(StoredCascade, records, growth, own, ratios, coming, made_on, others))

    def _keys(self, sort: str, slots: Slots, now: float) -> Floats:
        table = self._table
        if sort == "growth":
            return 60 * table["pace"][slots] * self._freshness(slots, now)
        if sort == "rising":  # What is forecast for the shortest span ahead; then by size.
            soon = np.maximum(table["soon"][slots], 0) * self._freshness(slots, now)
            return soon + 1e-9 * table["final_size"][slots]
        if sort == "coming":
            return np.maximum(table["final_size"][slots] - table["seen"][slots], 0)
        if sort == "size":
            return np.maximum(table["final_size"][slots], table["seen"][slots])
        if sort == "newest":
            return table["time"][slots] - table["age"][slots]
        return table["seen" if sort == "observed" else sort][slots]

    def _freshness(self, slots: Slots, now: float) -> Floats:
        """Return 1 for each cascade, fading once the record that its pace promised is overdue."""
        time, age, observed, pace = (
            self._table[name][slots] for name in ("time", "age", "observed", "pace")
        )
        # A running record comes with each 10% more events, or 25% more age.
        due = np.maximum(np.minimum(0.1 * observed / (pace + 1e-12), 0.25 * age), PACE_SECONDS)
        overdue = np.clip((now - time) / due - 1, 0, 100)
        return np.exp(-overdue) * (self._table["state"][slots] == OPEN)


def listed(cascade: StoredCascade) -> dict[str, Any]:
    """Return a cascade as the API lists it: its prediction, growth, overperformance and spark."""
    points = cascade.points
    if len(points) > _SPARK_POINTS:
        points = points[np.linspace(0, len(points) - 1, _SPARK_POINTS).round().astype(int)]
    spark = points[["age", "observed"]].tolist()
    more = {"growth": cascade.growth, "overperformance": cascade.overperformance, "spark": spark}
    bases = {"forecast_from": cascade.forecast_from, "author_posts": cascade.author_posts}
    return msgspec.structs.asdict(cascade.record) | more | bases


def _bring_up_to(record: Prediction, count: float) -> None:
    """Give a record a later count. No size that it forecasts may then lie below that."""
    record.observed = int(count)
    for name in ("final_size", "final_size_low", "final_size_high", "final_size_median"):
        setattr(record, name, max(getattr(record, name), count))
    record.size_in = {span: max(size, count) for span, size in record.size_in.items()}
    reached = (size for size in record.p_pass if size.isdecimal() and float(size) <= count)
    record.p_pass |= dict.fromkeys(reached, 1.0)


def largest(keys: Floats, count: int) -> Slots:
    """Return the places of the `count` largest keys. Ties keep their order, so pages agree."""
    rows = np.arange(len(keys))
    if 0 < count < len(keys):
        rows = np.flatnonzero(keys >= np.partition(keys, -count)[-count])
    return rows[np.argsort(-keys[rows], kind="stable")[:count]]

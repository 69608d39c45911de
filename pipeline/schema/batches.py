"""Making, cutting and joining batches of events."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.schema.event_fields import EVENT_FIELDS, Event, Kind
from pipeline.schema.events import Column, Events
from pipeline.schema.posts import limited
from pipeline.schema.strings import Spans, Strings

Rows = slice | NDArray[np.intp]


def as_columns(
    messages: Sequence[Event],
    positions: Sequence[int],
    raws: Sequence[bytes] | None = None,
    limit_words: bool = True,
) -> Events:
    """Return single events as one batch, whose numbers are still to be screened."""
    count, columns = len(messages), dict[str, Column]()
    for name, field in EVENT_FIELDS.items():
        values = list(map(attrgetter(name), messages))
        if name == "cascade_id":
            ids, cascade = numbered(list(map(str, values)))
        elif name != "time" and (not count or (values[0] is None and values.count(None) == count)):
            continue
        elif field.kind < Kind.ID:
            columns[name] = np.fromiter(values, np.float64, count)
        elif field.kind is Kind.ID or not limit_words:
            columns[name] = Strings.of([None if one is None else str(one) for one in values])
        else:
            columns[name] = Strings.of([None if v is None else limited(field, v) for v in values])
    return Events.of(ids, cascade, np.fromiter(positions, np.int64, count), columns, raws)


def as_rows(events: Events) -> Iterator[Event]:
    """Return the events of a batch one by one, with None for what is unknown."""
    columns = events.columns

    def values(name: str) -> Any:
        if name == "cascade_id":
            return map(events.cascade_ids.__getitem__, events.cascade.tolist())
        if not isinstance(column := columns.get(name, repeat(None)), np.ndarray):
            return column
        known = (column == 1 if EVENT_FIELDS[name].kind is Kind.FLAG else column).astype(object)
        known[np.isnan(column)] = None
        return known.tolist()

    return map(Event, *map(values, EVENT_FIELDS))


def numbered(names: Sequence[str]) -> tuple[list[str], NDArray[np.int32]]:
    """Return the distinct names, and each row's index among them."""
    index = {name: code for code, name in enumerate(dict.fromkeys(names))}
    return list(index), np.fromiter(map(index.__getitem__, names), np.int32, len(names))


def select(events: Events, rows: Rows) -> Events:
    """Return the given rows, in the given order."""
    columns = {name: column[rows] for name, column in events.columns.items()}
    raw = None if events.raw is None else pick(events.raw, rows)
    return Events.of(events.cascade_ids, events.cascade[rows], events.position[rows], columns, raw)


def pick(values: Any, rows: Rows | NDArray[np.int32]) -> Sequence[Any]:
    """Return the given rows of a list or of a column."""
    if isinstance(rows, slice) or isinstance(values, Spans):
        picked: Sequence[Any] = values[rows]
        return picked
    return list(map(values.__getitem__, rows.tolist()))


def in_time_order(events: Events) -> Events:
    """Sort events by time. Those of equal time keep their order."""
    if (events.time[1:] < events.time[:-1]).any():
        return select(events, np.argsort(events.time, kind="stable"))
    return events


def compact(events: Events) -> Events:
    """Return the same events, listing only their own cascades' ids."""
    # Of the rows that write to a slot one wins, which picks each id once with no sort.
    slot = np.empty(len(events.cascade_ids), np.int32)
    slot[events.cascade] = rows = np.arange(len(events), dtype=np.int32)
    used = events.cascade[slot[events.cascade] == rows]
    slot[used] = rows[: len(used)]
    return replace(events, cascade_ids=pick(events.cascade_ids, used), cascade=slot[events.cascade])


def packed(events: Events) -> Events:
    """Return the same events, sharing no ids and no words with the batch they were cut from."""
    strings = {n: c.packed() for n, c in events.optional.items() if isinstance(c, Strings)}
    return compact(events).having(**strings)


def join(parts: Sequence[Events]) -> Events:
    """Return one batch of all `parts` (at least one), in order and without `raw`."""
    index: dict[str, int] = {}
    cascade = [
        np.array([index.setdefault(id_, len(index)) for id_ in p.cascade_ids], np.int32)[p.cascade]
        for p in parts
    ]
    columns = {
        name: np.concatenate([part.numbers(name) for part in parts])
        if name not in EVENT_FIELDS or EVENT_FIELDS[name].kind < Kind.ID
        else Strings.joined([part.strings(name) for part in parts])
        for name in dict.fromkeys(name for part in parts for name in part.columns)
    }
    position = np.concatenate([part.position for part in parts])
    return Events.of(list(index), np.concatenate(cascade), position, columns)

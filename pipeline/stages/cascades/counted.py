"""Describes a batch's counted events for the dashboard."""

import numpy as np
from numpy.typing import NDArray

from pipeline.schema.accounts import AT_URI, accounts_in
from pipeline.schema.counted import EVENT, KEYS, MOST_EVENTS, STANDING, Counted
from pipeline.schema.events import Events
from pipeline.schema.hashing import keys_of
from pipeline.schema.strings import Spans, Strings
from pipeline.stages.cascades.state import UNKNOWN
from pipeline.stages.cascades.steps import LoopInput


def as_counted(
    events: Events,
    batch: LoopInput,
    cascades: np.ndarray,
    authors: Strings,
    polls: NDArray[np.bool_],
) -> Counted | None:
    """Describe what the loop has made of a batch, or return None if nothing is worth telling.

    `authors` are those that may be shown. Most posts are never shared, so a cascade's first event
    is left out if it says that it is the original. The standings of a later batch describe it.
    """
    declared = (batch.original == 1) | ((batch.original != 0) & (batch.root_time == batch.time))
    rows = np.flatnonzero((batch.size >= 0) & (polls | ~declared | (batch.size > 1)))
    if not len(rows):
        return None
    cascade, last = events.cascade[rows], np.full(len(events.cascade_ids), -1)
    np.maximum.at(last, cascade, rows)
    if len(polled := rows[polls[rows]]):  # Of polls, the latest counts, however they arrive.
        polled = polled[np.argsort(batch.time[polled], kind="stable")]
        last[events.cascade[polled]] = polled
    places = np.cumsum(last >= 0) - 1
    last = last[own := np.flatnonzero(last >= 0)]
    standings = np.empty(len(own), STANDING)
    standings["count"], standings["polled"] = batch.size[last], polls[last]
    standings["time"] = batch.time[last]
    for name in (STANDING.names or ())[3:]:
        standings[name] = cascades[name][batch.slot[last]]

    rows = rows[polls[rows] | (batch.size[rows] <= MOST_EVENTS)]
    listed = np.empty(len(rows), EVENT)
    listed["cascade"], listed["size"] = (
        places[events.cascade[rows]],
        batch.size[rows] * ~polls[rows],
    )
    listed["time"], listed["followers"] = batch.time[rows], np.fmax(batch.followers[rows], UNKNOWN)
    if len(polled):
        listed["followers"][polls[rows]] = batch.size[rows[polls[rows]]]
    ids = Strings.of(events.cascade_ids).encoded[own]
    if not (batch.key.any() or authors.known.any()):
        return Counted(ids, standings, listed, np.zeros(0, KEYS), Spans.absent(0))
    keys, authors = np.zeros(len(rows), KEYS), authors[rows]
    keys["id"], keys["via"] = batch.key[rows], keys_of(events.strings("via")[rows])
    keys["account"] = batch.author[rows] * authors.known
    permanent = keys_of(accounts_in(events.strings("event_id")[rows], AT_URI))
    keys["permanent"] = permanent * (authors.known & (permanent != keys["account"]))
    return Counted(ids, standings, listed, keys, authors.encoded)

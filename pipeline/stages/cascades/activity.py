"""Describes a batch's counted events for the stages that see the whole stream."""

import numpy as np
from numpy.typing import NDArray

from pipeline.schema.accounts import AT_URI, accounts_in
from pipeline.schema.activity import EARLIEST, ORIGINAL, POLL, REPOST, ROW, Activity
from pipeline.schema.events import Events
from pipeline.schema.hashing import keys_of
from pipeline.schema.strings import Strings
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.posts.store import Said
from pipeline.stages.cascades.steps import LoopInput


def as_activity(
    events: Events, batch: LoopInput, keys: Keys, said: Said, polls: NDArray[np.bool_]
) -> Activity:
    """Return a row for each event that the loop has had. `keys` are those of their cascades."""
    rows = np.zeros(len(events), ROW)
    rows["time"], rows["key"], rows["size"] = batch.time, keys[events.cascade], batch.size
    rows["age"] = np.fmax(batch.time - batch.root_time, 0.0)
    rows["account"] = accounts = batch.author * said.authors.known
    permanent = keys_of(accounts_in(events.strings("event_id"), AT_URI))
    rows["permanent"] = permanent * ((accounts != 0) & (permanent != accounts))
    declared = (batch.original == 1) | ((batch.original != 0) & (batch.root_time == batch.time))
    rows["role"] = np.select([polls, declared, batch.size == 1], [POLL, ORIGINAL, EARLIEST], REPOST)
    ids = Strings.of(events.cascade_ids).encoded[events.cascade]
    return Activity(rows, ids, said.authors.encoded, said.posts)

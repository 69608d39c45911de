"""Today's engine goes on from what an earlier one stored. See `engine_state.py`."""

import math
import re

import numpy as np
import pytest

from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.posts.store import named_reposters
from pipeline.stages.cascades.storing import packing
from tests.stages.cascades.streams import SHORT, Store
from tests.upgrades import stores
from tests.upgrades.engine_state import CUT, FOLDER, events, feed


def load(path):
    old, store = stores.load(path), Store()
    store.header, store.closed[:] = stores.as_bytes([old["header"], old["closed"]])
    store.histories = {name: stores.as_bytes(data) for name, data in old["histories"].items()}
    for table, fields in old["tables"].items():
        store.tables[table].update({name: stores.as_bytes(data) for name, data in fields.items()})
    return store


def histories(store, names):
    found = (packing.first_events(store.rows[n], store.histories[n], 70) for n in names)
    return [own.tolist() for own in found]


@pytest.mark.parametrize("path", sorted(FOLDER.iterdir()), ids=lambda path: path.name[:7])
def test_the_state_opens_whole_and_may_be_restored_at_any_point_of_its_conversion(path):
    store, stream, twin, own = load(path), events(), Engine(SHORT, track_changes=True), Store()
    feed(twin, own, stream[:CUT])
    large = sorted(store.histories)
    assert len(large) > 2 and histories(store, large) == histories(own, large)
    assert named_reposters(store.notes.get, large[0])
    found, wanted = [], []
    for start in range(CUT - 300, len(stream), 100):  # The first are repeats.
        found += feed(engine := store.restore(SHORT), store, stream[start : start + 100])
        wanted += feed(twin, own, stream[start : start + 100])
        assert histories(store, sorted(own.histories)) == histories(own, sorted(own.histories))
    assert store.histories == own.histories
    found += engine.end(complete=True).predictions
    wanted += twin.end(complete=True).predictions
    assert engine.counts == twin.counts and engine.counts.counted == len(stream)
    facts = [[(r.cascade_id, r.kind, r.observed, r.post) for r in one] for one in (found, wanted)]
    assert facts[0] == facts[1]
    # Another processor may round a fit differently.
    sizes = [np.array([record.final_size for record in one]) for one in (found, wanted)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02, abs=1)


def test_the_reposters_that_were_stored_can_be_removed_and_go_with_their_cascades():
    store = load(FOLDER / "652bf86.json.gz")
    first, second, *_ = sorted(store.histories)
    engine = store.restore(SHORT)
    engine.remove([("fan2", math.inf), ("did:3", math.inf)])
    engine.erase([second])
    store.apply(engine.changes())
    names = [name for *_, name in named_reposters(store.notes.get, first)]
    assert len(names) >= 10 and not named_reposters(store.notes.get, second)
    assert not re.search(rb"fan[23]\xff", store.words()) and b"fan1\xff" in store.words()
    (engine := store.restore(SHORT)).end(complete=True)
    store.apply(engine.changes())
    assert {name[0] for name in store.notes} == set("vd")

"""A stream that leaves every stored form of a cascade, and a recorder of an engine's state in it.

`PYTHONPATH=CHECKOUT python tests/upgrades/engine_state.py NAME` has the engine of that checkout
store the first half, and writes `tests/upgrades/states/NAME.json.gz`.
"""

import sys
from dataclasses import asdict
from pathlib import Path

from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import SHORT, Store, event, saying
from tests.upgrades import stores

FOLDER, CUT = Path(__file__).with_name("states"), 4500


def events():
    """Posts that stay quiet, become active or grow large, over more than two horizons."""
    found = []
    for number in range(2400):
        name, start = f"c{number}", 1.7e9 + 3.7 * number
        size = 150 if number % 200 == 7 else 7 if number % 20 == 3 else 1 + number % 3
        for n in range(size):
            one = event(
                name, round(start + 3400 * (n / size) ** 3, 3), n * 37 % 400, f"at://did:{n}/r"
            )
            words = {"author": f"fan{n}"} if n else {"text": f"Post {number}", "author": "ann"}
            found.append(saying(one, original=n == 0, **(words if size > 2 else {})))
    return sorted(found, key=lambda one: one.time)


def feed(engine, store, own):
    """Return the records of these events, which are stored in small batches."""
    records = []
    for start in range(0, len(own), 50):
        records += engine.process(as_events(own[start : start + 50])).predictions
        store.apply(engine.changes())
    return records


if __name__ == "__main__":
    feed(Engine(SHORT, track_changes=True), store := Store(), events()[:CUT])
    stores.save(FOLDER / f"{sys.argv[1]}.json.gz", asdict(store.state()))

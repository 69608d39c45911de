"""Quix Streams' stateful count by key, with its defaults: BROKER EVENTS prints events/s."""

import os
import sys
import tempfile
import time
from typing import Any

from quixstreams import Application

_SECONDS = 6.0  # Its rate is steady. This spans one of its commits, which come every five.


def main(address: str, events: int, folder: str) -> None:
    group, seen, started = f"quix-{os.getpid()}", 0, 0.0
    options = {"auto_offset_reset": "earliest", "state_dir": folder, "loglevel": "ERROR"}
    app = Application(address, consumer_group=group, **options)

    def count(_: Any, state: Any) -> None:
        nonlocal seen, started
        state.set("count", state.get("count", 0) + 1)
        seen, started = seen + 1, started or time.perf_counter()
        if seen % 1000 == 0 and (seen > events - 1000 or time.perf_counter() > started + _SECONDS):
            print(seen / (time.perf_counter() - started), flush=True)
            os._exit(0)

    frame = app.dataframe(app.topic("hawkes.events", value_deserializer="json"))
    frame.filter(lambda value: "cascade_id" in value).update(count, stateful=True)
    app.run()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], int(sys.argv[2]), scratch)

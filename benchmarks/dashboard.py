"""The dashboard's history with a million cascades, against an object for each in memory."""

import heapq
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from benchmarks.measuring import Row, compared, seconds
from pipeline.dashboard.store.cascade_queries import Query, listed
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.schema.posts import Post
from pipeline.schema.records import Prediction

_CASCADES, _PAGE = 1_000_000, 25
_decode = msgspec.json.Decoder(Prediction).decode


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, plain, ours, theirs = Path(folder, "history"), list[Prediction](), 0.0, 0.0
        with closing(HistoryDatabase(path)) as database:
            store = CascadeStore(database)
            for batch in _batches():
                started = time.perf_counter()
                store.add(batch)
                middle = time.perf_counter()
                plain += map(_decode, batch)
                ours, theirs = ours + middle - started, theirs + time.perf_counter() - middle
        yield compared(
            "Dashboard: storing a million posts, against decoding them", ours, theirs, "s"
        )
        started = time.perf_counter()
        with closing(HistoryDatabase(path)) as database:
            store = CascadeStore(database)
            opening = time.perf_counter() - started
            yield compared("Opening that history, against the same", opening, theirs, "s")
            yield from _pages(store, plain)


def _pages(store: CascadeStore, plain: list[Prediction]) -> Iterator[Row]:
    def page(query: Query) -> float:
        return seconds(lambda: msgspec.json.encode([*map(listed, store.rank(query)[0])]))

    def plain_page(word: str) -> bytes:
        found = (one for one in plain if not word or word in str((one.post or Post()).text))
        return msgspec.json.encode(heapq.nlargest(_PAGE, found, lambda one: one.final_size))

    for what, query in (
        ("A page by forecast", Query(limit=_PAGE)),
        ("By rising", Query("rising", limit=_PAGE)),
        ("By overperformance", Query("overperformance", limit=_PAGE)),
        ("A search for a rare word", Query(q="w7777", limit=_PAGE)),
        ("For a word that a fifth of the posts have", Query(q="w9", limit=_PAGE)),
        ("For part of an id", Query(q="777777", limit=_PAGE)),
    ):
        baseline = seconds(lambda: plain_page(query.q), 1)  # noqa: B023
        yield compared(f"{what}, against a pass over the objects", page(query), baseline, "s")


def _batches() -> Iterator[list[bytes]]:
    """Each post has 20 words, whose frequencies fall as a language's do. A quarter are open."""
    rng = np.random.default_rng(0)
    sizes = (20 + 10 * rng.pareto(1.0, _CASCADES)).round().tolist()
    values = (
        msgspec.json.encode(_record(number, size, 50_000 ** rng.random(20)))
        for number, size in enumerate(sizes)
    )
    while batch := list(islice(values, 2000)):
        yield batch


def _record(number: int, size: float, words: np.ndarray) -> Prediction:
    name = f"at://did:plc:{number:024}/app.bsky.feed.post/3kabcdefghijk"
    x = 1 / (3 + number % 89)  # As many digits as a real number has.
    post = Post(" ".join(f"w{word}" for word in words.astype(int).tolist()), f"u{number % 200_000}")
    kind: Any = "final" if number % 4 else "checkpoint"
    return Prediction(
        *(1, f"{number:032x}", kind, name, 1.7e9 + number, 300.0, 9),
        *(x, x, x / 2, 2 * x, size, size - 5, 2 * size),
        dict.fromkeys(("kappa", "beta", "c", "theta", "rho"), x),
        *("untrained", [], size, {"1h": size, "1d": size}, {"100": x, "1000": x}, x, post),
    )

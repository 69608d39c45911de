"""The formats that can be read. A new one is a module that fits `Format`, listed here."""

import io
import json
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Protocol

from pipeline.connectors.files import deephawkes, documents, jsonlines
from pipeline.connectors.files.blocks import Block, read_blocks
from pipeline.connectors.files.platforms import jetstream, tweetoscope, twitter, x
from pipeline.connectors.files.platforms.reader import PlatformLines, objects_in, parse
from pipeline.connectors.files.report import printable
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table import reader, tideh
from pipeline.connectors.files.table.names import POLLED, plain
from pipeline.errors import UserError
from pipeline.schema.events import Events
from pipeline.schema.limits import quote


class Format(Protocol):
    """The two functions that a format's module provides."""

    def recognises(self, start: list[bytes]) -> bool:
        """Say whether a file that starts with these lines, or JSON objects, is in this format."""

    def read(self, blocks: Iterable[Block], source: Source) -> Iterator[Events]:
        """Yield batches of events in the file's order, each passed through `source.accept`."""


FORMATS: dict[str, Format] = {
    "jetstream": PlatformLines(jetstream.Capture()),
    "jetstream-all": PlatformLines(jetstream.Capture(withhold=())),
    "twitter": PlatformLines(twitter),
    "x": PlatformLines(x),
    "tweetoscope": PlatformLines(tweetoscope),
    "jsonl": jsonlines,
    "tideh": tideh,
    "deephawkes": deephawkes,
    "table": reader,
}
"""The formats by their names for --format, in the order tried. A table takes whatever is left."""
_OTHER_NAMES = {
    **dict.fromkeys(("csv", "tsv", "seismic", "news"), "table"),
    **dict.fromkeys(("twitter-v1", "twitter-v1.1"), "twitter"),
    **dict.fromkeys(("twitter-v2", "x-v2", "twarc", "twarc2"), "x"),
    "casflow": "deephawkes",
    **dict.fromkeys(("json", "ndjson"), "jsonl"),
}
_SAMPLE = 200  # JSON objects that show a file's format.


def format_name(given: str | None) -> str | None:
    """Return the name that `FORMATS` has for a format, which may go by several."""
    return _OTHER_NAMES.get(given or "", given)


def read_events(file: io.BufferedReader, source: Source) -> Generator[Events]:
    """Yield a file's events, in the format that was given or is recognised."""
    name = format_name(source.options.format)
    if name == "parquet" or (name is None and file.peek(5).startswith(b"PAR1\x15")):
        from pipeline.connectors.files.table import parquet

        source.report.layouts["parquet"] = None
        yield from parquet.read(file, source)
        return
    if name is not None and name not in FORMATS:
        raise UserError(f"--format: {quote(name)} is not one of {', '.join(FORMATS)}, parquet")
    with closing(read_blocks(file, source)) as blocks:
        seen: list[Block] = []
        if start := _start(_keeping(blocks, seen), source):
            flat = source.options.columns or source.options.rows == "counts" or _polled(start)
            if name is None and flat and jsonlines.recognises(start):
                name = "jsonl"
            name = name or next(name for name, kind in FORMATS.items() if kind.recognises(start))
            source.report.layouts[name] = None
            whole: Iterable[Block] = chain(seen, blocks)
            if name == "x" and source.users:
                whole = _as_page(list(whole), source.users, source)
            yield from FORMATS[name].read(whole, source)


def _as_page(blocks: list[Block], users: str, source: Source) -> list[Block]:
    """Put a list of tweets and the file of their accounts together again, as the API sent them."""
    try:
        (includes,) = parse(Path(users).read_bytes())
        page = {"data": parse(b"".join(block.data for block in blocks)), "includes": {**includes}}
    except (OSError, ValueError, TypeError):
        source.note(f"it was read without the followers in {printable(users)}, as one is damaged")
        return blocks
    return [Block(json.dumps(page).encode() + b"\n", 1, 1)]


def _polled(start: list[bytes]) -> bool:
    """Say whether JSON objects are the same posts, fetched again and again."""
    found, polled = list(objects_in(start)), set(map(plain, POLLED))
    ids = [str(one.get("id")) for one in found if not polled.isdisjoint(map(plain, one))]
    return "None" not in ids and len(set(ids)) < 0.6 * len(ids)


def _keeping(blocks: Iterator[Block], seen: list[Block]) -> Iterator[Block]:
    for block in blocks:
        seen.append(block)
        yield block


def _start(blocks: Iterator[Block], source: Source) -> list[bytes]:
    """Return the first lines that are not blank or, if they are JSON, the first objects."""
    first = next((block for block in blocks if block.data.strip()), None)
    if first is None:
        return []
    start = first.data.lstrip().split(b"\n", 50)[:-1]
    archive = start[0].startswith((b"window.YTD.", b"Grailbird.data."))
    if not archive and jsonlines.recognises(start):
        pieces = documents.split(chain([first], blocks))
        start = next((found.texts[:_SAMPLE] for found in pieces if found.texts), start)
        archive = [list(found) for found in objects_in(start[:1])] == [["tweet"]]
    if archive:
        raise UserError(
            f"{source.name} is from an account's X archive, which holds that account's own tweets "
            "and not who retweeted them or when, so it has no cascades; collect them with the API"
        )
    return start

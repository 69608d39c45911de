"""JSON in which each object is a message of the events topic, perhaps with other names."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import msgspec
import numpy as np

from pipeline.connectors.files import documents, nested
from pipeline.connectors.files.blocks import Block
from pipeline.connectors.files.documents import Pieces
from pipeline.connectors.files.pages import rows_in
from pipeline.connectors.files.platforms.reader import objects_in
from pipeline.connectors.files.renaming import Renaming
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.dates import AmbiguousDate, date_order
from pipeline.connectors.files.table.header import TableHeader, name_columns
from pipeline.connectors.files.table.names import plain
from pipeline.errors import UserError
from pipeline.schema import limits
from pipeline.schema.batches import as_columns, join, packed
from pipeline.schema.events import Events
from pipeline.schema.feature_messages import with_features
from pipeline.schema.messages import NOT_UTF8, BadMessage, Control, decode_messages
from pipeline.schema.scanning import decode_spans
from pipeline.schema.strings import Spans

_SAMPLE = 1000  # Objects that show a file's names.
_SHORT = 500_000  # So many bytes are decoded sooner than the compiled decoder is loaded.
_REMARKS = (b"//", b"#", b"```")
_NUMBER_OR_ISO = re.compile(r"[0-9.]*$|[0-9]{4}-[0-9]{2}-[0-9]{2}(?!.*UTC)")


class _Timed(msgspec.Struct):
    time: float


def recognises(start: list[bytes]) -> bool:
    """Tell whether most of a file's first lines look like JSON, or the very first does."""
    lines = [line.strip() for line in start if line.strip() and not line.startswith(_REMARKS)]
    objects = sum(line.startswith(b"{") and line.endswith(b"}") for line in lines)
    opening = b"".join(b"".join(line[:200] for line in lines[:3]).split())
    return 2 * objects > len(lines) or opening.startswith((b'{"', b"[{", b"[[{", b"[]", b'"{\\"'))


def read(blocks: Iterable[Block], source: Source) -> Iterator[Events]:
    """Yield the events of each block."""
    if source.time_unit == "excel":
        raise UserError(f"{source.name} is JSON; excel times are for tables")
    settled, renaming = False, None
    for pieces in (rest := documents.split(blocks)):
        if not settled:
            objects = list(filter(_is_event, objects_in(pieces.texts[:_SAMPLE])))
            sample = list(islice((row for one in objects for row in rows_in(one)), 5 * _SAMPLE))
            if settled := bool(sample):
                header = _header(sample, pieces.lines[0], source)
                if sample != objects or _is_tabular(header, sample, source):
                    yield from nested.read(chain([pieces], rest), header, source)
                    return
                renaming = _renaming(header, sample, source)
        source.report.skipped += pieces.blank
        if renaming:
            _rename(pieces, renaming, source)
        if source.time_unit is None:
            source.time_unit = _time_unit(pieces.texts[:101])
        per_second = limits.PER_SECOND[source.time_unit or "s"]
        batches = []
        for item in _decoded(pieces, per_second):
            if isinstance(item, Events):
                featured, flaws = with_features(item, source.options.features)
                batches.append(featured)
                for row, cause in flaws.items():
                    source.report.flaw(source.origin + int(item.position[row]), cause)
            elif isinstance(item, BadMessage):
                pieces.unread.append((item.position, _cause(item, source)))
            else:
                source.report.skipped += 1
                source.report.note_deletions(item)
        events = batches[0] if len(batches) == 1 else join(batches or [as_columns([], [])])
        yield source.accept(events, {}, pieces.unread)


def _decoded(pieces: Pieces, per_second: float) -> list[Events | Control | BadMessage]:
    if per_second != 1.0 or sum(map(len, pieces.texts)) <= _SHORT:
        return decode_messages(pieces.texts, pieces.lines, per_second)
    # Its columns share one buffer, which the log would copy and count once for each.
    decoded = decode_spans(Spans.of(pieces.texts), pieces.lines)
    return [
        packed(replace(one, cascade_ids=list(one.cascade_ids))) if isinstance(one, Events) else one
        for one in decoded
    ]


def _is_event(message: dict[str, Any]) -> bool:
    return bool(message) and ("control" not in message or "cascade_id" in message)


def _cause(message: BadMessage, source: Source) -> str:
    if message.cause == NOT_UTF8:
        return source.undecodable("the line", [message.position])
    return message.cause.replace("the message", "the line")


def _header(sample: list[dict[str, Any]], line: int, source: Source) -> TableHeader:
    keys = list({key: 0 for found in sample for key in found if key != "original"})
    if not any(plain(key) in ("cascadeid", "cascade") for key in keys):
        keys = [key for key in nested.paths(sample) if key != "original"]
    given = source.options.columns.values()
    keys += (p for p in given if p not in keys and any(nested.cell(one, p) for one in sample))
    # Other keys are usual in a message, so a table's notes on unused columns would be noise.
    notes = source.report.notes
    before = len(notes)
    header = name_columns(keys, lambda key: [nested.cell(one, key) for one in sample], source, line)
    notes[before:] = [note for note in notes[before:] if " column, so " not in note]
    return header


def _is_tabular(header: TableHeader, sample: list[dict[str, Any]], source: Source) -> bool:
    """Tell whether it takes more than other names to make events of these objects."""
    if header.polling:  # Polls that are messages as they stand need no table.
        used = {field: header.names[i] for field, i in header.used.items()}
        spelled = any(isinstance(found.get("count"), str) for found in sample)
        own = used.keys() >= {"cascade_id", "time", "root_time"} and "platform" not in used
        usual = own and all(field == name for field, name in used.items())
        return spelled or not usual or bool(source.options.zone)
    if header.kind != "named" or "date" in header.columns or source.options.zone:
        return True
    top = {key for found in sample for key in found}
    named = "cascade_id" in (*header.columns, *source.options.columns)
    return named and not top.issuperset(header.names[i] for i in header.used.values())


def _renaming(header: TableHeader, sample: list[dict[str, Any]], source: Source) -> Renaming | None:
    """Return what makes messages of the objects, or None if they are messages as they stand."""
    given, keys, line = source.options.columns, header.names, header.line
    names = dict.fromkeys(given, "") | {field: keys[i] for field, i in header.columns.items()}
    if "count" in keys and not header.polling:
        names["count"] = ""
    ids = [repr(found.get(names.get("cascade_id", ""))) for found in sample]
    unnamed = "cascade_id" not in names and len(names) < len(keys)
    if unnamed or (header.tweet_id and len(set(ids)) == len(ids)):
        raise source.stop(
            line,
            f"cascade_id is missing among {', '.join(map(limits.quote, keys[:12]))}; name it with "
            "--columns cascade_id=NAME, or give --columns cascade_id= if all is one cascade",
        )
    names |= {field: keys[i] for field, i in header.words.items()}
    source.time_unit = source.time_unit or header.time_unit
    dates = [date for found in sample if isinstance(date := found.get(names["time"]), str)]
    usual = "cascade_id" in names and all(field == name for field, name in names.items())
    if usual and all(map(_NUMBER_OR_ISO.match, dates)):
        return None
    order = source.options.date_order or next(filter(None, map(date_order, dates)), None)
    sole = None if names.get("cascade_id") else source.sole_cascade
    return Renaming(names, order, sole, source.options.features)


def _rename(pieces: Pieces, renaming: Renaming, source: Source) -> None:
    for row, text in enumerate(pieces.texts):
        try:
            pieces.texts[row] = renaming(text)
        except AmbiguousDate as error:
            raise source.stop(pieces.lines[row], str(error)) from None


def _time_unit(lines: list[bytes]) -> str | None:
    times = []
    for line in lines:
        try:
            times.append(msgspec.json.decode(line, type=_Timed, strict=False).time)
        except (msgspec.DecodeError, ValueError, RecursionError):
            continue  # Reported when the line is read.
    # A few odd numbers among dates in text settle nothing.
    if 2 * len(times) <= len(lines):
        return None
    return limits.epoch_unit(np.sort(times)[(len(times) - 1) // 2])

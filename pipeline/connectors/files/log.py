"""A finite log of events in time order, and the reading of files into one."""

import io
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pipeline.connectors.files import archives
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.paths import Input, inputs
from pipeline.connectors.files.prefixes import check_platforms, platform_notes, prefixed
from pipeline.connectors.files.progress import progress_bar
from pipeline.connectors.files.report import LINE_BITS, Report, counted, listing, printable
from pipeline.connectors.files.reported import RunningCounts, shortfall
from pipeline.connectors.files.runs import Runs
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.grouping import ACCOUNTS
from pipeline.errors import LineError, UserError
from pipeline.schema.accounts import account_key, times_of, without_removed
from pipeline.schema.batches import compact, in_time_order, join, select
from pipeline.schema.event_fields import MAX_ID_LENGTH
from pipeline.schema.events import NO_EVENTS, Events
from pipeline.schema.strings import Strings

RUN_BYTES = 96 * 2**20
"""Roughly how much of a log is held in memory, before the rest goes to disk."""
_LAST = 1000


class EventLog:
    """Events in time order; those of equal time keep the order they were given in."""

    def __init__(self, parts: Iterable[Events], report: Report) -> None:
        self.report = report
        self._count, self._last = 0, np.empty(0)
        self._runs: Runs | None = None
        held: list[Events] = []
        size, has_counts = 0, False
        for part in parts:
            has_counts |= "reported" in part.optional
            if size > RUN_BYTES:
                self._runs = self._runs or Runs()
                self._runs.add(self._sorted(held))
                size = 0
            held.append(part)
            size += _bytes(part)
        report.notes += report.threads.follow()
        self._events: Events | None = self._sorted(held)
        if self._runs:
            self._runs.add(self._events)
            self._events = None
        if has_counts and report.has_later_counts:
            report.notes += shortfall(self._linked())

    @classmethod
    def empty(cls, report: Report) -> Self:
        return cls([NO_EVENTS], report)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._events = None
        self.report.rebuilt.close()
        if self._runs:
            self._runs.close()

    def __len__(self) -> int:
        return self._count

    def last_times(self) -> NDArray[np.float64]:
        """Return the times of the last thousand events, or of all if there are fewer."""
        return self._last

    def batches(self, size: int = 65536) -> Iterator[Events]:
        """Yield the log from its start. A batch lists only its own cascades' ids."""
        running = RunningCounts()
        for part in self._linked(size):
            yield self._dated(running.only(part) if self.report.has_later_counts else part)

    def _linked(self, size: int = 65536) -> Iterator[Events]:
        """Yield the log with each row in the cascade that only the whole of it can tell."""
        report, verdicts = self.report, dict[str, bool]()
        until = times_of({account_key(name): at for name, at in report.removed.items()})
        for events in self._runs.merged() if self._runs else filter(None, [self._events]):
            for start in range(0, len(events), size):
                part = compact(select(events, slice(start, start + size)))
                part = report.threads.resolved(report.rebuilt.resolved(part))
                part = report.headless.marked(part, verdicts)
                part = self._undeleted(without_removed(part, until) if report.removed else part)
                if any(report.platforms):
                    part = prefixed(part, report.platforms, part.position >> LINE_BITS)
                yield part

    def _dated(self, events: Events) -> Events:
        """Date by its first poll each post whose file does not say when it was made."""
        if not (known := self.report.first_polls):
            return events
        first = np.array([known.get(name, np.nan) for name in events.cascade_ids])[events.cascade]
        own = events.numbers("root_time")
        return events.having(root_time=np.where(events.polls, np.fmin(first, own), own))

    def _undeleted(self, events: Events) -> Events:
        """A post that the log itself says was deleted keeps its events, and loses its words."""
        if not (events.has_words and self.report.deleted):
            return events
        gone = [name in self.report.deleted for name in events.cascade_ids]
        return events.without_words(np.array(gone)[events.cascade])

    def _sorted(self, parts: list[Events]) -> Events:
        events = parts[0] if len(parts) == 1 else join(parts)
        parts.clear()
        events = in_time_order(events)
        self._count += len(events)
        self._last = np.sort(np.concatenate([self._last, events.time[-_LAST:]]))[-_LAST:]
        return events


def _bytes(events: Events) -> int:
    """Estimate the memory that a batch takes. Joining it to others copies its strings."""
    strings = [column for column in events.optional.values() if isinstance(column, Strings)]
    columns = 28 + 8 * (len(events.optional) + len(strings))
    text = sum(len(column.data) for column in strings)
    return len(events) * columns + 2 * text + 100 * len(events.cascade_ids)


def read_log(
    paths: Sequence[str], options: ReadOptions | None = None, report: Report | None = None
) -> EventLog:
    """Read all `paths`, which are files, folders, or - for standard input; or raise UserError."""
    options = options or ReadOptions()
    report = report or Report(bool(options.strict))
    check_platforms(options, len(paths))
    with closing(report.threads):
        return EventLog(_read_all(inputs(paths, report), options, report), report)


def read_table(
    names: list[str],
    batches: Callable[[list[str]], Iterable[Any]],
    options: ReadOptions,
    report: Report,
) -> EventLog:
    """Read a table in memory, of which `batches` gives the wanted columns as Arrow's."""
    from pipeline.connectors.files.table.parquet import read_columns

    check_platforms(options, 1)
    source = _source("the table", "cascade", options, report)
    with closing(report.threads):
        parts = [NO_EVENTS, *read_columns(names, batches, source)]
        _check_counts(source, report.events, report.polls)
        report.notes += platform_notes(options, report, polled=0)
        return EventLog(parts, report)


def _check_counts(source: Source, events: int, polls: int) -> None:
    if source.options.rows == "counts" and events and not polls:
        raise UserError(f"--rows counts is for tables of counts, and {source.name} holds events")


def _read_all(files: list[Input], options: ReadOptions, report: Report) -> Iterator[Events]:
    polled = set()
    for file in files:
        name = "standard input" if file.path == "-" else printable(file.path)
        events, rejected, deleted = report.events, report.rejected, report.deletion_notices
        polls = report.polls
        own = options.platform[file.given : file.given + 1] or options.platform
        source = _source(name, file.sole_cascade, replace(options, platform=own), report)
        source.index, source.users = file.index_path, file.users_path
        with _unless_accounts(source, alone=len(files) == 1) as left_out:
            yield from _read_file(file.path, source)
        _check_counts(source, report.events - events, report.polls - polls)
        polled |= {file.given} if report.polls > polls else set()
        last_chance = not report.events and file is files[-1]
        quiet = report.events == events and report.deletion_notices == deleted and not left_out
        if quiet or last_chance:
            # One quiet hour among a folder's captures is no reason to stop.
            if not file.in_folder or options.strict or last_chance:
                raise _nothing_usable(source, report.rejected - rejected)
            source.note("it holds no usable event")
    report.notes += platform_notes(options, report, len(polled))
    if report.rejected > report.events and not options.lenient:
        verdict = (
            f"most of the input was rejected: {counted(report.rejected, 'row')}, against "
            f"{report.events:,} read, so any forecast would mislead; to go on, give --lenient"
        )
        raise UserError("\n  ".join([verdict, *listing(report.rejections[:5], report.rejected)]))
    report.features.require(options.features)


@contextmanager
def _unless_accounts(source: Source, alone: bool) -> Iterator[list[LineError]]:
    """Leave out a list of accounts that lies among other files. Yields a list for its error."""
    errors: list[LineError] = []
    try:
        yield errors
    except LineError as error:
        if alone or error.cause != ACCOUNTS:
            raise
        errors.append(error)
        source.note("left out, as it is a list of accounts")


def _source(name: str, sole_cascade: str, options: ReadOptions, report: Report) -> Source:
    report.files.append(name)
    report.platforms.append("".join(options.platform))
    report.named_platforms.update(options.platform)
    origin = len(report.files) - 1 << LINE_BITS
    return Source(name, sole_cascade, origin, options, report, options.time_unit)


def _read_file(path: str, source: Source) -> Iterator[Events]:
    with _open(path, source.name) as file:
        size = os.fstat(file.fileno()).st_size if file.seekable() else None
        with (
            progress_bar(f"Reading {source.name}", size, show=not file.isatty()) as show,
            closing(_unpacked(file, source)) as found,
        ):
            for events in found:
                if len(events):
                    yield replace(events, raw=None)
                if size:
                    show(file.tell())


def _unpacked(file: io.BufferedReader, source: Source, depth: int = 0) -> Generator[Events]:
    """Yield a file's events. A workbook may be inside an archive, and nothing deeper."""
    from pipeline.connectors.files.formats import (
        read_events,  # Loads Arrow, which a simulation can spare.
    )

    if depth == 2 or not file.peek(4).startswith(archives.MAGIC):
        yield from read_events(file, source)
        return
    for name, member in archives.members(file, source):
        own, sole = source, PurePosixPath(name).name.partition(".")[0][-MAX_ID_LENGTH:]
        if name:
            own = _source(f"{source.name}/{name}", sole or name, source.options, source.report)
        with _unless_accounts(own, alone=not name):
            yield from _unpacked(member, own, depth + 1)


def _open(path: str, name: str) -> io.BufferedReader:
    try:
        return open(0, "rb", closefd=False) if path == "-" else open(path, "rb")
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror}") from None


def _nothing_usable(source: Source, rejected: int) -> UserError:
    if not rejected:
        return UserError(f"{source.name} holds no events")
    own = [r for r in source.report.rejections if r.file.startswith(source.name)][:3]
    verdict = f"{source.name} holds no usable event; rejected {counted(rejected, 'line')}"
    return UserError("\n  ".join([verdict, *listing(own, rejected)]))

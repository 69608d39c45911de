"""A table's rows as polls, whether each holds one time's totals or a post's at every time."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from pipeline.connectors.files.options import platform_name
from pipeline.connectors.files.prefixes import prefixed
from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table.cells import Cells, dated
from pipeline.connectors.files.table.names import TOTALS, YEAR_DAY_MONTH, plain
from pipeline.connectors.files.table.rows import Rows
from pipeline.connectors.files.table.totals import Polling
from pipeline.schema.batches import select
from pipeline.schema.events import Events, Numbers
from pipeline.schema.limits import Faults

_DAY, _LEAST_DATE = 86400.0, 1e8
_SCORES = frozenset(map(plain, TOTALS["score"]))


class Polls:
    """Makes polls of one table's rows."""

    def __init__(self, polling: Polling, cells: Cells, source: Source) -> None:
        self._polling, self._cells, self._source = polling, cells, source
        self._shift: float | None = None

    def convert(self, rows: Rows) -> tuple[Events, Faults]:
        """Return the polls, and those of them that are not valid."""
        polling, cells, faults = self._polling, self._cells, Faults()
        given = dict(rows.cells)
        if plain(polling.columns.get("time", "")) == "trendingdate":
            given["time"] = pc.replace_substring_regex(given["time"], *YEAR_DAY_MONTH)
        if plain(polling.columns.get("count", "")) in _SCORES:  # Votes may sum to below nothing.
            given["count"] = pc.replace_substring_regex(given["count"], "^-[0-9.]+$", "0")
        rows = rows._replace(cells=given)
        events = self._on_platforms(
            cells.events(rows, faults, ("count", "root_time")), rows, faults
        )
        unknown = np.full(len(events), np.nan)
        time = cells.times(dated(rows), "time", faults) if "time" in given else unknown
        root = cells.times(rows, "root_time", faults) if "root_time" in given else unknown
        if polling.series:
            return self._spread(events.having(root_time=root), rows, faults)
        count = cells.counts(rows, "count", faults)
        if "age" in given:
            age = cells.ages(rows, polling.age_unit, faults)
            if "root_time" not in given:
                root = time - age if "time" in given else np.zeros(len(events))
            time = root + age
        elif "root_time" not in given:
            root = self._undated(events, time)
        is_poll = ~np.isnan(count) | (not polling.with_events)
        for name, column in (("count", count), ("root_time", root), ("time", time)):
            for row in np.flatnonzero(np.isnan(column) & is_poll).tolist():
                faults.setdefault(row, f"{name} is missing")
        events = replace(events, time=self._within_days(time, root))
        return events.having(root_time=root, count=count), faults

    def _spread(self, posts: Events, rows: Rows, faults: Faults) -> tuple[Events, Faults]:
        """Return a poll for each cell that holds a count, and one row for each bad post."""
        series, root = self._polling.series, posts.numbers("root_time")
        when = np.array(sorted(set(series["count"].values())))
        totals = {}
        for field, columns in series.items():
            totals[field] = np.full((len(posts), len(when)), np.nan)
            for name, moment in columns.items():
                if moment in when:
                    totals[field][:, when.searchsorted(moment)] = self._cells.totals(rows, name)
        if "root_time" in rows.cells:
            for row in np.flatnonzero(np.isnan(root)).tolist():
                faults.setdefault(row, "root_time is missing")
        elif when[0] < _LEAST_DATE:
            root = np.zeros(len(posts))
        time = when + (root if when[0] < _LEAST_DATE else np.zeros(len(posts)))[:, None]
        # A post has no count before it is made, though the table has a cell for one.
        kept = ~np.isnan(totals["count"]) & ~(time < root[:, None])
        self._source.report.skipped += len({*np.flatnonzero(~kept.any(axis=1))} - faults.keys())
        kept[list(faults)] = np.arange(len(when)) == 0
        of = np.nonzero(kept)[0]
        polls = replace(select(posts, of), time=time[kept])
        undated = "root_time" not in rows.cells and when[0] >= _LEAST_DATE
        polls = polls.having(
            root_time=self._undated(polls, polls.time) if undated else root[of],
            **{field: column[kept] for field, column in totals.items()},
        )
        return polls, {int(of.searchsorted(row)): cause for row, cause in faults.items()}

    def _undated(self, polls: Events, time: Numbers) -> Numbers:
        """Note each post's first poll, by which the log dates it once all are read."""
        first = np.full(len(polls.cascade_ids), np.inf)
        np.fmin.at(first, polls.cascade, np.where(time > _LEAST_DATE, time, np.nan))
        known = self._source.report.first_polls
        for name, moment in zip(polls.cascade_ids, first.tolist(), strict=True):
            known[name] = min(moment, known.get(name, moment))
        return time

    def _within_days(self, time: Numbers, root: Numbers) -> Numbers:
        """Move polls that name only their day to its end, if some would precede their posts."""
        if self._shift is None:
            early = (time < root) & (root < time + _DAY)
            self._shift = _DAY if early.any() and not np.nansum(time % _DAY) else 0.0
            if self._shift:
                self._source.note("its polls name only their day, and were dated at that day's end")
        return time + self._shift

    def _on_platforms(self, events: Events, rows: Rows, faults: Faults) -> Events:
        """Start each id with its platform and a colon, if the table or the user names one."""
        if self._source.options.platform:
            names, codes = [*self._source.options.platform], np.zeros(len(events), np.int32)
        elif "platform" in rows.cells:
            names, codes = self._cells.ids(rows, "platform", faults)
        else:
            return events
        self._source.report.named_platforms.update(names := list(map(platform_name, names)))
        return prefixed(events, names, codes)

"""One file while it is read: what every format is given, and reports to."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import Report
from pipeline.errors import LineError, UserError
from pipeline.schema import limits
from pipeline.schema.event_fields import MAX_ID_LENGTH
from pipeline.schema.events import Events

_EXCEL_EPOCH_DAY = 25569  # 1 January 1970, as a spreadsheet counts days.
_EXCEL_DAYS = (36526, 55153)  # The years 2000 to 2050.
_LEAST_DATE = 1e9  # September 2001. No cascade's relative times come near.


@dataclass(slots=True)
class Source:
    """A file being read. Its format makes columns, and this applies the units and limits."""

    name: str
    """The file's name, fit for a message."""
    sole_cascade: str
    """The id to use if the file names no cascades."""
    origin: int
    """A line's number plus this is a position that is unique in the log."""
    options: ReadOptions
    report: Report
    time_unit: str | None
    index: str | None = None
    """The path of the file that says which rows make each cascade."""
    users: str | None = None
    """The path of the file that describes the accounts of its tweets."""
    _earliest: float | None = None
    _undecodable: int = 0

    def stop(self, line: int, cause: str) -> UserError:
        """Return the error for a doubt that would affect the whole file."""
        return LineError(f"{self.name}, line {line}: {cause}", line, cause)

    def note(self, text: str) -> None:
        """Tell the user something about the whole file."""
        self.report.notes.append(f"{self.name}: {text}")

    def reject(self, causes: Iterable[tuple[int, str]]) -> None:
        """Count a rejection for each line and cause. Many objects can share a line."""
        for line, cause in sorted(causes, key=lambda rejection: rejection[0]):
            self.report.reject(self.origin + line, cause)

    def undecodable(self, what: str, lines: list[int]) -> str:
        """Return the cause for which lines that are not valid text are rejected.

        One such line is damage. More are a code page, and going on would drop whole cascades.
        """
        cause = (
            f"{what} is not valid {self.options.encoding or 'UTF-8'}; "
            "give the file's encoding, such as --encoding cp1252"
        )
        self._undecodable += len(lines)
        if self._undecodable > 1:
            raise self.stop(lines[0], cause)
        return cause

    def seconds(self, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
        """Convert times written as numbers to seconds. The first ones settle the file's unit."""
        if self.time_unit is None and len(sample := numbers[np.isfinite(numbers)]):
            self.time_unit = self._detect_unit(sample)
        if self.time_unit == "excel":
            # A count of days resolves microseconds at best, and a spreadsheet keeps milliseconds.
            return np.round((numbers - _EXCEL_EPOCH_DAY) * 86400.0, 3)
        return numbers / limits.PER_SECOND[self.time_unit or "s"]

    def accept(
        self, events: Events, faults: limits.Faults, unread: Iterable[tuple[int, str]]
    ) -> Events:
        """Return the valid ones of `events`, whose positions are line numbers so far.

        `faults` are rows of `events` that the format refused; `unread` are lines that gave no row.
        """
        lines = events.position
        faults = (strays := self._strays(events.time)) | faults
        if self.report.named_platforms:
            faults = self._too_long(events) | faults
        valid, faults = limits.screen(events, faults)
        self.reject([*unread, *((int(lines[row]), faults[row]) for row in sorted(faults))])
        polls = int(valid.polls.sum()) if valid.optional else 0
        if faults and "count" not in events.optional:
            unsure = np.isin(np.arange(len(events)), list(strays)) | ~(events.time >= 0)
            timed = replace(events, time=np.where(unsure, np.nan, events.time))
            self.report.headless.note(timed, sorted(faults), self.origin)
        self.report.events += len(valid)
        self.report.polls += polls
        self.report.features.note(valid)
        return replace(valid, position=valid.position + self.origin)

    def _too_long(self, events: Events) -> limits.Faults:
        """Return the rows whose ids are too long once they start with their platform."""
        start = "".join(f"{name}:" for name in self.options.platform)
        ids = enumerate(start + name.removeprefix(start) for name in events.cascade_ids)
        codes = [code for code, name in ids if len(name) > MAX_ID_LENGTH]
        rows = np.flatnonzero(np.isin(events.cascade, codes)).tolist()
        return dict.fromkeys(rows, f"cascade_id is over {MAX_ID_LENGTH} characters long")

    def _detect_unit(self, sample: NDArray[np.float64]) -> str:
        fractional = bool((sample % 1).any()) if sample[0] < _EXCEL_DAYS[1] else False
        if fractional and _EXCEL_DAYS[0] <= sample.min() and sample.max() < _EXCEL_DAYS[1]:
            raise UserError(
                f"{self.name}: times such as {sample[0]:.15g} may be a spreadsheet's day numbers "
                "or seconds; give --time-unit excel or --time-unit s"
            )
        return limits.epoch_unit(_lower_median(sample))

    def _strays(self, times: NDArray[np.float64]) -> limits.Faults:
        """Find times decades before the file's others: cut short, a placeholder or another unit.

        Kept, such an event would pass for its cascade's original and close it before the rest.
        """
        if self._earliest is None and len(sample := times[np.isfinite(times)]):
            usual = _lower_median(sample)
            dated = _LEAST_DATE <= usual <= limits.latest_time() and not self.options.time_unit
            self._earliest = usual / 5 if dated else 0.0
        rows = np.flatnonzero((times >= 0) & (times < (self._earliest or 0.0))).tolist()
        cause = "time is decades before the file's others: cut short, or in another unit"
        return dict.fromkeys(rows, cause)


def _lower_median(sample: NDArray[np.float64]) -> float:
    middle = (len(sample) - 1) // 2
    return float(np.partition(sample, middle)[middle])

"""One cascade's bare times as a table, and the moment until which events were watched."""

import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from hawkes_core.internal import moment
from hawkes_stream._errors import InputError, SettingError
from pipeline.connectors.files.log import EventLog, read_table
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import Report
from pipeline.errors import UserError
from pipeline.schema.durations import parse_duration
from pipeline.schema.limits import PER_SECOND, epoch_unit, latest_time

_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.]+(Z|[+-][\d:]+)?")  # Any other text is a path.


def are_bare(events: Any) -> bool:
    """Say whether the events are only times: an array, a column or a list of them."""
    if isinstance(events, list | tuple | range):
        tabular = (str, os.PathLike, Mapping, list, tuple, np.ndarray)
        are_dates = all(isinstance(one, str) and _DATE.fullmatch(one) for one in events)
        return are_dates or not any(isinstance(one, tabular) for one in events)
    if isinstance(events, pa.Array | pa.ChunkedArray):
        return not pa.types.is_nested(events.type)
    return len(getattr(events, "shape", ())) == 1 and not getattr(events.dtype, "names", None)


def as_columns(times: Any, followers: Any) -> dict[str, Any]:
    """Return the columns of one cascade's events."""
    given = {"cascade_id": pa.repeat("cascade", len(times)), "time": times}
    given |= {} if followers is None else {"followers": followers}
    if followers is not None and (np.ndim(followers) != 1 or len(followers) != len(times)):
        raise InputError(f"followers needs one count for each of the {len(times)} times")
    return {
        name: one.to_arrow() if hasattr(one, "to_arrow") else one for name, one in given.items()
    }


def watched_until(now: Any, log: EventLog, options: ReadOptions) -> float:
    """Return `now` in the log's seconds. A length of time counts from the first event."""
    first = float(next(log.batches(1)).time[0])
    if isinstance(now, str) and now.strip()[-1:].isalpha():
        with suppress(ValueError):
            now = timedelta(seconds=parse_duration(now))
    is_length = isinstance(now, timedelta | np.timedelta64)
    seconds = first + moment(now) if is_length else _as_a_time(now, options)
    if isinstance(now, bool) or not seconds <= latest_time():
        raise SettingError(f'now must be a time, or a length of time such as "10m", not {now!r}')
    if seconds < first:
        raise SettingError(
            f"now is {seconds:.15g}, before the first event at {first:.15g}; give a time like the "
            'events\' own, or a length of time since the first, such as "10m"'
        )
    return seconds


def _as_a_time(now: Any, options: ReadOptions) -> float:
    """Read a value as the events' times are read, with their unit and zone, or return NaN."""
    if isinstance(now, datetime | np.datetime64):
        return moment(now)
    if isinstance(now, Real) and options.time_unit != "excel":
        return float(now) / PER_SECOND[options.time_unit or epoch_unit(float(now))]
    cell = pa.table({"time": [now.isoformat() if isinstance(now, date) else str(now)]})
    own = ReadOptions(date_order=options.date_order, time_unit=options.time_unit, zone=options.zone)
    with (
        suppress(UserError),
        read_table(["time"], lambda _: cell.to_batches(), own, Report(True)) as log,
    ):
        return float(log.last_times().max(initial=-math.inf))
    return math.nan

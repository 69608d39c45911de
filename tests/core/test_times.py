"""Dates and durations of every library give what seconds give, or are refused."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hawkes_core as hc

SECONDS = 1_700_000_000 + np.cumsum(np.random.default_rng(0).integers(1, 60, 60))
KERNEL = hc.PowerLaw(0.5, 0.0, 60.0, 0.5)
ZONED = pd.to_datetime(SECONDS, unit="s", utc=True)
DATES = {
    "pandas, in UTC": ZONED,
    "a pandas column in another zone": pd.Series(ZONED.tz_convert("Asia/Tokyo")),
    "pandas, with no zone": ZONED.tz_localize(None),
    "NumPy": SECONDS.astype("M8[s]").astype("M8[ns]"),
    "Polars": pl.Series(SECONDS * 1000).cast(pl.Datetime("ms", "Europe/Paris")),
    "Arrow": pa.array(SECONDS, pa.timestamp("s", "UTC")),
    "Python": [datetime.fromtimestamp(s, timezone(timedelta(hours=5))) for s in SECONDS.tolist()],
    "Python, with no zone": [
        datetime.fromtimestamp(s, UTC).replace(tzinfo=None) for s in SECONDS.tolist()
    ],
}


@pytest.mark.parametrize("dates", DATES.values(), ids=DATES)
def test_dates_give_what_their_seconds_give(dates):
    fitted = hc.fit(dates, observe=timedelta(minutes=10), horizon=np.timedelta64(7, "D"))
    assert fitted == hc.fit(SECONDS, observe=600) and fitted.observed > 10
    for function in (hc.intensity, hc.compensator):
        assert function(KERNEL, dates, at=dates).tolist() == (
            function(KERNEL, SECONDS, at=SECONDS).tolist()
        )
    assert hc.counts(dates, at=dates).tolist() == list(range(1, 61))
    assert hc.log_likelihood(KERNEL, dates) == hc.log_likelihood(KERNEL, SECONDS)


@pytest.mark.parametrize(
    "span", [timedelta(minutes=10), np.timedelta64(10, "m"), pd.Timedelta("10min")], ids=repr
)
def test_a_duration_of_any_type_is_its_seconds(span):
    process = hc.Hawkes(hc.Exponential(0.5, 0, 0.1), 0.1, start=ZONED[0])
    run = hc.simulate(process, span, seed=1)
    assert SECONDS[0] < run.times[0] < SECONDS[0] + 500 < run.times[-1] < SECONDS[0] + 600
    assert KERNEL(span) == KERNEL(600) and KERNEL.children_after(span) == KERNEL.children_after(600)
    assert hc.fit_many([ZONED - ZONED[0]], observe=span) == [hc.fit(SECONDS, observe=600)]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hc.fit(SECONDS, observe=ZONED[5]), "observe is a length of time"),
        (lambda: hc.fit(SECONDS, ZONED), "marks must be numbers"),
        (lambda: hc.fit([ZONED[0], 5.0]), "mixed"),
        (lambda: hc.fit(ZONED.insert(3, pd.NaT)), "event 3 has the time nan"),
        (lambda: hc.fit(SECONDS, observe=np.timedelta64(1, "M")), "no fixed length"),
        (lambda: hc.PowerLaw(1, 0, np.timedelta64(1, "m"), 1), "c must be a number"),
    ],
)
def test_what_has_no_meaning_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()

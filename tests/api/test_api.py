"""`import hawkes_stream`, against the commands."""

import asyncio
import json
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

import hawkes_core as hc
import hawkes_stream as hs
from tests.forecasting.learning.streams import examples, write_csv


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return write_csv(tmp_path_factory.mktemp("api") / "log.csv", examples(1, 500))


def replayed(hawkes, tmp_path, *arguments):
    hawkes("replay", *arguments, "--output", "out.parquet")
    return pyarrow.parquet.read_table(tmp_path / "out.parquet")


def test_a_frame_of_the_news_log_gives_the_records_of_replay(hawkes, data_dir, tmp_path, capfd):
    expected = replayed(hawkes, tmp_path, data_dir / "news.csv.gz", "--complete")
    found = hs.forecast(pd.read_csv(data_dir / "news.csv.gz"), complete=True)
    pd.testing.assert_frame_equal(found, expected.to_pandas())
    assert capfd.readouterr() == ("", "")


def test_each_kind_of_table_and_of_time_gives_the_same_records_in_its_own_kind(log):
    frame = pd.read_csv(log).assign(time=lambda f: f.time.round(), junk=object())
    expected = hs.forecast(pa.table(frame.drop(columns="junk")))
    dates = pd.to_datetime(frame.time.astype(int), unit="s", utc=True)
    for times in (dates.dt.tz_convert("Asia/Tokyo"), dates.dt.tz_localize(None), frame.time * 1000):
        found = hs.forecast(
            frame.assign(time=times, cascade_id=frame.cascade_id.astype("category"))
        )
        pd.testing.assert_frame_equal(found, expected.to_pandas())
    indexed = frame.assign(time=dates).rename(columns={"time": "at"}).set_index("at")
    assert hs.forecast(indexed, columns={"time": "at"}).id.tolist() == expected["id"].to_pylist()
    polars = pl.from_pandas(frame.drop(columns="junk").assign(time=dates.dt.as_unit("ms")))
    assert hs.forecast(polars.lazy()).equals(pl.from_arrow(expected))
    assert hs.forecast(hs.read(log)).equals(hs.forecast(log))


def test_latest_gives_each_open_cascades_forecast_as_of_the_last_event(log):
    frame = pd.read_csv(log)
    frame = frame[frame.time <= frame.time.median()]
    latest = hs.forecast(frame, latest=True).set_index("cascade_id")
    sizes = frame.groupby("cascade_id").size()
    assert latest.observed.to_dict() == sizes[sizes >= 5].to_dict()
    assert set(latest.time) == {frame.time.max()}
    assert latest.final_size.is_monotonic_decreasing
    cut = hs.forecast(pd.read_csv(log), latest=True, now=frame.time.max())
    pd.testing.assert_frame_equal(cut.set_index("cascade_id"), latest)


def test_latest_has_the_last_poll_though_that_brought_no_record():
    polls = {"cascade_id": ["a"] * 3, "root_time": [0] * 3, "time": [900, 4000, 4010]}
    polls["count"] = [50, 100, 101]
    assert hs.forecast(polls)["observed"].to_pylist()[-1] == 100
    for now, time in ((None, 4010), (5000, 5000)):
        [row] = hs.forecast(polls, latest=True, now=now).to_pylist()
        assert (row["observed"], row["time"], row["polled_at"]) == (101, time, 4010)


@pytest.mark.parametrize("now", [None, 600, 777.7])
def test_bare_times_uncorrected_have_the_sizes_of_the_library(now):
    one = max(examples(1, 500), key=lambda example: example.size)
    times, followers = 0.1 + one.ages, one.followers.round()
    fit = hc.fit(times, followers, observe=now)
    until = None if now is None else timedelta(seconds=now)
    plain, usual = (
        hs.forecast(times, followers, now=until, corrected=on).to_pylist()[-1]
        for on in (False, True)
    )
    assert (plain["observed"], plain["final_size"]) == (fit.observed, fit.final_size)
    assert (plain["final_size_low"], plain["final_size_high"]) == fit.final_size_interval
    assert usual["n_star"] == plain["n_star"] == pytest.approx(fit.n_star, rel=1e-4)
    assert (plain["model"], usual["model"]) == ("uncorrected", "untrained")


def test_bare_times_and_now_take_any_form():
    ages = np.array([0, 5, 9, 30, 31, 80, 200, 900])
    dates = pd.Series(pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(ages, unit="s"))
    found = [
        hs.forecast(times, now=now, latest=True)
        for times, now in (
            (ages.tolist(), 420),
            (ages[::-1], "7m"),
            (dates, dates[0] + timedelta(minutes=7)),
            (list(map(str, dates)), "2024-03-01 01:07+01:00"),
            (pl.Series(1709251200000 + 1000 * ages), 1709251620000),
        )
    ]
    assert [type(one) for one in found[1:]] == [pa.Table, pd.DataFrame, pa.Table, pl.DataFrame]
    rows = [pa.table(one).select(["age", "observed", "n_star"]).to_pylist() for one in found]
    assert rows == [[{"age": 420, "observed": 7, "n_star": rows[0][0]["n_star"]}]] * 5


def test_durations_and_rules_take_any_form(log):
    spelled = hs.forecast(log, checkpoints="90s,10m", horizon="1d", alerts="big: observed >= 20")
    typed = {"checkpoints": [90, timedelta(minutes=10)], "horizon": np.timedelta64(1, "D")}
    assert hs.forecast(log, **typed, alerts={"big": "observed >= 20"}).equals(spelled)
    assert "big" in spelled["rule"].to_pylist()


@pytest.mark.parametrize("learn", [False, True])
def test_a_forecaster_in_a_running_loop_gives_the_records_of_replay(log, hawkes, tmp_path, learn):
    frame, forecaster = pd.read_csv(log), hs.Forecaster(learn=learn)

    async def push():
        parts = [forecaster.push(frame[start : start + 333]) for start in range(0, len(frame), 333)]
        return pd.concat([*parts, forecaster.push(frame[:0]), forecaster.end(complete=True)])

    expected = replayed(hawkes, tmp_path, log, "--complete", "--learn", "on" if learn else "off")
    assert asyncio.run(push()).id.tolist() == expected["id"].to_pylist()
    assert (len(set(expected["model"].to_pylist())) > 5) == learn
    assert f"{len(frame):,} events" in repr(forecaster)


def test_a_tick_brings_the_checkpoints_that_are_due():
    forecaster = hs.Forecaster()
    forecaster.push([{"cascade_id": 7, "time": 10**9 + n} for n in range(6)])
    records = forecaster.tick(pd.Timestamp(10**9 + 700, unit="s", tz="UTC")).to_pylist()
    assert [(r["cascade_id"], r["age"]) for r in records] == [("7", 300), ("7", 600)]


def test_a_model_is_the_file_of_the_command_and_brings_its_own_horizon(log, hawkes, tmp_path):
    model = hs.train(log, complete=True, horizon="3d")
    model.save(tmp_path / "ours.json")
    hawkes("train", log, "--complete", "--horizon", "3d", "--output", "theirs.json")
    assert (tmp_path / "ours.json").read_bytes() == (tmp_path / "theirs.json").read_bytes()
    assert repr(hs.load_model(tmp_path / "theirs.json")) == repr(model)
    assert set(hs.forecast(log, model=model)["model"].to_pylist()) == {model.name}
    with pytest.raises(hs.ModelError, match='give horizon="3d"'):
        hs.forecast(log, model=model, horizon="7d")


def test_a_backtest_has_the_figures_of_evaluate_and_each_outcome(log, hawkes):
    found = hs.backtest(pd.read_csv(log), complete=True, checkpoints="10m", folds=2)
    flags = ("--complete", "--checkpoints", "10m", "--folds", "2", "--json")
    assert found.to_dict() == json.loads(hawkes("evaluate", log, *flags).stdout)
    ours = found.forecasts.query("method == 'learned'")
    error = np.log(ours.final_size / ours.outcome).abs().mean()
    assert found.scores.set_index("method").mean_log_error["learned"] == pytest.approx(error)
    assert "2-fold cross-validation" in repr(found)


@pytest.mark.parametrize(
    ("change", "column", "row"),
    [
        ({"at": [1, 2, "soon"]}, "at", 2),
        ({"at": [1, None, 3]}, "at", 1),
        ({"cascade_id": [None, "a", "a"]}, "cascade_id", 0),
    ],
)
def test_a_bad_cell_is_named_by_its_column_and_row(change, column, row):
    frame = pd.DataFrame({"cascade_id": list("aaa"), "at": [1, 2, 3]} | change)
    with pytest.raises(hs.InputError, match=f"column '{column}', row {row}") as caught:
        hs.forecast(frame, columns={"time": "at"})
    assert (caught.value.column, caught.value.row) == (column, row)
    with pytest.warns(UserWarning, match="rejected 1"):
        assert hs.forecast(frame, columns={"time": "at"}, strict=False).empty


@pytest.mark.parametrize(
    ("events", "options", "kind", "said"),
    [
        ({"when": [1]}, {}, hs.InputError, 'columns={"time": "NAME"}'),
        ([1, 2, 3], {}, hs.InputError, "needs 5 events within the horizon, and there are 3"),
        ([1, None, 3], {}, hs.InputError, "row 1: time is missing"),
        ([1, 2], {"followers": [1]}, hs.InputError, "one count for each of the 2 times"),
        ([7, 8], {"now": 6}, hs.SettingError, "before the first event"),
        ([7, 8], {"now": "soon"}, hs.SettingError, "now must be a time"),
        ([7, 8], {"now": 9, "complete": True}, hs.SettingError, "give now or complete"),
        (7, {}, hs.InputError, "not int"),
        ("absent.csv", {}, hs.InputError, "cannot read absent.csv"),
        ({"time": [1]}, {"horizn": 5}, hs.SettingError, "did you mean 'horizon'"),
        ({"time": [1]}, {"horizon": "soon"}, hs.SettingError, "horizon: 'soon'"),
        ({"time": [1]}, {"columns": {"tim": "a"}}, hs.SettingError, "'tim' is not one of"),
        ({"time": [1]}, {"model": "absent"}, hs.ModelError, "cannot read the model"),
    ],
)
def test_a_mistake_has_its_own_type(events, options, kind, said):
    with pytest.raises(kind) as caught:
        hs.forecast(events, **options)
    assert said in str(caught.value)


def test_neither_pandas_nor_polars_is_needed(log):
    code = """
import sys
class Hide:
    def find_spec(name, *_):
        if name in ("pandas", "polars"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Hide)
import hawkes_stream as hs
print(len(hs.forecast(hs.read(sys.argv[1]))))
"""
    assert int(subprocess.check_output([sys.executable, "-c", code, log])) > 100

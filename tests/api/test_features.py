"""A user's own columns as features: in frames, files and a worker's messages."""

import json

import numpy as np
import pandas as pd
import pytest

import hawkes_stream as hs
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.live.topic.normalising import Message, Normaliser
from pipeline.schema.messages import encode_events
from tests.forecasting.learning.streams import examples
from tests.runtime.worker.conftest import run  # noqa: F401

SHORT = {"complete": True, "checkpoints": "30m"}


def posts(seed):
    """Return cascades of which the `promoted` get a second wave. `noise` says nothing."""
    rng, parts = np.random.default_rng(seed), []
    both = zip(examples(seed, 600), examples(seed, 600, second_wave=True), strict=True)
    for pair in both:
        one = pair[promoted := int(rng.random() < 0.5)]
        columns = {
            "time": (1.7e9 + one.start + one.ages).round(3),
            "followers": one.followers.round(),
        }
        own = {"promoted": bool(promoted), "noise": rng.normal()}
        parts.append(pd.DataFrame({"cascade_id": one.cascade_id} | columns | own))
    return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)


@pytest.fixture(scope="module")
def frame():
    return posts(1)


@pytest.fixture(scope="module")
def model(frame):
    return hs.train(frame, features=["promoted", "noise"], complete=True)


@pytest.fixture(scope="module")
def few(frame):
    return frame[frame.cascade_id.isin(frame.cascade_id.unique()[:4])]


@pytest.mark.parametrize("cross_validated", [True, False])
def test_a_backtest_tells_a_useful_feature_from_noise(model, cross_validated):
    how = {"features": "promoted,noise", "folds": 2} if cross_validated else {"model": model}
    found = hs.backtest(posts(2), **SHORT, **how)
    worth = found.features.set_index("feature")
    assert worth.gain_low["promoted"] > 0.1 > 0.03 > abs(worth.gain["noise"])
    assert worth.verdict["promoted"] == worth.verdict["promoted,noise"] == "helps"
    errors = found.scores.set_index("method").mean_log_error
    assert worth.gain["promoted"] == pytest.approx(errors["without 'promoted'"] - errors["learned"])
    assert "What your features are worth" in repr(found)


@pytest.mark.parametrize(
    ("name", "column", "said"),
    [
        ("size", lambda sizes, _: -sizes, "rank correlation of -1.00"),
        ("viral", lambda sizes, _: sizes > 100, "outcome"),
        ("rated", lambda sizes, noise: noise.where(sizes > 60), "whether it is given"),
        ("like_count", lambda _, noise: noise.abs(), "named like a total"),
    ],
)
def test_a_column_from_the_future_is_warned_of(frame, name, column, said):
    sizes = frame.groupby("cascade_id").time.transform("size")
    with pytest.warns(UserWarning, match=f"'{name}'.*{said}"):
        hs.train(frame.assign(**{name: column(sizes, frame.noise)}), features=[name], **SHORT)


def test_a_count_so_far_is_no_leak(frame, recwarn):
    hs.train(frame.assign(n=frame.groupby("cascade_id").cumcount()), features=["n"], **SHORT)
    assert not recwarn


def test_every_kind_of_file_gives_the_forecasts_of_the_frame(few, model, tmp_path):
    model.save(path := tmp_path / "model.json")
    assert json.loads(path.read_bytes())["version"] == 3
    assert hs.load_model(path).features == ("promoted", "noise")
    wanted = hs.forecast(few, model=model)
    assert wanted["features.promoted"].notna().all()
    few.rename(columns=str.upper).to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    few.to_parquet(tmp_path / "a.parquet", index=False)
    lines = {"orient": "records", "lines": True, "double_precision": 12}
    few.to_json(tmp_path / "a.jsonl", **lines)
    few.rename(columns={"time": "timestamp"}).to_json(tmp_path / "renamed.jsonl", **lines)
    for name in ("a.csv", "a.parquet", "a.jsonl", "renamed.jsonl"):
        pd.testing.assert_frame_equal(hs.forecast(tmp_path / name, model=path).to_pandas(), wanted)
    assert hs.forecast(hs.read(few, features=model.features), model=model).equals(wanted)


def test_the_commands_train_with_features_and_need_them(frame, model, hawkes, tmp_path):
    frame.to_csv(tmp_path / "log.csv", index=False)
    hawkes("train", "log.csv", "--complete", "--features", "promoted,noise", "--output", "m.json")
    assert hs.load_model(tmp_path / "m.json").name == model.name
    frame.drop(columns="noise").to_csv(tmp_path / "less.csv", index=False)
    refused = hawkes("replay", "less.csv", "--model", "m.json", check=False)
    assert refused.returncode and "no event has a value for the feature 'noise'" in refused.stderr


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda f: f.rename(columns={"noise": "Noisy"}), {}, "the nearest is 'Noisy'"),
        (lambda f: f.assign(noise=np.nan), {}, "its column holds no number"),
        (lambda f: f.assign(noise="loud"), {}, "column 'noise', row 0: noise 'loud' is not a"),
        (lambda f: f.time, {}, "no event has a value for the feature 'promoted'"),
        (lambda f: f, {"features": ["noise"]}, "has the features 'promoted', 'noise', not 'noise'"),
        (lambda f: f, {"features": ["noise"], "model": None}, "makes no use of features"),
        (lambda f: f, {"features": ["followers"]}, "a field that events already have"),
    ],
)
def test_a_feature_that_cannot_be_used_is_named(few, model, change, options, said):
    with pytest.raises(hs.Error, match=said):
        hs.forecast(change(few), **{"model": model} | options)


def test_a_forecaster_keeps_values_that_only_the_original_gave(few, model):
    own = few[few.cascade_id == few.cascade_id.iloc[0]]
    forecaster = hs.Forecaster(model=model)
    parts = [forecaster.push(own[:1]), forecaster.push(own[1:].drop(columns=[*model.features]))]
    sizes = pd.concat([*parts, forecaster.end()]).final_size.tolist()
    assert sizes == hs.forecast(own, model=model).final_size.tolist()


def test_a_worker_reads_relayed_features_and_flags_their_absence(
    run,  # noqa: F811
    few,
    model,
    tmp_path,
    caplog,
):
    model.save(path := tmp_path / "model.json")
    bare = few.cascade_id.iloc[0]
    few = few.astype({"promoted": float}).assign(noise=few.noise.where(few.cascade_id != bare))
    theirs = few.rename(columns={"time": "at"}).to_json(orient="records", lines=True).encode()
    normalise = Normaliser(ReadOptions(columns={"time": "at"}, features=model.features))
    messages = [Message(n, None, line) for n, line in enumerate(theirs.splitlines())]
    values = encode_events(normalise("theirs", 0, messages).events)
    wanted = hs.forecast(few, model=model, complete=True).query("kind != 'alert'")

    async def scenario(rig):
        owner = await rig.owner(model=str(path))
        await rig.write(*values[: len(values) // 2])
        await rig.catch_up(owner)
        await rig.write(*values[len(values) // 2 :])
        await rig.final_counts(await rig.owner(model=str(path)))
        records = await rig.records()
        assert [one["final_size"] for one in records] == wanted.final_size.tolist()
        assert all(("feature-missing" in r["flags"]) == (r["cascade_id"] == bare) for r in records)

    run(scenario)
    assert "flagged feature-missing" in caplog.text

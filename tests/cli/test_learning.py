import json
import math

import pytest

from tests.forecasting.learning.streams import examples, write_csv


def methods(report, age):
    (checkpoint,) = (c for c in report["checkpoints"] if c["age"] == age)
    return {score["method"]: score for score in checkpoint["methods"]}


def test_a_trained_file_serves_replay_and_evaluate_on_another_log(hawkes, tmp_path):
    for seed in (1, 2):
        write_csv(tmp_path / f"{seed}.csv", examples(seed, 900, second_wave=True))
    said = hawkes("train", "1.csv", "--complete", "--output", "m.json").stderr
    name = json.loads((tmp_path / "m.json").read_text())["name"]
    assert f"Wrote {name} to m.json" in said
    flags = ("--complete", "--model", "m.json", "--alerts", "p_pass(200) > 0.7")
    records = [json.loads(line) for line in hawkes("replay", "2.csv", *flags).stdout.splitlines()]
    assert {record["model"] for record in records} == {name}
    places = [i for i, record in enumerate(records) if record["kind"] == "alert"]
    assert places
    assert all(records[i]["prediction_id"] == records[i - 1]["id"] for i in places)
    report = json.loads(hawkes("evaluate", "2.csv", *flags, "--json", "--plot", "e.png").stdout)
    errors = {name: s["median_relative_error"] for name, s in methods(report, 600).items()}
    assert errors["learned"] < 0.6 * errors["untrained"]
    assert report["alerts"][0]["methods"][0]["alerts"] == len(places)
    assert (tmp_path / "e.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_evaluate_in_order_scores_the_records_of_a_replay_that_learns(hawkes, tmp_path):
    cascades = [e._replace(start=e.start * 30) for e in examples(3, 900, second_wave=True)]
    write_csv(tmp_path / "log.csv", cascades)
    flags = ("log.csv", "--complete", "--checkpoints", "10m")
    report = json.loads(hawkes("evaluate", *flags, "--in-order", "--json").stdout)
    ours, plain = (
        methods(report, 600)[name]["mean_log_error"] for name in ("learned", "untrained")
    )
    records = map(json.loads, hawkes("replay", *flags, "--learn", "on").stdout.splitlines())
    sizes = {one.cascade_id: one.size for one in cascades}
    misses = [
        r["final_size"] / sizes[r["cascade_id"]] for r in records if r["kind"] == "checkpoint"
    ]
    assert ours == pytest.approx(sum(abs(math.log(miss)) for miss in misses) / len(misses))
    assert ours < 0.8 * plain
    first, *_, last = report["by_hour"]
    assert first["mean_log_error"] > 0.8 * first["untrained_log_error"]  # No second wave yet.
    assert last["mean_log_error"] < 0.6 * last["untrained_log_error"]
    assert sum(period["forecasts"] for period in report["by_hour"]) == len(misses)
    text = hawkes("evaluate", *flags, "--in-order").stdout
    assert "How often p_pass came true" in text
    assert methods(report, 600)["median size"]["failures"] < len(misses)
    assert "these two baselines gave no forecast" not in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", "log.csv", "--output", "m"], "give --complete"),
        (["train", "log.csv", "--output", "no/m", "--complete"], "cannot write no/m"),
        (["train", "log.csv", "--output", "log.csv", "--complete"], "also an input"),
        (["evaluate", "log.csv", "--complete"], "5 folds need"),
        (["evaluate", "log.csv", "--plot", "x.doc"], "must end in .png"),
        (["replay", "log.csv", "--model", "log.csv"], "not a model file"),
        (["demo", "--model", "absent"], "cannot read the model absent"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_file(hawkes, tmp_path, arguments, cause):
    (tmp_path / "log.csv").write_text("cascade_id,time\n" + "".join(f"a,{t}\n" for t in range(9)))
    result = hawkes(*arguments, check=False)
    assert result.returncode == 1
    assert cause in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


@pytest.mark.parametrize(
    ("name", "counts", "seismic", "targets"),
    [
        ("news.csv.gz", (159, 164), (0.468, 0.291), (0.23, 0.085)),
        ("auspol.csv", (80, 177), (0.618, 0.466), (0.32, 0.02)),
    ],
)
def test_real_cascades_meet_the_targets_and_seismic_matches_its_r_package(
    hawkes, data_dir, name, counts, seismic, targets
):
    flags = ("--complete", "--checkpoints", "10m,1h", "--json")
    report = json.loads(hawkes("evaluate", data_dir / name, *flags).stdout)
    assert tuple(checkpoint["cascades"] for checkpoint in report["checkpoints"]) == counts
    for age, published, target in zip((600, 3600), seismic, targets, strict=True):
        errors = {m: s["median_relative_error"] or 0 for m, s in methods(report, age).items()}
        assert math.isclose(errors["SEISMIC"], published, abs_tol=0.002)
        assert errors["untrained"] < 0.85 * published
        # The margin is for other processors' rounding, which can move a median of so few.
        assert errors["learned"] <= target + 0.03

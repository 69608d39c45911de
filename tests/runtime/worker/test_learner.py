"""Learning with real workers."""

import json

import pytest

from pipeline.forecasting.learning.sample import tidy
from pipeline.runtime.storage.learning import LearningTables, Promotion
from pipeline.runtime.worker.training import offer, retrain, stored_model
from tests.forecasting.learning.streams import CONFIG, examples, moments, trained, write_csv
from tests.runtime.worker.test_worker import read_topic


@pytest.fixture
def tables(services, redis_client):
    return LearningTables(redis_client, services.prefix)


def tail(hawkes, topic="predictions"):
    lines = hawkes("tail", topic, "--from-start", "--idle-exit", "1").stdout.splitlines()
    return {record["id"]: record for record in map(json.loads, lines)}


@pytest.mark.long
def test_workers_learn_share_keep_and_roll_back_a_model(
    services, tables, hawkes, start_hawkes, wait_for, tmp_path
):
    def models_for(seed, posts, *workers):
        cascades = examples(seed, posts, second_wave=True)
        hawkes("ingest", write_csv(tmp_path / "log.csv", cascades), "--complete")

        def records():
            found = map(json.loads, (m.value for m in read_topic(services, "predictions")))
            own = [record for record in found if record["cascade_id"].startswith(f"{seed}-")]
            return len({r["id"] for r in own if r["kind"] == "final"}) == len(cascades) and own

        return {record["model"] for record in wait_for(records, *workers)}

    workers = [start_hawkes("worker", "--retrain-every", "3s") for _ in range(2)]
    assert "untrained" in models_for(1, 1000, *workers)
    wait_for(lambda: all("Forecasting with" in w.output() for w in workers), *workers)
    name = tables.status().current
    assert f"Current: {name}" in hawkes("models", "list").stdout
    for worker in workers:
        worker.terminate()
        assert worker.wait() == 0

    worker = start_hawkes("worker")
    assert models_for(2, 60, worker) == {tables.status().current}
    hawkes("models", "rollback", "untrained")
    wait_for(lambda: "the model untrained" in worker.output(), worker)
    assert models_for(3, 60, worker) == {"untrained"}
    assert "is held" in hawkes("models", "retrain").stdout
    hawkes("models", "resume")
    assert "Promoted" in hawkes("models", "retrain").stdout


@pytest.mark.parametrize("flag", ["--model", "--learn"])
@pytest.mark.long
def test_a_worker_that_does_not_learn_gives_the_records_and_alerts_of_replay(
    tables, hawkes, start_hawkes, wait_for, environment, tmp_path, model_file, flag
):
    environment["HAWKES_ALERTS"] = "p_pass(50) > 0.7; n_star > 0.6 and observed >= 20"
    model = ["--model", model_file] if flag == "--model" else []
    worker = start_hawkes("worker", *(model or ["--learn", "off"]))
    hawkes("ingest", write_csv(tmp_path / "log.csv", examples(4, 500)), "--complete")
    lines = hawkes("replay", "log.csv", "--complete", *model).stdout.splitlines()
    expected = {record["id"]: record for record in map(json.loads, lines)}
    wait_for(lambda: len(tail(hawkes) | tail(hawkes, "alerts")) == len(expected), worker)
    alerts = tail(hawkes, "alerts")
    assert len({alert["rule"] for alert in alerts.values()}) == 2
    assert tail(hawkes) | alerts == expected
    assert tables.status().rows == 0


def test_the_sample_in_redis_is_the_one_in_memory_however_often_it_is_offered(tables):
    cascades = examples(5, 4000)
    rows = moments(cascades)
    for part in (rows[2000:], rows[:3000], rows):
        offer(tables, part, CONFIG, 100)
    assert (
        tidy(*tables.sample("power-law 604800")).tobytes() == moments(cascades, size=100).tobytes()
    )


@pytest.mark.parametrize(("closed", "as_train"), [(60, False), (120, True)])
def test_a_sample_of_many_closed_cascades_teaches_what_train_would(tables, closed, as_train):
    cascades = examples(3, 2000)[:closed]
    offer(tables, moments(cascades), CONFIG, 5000)
    retrain(tables, CONFIG, 5000)
    learned = stored_model(tables, tables.status().current, CONFIG)
    assert learned.cascades == closed
    assert (learned.name == trained(cascades).name) == as_train


def test_a_worker_learns_from_cascades_that_are_still_open(
    tables, hawkes, start_hawkes, wait_for, tmp_path
):
    cascades = [one._replace(start=one.start / 24) for one in examples(6, 600)]
    cascades = [
        e._replace(ages=e.ages[: (n := (e.start + e.ages < 3600).sum())], followers=e.followers[:n])
        for e in cascades
    ]
    worker = start_hawkes("worker", "--retrain-every", "1s")
    hawkes("ingest", write_csv(tmp_path / "log.csv", cascades))
    wait_for(lambda: "Forecasting with" in worker.output(), worker)
    assert "0 of them closed" in hawkes("models", "list").stdout


def test_a_promotion_needs_its_rival_to_be_current_and_old_models_go(tables):
    def promote(name, replaced):
        return tables.promote(Promotion(name, replaced, 0, 1, 0.1), b"model")

    names = ["untrained", *map(str, range(12))]
    assert all(map(promote, names[1:], names))
    assert not promote("late", "3")
    assert [note.name for note in tables.history()] == names[:2:-1]
    assert (tables.model("1"), tables.model("2")) == (None, b"model")

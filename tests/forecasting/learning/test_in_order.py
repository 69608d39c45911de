"""Learning in event time, from cascades that are still open."""

import numpy as np
import pytest

from pipeline.forecasting.models.model_file import untrained
from pipeline.runtime.learning_engine import LearningEngine
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from tests.forecasting.learning.streams import CONFIG, as_log, examples


def records(log, engine=None, batch=10**9):
    engine = engine or LearningEngine(CONFIG, untrained(CONFIG), 5000)
    parts = (log[start : start + batch] for start in range(0, len(log), batch))
    return [record for part in parts for record in engine.process(as_events(part)).predictions]


def test_records_do_not_depend_on_the_batches_or_on_any_later_event():
    log = [event for event in as_log(examples(1, 1500)) if event.time < 50_000]
    whole = records(log)
    assert whole == records(log, batch=37)
    assert len({record.model for record in whole}) > 10
    for cut in (next(r.time for r in whole if r.model != "untrained") - 1, 20_000, 35_000):
        changed = [e for e in log for _ in range(1 + 2 * (e.time > cut))]
        assert [r for r in records(changed) if r.time <= cut] == [r for r in whole if r.time <= cut]


def test_a_busy_stream_learns_in_its_first_hour_and_is_better_and_honest_before_any_closes():
    cascades = examples(2, 15_000)
    sizes, log = {one.cascade_id: one.size for one in cascades}, as_log(cascades)
    log = [event for event in log if event.time < 86_400]
    ours, plain = records(log), records(log, Engine(CONFIG))
    assert next(record.time for record in ours if record.model != "untrained") < 3600
    assert not [record for record in ours if record.kind == "final"]

    def scores(said):
        late = [r for r in said if r.kind == "checkpoint" and r.age <= 3600 and r.time > 43_200]
        errors = [abs(np.log(r.final_size_median / sizes[r.cascade_id])) for r in late]
        inside = [r.final_size_low <= sizes[r.cascade_id] <= r.final_size_high for r in late]
        return np.mean(errors), np.mean(inside)

    assert scores(ours)[0] < scores(plain)[0]
    assert scores(ours)[1] == pytest.approx(0.8, abs=0.07)


def test_the_intervals_recover_when_the_stream_shifts():
    after = [
        one._replace(start=one.start + 86_400 * day, ages=np.sqrt(one.ages) * 100)
        for day in (3, 4, 5, 6)
        for one in examples(day, 4000)
    ]
    sizes = {one.cascade_id: one.size for one in after}
    said = records(as_log(examples(1, 12_000) + after))
    early = [r for r in said if r.kind == "checkpoint" and r.age <= 3600 and r.cascade_id in sizes]
    inside = [r.final_size_low <= sizes[r.cascade_id] <= r.final_size_high for r in early]
    assert np.mean(inside[:100]) < 0.75 < np.mean(inside[-600:]) < 0.88


def test_a_survey_changes_no_record():
    log, engine = as_log(examples(3, 500)), Engine(CONFIG)
    engine.cutoff, found, rows = -np.inf, [], 0
    for start in range(0, len(log), 100):
        found += records(log[start : start + 100], engine)
        rows += sum(len(moments) for _, moments in engine.survey(-np.inf))
    assert rows > 100 and found == records(log, Engine(CONFIG))

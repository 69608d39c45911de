"""Each stream learns apart."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.report import Report
from pipeline.errors import UserError
from pipeline.forecasting.learning.lessons import as_one, learn_each
from pipeline.forecasting.models.model_file import decode_model, encode_model, model_for, untrained
from pipeline.jobs.train import moments_of
from pipeline.runtime.learning_engine import LearningEngine
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from tests.stages.cascades.streams import SHORT, of_kind
from tests.stages.cascades.test_polls import poll

CONFIG = replace(SHORT, alerts=())


def platform(name, afterwards, posts=80):
    """Posts that look alike for ten minutes, and then go on at this share of their pace."""
    rng, polls = np.random.default_rng(1), []
    for n in range(posts):
        pace, later = rng.lognormal(0, 1), afterwards * rng.lognormal(0, 0.2)
        for age in (150, 290, 590, 1200, 2400, 3500):
            count = round(pace * (min(age, 600) + later * max(age - 600, 0)))
            polls.append(poll(f"{name}{n}", age, count, 120.0 * n))
    return polls


def in_order(polls):
    return as_events(sorted(polls, key=lambda one: one.time))


def growth(engine, polls, prefix):
    records = engine.process(in_order(polls)).predictions + engine.end(complete=True).predictions
    own = [r for r in of_kind(records, "checkpoint") if r.cascade_id.startswith(prefix)]
    own = [r for r in own if r.age == 600][-20:]
    return np.median([r.final_size / r.observed for r in own]), {r.model for r in own}


@pytest.fixture(scope="module")
def trained():
    log = EventLog([in_order(platform("x:", 0.05) + platform("reddit:", 2))], Report(files=["log"]))
    return as_one(learn_each(moments_of(log, CONFIG, True, 500, lambda _: None), CONFIG), CONFIG)


def test_one_file_holds_a_model_for_each_platform(trained):
    model = decode_model(encode_model(trained), "file", CONFIG)
    for prefix, afterwards, wanted in (("x:", 0.05, 1.26), ("reddit:", 2, 10.8)):
        found, names = growth(Engine(CONFIG, model), platform(prefix, afterwards, 20), prefix)
        assert found == pytest.approx(wanted, rel=0.15) and names == {trained.name}
    unknown = [model_for(model, name, CONFIG).name for name in ("events", "youtube:polls")]
    assert unknown == ["untrained"] * 2


def test_a_change_to_any_streams_model_is_found_as_damage(trained):
    data = encode_model(trained).replace(b'"x:polls"', b'"youtube:polls"')
    with pytest.raises(UserError, match="checksum"):
        decode_model(data, "file", CONFIG)


def test_a_platform_learns_as_well_beside_an_unlike_one():
    both = platform("x:", 0.05) + platform("reddit:", 2)
    for prefix in ("x:", "reddit:"):
        alone = [one for one in both if one.cascade_id.startswith(prefix)]
        (wanted, _), (found, names) = (
            growth(LearningEngine(CONFIG, untrained(CONFIG), 500), polls, prefix)
            for polls in (alone, both)
        )
        assert found == pytest.approx(wanted, rel=0.1) and "untrained" not in names

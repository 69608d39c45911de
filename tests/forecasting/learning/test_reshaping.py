import json

import numpy as np
import pytest

from hawkes_core.internal import LEVELS, MEDIAN
from pipeline.errors import UserError
from pipeline.forecasting.learning.reshaping import Misses, fit_reshaping
from pipeline.forecasting.models.correction import reshaping_inputs
from pipeline.forecasting.models.model_file import decode_model, encode_model, named, untrained
from pipeline.forecasting.models.surfaces import on_surface
from tests.forecasting.learning.streams import CONFIG, examples, moments

ROWS = 4000
KNOTS = 0.3 * np.log(LEVELS / (1 - LEVELS))


def fitted(seed, floor):
    """The first stage is right, but for knowing nothing of the floor under the outcomes."""
    rng, ones = np.random.default_rng(seed), np.ones(ROWS)
    inputs = rng.normal(size=(ROWS, 5))
    outcomes = np.maximum(inputs[:, 1] + rng.logistic(0, 0.3, ROWS), floor)
    gaps = (outcomes - inputs[:, 1])[:, None] - KNOTS
    misses = Misses(inputs, gaps, 0.3 * ones, 0.25 * ones, ones, np.arange(ROWS) // 4)
    return fit_reshaping(misses, np.array_split(np.arange(ROWS), 5))


def with_stage(model, stage):
    return named(model._replace(layer=model.layer._replace(reshaping=stage)))


@pytest.fixture(scope="module")
def stage():
    return fitted(0, floor=0.0)[0]


def test_the_quantiles_bend_at_a_floor(stage):
    inputs = np.zeros((3, 5))
    inputs[:, 1] = -1.0, 0.0, 1.5
    plain = inputs[:, 1:2] + KNOTS
    middle = slice(MEDIAN - 2, MEDIAN + 3)
    found, right = (plain + on_surface(stage, inputs))[:, middle], np.maximum(plain, 0)[:, middle]
    assert abs(found - right).max() < 0.3 < 1 < abs(plain[:, middle] - right).max()


def test_noise_alone_seldom_earns_a_second_stage():
    assert sum(fitted(seed, -np.inf) is not None for seed in range(10)) <= 2


def test_a_forecast_is_the_first_stage_plus_the_second_in_order(model, stage):
    x = moments(examples(9, 200))["x"].astype(float)
    given, first = (x, np.zeros(len(x)), np.full((len(x), 1), 0.5)), with_stage(model, None).layer
    inputs = reshaping_inputs(x, on_surface(first.surface, x)[:, 0])
    z = np.clip((inputs - stage.mean) * stage.per_sd, -4, 4)
    near = np.exp(-(((z * stage.stretch)[:, :, None] - stage.centres) ** 2).sum(1))
    shifts = near @ stage.heights.T + z @ stage.slopes[:, :-1].T + stage.slopes[:, -1]
    expected = np.sort(first.forecast(*given)[0] + shifts)
    assert with_stage(model, stage).layer.forecast(*given)[0] == pytest.approx(expected, abs=1e-6)


def test_only_a_model_with_a_second_stage_is_stored_as_version_3(stage):
    plain = json.loads(encode_model(with_stage(untrained(CONFIG), None)))
    assert (plain["version"], list(plain["layer"])) == (2, ["surface", "knots", "pace_slope"])
    data = encode_model(with_stage(untrained(CONFIG), stage))
    assert json.loads(data)["version"] == 3
    assert encode_model(decode_model(data, "m", CONFIG)) == data


def test_a_second_stage_of_the_wrong_shape_is_refused(stage):
    wrong = with_stage(untrained(CONFIG), stage._replace(slopes=stage.slopes[:3]))
    with pytest.raises(UserError, match="slopes are malformed"):
        decode_model(encode_model(wrong), "m", CONFIG)

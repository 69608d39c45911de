import json
import re
from dataclasses import replace

import pytest

from pipeline.errors import UserError
from pipeline.forecasting.models.model_file import decode_model, encode_model, named
from pipeline.settings.engine_config import EngineConfig
from tests.forecasting.learning.streams import CONFIG, examples, trained


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_survives_being_laid_out_and_saved_again(model_file, encoding):
    text = json.dumps(json.loads(model_file.read_bytes()), indent=1, sort_keys=True)
    model = decode_model(text.encode(encoding), "m", CONFIG)
    assert encode_model(model) == model_file.read_bytes()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-9], "is damaged"),
        (lambda data: data.replace(b"0.1", b"0.2", 1), "checksum"),
        (lambda data: data.replace(b'"knots"', b'"knits"'), "has no 'knots'"),
        (lambda data: re.sub(rb'"version":.', b'"version":4', data), "format version 4.*upgrade"),
        (lambda data: b"\x80\x04pickled", "not a model file"),
        (lambda data: b"", "not a model file"),
        (lambda data: b'["hawkes-stream model"]', "is damaged"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(model_file, damage, cause):
    with pytest.raises(UserError, match=cause):
        decode_model(damage(model_file.read_bytes()), "m", CONFIG)


def test_a_right_checksum_does_not_excuse_a_wrong_shape_or_order(model):
    surface = model.layer.surface._replace(mean=model.layer.surface.mean[:3])
    for change in ({"knots": -model.layer.knots}, {"surface": surface}):
        data = encode_model(named(model._replace(layer=model.layer._replace(**change))))
        with pytest.raises(UserError, match=r"out of range|malformed"):
            decode_model(data, "m", CONFIG)


def test_a_model_for_another_horizon_or_kernel_is_refused(model_file):
    with pytest.raises(UserError, match="trained with --horizon 7d, not 2d"):
        decode_model(model_file.read_bytes(), "m", replace(CONFIG, horizon=172800.0))
    with pytest.raises(UserError, match="--kernel power-law, not exponential"):
        decode_model(model_file.read_bytes(), "m", replace(CONFIG, kernel="exponential"))


@pytest.mark.parametrize("count", [5, 40])
def test_a_model_from_few_cascades_is_read_back(count):
    model = trained(examples(seed=3, posts=600, least=8)[:count])
    assert model.cascades == count
    data = encode_model(model)
    assert encode_model(decode_model(data, "model.json", EngineConfig())) == data

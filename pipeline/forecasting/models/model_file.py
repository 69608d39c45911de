"""A model's stored form, in a file or in Redis: one JSON object, with a version and a checksum."""

import codecs
import functools
from importlib.resources import files
from typing import Any

import msgspec
import numpy as np
from xxhash import xxh3_64_hexdigest

from hawkes_core.internal import KERNELS, LEVELS, Priors, default_priors
from pipeline.errors import UserError
from pipeline.forecasting.models.correction import OUTPUTS, RESHAPING_INPUTS, Correction
from pipeline.forecasting.models.features import BASIC, FEATURES
from pipeline.forecasting.models.first_format import SPLITS, Layer, Trees
from pipeline.forecasting.models.model import UNTRAINED, Model
from pipeline.forecasting.models.own_columns import COLUMNS, OwnFeature
from pipeline.forecasting.models.surfaces import Surface
from pipeline.schema.durations import name_duration
from pipeline.schema.streams import EVENTS, POLLS, is_polled, stream_name
from pipeline.settings.engine_config import EngineConfig

MODEL_VERSION = 3
"""Version 1 had another kind of layer. Version 2 is still written for a model of events alone,
with no own features and no second stage."""
_FORMAT = "hawkes-stream model"
_MOST_BYTES = 64 * 2**20  # A hundred times a model's size.


def untrained(config: EngineConfig, stream: str = EVENTS) -> Model:
    """Return the model that needs no training, whose correction was fitted on public data."""
    priors = default_priors(KERNELS[config.kernel])
    layer = _shipped(f"{config.kernel} {POLLS}" if (polled := is_polled(stream)) else config.kernel)
    return Model(UNTRAINED, config.kernel, config.horizon, priors, 0, layer, polled)


def uncorrected(config: EngineConfig) -> Model:
    """Return the model that leaves the Hawkes fit's forecast of events as `hawkes_core` has it."""
    return untrained(config)._replace(name="uncorrected", layer=None)


def model_for(models: Model, stream: str, config: EngineConfig) -> Model:
    """Return the model that forecasts a stream, out of the main stream's and its `others`."""
    unnamed = stream_name(None, is_polled(stream))
    for name in (stream, unnamed)[: 1 + models.lends]:
        if name in models.others:
            return models.others[name]
        # A model that was trained on other streams alone knows nothing of the main one.
        if name == EVENTS and (models.cascades or not models.others):
            return models._replace(others={})
    return untrained(config, stream)._replace(priors=models.priors)


def with_model(models: Model, stream: str, model: Model) -> Model:
    """Return the models with one stream's replaced by one that was learned on that stream."""
    if stream == EVENTS:
        return model._replace(others=models.others, lends=False)
    return models._replace(others={**models.others, stream: model}, lends=False)


@functools.cache
def _shipped(name: str) -> Correction:
    stored = msgspec.json.decode(files(__package__).joinpath("untrained.json").read_bytes())
    return _correction(stored[name])


def named(model: Model) -> Model:
    """Return the model, and its others, with the checksum of its content as their name."""
    content = msgspec.json.encode(_stored(_renamed(model, "")))
    return _renamed(model, f"learned-{xxh3_64_hexdigest(content)[:12]}")._replace(lends=True)


def _renamed(model: Model, name: str) -> Model:
    others = {stream: one._replace(name=name) for stream, one in sorted(model.others.items())}
    return model._replace(name=name, others=others)


def _stored(model: Model) -> dict[str, Any]:
    fields: dict[str, Any] = plain(model._replace(others={}))
    del fields["polled"], fields["others"], fields["lends"], fields["own"]
    if model.version >= 3:
        others = {stream: _stored(one) for stream, one in model.others.items()}
        fields |= {"polled": model.polled, "others": others}
    if model.own:
        fields["own"] = list(map(plain, model.own))
    return fields


def encode_model(model: Model) -> bytes:
    return msgspec.json.encode({"format": _FORMAT, "version": model.version, **_stored(model)})


def load_model(path: str, config: EngineConfig) -> Model:
    """Return the model in the file, or the untrained one if `path` is empty."""
    return suited(read_model(path), path, config) if path else untrained(config)


def read_model(path: str) -> Model:
    try:
        with open(path, "rb") as file:
            return _decoded(file.read(_MOST_BYTES), path)
    except OSError as error:
        raise UserError(f"cannot read the model {path}: {error.strerror}") from None


def decode_model(data: bytes, where: str, config: EngineConfig) -> Model:
    """Decode a stored model. Raise UserError unless it is whole and suits `config`."""
    return suited(_decoded(data, where), where, config)


def _decoded(data: bytes, where: str) -> Model:
    try:
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            data = data.decode("utf-16").encode()
        if _FORMAT.encode() not in data:
            raise UserError(f"{where} is not a model file; `hawkes train` writes one")
        stored = msgspec.json.decode(data.removeprefix(codecs.BOM_UTF8))
        if stored["version"] > MODEL_VERSION:
            raise UserError(
                f"the model {where} has format version {stored['version']}, and this release "
                f"reads up to {MODEL_VERSION}; upgrade hawkes-stream"
            )
        model = _model(stored, stored["version"])
        if (model := named(model)).name != stored["name"]:
            raise ValueError("its checksum does not match")
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise UserError(f"the model {where} is damaged ({cause}); copy or train it again") from None
    return model


def suited(model: Model, where: str, config: EngineConfig) -> Model:
    for flag, its, ours in (
        ("--horizon", name_duration(model.horizon), name_duration(config.horizon)),
        ("--kernel", model.kernel, config.kernel),
    ):
        if its != ours:
            raise UserError(
                f"the model {where} was trained with {flag} {its}, not {ours}; "
                f"give {flag} {its}, or train it again"
            )
    return model


def plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        parts = value._asdict()
        if parts.get("reshaping") is None:  # The checksums of older files do not cover it.
            parts.pop("reshaping", None)
        return {name: plain(part) for name, part in parts.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _model(stored: Any, version: int) -> Model:
    priors = Priors(*(float(stored["priors"][name]) for name in Priors._fields))
    if min(*priors[1:10:2], priors.log_mark_sd) <= 0:
        raise ValueError("a prior has no width")
    features = tuple(map(_own_feature, stored.get("own", ())))
    read = functools.partial(_correction, own=len(features)) if version > 1 else _layer
    layer = None if stored["layer"] is None else read(stored["layer"])
    kernel, horizon = str(stored["kernel"]), float(stored["horizon"])
    others = {name: _model(one, version) for name, one in dict(stored.get("others", {})).items()}
    if any(one.polled != is_polled(name) for name, one in others.items()):
        raise ValueError("a stream has another's model")
    own = int(stored["cascades"]), layer, bool(stored.get("polled")), others
    return Model(stored["name"], kernel, horizon, priors, *own, own=features)


def _own_feature(stored: Any) -> OwnFeature:
    values, scores = _arrays(stored, ("values", "scores"), ((len(stored["values"]),),) * 2)
    return OwnFeature(str(stored["name"]), values, scores)


def _correction(stored: Any, own: int = 0) -> Correction:
    [knots] = _arrays(stored, ("knots",), ((2, len(LEVELS)),))
    surface = _surface(stored["surface"], FEATURES + COLUMNS * own, len(OUTPUTS))
    slope = float(stored["pace_slope"])
    if (np.diff(knots) < 0).any() or not slope > 0:
        raise ValueError("a value is out of range")
    if "reshaping" not in stored:
        return Correction(surface, knots, slope)
    reshaping = _surface(stored["reshaping"], RESHAPING_INPUTS, len(LEVELS))
    return Correction(surface, knots, slope, reshaping)


def _layer(stored: Any) -> Layer:
    """Read a layer of version 1, and check every shape and index, as compiled code does not."""
    count = len(stored["trees"]["leaves"])
    shapes = ((count, SPLITS), (count, SPLITS), (count, SPLITS + 1))
    trees = Trees(*_arrays(stored["trees"], Trees._fields, shapes))
    layer = Layer(
        int(stored["base"]),
        _surface(stored["surface"], BASIC, 1),
        trees,
        _surface(stored["spread"], RESHAPING_INPUTS, len(LEVELS)),
        _surface(stored["pace"], BASIC, 1),
        float(stored["pace_slope"]),
        float(stored["trust"]),
    )
    indices = np.r_[layer.base, trees.inputs.ravel()]
    if not (
        np.isin(indices, range(BASIC)).all() and 0 <= layer.trust <= 1 and layer.pace_slope > 0
    ):
        raise ValueError("a value is out of range")
    return layer


def _surface(stored: Any, inputs: int, outputs: int) -> Surface:
    bumps = np.size(stored["heights"]) // outputs
    shapes = (*[(inputs,)] * 3, (inputs, bumps), (outputs, bumps), (outputs, inputs + 1))
    return Surface(*_arrays(stored, Surface._fields, shapes))


def _arrays(stored: Any, names: tuple[str, ...], shapes: tuple[Any, ...]) -> list[np.ndarray]:
    arrays = []
    for name, shape in zip(names, shapes, strict=True):
        array = np.array(stored[name], float)
        if array.size == 0 and 0 in shape:  # JSON cannot give the width of a table with no rows.
            array = array.reshape(shape)
        if array.shape != shape or not (np.abs(array) <= 1e30).all():
            raise ValueError(f"its {name} are malformed")
        arrays.append(array)
    return arrays

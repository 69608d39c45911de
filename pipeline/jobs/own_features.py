"""What the jobs share of the user's own features: which to read, and which to warn of."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pipeline.connectors.files.options import ReadOptions
from pipeline.errors import UserError
from pipeline.forecasting.models.model import Model
from pipeline.schema.own_features import listed


def reading_for(model: Model, reading: ReadOptions, learns: bool) -> ReadOptions:
    """Return options that read a model's features. Others are of use only to a job that learns."""
    needed, asked = model.feature_names, reading.features
    if asked and not needed and not learns:
        raise UserError(
            f"the model {model.name} makes no use of --features; train one with them, and give that"
        )
    if asked and needed and {*asked} != {*needed}:
        raise UserError(
            f"the model {model.name} has the features {listed(needed)}, not {listed(asked)}; "
            "leave --features out, or train it again"
        )
    return replace(reading, features=needed or asked)


def doubts(streams: Mapping[str, np.ndarray], features: Sequence[str]) -> dict[str, str]:
    """Return a warning for each feature that seems to know the future in any stream's moments."""
    if not features:
        return {}
    # These load SciPy's statistics and Arrow, which a job with no features can spare.
    from pipeline.connectors.files.table.names import TOTALS, plain
    from pipeline.forecasting.learning.leaks import doubt_about

    totals = {plain(name) for names in TOTALS.values() for name in names} - {"score"}
    found = (
        (name, doubt_about(moments, name, lambda name: plain(name) in totals))
        for name in features
        for moments in streams.values()
    )
    return {name: doubt for name, doubt in found if doubt}

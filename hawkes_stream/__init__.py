"""Forecast how far posts will spread, from a notebook or a program.

    import hawkes_stream as hs
    hs.forecast("reposts.csv", latest=True)

The names below are public. They run the same code as the `hawkes` command.
"""

from hawkes_stream._api import (
    Forecaster,
    backtest,
    forecast,
    groups,
    load_model,
    read,
    stories,
    train,
)
from hawkes_stream._errors import Error, InputError, ModelError, SettingError
from hawkes_stream._results import Backtest, Model

__all__ = [
    "Backtest",
    "Error",
    "Forecaster",
    "InputError",
    "Model",
    "ModelError",
    "SettingError",
    "backtest",
    "forecast",
    "groups",
    "load_model",
    "read",
    "stories",
    "train",
]

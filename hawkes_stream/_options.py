"""From keyword arguments to settings. No variable and no settings file is read."""

import difflib
import json
from collections.abc import Mapping
from dataclasses import fields
from datetime import timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from hawkes_stream._errors import SettingError, raising
from pipeline.connectors.files.options import PARSERS, ReadOptions
from pipeline.settings.declared import ENGINE, FORECASTS, Settings

_SETTINGS = (*ENGINE, *(name for name in FORECASTS if name != "model"), "sample_size")


def parse(
    given: Mapping[str, Any], known: tuple[str, ...] = _SETTINGS
) -> tuple[Settings, ReadOptions]:
    """Turn keyword arguments into settings and options for reading. None leaves a default."""
    parsers = {s.name: s.metadata["parse"] for s in fields(Settings) if s.name in known} | PARSERS
    values = {}
    for name, value in given.items():
        if name not in parsers:
            near = difflib.get_close_matches(name, parsers, n=1)
            hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(parsers)}"
            raise SettingError(f"there is no setting {name!r}; {hint}")
        if value is not None:
            try:
                exact = isinstance(value, bool) or (
                    name == "columns" and isinstance(value, Mapping)
                )
                if name == "features":
                    exact, value = True, value if hasattr(value, "__iter__") else [value]
                with raising(SettingError):
                    values[name] = parsers[name](
                        value if exact and name in PARSERS else _text(name, value)
                    )
            except SettingError:
                raise
            except ValueError as error:
                raise SettingError(f"{name}: {error}") from None
    reading = ReadOptions(**{name: values.pop(name) for name in PARSERS if name in values})
    with raising(SettingError):
        (settings := Settings(**values)).engine()
    return settings, reading.under(settings.platforms)


def _text(name: str, value: Any) -> str:
    """Spell a setting's value as it would be written on the command line."""
    if isinstance(value, Mapping) and name == "watchlists":
        return json.dumps(dict(value), default=list)
    if isinstance(value, Mapping):
        value = [f"{title}: {rule}" for title, rule in value.items()]
    if isinstance(value, np.timedelta64):
        value = float(value / np.timedelta64(1, "s"))
    elif isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return f"{Decimal(repr(float(value))).normalize():f}"
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return str(value).strip()
    return (";" if name == "alerts" else ",").join(_text(name, part) for part in value) or "none"

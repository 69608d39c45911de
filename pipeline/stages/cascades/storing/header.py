"""The stored form of all that belongs to no single cascade: MessagePack, with a version."""

from dataclasses import fields
from typing import Any

import msgspec

from pipeline.errors import UserError
from pipeline.schema.durations import name_duration
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.gaps import Gap
from pipeline.stages.cascades.waiting import Held, ListedHeld
from pipeline.stages.stored import START_AFRESH, Versioned, read_versioned

STATE_VERSION = 5
"""This covers the header, rows, histories and shelf. Version 1 had no compact records, version 2
still held the state of alerts (see `handover`), and version 3 had no `tallies`. Version 4 had whole
words in its histories, two flags fewer in its compact records, and a shelf whose pages had no gaps
between them and were not compressed.
"""


class Header(Versioned, omit_defaults=True):
    config: EngineConfig
    head: dict[str, int | float]
    rejected: int
    now: float
    waiting: list[Held | ListedHeld]
    """In the order of arrival."""
    unopposed: int
    """How many of the last of them no trusted event has followed."""
    gaps: list[Gap] = msgspec.field(default_factory=list)
    quiet: int = 0
    """How many cascades are on the stored shelf."""
    announced: bool = False
    """Whether posts were ever sent on before their first forecast."""


def read_header(data: bytes, config: EngineConfig) -> Header:
    """Return the stored header, if an engine with `config` can go on from it."""
    header = read_versioned(data, Header, STATE_VERSION)
    if header.config != config:
        names = [field.name for field in fields(config) if field.compare]
        differing = [n for n in names if getattr(header.config, n) != getattr(config, n)]
        was, now = (
            " ".join(_flag(name, getattr(values, name)) for name in differing)
            for values in (header.config, config)
        )
        raise UserError(
            f"the stored state was made with {was}, not {now}; "
            f"run with the old value, {START_AFRESH}"
        )
    return header


def _flag(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        value = ",".join(map(name_duration, value))
    elif isinstance(value, float):
        value = name_duration(value)
    return f"--{name.replace('_', '-')} {value}"

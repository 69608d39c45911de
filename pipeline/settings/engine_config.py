"""What decides the engine's results, apart from the events and the model."""

from dataclasses import dataclass, field
from typing import Literal

from pipeline.rules.parsing import DEFAULT_RULES, Rule, parse_rules
from pipeline.schema.streams import PLATFORMS


@dataclass(frozen=True, slots=True)
class EngineConfig:
    """The engine's settings, in seconds of event time. Checkpoints rise, below the horizon."""

    checkpoints: tuple[float, ...] = (300.0, 600.0, 1800.0, 3600.0, 21600.0, 86400.0)
    horizon: float = 604800.0
    lateness: float = 30.0
    min_events: int = 5
    kernel: Literal["power-law", "exponential"] = "power-law"
    remember_closed: int = 1_000_000
    """How many closed cascades are remembered, so that their stragglers start no new one."""

    # These may change over stored state, so they are left out of comparisons.
    ahead: tuple[float, ...] = field(default=(3600.0, 86400.0), compare=False)
    sizes: tuple[int, ...] = field(default=(100, 1000, 10000), compare=False)
    alerts: tuple[Rule, ...] = field(default=parse_rules(DEFAULT_RULES), compare=False)
    watchlists: dict[str, tuple[str, ...]] = field(default_factory=dict, compare=False)
    platforms: tuple[str, ...] = field(default=PLATFORMS, compare=False)
    features: tuple[str, ...] = field(default=(), compare=False)
    """The user's own features that are kept. A model that has some brings its own."""
    keep_text: bool = field(default=True, compare=False)

"""What decides the engine's results, apart from the events and the model."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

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
    stories: bool = field(default=True, compare=False)
    groups: bool = field(default=True, compare=False)
    window: float = field(default=60.0, compare=False)
    min_posts: int = field(default=3, compare=False)

    @property
    def has_activity(self) -> bool:
        """Whether a stage is on that needs every counted event."""
        return self.keep_text and (self.stories or self.groups)

    def for_alerts(self) -> Self:
        """Return the same settings, with the stages off that change no prediction or alert."""
        stories = self.stories and any(rule.concerns_story for rule in self.alerts)
        return replace(self, stories=stories, groups=self.groups and bool(self.alerts))

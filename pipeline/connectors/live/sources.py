"""The kinds of live source. A new platform is one entry in `KINDS`, and its own settings.

The command line imports this for its help, so each kind's code is loaded only when it is opened.
"""

import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Protocol

from pipeline.connectors.files.options import ReadOptions
from pipeline.errors import UserError
from pipeline.schema.own_features import listed
from pipeline.settings.declared import Settings

if TYPE_CHECKING:
    from pipeline.connectors.events_topic import SendProgress


class LiveSource(Protocol):
    """One run of a source that fills the events topic as events happen."""

    sent: "SendProgress"

    def __init__(self, settings: Settings, request: "SourceRequest") -> None:
        """Raise UserError if the source cannot do what is asked."""

    async def run(self) -> None:
        """Send events until cancelled, or until a request that is `complete` has caught up."""

    def summary(self) -> str | None:
        """Describe the counts so far, or return None if the run has not begun."""


@dataclass(frozen=True, slots=True)
class LiveKind:
    """What the commands and the dashboard know of one kind of live source."""

    name: str
    pattern: str
    """The arguments that name it."""
    usage: str
    """How the help spells it."""
    implementation: str
    """Its `LiveSource`, or its `PolledPlatform` if it is `polled`, as module:class."""
    platform: str | None = None
    """The platform's name. `up` and `demo` run only platforms, which take no flags for files."""
    post_ids: str | None = None
    """The pattern of its cascades' ids, whose groups fill `post_url`."""
    post_url: str = ""
    polled: bool = False
    """Whether it gives totals when asked, and no stream of events."""

    def is_named_by(self, argument: str) -> bool:
        if not re.fullmatch(self.pattern, argument):
            return False
        # Logs were read from such names before these platforms came. The folder `hackernews` is
        # the exception, as it may well be the --data of `hawkes up hackernews`.
        is_log = os.path.isfile if argument == self.usage else os.path.exists
        return not (self.polled and is_log(argument))

    @property
    def settings(self) -> tuple[str, ...]:
        """The names of a platform's settings, which begin with its own."""
        own = (one.name for one in fields(Settings) if one.name.startswith(f"{self.name}_"))
        return tuple(own) if self.platform else ()

    @property
    def cursor_setting(self) -> str:
        """The setting that names the file from which a platform resumes, or holds `none`."""
        return f"{self.name}_cursor"

    def open(self, settings: Settings, request: "SourceRequest") -> LiveSource:
        implementation: type[LiveSource] = resolve_name(self.implementation)
        return implementation(settings, request)


KINDS = (
    LiveKind(
        name="bluesky",
        pattern="bluesky",
        usage="bluesky",
        implementation="pipeline.connectors.live.bluesky.relay:BlueskyRelay",
        platform="Bluesky",
        post_ids=r"at://(did:[a-z]+:[\w.:%-]+)/app\.bsky\.feed\.post/(\w[\w.:~-]*)",
        post_url="https://bsky.app/profile/{}/post/{}",
    ),
    LiveKind(
        name="hackernews",
        pattern="hackernews",
        usage="hackernews",
        implementation="pipeline.connectors.live.hackernews:HackerNews",
        platform="Hacker News",
        post_ids=r"hackernews:([0-9]+)",
        post_url="https://news.ycombinator.com/item?id={}",
        polled=True,
    ),
    LiveKind(
        name="mastodon",
        pattern="(?s)mastodon(:.*)?",
        usage="mastodon:SERVER[#TAG,...]",
        implementation="pipeline.connectors.live.mastodon:Mastodon",
        platform="Mastodon",
        polled=True,
    ),
    LiveKind(
        name="x",
        pattern="(?s)x(:.*)?",
        usage="x:QUERY",
        implementation="pipeline.connectors.live.x.source:X",
        platform="X",
        post_ids=r"x:([0-9]+)",
        post_url="https://x.com/i/status/{}",
        polled=True,
    ),
    LiveKind(
        name="kafka",
        pattern="(?is)kafka:.*",
        usage="a topic as kafka://HOST:PORT/TOPIC",
        implementation="pipeline.connectors.live.topic.relay:TopicRelay",
    ),
)
PLATFORMS = tuple(kind for kind in KINDS if kind.platform)
_POLL_RELAY = "pipeline.connectors.live.polling.relay:PollRelay"


@dataclass(frozen=True, slots=True)
class SourceRequest:
    """The sources that a command was given, which may be logs or live, and its flags for them."""

    names: Sequence[str]
    reading: ReadOptions = field(default_factory=lambda: ReadOptions(strict=False))
    speed: float | None = None
    complete: bool = False

    def __post_init__(self) -> None:
        if self.speed is not None and not 0 < self.speed < float("inf"):
            raise UserError(f"--speed: {self.speed:g} is not a finite number above 0")

    def live_kinds(self) -> dict[LiveKind, list[str]]:
        """Return each kind of live source that is named, with what follows its colon each time."""
        kinds: dict[LiveKind, list[str]] = {}
        for name in self.names:
            if kind := next((one for one in KINDS if one.is_named_by(name)), None):
                kinds.setdefault(kind, []).append(name.partition(":")[2])
        if not (platforms := [kind for kind in kinds if kind.platform]):
            return kinds
        for given, what in (
            (
                sum(len(kinds[one]) for one in platforms) < len(self.names),
                "other source but another platform",
            ),
            (self.speed is not None, "--speed"),
            (self.complete, "--complete"),
            (self.reading != SourceRequest(()).reading, "flag for reading files"),
        ):
            if given:
                name = platforms[0].name
                raise UserError(
                    f"{name} is a live feed, and takes no {what}; a file of that name is ./{name}"
                )
        return kinds

    def platforms(self) -> list[LiveKind]:
        return [kind for kind in self.live_kinds() if kind.platform]

    @property
    def platform_names(self) -> str:
        return " and ".join(str(kind.platform) for kind in self.platforms())

    def check_platforms(self, settings: Settings) -> None:
        """Raise UserError for any mistake in a polled source that shows without a call."""
        for kind, arguments in self.live_kinds().items():
            if kind.polled:
                resolve_name(kind.implementation).named(arguments, settings, time.time)

    def with_features(self, needed: tuple[str, ...]) -> "SourceRequest":
        """Return the request with a model's own features read, or raise if it cannot give them."""
        if needed and self.platforms():
            raise UserError(
                f"the model needs the features {listed(needed)}, which {self.platform_names} does "
                "not give; use a model that was trained without --features"
            )
        features = tuple(dict.fromkeys((*needed, *self.reading.features)))
        return replace(self, reading=replace(self.reading, features=features))

    def open_live(self, settings: Settings) -> LiveSource | None:
        """Return the one source that runs all the live ones, or None if there are only logs."""
        if not (kinds := self.live_kinds()):
            return None
        if not any(kind.polled for kind in kinds):
            return next(iter(kinds)).open(settings, self)
        relay: type[LiveSource] = resolve_name(_POLL_RELAY)
        return relay(settings, self)

"""What a user can say about files, where their content leaves a doubt."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

from pipeline.connectors.files.table.dates import as_zone
from pipeline.errors import UserError
from pipeline.schema.durations import parse_duration
from pipeline.schema.event_fields import EVENT_FIELDS, WORDS, Kind
from pipeline.schema.own_features import feature_names
from pipeline.schema.streams import PLATFORMS

FIELDS = (
    *(
        name
        for name, one in EVENT_FIELDS.items()
        if one.kind is not Kind.FLAG and name not in WORDS
    ),
    *("repost_of", "date", "zone", "age", "platform", "reposter", "repost_time", "chat"),
    *WORDS,
)
"""The fields for which `--columns` can name a column."""
_OTHER_NAMES = {"hn": "hackernews", "fb": "facebook", "yt": "youtube", "bsky": "bluesky"}


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """A field is a flag of the same name. None leaves it to be detected, file by file."""

    format: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """The table's name for each of `FIELDS`; an empty name leaves the field out."""
    encoding: str | None = None
    decimal: str | None = None
    """The decimal mark is point or comma."""
    date_order: str | None = None
    """The order of a date is dmy or mdy."""
    time_unit: str | None = None
    """The unit of a time is h, s, ms, us, ns or excel."""
    zone: tzinfo | None = None
    """The zone of dates that name none, or an ambiguous one."""
    verbatim_ids: bool = False
    strict: bool | None = None
    """Whether the first rejected line is an error. None leaves it to the caller."""
    lenient: bool = False
    """Whether a run goes on though it rejects most of its rows."""
    rows: str | None = None
    """A table's rows are events or counts."""
    step: float | None = None
    """The seconds that 1 stands for, in ages that name no unit."""
    platform: tuple[str, ...] = ()
    """The platform whose name starts the ids: one for all the paths, or one for each."""
    platforms: tuple[str, ...] = PLATFORMS
    """The setting of this name, which is no flag for reading: the platforms that are kept apart."""
    lone_posts: bool = False
    """Whether a table of posts with no reposts is read, and not refused. This is no flag either."""
    features: tuple[str, ...] = ()
    """These columns of numbers are read as the user's own features."""

    def under(self, platforms: tuple[str, ...]) -> "ReadOptions":
        """Return these options for a run that keeps these platforms apart."""
        return replace(self, platforms=platforms)


def one_of(flag: str, text: str, *choices: str) -> str:
    """Return the choice that `text` names, in any case."""
    if (choice := text.strip().lower()) not in choices:
        raise UserError(f"{flag}: {text!r} is not one of {', '.join(choices)}")
    return choice


def _columns(given: str | Mapping[str, str]) -> dict[str, str]:
    if isinstance(given, str):
        if odd := [pair for pair in given.split(",") if "=" not in pair]:
            raise UserError(f"--columns: write {odd[0]!r} as FIELD=NAME, such as time=posted_at")
        given = dict(pair.split("=", 1) for pair in given.split(","))
    return {one_of("--columns", field, *FIELDS): str(name).strip() for field, name in given.items()}


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except (LookupError, ValueError):
        raise UserError(f"--encoding: {text!r} is unknown; try cp1252 or shift_jis") from None
    return text


def _zone(text: str) -> tzinfo:
    try:
        return as_zone(text.strip())
    except ValueError as error:
        raise UserError(f"--zone: {error}") from None


def _step(text: str) -> float:
    with suppress(ValueError):
        if seconds := parse_duration(text):
            return seconds
    raise UserError(f"--step: {text!r} is not a length of time, such as 1s, 20m or 1h")


def platform_name(text: str) -> str:
    """Return a platform's name as ids have it, such as `hackernews` for Hacker News."""
    name = re.sub(r"[\W_]", "", text.lower())
    return _OTHER_NAMES.get(name, name)


def _platform(text: str) -> tuple[str, ...]:
    names = tuple(map(platform_name, text.split(",")))
    if not all(re.fullmatch("[a-z0-9]{1,30}", name) for name in names):
        raise UserError(f"--platform: {text!r} is not a name such as reddit, or a list of them")
    return names


CHOICES = {
    "rows": ("events", "counts"),
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy"),
    "time_unit": ("h", "s", "ms", "us", "ns", "excel"),
}


def _choice(name: str) -> Callable[[str], str]:
    return lambda text: one_of(f"--{name.replace('_', '-')}", text, *CHOICES[name])


PARSERS: dict[str, Callable[[Any], Any]] = {
    "format": str.lower,
    "columns": _columns,
    "encoding": _encoding,
    **{name: _choice(name) for name in CHOICES},
    "zone": _zone,
    "step": _step,
    "platform": _platform,
    "features": feature_names,
    "verbatim_ids": bool,
    "strict": bool,
    "lenient": bool,
}
"""For each field of ReadOptions, what turns a user's value into it."""

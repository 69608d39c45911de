"""Times in the names of columns: ages such as `views_1h`, `day 7` or `TS12`, and dates."""

import re
from collections import defaultdict
from contextlib import suppress

from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.table.dates import AmbiguousDate, date_order, parse_date
from pipeline.connectors.files.table.names import TOTALS, plain
from pipeline.connectors.files.table.sample import Sample, Unclear
from pipeline.schema.event_fields import REACTIONS
from pipeline.schema.limits import quote

Series = dict[str, dict[str, float]]
"""For `count` and each reaction, its columns with their ages or dates in seconds."""

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("w", "wk", "week", "weeks"), 604800.0),
}
_OF_AGES = {"age", "since", "after", "elapsed", "old", "live"}
_OF_OTHERS = {"account", "user", "author", "channel", "last", "previous", "prev"}
_FILLERS = {"t", "ts", "x", "at", "after", "age", "time", "step", "poll", "first", "in", "on"}
_WORD = re.compile(r"[0-9]+(?:\.[0-9]+)?|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}([T ][0-9:.+Z-]+)?|20[0-9]{6}\b")
_KINDS = {plain(name): kind for kind, names in TOTALS.items() for name in names} | {"": "count"}


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def unit_in(name: str) -> float | None:
    """Return the seconds in the unit that a column's name states."""
    return next(filter(None, map(_UNITS.get, _words(name))), None)


def is_age(name: str) -> bool:
    """Say whether a name is like `age`, `hours` or `minutes_since_posting`."""
    words = _words(name)
    if not _OF_OTHERS.isdisjoint(words) or any(word[0].isdigit() for word in words):
        return False
    alone = len(words) == 1 and (words[0] == "t" or (words[0] in _UNITS and len(words[0]) > 2))
    timed = bool(unit_in(name)) or not {"age", "elapsed", "time"}.isdisjoint(words)
    return alone or (timed and not _OF_AGES.isdisjoint(words))


def is_time(name: str) -> bool:
    """Say whether a name is like that of one time's totals, which no cell of data is."""
    return any(map(str.isalpha, name)) and not _DATE.match(name) and _parts(name) is not None


def _parts(name: str) -> tuple[str, str, float | None] | None:
    """Split a name into its kind of total, its number or date, and its unit."""
    date = _DATE.search(name)
    words = _words(name.replace(date[0], " ") if date else name)
    numbers = [date[0]] if date else [word for word in words if word[0].isdigit()]
    rest = [word for word in words if word not in (*numbers, *_UNITS, *_FILLERS)]
    kind = _KINDS.get("".join(rest))
    return (kind, numbers[0], unit_in(name)) if kind and len(numbers) == 1 else None


def series(table: Sample, options: ReadOptions, post: str | None) -> Series:
    """Return the columns of a table that has a row for each post and a column for each time."""
    found: dict[str, dict[str, tuple[str, float | None]]] = defaultdict(dict)
    for name in table.names:
        if name != post and (parts := _parts(name)):
            found[parts[0]][name] = parts[1:]
    kinds = [kind for kind in TOTALS if len(found[kind]) > 1]
    ids = table.cells(post or table.names[0]) if kinds else []
    if not kinds or _parts(post or table.names[0]) or len(set(ids)) < 0.6 * len(ids):
        return {}
    wanted = plain(table.given.get("count", "views" if "video" in plain(post or "") else ""))
    count = kind if (kind := _KINDS.get(wanted, "")) in kinds else kinds[0]
    chosen = {"count": count} | {kind: kind for kind in kinds if kind in REACTIONS}
    return {field: _times(found[kind], options) for field, kind in chosen.items()}


def _times(columns: dict[str, tuple[str, float | None]], options: ReadOptions) -> dict[str, float]:
    proven = (date_order(text) for text, _ in columns.values())
    order, times = options.date_order or next(filter(None, proven), None), {}
    for name, (text, unit) in columns.items():
        if _DATE.fullmatch(text):
            with suppress(ValueError):
                try:
                    times[name] = parse_date(text, order, options.zone)
                except AmbiguousDate:
                    raise Unclear(
                        f"in the column {quote(name)}, the day or the month may come first; "
                        "give --date-order dmy or --date-order mdy"
                    ) from None
            if name not in times:
                raise Unclear(f"the column {quote(name)} is named like a date, but is none")
        elif unit := 1.0 if float(text) > 1e9 else unit or options.step:
            times[name] = float(text) * unit
        else:
            raise Unclear(
                f"it has a column of totals for each time, but {quote(name)} names no unit; say "
                "how long 1 is, such as --step 20m, --step 1m or --step 1s. If each row is a post "
                "or a repost, give --rows events"
            )
    return times

"""Finding a table's header: its line, its delimiter and what its columns mean."""

import csv
import re
from dataclasses import dataclass

from pipeline.errors import UserError
from pipeline.posts import ROOT_FIELDS
from pipeline.sources.limits import quote
from pipeline.sources.source import Source

MAX_TITLE_LINES = 50
_DELIMITERS = ",;\t|"
# A field's own name comes first, and wins over its other names.
_NAMES = {
    "cascade_id": ("cascade_id", "cascade"),
    "time": (
        *("time", "timestamp", "created_at", "relative_time_second"),
        *("time_s", "time_ms", "time_us", "timestamp_ms"),
    ),
    "followers": ("followers", "magnitude", "number_of_followers", "followers_count"),
    "event_id": ("event_id",),
    "root_time": ("root_time",),
    "root_followers": ("root_followers",),
    "reported": ("reported",),
}
# Of these the first that is there is taken, and none is ever a reason to refuse a row.
_WORDS = {
    "text": ("text", "full_text", "tweet_text", "content", "title", "body"),
    "author": ("author", "screen_name", "username", "user_screen_name", "handle", "user"),
    "url": ("url", "permalink", "status_url", "tweet_url"),
    "lang": ("lang", "language"),
    **{field: (field,) for field in ROOT_FIELDS},
}
_UNITS = {"times": "s", "timems": "ms", "timeus": "us", "timestampms": "ms"}


@dataclass(frozen=True, slots=True)
class Header:
    """A table's layout."""

    line: int
    delimiter: str
    names: list[str]
    columns: dict[str, int]
    """The column of each field that the table has."""
    tweet_id: bool
    """Whether `cascade_id` is a column `tweet_id`, which could also be each row's own id."""
    words: dict[str, int]
    """The same as `columns`, for the fields of a post."""

    @property
    def used(self) -> dict[str, int]:
        return self.columns | self.words

    @property
    def time_unit(self) -> str | None:
        """The unit that the time column's name states."""
        return _UNITS.get(plain(self.names[self.columns["time"]]))


def plain(name: str) -> str:
    """A column's name without case, spacing or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold()) or name.strip()


def find_header(lines: list[bytes], source: Source) -> Header:
    """The one of a file's first lines that names most fields, `time` among them."""
    wanted = _wanted(source)
    known = {name for names in wanted.values() for name in names}
    candidates = [
        (number, delimiter, _split(line, delimiter))
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
        if line.strip()
    ]
    if not candidates:
        raise UserError(f"{source.name} holds no events")

    def merit(candidate: tuple[int, str, list[str]]) -> tuple[bool, int, int, int]:
        number, _, names = candidate
        found = known.intersection(map(plain, names))
        return not found.isdisjoint(wanted["time"]), len(found), -number, len(names)

    line, delimiter, names = max(candidates, key=merit)
    return name_columns(names, source, line, delimiter)


def name_columns(names: list[str], source: Source, line: int = 1, delimiter: str = ",") -> Header:
    """What the columns of these names mean."""
    if "startind" in (keys := list(map(plain, names))) and "endind" in keys:
        raise source.stop(line, "this is an index; put it beside its data.csv, as index.csv")
    given, columns = source.options.columns, _match(names, _wanted(source), line, source)
    tweet_id = "cascade_id" not in (*columns, *given) and "tweetid" in keys
    if tweet_id := tweet_id and keys.index("tweetid") not in columns.values():
        columns["cascade_id"] = keys.index("tweetid")
    source.report.columns = {field: names[column] for field, column in columns.items()}
    _note_absences(names, columns, source)
    return Header(line, delimiter, names, columns, tweet_id, _words(names, columns, line, source))


def _words(names: list[str], taken: dict[str, int], line: int, source: Source) -> dict[str, int]:
    given, keys = source.options.columns, list(map(plain, names))
    free = {key: i for i, key in reversed(list(enumerate(keys))) if i not in taken.values()}
    found = {}
    for field, spellings in _WORDS.items():
        if field not in given:
            if known := [free[key] for key in map(plain, spellings) if key in free]:
                found[field] = known[0]
        elif name := given[field]:
            if plain(name) not in keys:
                raise source.stop(line, f"no column {quote(name)} among {_listed(names)}")
            found[field] = names.index(name) if name in names else keys.index(plain(name))
    return found


def _wanted(source: Source) -> dict[str, list[str]]:
    wanted = {field: [plain(name) for name in names] for field, names in _NAMES.items()}
    given = [pair for pair in source.options.columns.items() if pair[0] in _NAMES]
    return wanted | {field: [plain(name)] if name else [] for field, name in given}


def _split(line: bytes, delimiter: str) -> list[str]:
    text = line[:100_000].decode(errors="replace").replace("\r", "")
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _match(
    names: list[str], wanted: dict[str, list[str]], line: int, source: Source
) -> dict[str, int]:
    given = source.options.columns
    keys = list(map(plain, names))
    taken = {plain(name) for name in given.values()}
    columns = {}
    for field, spellings in wanted.items():
        if field not in given:
            spellings = [spelling for spelling in spellings if spelling not in taken]
        found = [i for i, key in enumerate(keys) if key in spellings]
        # Names can differ in case or spacing alone, and then the exact one decides.
        found = (
            [i for i in found if names[i] == given.get(field, field)]
            or [i for i in found if keys[i] == plain(field)]
            or found
        )
        if len(found) > 1:
            raise source.stop(
                line,
                f"{' and '.join(quote(names[i]) for i in found)} could each be {field}; "
                f"rename one, or choose with --columns {field}=NAME",
            )
        if found:
            columns[field] = found[0]
        elif given.get(field):
            raise source.stop(line, f"no column {quote(given[field])} among {_listed(names)}")
        elif field == "time":
            raise source.stop(
                line,
                f"no time column among {_listed(names)}; name it with --columns time=NAME, or if "
                "there is no header add one such as cascade_id,time,followers",
            )
    return columns


def _note_absences(names: list[str], columns: dict[str, int], source: Source) -> None:
    """A field that is absent beside unused columns may be one of them under another name."""
    unused = [name for i, name in enumerate(names) if name and i not in columns.values()]
    for field, result in (
        ("cascade_id", "all rows are one cascade"),
        ("followers", "all accounts count alike"),
    ):
        settled = field in (*columns, *source.options.columns)
        if unused and not settled and not (source.index and field == "cascade_id"):
            source.note(
                f"no {field} column, so {result}; if it is among {_listed(unused)}, "
                f"give --columns {field}=NAME"
            )


def _listed(names: list[str]) -> str:
    return ", ".join(map(quote, names[:12])) + (", ..." if len(names) > 12 else "")

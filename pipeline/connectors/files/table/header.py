"""Finding a table's header: its line, its delimiter and what its columns mean."""

import csv
import io
import re
from contextlib import suppress
from dataclasses import dataclass, replace

from pipeline.connectors.files.source import Source
from pipeline.connectors.files.table import wide
from pipeline.connectors.files.table.grouping import Kind
from pipeline.connectors.files.table.layout import infer
from pipeline.connectors.files.table.names import (
    CORE,
    OWN_IDS,
    POLLED,
    POST_IDS,
    TIMES,
    WORDS,
    plain,
)
from pipeline.connectors.files.table.sample import Cells, Sample, Unclear
from pipeline.connectors.files.table.totals import Polling
from pipeline.errors import UserError
from pipeline.schema.limits import quote

MAX_TITLE_LINES, _SAMPLE = 50, 5000
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[0-9][0-9.,' ]{0,10}[kKmM]?")
_NO_MARK = re.compile(
    r"(\b|_)id$|time|label|like|favo|repl[yi]|retweet|repost|quote|score", re.IGNORECASE
)
_UNITS = {"times": "s", "timems": "ms", "timeus": "us", "timestampms": "ms"}


@dataclass(frozen=True, slots=True)
class TableHeader:
    """A table's header line, and what each of its columns means."""

    line: int
    delimiter: str
    names: list[str]
    columns: dict[str, int]
    """The column of each field that the table has."""
    tweet_id: bool
    """Whether `cascade_id` is a column `tweet_id`, which could also be each row's own id."""
    words: dict[str, int]
    """The column of each field of a post that the table has."""
    kind: Kind = "named"
    polling: Polling | None = None
    features: tuple[tuple[str, int], ...] = ()

    @property
    def used(self) -> dict[str, int]:
        """The column of each field and, by its name after a colon, of each time's totals."""
        series = self.polling.series.values() if self.polling else ()
        totals = {f":{name}": self.names.index(name) for columns in series for name in columns}
        return self.columns | self.words | totals | dict(self.features)

    @property
    def time_unit(self) -> str | None:
        """The unit that the time column's name states."""
        column = self.columns.get("time")
        return None if column is None else _UNITS.get(plain(self.names[column]))


def find_header(data: bytes, source: Source) -> TableHeader:
    """Take as the header that one of a file's first lines which names `time`, and most fields."""
    wanted, lines = _wanted(source), data.split(b"\n", MAX_TITLE_LINES + 1)[:-1]
    wanted["time"] += map(plain, () if "time" in source.options.columns else (*TIMES, *POLLED))
    known = {name for names in wanted.values() for name in names}
    known.update(map(plain, (*OWN_IDS, *POST_IDS)))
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
        timed = not found.isdisjoint(wanted["time"]) or sum(map(wide.is_time, names[:20])) > 1
        return timed, len(found), -number, len(names)

    line, delimiter, names = max(candidates, key=merit)
    rows: list[list[str]] = []
    with suppress(csv.Error):
        below = io.StringIO(data.split(b"\n", line)[-1].decode(errors="replace"), newline="\n")
        for row in csv.reader(below, delimiter=delimiter, skipinitialspace=True):
            if any(row) and row != names:
                rows.append(row)
            if len(rows) == _SAMPLE:
                break

    def sample(name: str) -> list[str]:
        column = names.index(name)
        return ["".join(row[column : column + 1]).strip() for row in rows]

    return name_columns(names, sample, source, line, delimiter)


def name_columns(
    names: list[str], sample: Cells, source: Source, line: int = 1, delimiter: str = ","
) -> TableHeader:
    """Work out what the columns of these names mean."""
    if "startind" in (keys := list(map(plain, names))) and "endind" in keys:
        raise source.stop(line, "this is an index; put it beside its data.csv, as index.csv")
    table = Sample(names, sample, source.options.columns)
    table.may_be_lone_posts = source.options.lone_posts
    try:
        kind, implied, polling = infer(table, source.options)
    except Unclear as advice:
        raise source.stop(line, str(advice)) from None
    given = ({} if kind == "named" else {"cascade_id": ""}) | implied | {**source.options.columns}
    if polling and polling.series:
        given["count"] = ""  # If given, it chose among the kinds of total.
    elif polling and "age" in polling.columns and "time" not in polling.columns:
        given["time"] = ""
    for note in table.notes:
        source.note(note)
    source = replace(source, options=replace(source.options, columns=given))
    columns = _match(names, _wanted(source), line, source)
    if "time" not in columns and not polling:
        if table.among((*TIMES, *POLLED)) and not table.cells(names[0]):
            raise UserError(f"{source.name} holds no events")
        raise source.stop(
            line,
            f"no time column among {_listed(names)}; name it with --columns time=NAME, or if "
            "there is no header add one such as cascade_id,time,followers",
        )
    tweet_id = "cascade_id" not in (*columns, *given) and "tweetid" in keys
    if tweet_id := tweet_id and keys.index("tweetid") not in columns.values():
        columns["cascade_id"] = keys.index("tweetid")
    source.report.columns = {field: names[column] for field, column in columns.items()}
    source.report.has_later_counts |= (
        plain(source.report.columns.get("reported", "reported")) != "reported"
    )
    words = _words(names, columns, line, source)
    features = source.report.features.among(names, source.options.features)
    _note_absences(table, columns | words | features, source)
    source.report.words = {field: names[column] for field, column in words.items()}
    return TableHeader(
        line, delimiter, names, columns, tweet_id, words, kind, polling, (*features.items(),)
    )


def _words(names: list[str], taken: dict[str, int], line: int, source: Source) -> dict[str, int]:
    given, keys = source.options.columns, list(map(plain, names))
    free = {key: i for i, key in reversed(list(enumerate(keys))) if i not in taken.values()}
    found = {}
    for field, spellings in WORDS.items():
        if field not in given:
            if known := [free[key] for key in map(plain, spellings) if key in free]:
                found[field] = known[0]
        elif name := given[field]:
            if plain(name) not in keys:
                raise source.stop(line, f"no column {quote(name)} among {_listed(names)}")
            found[field] = names.index(name) if name in names else keys.index(plain(name))
    return found


def _wanted(source: Source) -> dict[str, list[str]]:
    wanted = {field: [plain(name) for name in names] for field, names in CORE.items()}
    given = [pair for pair in source.options.columns.items() if pair[0] in CORE]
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
    return columns


def _note_absences(table: Sample, columns: dict[str, int], source: Source) -> None:
    """Note each field that is absent beside unused columns, as it may be one of them."""
    free = [name for i, name in enumerate(table.names) if name and i not in columns.values()]
    numbers = (name for name in free if not _NO_MARK.search(name) and table.mostly(name, _NUMBER))
    for field, result, candidates in (
        ("cascade_id", "all rows are one cascade", free),
        ("followers", "all accounts count alike", numbers),
    ):
        settled = field in (*columns, *source.options.columns)
        settled |= bool(source.index) and field == "cascade_id"
        if not settled and (unused := list(candidates)):
            source.note(
                f"no {field} column, so {result}; if it is among {_listed(unused)}, "
                f"give --columns {field}=NAME"
            )


def _listed(names: list[str]) -> str:
    return ", ".join(map(quote, names[:12])) + (", ..." if len(names) > 12 else "")

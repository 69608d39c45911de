"""Finding the files to read among the files and folders that a user names."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pipeline.connectors.files.report import Report, counted, printable
from pipeline.errors import UserError
from pipeline.schema.event_fields import MAX_ID_LENGTH

_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zstd")
_DATA = (".csv", ".tsv", ".txt", ".dat", ".json", ".jsonl", ".ndjson", ".log", ".parquet", "")
_NOT_DATA = ("readme", "license", "licence", "notes", "query")
_PAGE = re.compile(r"data(_[0-9]*\.json)")  # academictwitteR keeps a page's accounts beside it.


class Input(NamedTuple):
    """One file to read."""

    path: str
    """The file's path, or - for standard input."""
    sole_cascade: str
    """The id to use if the file names no cascades: its bare name, or its path if names tie."""
    index_path: str | None
    """The file that says which of its rows make each cascade."""
    in_folder: bool
    given: int
    """The place, among the paths that were given, of the one that led to it."""
    users_path: str | None
    """The file that describes the accounts of its tweets."""


def inputs(paths: Sequence[str], report: Report) -> list[Input]:
    """Return each file that the paths name, with folders searched to any depth."""
    if not paths:
        raise UserError("no file to read; give one, or - for standard input")
    found: list[tuple[str, tuple[bool, int]]] = []
    for given, path in enumerate(paths):
        if path != "-" and os.path.isdir(path):
            found += [(file, (True, given)) for file in _within(path, report)]
        else:
            found.append((path, (False, given)))
    for path, count in Counter(p if p == "-" else os.path.realpath(p) for p, _ in found).items():
        if count > 1:
            raise UserError(f"{printable(path)} is given twice; its events would count twice")
    # Either half of a pair stands for both.
    files = {_partner(path, "index", "data") or path: origin for path, origin in found}
    uses = Counter(_bare(path).stem for path in files)
    users = {path: _users(path) for path in files}
    beside = set(users.values())
    return [
        Input(path, _cascade_id(path, uses), _partner(path, "data", "index"), *origin, users[path])
        for path, origin in files.items()
        if path not in beside
    ]


def _users(path: str) -> str | None:
    folder, name = os.path.split(path)
    users = os.path.join(folder, f"users{page[1]}") if (page := _PAGE.fullmatch(name)) else ""
    return users if os.path.isfile(users) else None


def _within(folder: str, report: Report) -> list[str]:
    def refuse(error: OSError) -> None:
        raise UserError(f"cannot read {printable(error.filename)}: {error.strerror}")

    files: list[str] = []
    others: list[str] = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__")))
        for name in sorted(name for name in names if not name.startswith((".", "~$"))):
            (files if is_data(name) else others).append(os.path.join(parent, name))
    if others:
        listed = ", ".join(printable(os.path.basename(path)) for path in others[:5])
        report.notes.append(
            f"{printable(folder)}: left out {counted(len(others), 'file')} ({listed})"
        )
    if not files:
        raise UserError(f"{printable(folder)} holds no data files")
    return files


def is_data(path: str) -> bool:
    """Say whether a file in a folder or an archive holds data, by its path within that."""
    *folders, name = path.split("/")
    if name.startswith((".", "~$")) or any(one.startswith((".", "__")) for one in folders):
        return False
    bare = _bare(name.lower())
    # An hour's capture is often named like stream.2024-03-25.
    known = bare.suffix in _DATA or bare.suffix[1].isdigit()
    return known and bare.stem not in _NOT_DATA and name != "_SUCCESS"


def _bare(path: str) -> Path:
    """Return a file's name, less the suffix of its compression."""
    name = Path(Path(path).name)
    return Path(name.stem) if name.suffix.lower() in _COMPRESSED else name


def _cascade_id(path: str, uses: Counter[str]) -> str:
    name = _bare(path).stem if uses[_bare(path).stem] == 1 else path
    return "stdin" if path == "-" else printable(name)[-MAX_ID_LENGTH:]


def _partner(path: str, own: str, other: str) -> str | None:
    """Return the index.csv beside a data.csv, or the reverse. Their names may have more to them."""
    folder, bare = os.path.dirname(path), _bare(path).name
    if bare.lower().count(own) != 1 or not os.path.isfile(path):
        return None
    wanted = bare.lower().replace(own, other)
    try:
        names = sorted(os.listdir(folder or "."))
    except OSError:
        return None
    for name in names:
        if _bare(name).name.lower() == wanted:
            from pipeline.connectors.files.table.index import is_index

            partner = os.path.join(folder, name)
            return partner if is_index(path if own == "index" else partner) else None
    return None

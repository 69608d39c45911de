"""Groups and their linked pairs as tables, and the pairs as files for spreadsheets and Gephi."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO
from xml.sax.saxutils import escape, quoteattr

import msgspec
import pyarrow as pa

from pipeline.rules.words import as_cell
from pipeline.schema.groups import Group

_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()
_SHARE = pa.struct({"account": _TEXT, "time": _REAL, "cascade_id": _TEXT})
_EVIDENCE = {"cascade_id": _TEXT, "link": _TEXT, "accounts": _WHOLE}
_EVIDENCE |= {"first_time": _REAL, "last_time": _REAL, "shares": pa.list_(_SHARE)}
_GROUP = {"group_id": _TEXT, "size": _WHOLE, "posts": _WHOLE, "found_at": _REAL}
_GROUP |= {"accounts": pa.list_(_TEXT), "cascade_ids": pa.list_(_TEXT)}
_GROUP |= {"evidence": pa.list_(pa.struct(_EVIDENCE))}
# Gephi knows the columns `source`, `target` and `weight`.
_PAIR = {"source": _TEXT, "target": _TEXT, "weight": _WHOLE}
_PAIR |= {"seconds_apart": _REAL, "group_id": _TEXT}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_GRAPHML = """\
<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="label" for="node" attr.name="label" attr.type="string"/>
<key id="group_id" for="node" attr.name="group_id" attr.type="string"/>
<key id="weight" for="edge" attr.name="weight" attr.type="double"/>
<key id="seconds_apart" for="edge" attr.name="seconds_apart" attr.type="double"/>
<graph edgedefault="undirected">
"""


def as_row(group: Group) -> dict[str, Any]:
    """Return what is said of a group at the end of a log."""
    return {name: getattr(group, name) for name in _GROUP}


def groups_table(groups: Sequence[Group]) -> pa.Table:
    return pa.Table.from_pylist(msgspec.to_builtins([*map(as_row, groups)]), pa.schema(_GROUP))


def pairs_table(groups: Sequence[Group]) -> pa.Table:
    rows = [dict(zip(_PAIR, pair, strict=True)) for pair in _pairs(groups)]
    return pa.Table.from_pylist(rows, pa.schema(_PAIR))


def _pairs(groups: Sequence[Group]) -> Iterator[tuple[str, str, int, float, str]]:
    return ((p.a, p.b, p.posts, p.seconds_apart, g.group_id) for g in groups for p in g.pairs)


def _write_csv(groups: Sequence[Group], file: BinaryIO) -> None:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(_PAIR)
    writer.writerows((as_cell(a), as_cell(b), *rest) for a, b, *rest in _pairs(groups))
    file.write(text.getvalue().encode())


def _write_graphml(groups: Sequence[Group], file: BinaryIO) -> None:
    def data(**values: object) -> str:
        return "".join(f'<data key="{k}">{escape(str(v))}</data>' for k, v in values.items())

    homes = {name: group.group_id for group in groups for name in group.accounts}
    spelled = {name: _NOT_XML.sub(lambda odd: ascii(odd[0])[1:-1], name) for name in homes}
    ids = {name: quoteattr(text) for name, text in spelled.items()}
    lines = [
        f"<node id={ids[name]}>{data(label=spelled[name], group_id=home)}</node>\n"
        for name, home in homes.items()
    ]
    lines += (
        f"<edge source={ids[a]} target={ids[b]}>{data(weight=posts, seconds_apart=gap)}</edge>\n"
        for a, b, posts, gap, _ in _pairs(groups)
    )
    file.write("".join([_GRAPHML, *lines, "</graph>\n</graphml>\n"]).encode())


WRITERS: dict[str, Callable[[Sequence[Group], BinaryIO], None]] = {
    ".csv": _write_csv,
    ".graphml": _write_graphml,
}
"""What writes the pairs, by the file's suffix."""

"""Rows that each have an id of their own, into cascades: by a link, or by their words."""

import html
import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.connectors.files.platforms.tweets import minted
from pipeline.connectors.files.rebuilding import copied
from pipeline.connectors.files.report import Report
from pipeline.connectors.files.table.cells import Cells
from pipeline.connectors.files.table.grouping import Kind
from pipeline.connectors.files.table.names import NO_LINK
from pipeline.connectors.files.table.rows import Rows
from pipeline.schema.batches import numbered
from pipeline.schema.event_fields import EVENT_FIELDS
from pipeline.schema.events import Events
from pipeline.schema.limits import Faults
from pipeline.schema.posts import FIELDS, ROOT_FIELDS, limited
from pipeline.schema.strings import Strings

_DECORATED = re.compile(r"[x']([0-9]+)|([0-9]+)\.0")  # By R, a spreadsheet, or a float column.
_REFERENCE = re.compile(r"""\{[^{}]*["']re(?:tweet|post)ed["'][^{}]*""")
_REFERENCE_ID = re.compile(r"""["']id["']: *["']?([0-9]+)""")
_BREAK, _TAG = re.compile(r"<br ?/?>|</p>"), re.compile(r"<[^<>]*>")
_BLUESKY = (r"^at://([^/]+)/app\.bsky\.feed\.post/", r"https://bsky.app/profile/\1/post/")
_REPLIES = ("thread", "comments", "reddit")


def as_links(rows: Rows) -> Rows:
    """Give an id and a link to each repost whose row is its post's, with who reposted and when."""
    cells, nothing = dict(rows.cells), pa.array([b""] * len(rows.lines), pa.binary())
    by, post = cells.pop("reposter"), cells["event_id"]
    marked = pc.invert(pc.match_substring_regex(by, r"^\s*(NA|null|None)?\s*$"))
    cells.setdefault("url", pc.replace_substring_regex(post, *_BLUESKY))
    own = {"time": cells.pop("repost_time"), "author": by, "followers": nothing}
    own["event_id"] = pc.binary_join_element_wise(by, post, pa.scalar(b" "))
    of_post = {
        f"root_{name}": cells[name] for name in (*FIELDS, "time", "followers") if name in cells
    }
    for name, column in (own | of_post | {"repost_of": post}).items():
        cells[name] = pc.if_else(marked, column, cells.get(name, nothing))
    return rows._replace(cells=cells)


def linked(
    events: Events, rows: Rows, cells: Cells, kind: Kind, report: Report, faults: Faults
) -> Events:
    """Name each row's cascade after the row that it links to, or else after itself."""

    def column(field: str, convert: Callable[[str], str] = str) -> list[str]:
        if field not in rows.cells:
            return [""] * len(events)
        values, codes = cells.ids(rows, field, faults)
        return list(map(list(map(convert, values)).__getitem__, codes.tolist()))

    own, links = (
        [_bare(id_ or "") for id_ in events.strings("event_id")],
        column("repost_of", _link),
    )
    # 0 stands for no link, unless a row has that id and the originals are marked in another way.
    report.threads.has_zero |= "0" in own and "" in links
    links = links if report.threads.has_zero else ["" if to == "0" else to for to in links]
    events, times = _readable(events), events.time.tolist()
    if kind == "by text":
        authors = list(events.strings("author"))
        own = [
            id_ or f"{by or ''}@{t:.15g}" for id_, by, t in zip(own, authors, times, strict=True)
        ]
        posts = zip(events.strings("text"), authors, own, times, strict=True)
        links = report.rebuilt.links(posts, faults)
    keys = own
    if kind == "reddit":  # A comment and a submission may have the same id, but for its start.
        own = [id_[3:] if id_[:3] in ("t1_", "t3_") else id_ for id_ in own]
        links = [link if link[:3] in ("", "t1_", "t3_") else f"t3_{link}" for link in links]
        pairs = zip(own, links, strict=True)
        keys = [id_ and f"t{3 if link in ('', f't3_{id_}') else 1}_{id_}" for id_, link in pairs]
    elif "chat" in rows.cells:
        scopes = report.scopes(column("chat"))
        own, links = (
            [s + n if n else "" for s, n in zip(scopes, ns, strict=True)] for ns in (own, links)
        )
        keys = own
    names = [link or key for key, link in zip(keys, links, strict=True)]
    for row in (row for row, name in enumerate(names) if not name):
        faults.setdefault(row, "its id is missing; name that column with --columns event_id=NAME")
    if kind in ("linked", "thread", "reddit"):
        replies = kind == "thread" or any(link.startswith("t1_") for link in links)
        report.threads.add((one for one in zip(keys, names, times, strict=True) if one[1]), replies)
    ids, cascade = numbered(names)
    selves = [""] * len(keys) if kind == "comments" else keys
    is_original = np.array([to in ("", key) for to, key in zip(links, selves, strict=True)], bool)
    events = replace(events, cascade_ids=ids, cascade=cascade).having(
        event_id=Strings.of([id_ or None for id_ in own]),
        root_time=np.where(is_original, np.nan, _root_times(events, own, ids, cascade)),
        original=is_original.astype(float),
    )
    return _with_copies(events, is_original, kind) if events.has_words else events


def _bare(text: str) -> str:
    match = _DECORATED.fullmatch(text) if text[:1] in "x'" or text[-1] == "0" else None
    return match[1] or match[2] if match else text


def _link(link: str) -> str:
    if link.startswith("["):  # X's list of references, as JSON or as Python prints it.
        found = (reference := _REFERENCE.search(link)) and _REFERENCE_ID.search(reference[0])
        return found[1] if found else ""
    bare = link and _bare(link.replace("-1.0", "-1") if link[0] == "-" else link)
    return "" if bare != "0" and bare.lower() in NO_LINK else bare


def _root_times(
    events: Events, own: list[str], names: list[str], cascade: np.ndarray
) -> np.ndarray:
    """Return the originals' times as given, or from their ids if the rows' ids tell the time."""
    times = events.numbers("root_time")
    firsts = zip(own[:20], events.time[:20].tolist(), strict=True)
    if sum(abs((minted(id_) or math.inf) - time) < 60 for id_, time in firsts) > len(own[:20]) / 2:
        by_id = np.floor(np.array([minted(name) for name in names], float))
        times = np.where(np.isnan(times), by_id[cascade], times)
    return np.where(times <= events.time, times, np.nan)


def _readable(events: Events) -> Events:
    """Take the tags out of the texts of each row in which one is HTML, as Mastodon's are."""
    texts = {name: events.strings(name) for name in ("text", "root_text")}
    tagged = [
        row
        for column in texts.values()
        if b"<p>" in column.data
        for row, text in enumerate(column)
        if text and text.startswith("<p>")
    ]
    for name, column in texts.items() if tagged else ():
        rows = np.unique(tagged)
        bare = (html.unescape(_TAG.sub("", _BREAK.sub("\n", text or ""))) for text in column[rows])
        texts[name] = column.patched(rows, [limited(EVENT_FIELDS[name], text) for text in bare])
    return events.having(**texts) if tagged else events


def _with_copies(events: Events, is_original: np.ndarray, kind: Kind) -> Events:
    """Leave a repost its author and what it says of its original, such as by `RT @name: text`."""
    words = {name: events.strings(name) for name in (*FIELDS, *ROOT_FIELDS)}
    has_root = np.any([words[name].known for name in ROOT_FIELDS], axis=0)
    rows = np.flatnonzero(~is_original & ~has_root & words["text"].known)
    copies = list(map(copied, words["text"][rows]))
    rows, found = rows[[copy is not None for copy in copies]], list(filter(None, copies))
    has_root[rows] = True
    roots = {"root_author": [copy[0] for copy in found], "root_text": [copy[1] for copy in found]}
    for name, values in (roots | {"root_lang": words["lang"][rows]}).items():
        words[name] = words[name].patched(rows, values)
    keeps = is_original | (~has_root & (kind not in _REPLIES))  # A comment's words are its own.
    words |= {name: words[name].only(keeps) for name in FIELDS if name != "author"}
    words |= {name: words[name].only(~is_original) for name in ROOT_FIELDS}
    return events.having(
        **{n: c for n, c in words.items() if n in events.optional or c.known.any()}
    )

"""Telling from a table's names and first rows how its rows make cascades, and which is the time."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.table import links, totals
from pipeline.connectors.files.table import names as known
from pipeline.connectors.files.table.grouping import Kind, grouping
from pipeline.connectors.files.table.names import CLOCK, CORE, WORDS, plain
from pipeline.connectors.files.table.sample import Sample, Unclear
from pipeline.schema.limits import quote

_DAY = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}(T00:00:00| 00:00:00)?")


class Layout(NamedTuple):
    """How a table's rows make cascades."""

    kind: Kind
    implied: dict[str, str]
    """The column for each field, where that is more than its name alone would give."""
    polling: totals.Polling | None = None


def infer(table: Sample, options: ReadOptions) -> Layout:
    """Work out a table's layout, keeping the columns that the user gave, or raise Unclear."""
    try:
        layout, refusal = _of_events(table, table.given), None
    except Unclear as error:
        layout, refusal = Layout("named", {}), error
    as_events: totals.AsEvents = "ungrouped"
    linking = (
        layout.implied.get(name, table.given.get(name)) for name in ("repost_of", "reposter")
    )
    if layout.kind == "by text" or any(table.values(one) for one in linking if one in table.names):
        as_events = "linked"
    elif (
        "cascade_id" in layout.implied
        or layout.kind not in ("named", "reddit")
        or (layout.kind == "reddit" and table.among(("retrieved_on", "retrieved_utc", "link_id")))
    ):
        as_events = "grouped"
    if polling := totals.infer(table, options, as_events):
        return Layout("counts", dict.fromkeys(CORE, "") | polling.columns, polling)
    if refusal:
        raise refusal
    return layout._replace(implied=layout.implied | _words(table, layout))


def _of_events(table: Sample, given: Mapping[str, str]) -> Layout:
    named = "cascade_id" in given or bool(table.among(CORE["cascade_id"]))
    times = _times(table, given, named or table.among(["tweet_id"]) != [])
    implied = {field: name for field, name in times.items() if field not in given}
    time = table.column("time", [implied["time"]] if "time" in implied else CORE["time"])
    if named and "repost_of" not in given:
        flag = table.column("original", ["original"])
        flags = {value.lower() for value in table.values(flag)}
        if flag and flags and flags <= {"0", "1", "true", "false"}:
            implied["original"] = flag
        return Layout("named", implied | _beside_a_cascade(table, time))
    kind, found = grouping(table, time)
    if kind != "named" or found:
        for field, spellings in known.BESIDE_A_LINK.items():
            wanted = field == "followers" or kind not in ("named", "marked")
            if wanted and not table.among(CORE[field][:1]):
                found[field] = table.column(field, spellings)
    return Layout(kind, implied | {f: name for f, name in found.items() if name and f not in given})


def _beside_a_cascade(table: Sample, time: str | None) -> dict[str, str]:
    if not (cascade := table.column("cascade_id", CORE["cascade_id"])):
        return {}
    own = plain(cascade) in map(plain, known.PARENTS) and links.own_id(table, cascade, time)
    if own and links.has_chains(table, own, cascade):
        raise Unclear(
            f"{quote(cascade)} names each row's parent, which need not be the start of its "
            f"cascade; to follow it there, give --columns repost_of={cascade} instead"
        )
    edges = not table.among(["event_id"]) and links.of_edges(table, cascade, time)
    return {"event_id": edges} if edges else {}


def _times(table: Sample, given: Mapping[str, str], prefer_plain: bool) -> dict[str, str]:
    usual = [table.column("time", [])] if "time" in given else table.among(CORE["time"])
    candidates = [name for name in table.among(known.TIMES) if table.values(name)]
    days = [name for name in candidates if table.mostly(name, _DAY)]
    whole = [name for name in candidates if name not in days and not table.mostly(name, CLOCK)]
    clocks = [name for name in table.among(known.CLOCKS) if table.mostly(name, CLOCK)]
    if "time" in given:
        whole, clocks = [], [name for name in usual if name and table.mostly(name, CLOCK)]
    elif usual and usual[0] in whole and (prefer_plain or not table.among(known.OWN_IDS)):
        return {}  # A table of the user's own, who is asked if two names are equally good.
    if whole:
        return {"time": whole[0]}
    if clocks and (days or given.get("date")):
        zones = [name for name in table.among(known.ZONES) if table.values(name)]
        found = {"time": clocks[0], "date": next(iter(days), ""), "zone": next(iter(zones), "")}
        return {field: name for field, name in found.items() if name}
    return {"time": days[0]} if days and not usual else {}


def _words(table: Sample, layout: Layout) -> dict[str, str]:
    """Return the columns of words for which the best-known name would be the wrong choice."""
    own, found = layout.implied.get("event_id"), {}
    urls = [name for name in table.among(WORDS["url"]) if name not in layout.implied.values()]
    if urls:
        best = [name for name in urls if links.names_posts(table, name, own)]
        found["url"] = next(
            iter(best + [n for n in urls if not links.is_homepage(table, n, own)]), ""
        )
    if layout.kind in ("thread", "reddit") and table.values(title := table.column("", ["title"])):
        found["text"] = title or ""
    if layout.kind == "marked":
        found["root_text"] = ""
    if table.among(["is_mention"]):  # Either end of Hoaxy's edges may be the one who posted.
        found["author"] = ""
    return found

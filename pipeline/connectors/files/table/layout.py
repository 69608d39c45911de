"""Telling from a table's names and first rows how its rows make cascades, and which is the time."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.rebuilding import copied
from pipeline.connectors.files.table import names as known
from pipeline.connectors.files.table import totals
from pipeline.connectors.files.table.names import CLOCK, CORE, WORDS
from pipeline.connectors.files.table.sample import Sample, Unclear
from pipeline.schema.limits import quote

Kind = Literal["named", "linked", "reddit", "by text", "counts"]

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
    if layout.kind == "by text" or table.values(table.column("repost_of", known.LINKS)):
        as_events = "linked"
    elif layout.kind != "named" or "cascade_id" in layout.implied:
        as_events = "grouped"
    if polling := totals.infer(table, options, as_events):
        return Layout("counts", dict.fromkeys(CORE, "") | polling.columns, polling)
    if refusal:
        raise refusal
    return layout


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
        return Layout("named", implied)
    kind, found = _grouping(table, given, time)
    if kind != "named" or found:
        for field, spellings in known.BESIDE_A_LINK.items():
            if (kind != "named" or field == "followers") and not table.among(CORE[field][:1]):
                found[field] = table.column(field, spellings)
    return Layout(kind, implied | {f: name for f, name in found.items() if name and f not in given})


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


def _grouping(
    table: Sample, given: Mapping[str, str], time: str | None
) -> tuple[Kind, dict[str, str | None]]:
    own, link = table.column("event_id", known.OWN_IDS), table.column("repost_of", known.LINKS)
    text, tweet_id = table.column("text", WORDS["text"]), table.column("", ["tweet_id"])
    if "repost_of" not in given and tweet_id and not table.is_own_id(tweet_id, time):
        return "named", {}
    if own and table.among(["subreddit"]) and table.among(["link_id", "title"]):
        return "reddit", {"event_id": own, "repost_of": link}
    if link:
        return "linked", {"event_id": own, "repost_of": link}
    texts = table.values(text)
    copies = [found for found in map(copied, texts) if found]
    originals = set(texts) - {value for value in texts if copied(value)}
    if given.get("text") or (copies and (len(originals) > 1 or len(set(copies)) > 1 or own)):
        return "by text", {"event_id": own}
    for name in table.among(known.SHARED):
        distinct = len(set(values := table.values(name)))
        if distinct and table.among(["post_created"]):
            return "named", {"cascade_id": name, "event_id": table.column("event_id", ["url"])}
        if 1 < distinct < 0.9 * len(values) and not table.is_own_id(name, time):
            return "named", {"cascade_id": name}
    if not text and table.column("author", WORDS["author"]) and table.among(known.OF_ACCOUNTS):
        raise Unclear("this is a list of accounts, not of posts, so it holds no cascades")
    if text and len(originals) > max(2, len(texts) / 2):
        threads = table.among(["conversation_id", "thread_id"])
        raise Unclear(
            f"these are many posts (see {quote(text)}) with no link from a repost to its original, "
            "so it holds no cascades; name the link with --columns repost_of=NAME, or what a "
            f"cascade's rows share with --columns cascade_id={threads[0] if threads else 'NAME'}"
        )
    return "named", {}

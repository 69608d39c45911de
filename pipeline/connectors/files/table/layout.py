"""Telling from a table's names and first rows how its rows make cascades, and which is the time."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.rebuilding import copied
from pipeline.connectors.files.table import links, totals
from pipeline.connectors.files.table import names as known
from pipeline.connectors.files.table.names import CLOCK, CORE, WORDS, plain
from pipeline.connectors.files.table.sample import Sample, Unclear
from pipeline.schema.limits import quote

Kind = Literal[
    "named", "linked", "shares", "marked", "thread", "comments", "reddit", "by text", "counts"
]
Grouping = tuple[Kind, dict[str, str | None]]

ACCOUNTS = "this is a list of accounts, not of posts, so it holds no cascades"

_OF_REDDIT = re.compile(r"t[13]_[0-9a-z]+")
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
    kind, found = _grouping(table, given, time)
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


def _grouping(table: Sample, given: Mapping[str, str], time: str | None) -> Grouping:
    text, tweet_id = table.column("text", WORDS["text"]), table.column("", ["tweet_id"])
    if "repost_of" not in given and tweet_id and not table.is_own_id(tweet_id, time):
        return "named", {}
    link, parent = table.column("repost_of", known.LINKS), links.parent(table)
    if parent and (link == parent or plain(link or "") == "objectid"):
        link = None  # Beside a parent, `objectID` is a search engine's name for the row's own id.
    own = links.own_id(table, link or parent, time)
    redditish = table.among(["subreddit", "created_utc"]) and table.among(["link_id", "title"])
    replies = table.values(parent) and not table.values(link)
    if own and redditish and (not replies or table.mostly(parent, _OF_REDDIT)):
        return "reddit", {
            "event_id": own,
            "repost_of": link if table.values(link) else parent or link,
        }
    if link:
        if replies:
            table.notes.append(
                "a reply starts a cascade of its own; to follow threads, give "
                f"--columns repost_of={parent}"
            )
        # With no original among the rows, their own ids may be numbered apart from the posts'.
        shares = len(table.values(link)) == len(table.cells(link))
        shares &= plain(link).startswith(("object", "original", "root"))
        kind: Kind = (
            "reddit" if table.mostly(link, _OF_REDDIT) else "shares" if shares else "linked"
        )
        return kind, {"event_id": own, "repost_of": link}
    marks = {field: table.column(field, names) for field, names in known.IN_THE_POSTS_ROW.items()}
    if own and all(marks.values()) and not table.values(parent):
        return "marked", {"event_id": own, **marks}
    texts = table.values(text)
    copies = [found for found in map(copied, texts) if found]
    originals = set(texts) - {value for value in texts if copied(value)}
    by_text = bool(copies) and (len(originals) > 1 or len(set(copies)) > 1 or bool(own))
    if "repost_of" not in given and (by_text or (given.get("text") and not table.values(parent))):
        return "by text", {"event_id": own}
    if not (own and parent) and (pair := "repost_of" not in given and links.by_values(table, time)):
        own, parent = pair
        table.notes.append(
            f"{quote(parent)} holds the {quote(own)} of other rows, so it was followed to each "
            "thread's root; if it is no such link, give --columns repost_of="
        )
    if own and (thread := _thread(table, own, parent, time)):
        return thread
    accounts = (
        not text and table.column("author", WORDS["author"]) and table.among(known.OF_ACCOUNTS)
    )
    if accounts and not any(_is_shared(table, n, time) for n in table.among(known.SHARED[:-1])):
        raise Unclear(ACCOUNTS)
    for name in table.among(known.SHARED):
        if table.values(name) and table.among(["post_created"]):
            return "named", {"cascade_id": name, "event_id": table.column("event_id", ["url"])}
        if _is_shared(table, name, time) and not _is_homepage(table, name, own):
            unique = own and table.is_own_id(own, time)
            return "named", {"cascade_id": name, "event_id": own if unique else None}
    if text and len(originals) > max(2, len(texts) / 2):
        threads = table.among(known.THREADS)
        raise Unclear(
            f"these are many posts (see {quote(text)}) with no link from a repost to its original, "
            "so it holds no cascades; name the link with --columns repost_of=NAME, or what a "
            f"cascade's rows share with --columns cascade_id={threads[0] if threads else 'NAME'}"
            + (f"; to read each post alone, give --columns cascade_id={own}" if own else "")
        )
    return "named", {}


def _thread(table: Sample, own: str, parent: str | None, time: str | None) -> Grouping | None:
    """Return the columns of a table of replies, or None if it is not one."""
    root = links.root(table, own, parent) if parent or plain(own) == "commentid" else None
    if not (link := root or parent):
        return None
    found: dict[str, str | None] = {"event_id": own, "repost_of": link}
    if table.mostly(parent, _OF_REDDIT):
        return "reddit", found
    if root:
        return "comments" if links.is_numbered_apart(table, own, root) else "thread", found
    apart = plain(link) in map(plain, known.NUMBERED_BY_CHAT) or not table.is_own_id(own, time)
    return "thread", found | {"chat": table.column("chat", known.CHATS if apart else ())}


def _is_shared(table: Sample, name: str, time: str | None) -> bool:
    distinct, least = len(set(values := table.values(name))), plain(name) != "canonicalurl"
    return least < distinct < 0.9 * len(values) and not table.is_own_id(name, time)


def _names_posts(table: Sample, name: str, own: str | None) -> bool:
    """Say whether a column's addresses hold the ids of their rows."""
    rows = zip(links.ids(table, own)[:200], table.cells(name), strict=False)
    found = [id_.rpartition("/")[2] in url for id_, url in rows if id_ and url.startswith("http")]
    return 2 * sum(found) > len(found)


def _is_homepage(table: Sample, name: str, own: str | None) -> bool:
    """Say whether a bare `url` is one of an account's columns, and not one of its post's."""
    if plain(name) != "url" or not table.among(known.OF_ACCOUNTS) or _names_posts(table, name, own):
        return False
    author = table.column("author", WORDS["author"])
    pairs = set(zip(table.cells(author), table.cells(name), strict=True)) if author else set()
    return bool(pairs) and len(pairs) <= 1.05 * len({by for by, _ in pairs})


def _words(table: Sample, layout: Layout) -> dict[str, str]:
    """Return the columns of words for which the best-known name would be the wrong choice."""
    own, found = layout.implied.get("event_id"), {}
    urls = [name for name in table.among(WORDS["url"]) if name not in layout.implied.values()]
    if urls:
        best = [name for name in urls if _names_posts(table, name, own)]
        found["url"] = next(iter(best + [n for n in urls if not _is_homepage(table, n, own)]), "")
    if layout.kind in ("thread", "reddit") and table.values(title := table.column("", ["title"])):
        found["text"] = title or ""
    if layout.kind == "marked":
        found["root_text"] = ""
    if table.among(["is_mention"]):  # Either end of Hoaxy's edges may be the one who posted.
        found["author"] = ""
    return found

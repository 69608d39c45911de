"""The rules by which rows make cascades, where no column names them. The first that fits wins."""

import re
from typing import Literal, NamedTuple

from pipeline.connectors.files.rebuilding import copied
from pipeline.connectors.files.table import links
from pipeline.connectors.files.table import names as known
from pipeline.connectors.files.table.names import WORDS, plain
from pipeline.connectors.files.table.sample import Sample, Unclear
from pipeline.schema.limits import quote

Kind = Literal[
    "named", "linked", "shares", "marked", "thread", "comments", "reddit", "by text", "counts"
]
Grouping = tuple[Kind, dict[str, str | None]]
"""A kind of layout, and the column for each field that makes it."""

ACCOUNTS = "this is a list of accounts, not of posts, so it holds no cascades"
_OF_STORIES = ("text", "links", "link_title", "quoted_url", "tags")
_OF_REDDIT = re.compile(r"t[13]_[0-9a-z]+")


class _Columns(NamedTuple):
    """The columns that the rules ask about. A link names an original, and a parent any row."""

    own: str | None
    link: str | None
    parent: str | None
    time: str | None
    text: str | None


def grouping(table: Sample, time: str | None) -> Grouping:
    """Return how a table's rows make cascades, or raise Unclear."""
    tweet_id = table.column("", ["tweet_id"])
    if "repost_of" not in table.given and tweet_id and not table.is_own_id(tweet_id, time):
        return "named", {}
    link, parent = table.column("repost_of", known.LINKS), links.parent(table)
    if parent and (link == parent or plain(link or "") == "objectid"):
        link = None  # Beside a parent, `objectID` is a search engine's name for the row's own id.
    own, text = links.own_id(table, link or parent, time), table.column("text", WORDS["text"])
    columns = _Columns(own, link, parent, time, text)
    rules = (_reddit, _by_link, _by_reposter, _by_text, _by_parent, _by_address, _no_cascades)
    return next(filter(None, (rule(table, columns) for rule in rules)), ("named", {}))


def _reddit(table: Sample, columns: _Columns) -> Grouping | None:
    own, link, parent, *_ = columns
    used = link if table.values(link) else parent or link
    named = table.among(["subreddit", "created_utc"]) and table.among(["link_id", "title"])
    fits = named and (used == link or not table.values(used) or table.mostly(used, _OF_REDDIT))
    return ("reddit", {"event_id": own, "repost_of": used}) if own and fits else None


def _by_link(table: Sample, columns: _Columns) -> Grouping | None:
    if not (link := columns.link):
        return None
    if table.values(columns.parent) and not table.values(link):
        table.notes.append(
            "a reply starts a cascade of its own; to follow threads, give "
            f"--columns repost_of={columns.parent}"
        )
    # With no original among the rows, their own ids may be numbered apart from the posts'.
    shares = len(table.values(link)) == len(table.cells(link))
    shares &= plain(link).startswith(("object", "original", "root"))
    kind: Kind = "reddit" if table.mostly(link, _OF_REDDIT) else "shares" if shares else "linked"
    return kind, {"event_id": columns.own, "repost_of": link}


def _by_reposter(table: Sample, columns: _Columns) -> Grouping | None:
    marks = {field: table.column(field, names) for field, names in known.IN_THE_POSTS_ROW.items()}
    fits = columns.own and all(marks.values()) and not table.values(columns.parent)
    return ("marked", {"event_id": columns.own, **marks}) if fits else None


def _by_text(table: Sample, columns: _Columns) -> Grouping | None:
    texts = set(table.values(columns.text))
    copies = [found for found in map(copied, texts) if found]
    seen = copies and (len(texts) - len(copies) > 1 or len(set(copies)) > 1 or columns.own)
    asked = table.given.get("text") and not table.values(columns.parent)
    fits = "repost_of" not in table.given and (seen or asked)
    return ("by text", {"event_id": columns.own}) if fits else None


def _by_parent(table: Sample, columns: _Columns) -> Grouping | None:
    own, _, parent, time, _ = columns
    if (
        not (own and parent)
        and "repost_of" not in table.given
        and (pair := links.by_values(table, time))
    ):
        own, parent = pair
        table.notes.append(
            f"{quote(parent)} holds the {quote(own)} of other rows, so it was followed to each "
            "thread's root; if it is no such link, give --columns repost_of="
        )
    if not own or not (parent or plain(own) == "commentid"):
        return None
    root = links.root(table, own, parent)
    found = {"event_id": own, "repost_of": root or parent}
    if table.mostly(parent, _OF_REDDIT):
        return "reddit", found
    if root:
        return "comments" if links.is_numbered_apart(table, own, root) else "thread", found
    apart = plain(parent or "") in map(plain, known.NUMBERED_BY_CHAT)
    chat = table.column("chat", known.CHATS if apart or not table.is_own_id(own, time) else ())
    return ("thread", found | {"chat": chat}) if parent else None


def _by_address(table: Sample, columns: _Columns) -> Grouping | None:
    own, time = columns.own, columns.time
    for name in table.among(known.SHARED):
        if table.values(name) and table.among(["post_created"]):
            return "named", {"cascade_id": name, "event_id": table.column("event_id", ["url"])}
        values = table.values(name)
        distinct, least = len(set(values)), plain(name) != "canonicalurl"
        shared = least < distinct < 0.9 * len(values) and not table.is_own_id(name, time)
        if shared and not links.is_homepage(table, name, own):
            unique = own and table.is_own_id(own, time)
            return "named", {"cascade_id": name, "event_id": own if unique else None}
    return None


def _no_cascades(table: Sample, columns: _Columns) -> Grouping | None:
    own, text, texts = columns.own, columns.text, table.values(columns.text)
    if not text and table.column("author", WORDS["author"]) and table.among(known.OF_ACCOUNTS):
        raise Unclear(ACCOUNTS)
    if table.may_be_lone_posts and any(table.column(one, WORDS[one]) for one in _OF_STORIES):
        return "by text", {"event_id": own}
    if text and len({one for one in texts if not copied(one)}) > max(2, len(texts) / 2):
        threads = table.among(known.THREADS)
        raise Unclear(
            f"these are many posts (see {quote(text)}) with no link from a repost to its original, "
            "so it holds no cascades; name the link with --columns repost_of=NAME, or what a "
            f"cascade's rows share with --columns cascade_id={threads[0] if threads else 'NAME'}"
            + (f"; to read each post alone, give --columns cascade_id={own}" if own else "")
        )
    return None

"""Which of a table's columns hold each row's own id, its address, and its links to other rows."""

import re
from itertools import product

from pipeline.connectors.files.table import names as known
from pipeline.connectors.files.table.names import WORDS, plain
from pipeline.connectors.files.table.sample import Sample

_DECORATION = re.compile(r"^(t[13]_|[x'](?=[0-9]))|\.0$")
_ANOTHER_ID = re.compile(r"(?!.*(user|author|account|conversation|thread)).*id")
_OF_ANOTHER_KIND = re.compile("user|author|account|name|quot|count|num|[0-9]")
_LIKE_A_LINK = re.compile("parent|repl[yi]|re(post|tweet|blog)|share|forward|^pid$|^resto$")
_MAYBE_A_LINK = re.compile(f"{_LIKE_A_LINK.pattern}|source|origin|root|thread|via|ref")
_ENDINGS = ("id", "of", "to", "from", "parent")
_SHORT = re.compile("[0-9]{1,6}")


def ids(table: Sample, name: str | None) -> list[str]:
    """Return a column's ids without what tools put around them."""
    return [_DECORATION.sub("", cell) for cell in table.cells(name)] if name else []


def is_serial(table: Sample, name: str) -> bool:
    """Say whether a column holds small numbers, which may equal another column's by chance."""
    return all(map(_SHORT.fullmatch, table.cells(name)))


def parent(table: Sample) -> str | None:
    """Return the column that is named like a link to the row which each one answers."""
    if "repost_of" in table.given:
        name = table.column("repost_of", ())
        return name if plain(name or "") in map(plain, known.PARENTS) else None
    found = table.among(known.PARENTS)
    return next(filter(table.values, found), next(iter(found), None))


def own_id(table: Sample, link: str | None, time: str | None) -> str | None:
    """Return the column of each post's own id: the one that the links name, if they name any."""
    found = [
        name for name in table.choices("event_id", (*known.OWN_IDS, "object_id")) if name != link
    ]
    found = [name for name in found if table.is_own_id(name, time)] or found
    targets = set(ids(table, link)) - {"", "0", "NA"}
    if targets and "event_id" not in table.given and all(is_serial(table, n) for n in found[:1]):
        # That may only number the rows, and the posts' ids have a name that is not known.
        others = [
            name for name in table.names if name != link and _ANOTHER_ID.fullmatch(plain(name))
        ]
        named = [name for name in others if not targets.isdisjoint(ids(table, name))]
        found += [name for name in named if table.is_own_id(name, time)]
    linked = (name for name in found if not targets.isdisjoint(ids(table, name)))
    return next(linked, next(iter(found), None))


def by_values(table: Sample, time: str | None) -> tuple[str, str] | None:
    """Return two columns of unknown names, of which the second holds other rows' first."""
    names = [name for name in table.among(table.names) if not _OF_ANOTHER_KIND.search(plain(name))]
    linking = [name for name in names if _MAYBE_A_LINK.search(plain(name))]
    owns = table.choices("event_id", (*known.OWN_IDS, *names)) if linking else []
    owns = [name for name in owns if len(table.values(name)) > 2 and table.is_own_id(name, time)]
    for link, own in product(linking, owns):
        # A count of shares or replies is no link, though its numbers are those of rows.
        named = _LIKE_A_LINK.search(plain(link)) and plain(link).endswith(_ENDINGS)
        if own != link and (named or not is_serial(table, own)) and _names_rows(table, own, link):
            return own, link
    return None


def _names_rows(table: Sample, own: str, link: str) -> bool:
    rows = zip(ids(table, own), ids(table, link), strict=True)
    targets = [to for id_, to in rows if to != id_ and to.lower() not in known.NO_LINK]
    found = list(filter(set(ids(table, own)).__contains__, targets))
    return 3 * len(found) > len(targets)


def has_chains(table: Sample, own: str, link: str) -> bool:
    """Say whether a row links to one that itself links to a third."""
    parents = dict(zip(ids(table, own), ids(table, link), strict=True))
    inner = {id_ for id_, to in parents.items() if to != id_ and to.lower() not in known.NO_LINK}
    return not inner.isdisjoint(parents.values())


def root(table: Sample, own: str, link: str | None) -> str | None:
    """Return a column that names each reply's root, which spares following the links."""
    for name in table.among(known.ROOTS):
        if name != own and table.values(name):
            return name
    answers = set(table.values(link))
    for name in table.among(known.THREADS) if link else ():
        rows = zip(ids(table, own), ids(table, name), table.cells(link or own), strict=True)
        if all(top and (id_ == top) == (to not in answers) for id_, top, to in rows):
            return name
    return None


def is_numbered_apart(table: Sample, own: str, roots: str) -> bool:
    """Say whether the roots are rows of another table, whose ids may equal these rows' own."""
    rows = zip(ids(table, own), ids(table, roots), strict=True)
    posts = {id_ for id_, top in rows if top == id_ or top.lower() in known.NO_LINK}
    wanted = set(ids(table, roots)) - known.NO_LINK
    return is_serial(table, own) and 2 * len(posts & wanted) <= len(wanted)


def of_edges(table: Sample, cascade: str, time: str | None) -> str | None:
    """Return the column of posts' ids, if some posts have several rows, as in a list of edges."""
    for name in table.among(("tweet_id", "status_id", "imported_id", "comment_id", "message_id")):
        posts = set(cells := table.cells(name))
        moments = set(zip(cells, table.cells(time or name), strict=True))
        if len(set(table.cells(cascade))) < len(posts) == len(moments) < len(cells):
            return name
    return None


def names_posts(table: Sample, name: str, own: str | None) -> bool:
    """Say whether a column's addresses hold the ids of their rows."""
    rows = zip(ids(table, own)[:200], table.cells(name), strict=False)
    found = [id_.rpartition("/")[2] in url for id_, url in rows if id_ and url.startswith("http")]
    return 2 * sum(found) > len(found)


def is_homepage(table: Sample, name: str, own: str | None) -> bool:
    """Say whether a bare `url` is one of an account's columns, and not one of its post's."""
    if plain(name) != "url" or not table.among(known.OF_ACCOUNTS) or names_posts(table, name, own):
        return False
    author = table.column("author", WORDS["author"])
    pairs = set(zip(table.cells(author), table.cells(name), strict=True)) if author else set()
    return bool(pairs) and len(pairs) <= 1.05 * len({by for by, _ in pairs})

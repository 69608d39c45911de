"""Authors, hashtags and links, ranked by the reposts that their open posts have still to come."""

from collections.abc import Callable, Iterable
from typing import Any

import msgspec

from pipeline.dashboard.store.cascades import CascadeStore, Query
from pipeline.rules.words import hashtags, links
from pipeline.schema.posts import Post

_POSTS = 2000  # The open posts with most to come are counted, as the rest add little.
KINDS: dict[str, Callable[[Post], Iterable[str]]] = {
    "authors": lambda post: filter(None, [post.author]),
    "hashtags": hashtags,
    "links": links,
}


def ranked(store: CascadeStore, kind: str, query: Query) -> list[dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    leading = msgspec.structs.replace(query, sort="coming", state="open", limit=_POSTS, offset=0)
    for cascade in store.rank(leading)[0]:
        record = cascade.record
        for name in KINDS[kind](record.post or Post()):
            first = {"name": name, "posts": 0, "observed": 0, "coming": 0.0, "leader": record}
            topic = found.setdefault(name, first)
            topic["posts"] += 1
            topic["observed"] += record.observed
            topic["coming"] += cascade.coming
    return sorted(found.values(), key=lambda topic: (-topic["coming"], topic["name"]))

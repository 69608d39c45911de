"""Which account a post or an event belongs to, and what the removal of an account takes with it.

An account goes by its name as `author` spells it. A Bluesky account also goes by its permanent id,
which is in its posts' addresses and its events' ids. Stores know an account only by its key.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from hawkes_core.internal import Floats, borrowing
from pipeline.schema.activity import Activity
from pipeline.schema.events import Events
from pipeline.schema.forecasts import Forecasts
from pipeline.schema.hashing import keys_of
from pipeline.schema.posts import FIELDS, ROOT_FIELDS, Post, decode_post
from pipeline.schema.strings import Bytes, Places, Spans, Strings

BLUESKY_PROFILE, AT_URI = "https://bsky.app/profile/", "at://"
"""An address or an id that starts so goes on with an account's id, and a slash."""
_SLASH = ord("/")
_ROUNDING = 1e-3  # Seconds by which a record's time less its age can differ from its post's time.

Keys = NDArray[np.int64]
Removals = Mapping[int, float]
"""Removed accounts by key, each with the time up to which its posts and reposts go."""


def account_key(name: str) -> int:
    """Return what `keys_of` does for one name."""
    return ((xxh3_64_intdigest(name.encode()) | 1) ^ 2**63) - 2**63


def owners(post: Post) -> set[int]:
    """Return the keys under which a post's author may be removed."""
    names = [post.author]
    if post.url and post.url.startswith(BLUESKY_PROFILE):
        names.append(post.url[len(BLUESKY_PROFILE) :].partition("/")[0])
    return {account_key(name) for name in names if name}


def is_removed(post: Post | None, posted: float, removals: Removals) -> bool:
    """Say whether a post that was made at this time goes with a removed account."""
    return post is not None and goes(owners(post), posted, removals)


def removed_posts(forecasts: Forecasts, removals: Removals) -> set[bytes]:
    """Return the ids of the cascades among these whose posts go with removed accounts."""
    posted = (forecasts.columns["time"] - forecasts.columns["age"]).tolist()
    return {
        name
        for name, post, time in zip(forecasts.cascade_ids, forecasts.posts, posted, strict=True)
        if post and goes(_owners_in_json(post), time, removals)
    }


def erased(activity: Activity, keys: Keys, removals: Removals) -> Activity:
    """Return the rows without the words and names of these posts and accounts, or else the same
    object if it has none of them."""
    gone, rows = np.isin(activity.keys, keys), activity.rows
    if not removals:
        return activity.without_words(gone, gone) if gone.any() else activity
    until = times_of(removals)
    nameless = gone | (activity.times <= np.fmax(until(rows["account"]), until(rows["permanent"])))
    for row in np.flatnonzero(activity.posts.known).tolist():  # A copy may be of any earlier time.
        gone[row] |= not removals.keys().isdisjoint(_owners_in_json(activity.posts[row]))
    return activity.without_words(gone, nameless) if (gone | nameless).any() else activity


@functools.lru_cache(maxsize=1024)
def _owners_in_json(post: bytes) -> set[int]:
    return owners(decode_post(post))


def goes(keys: set[int], posted: float, removals: Removals) -> bool:
    """Say whether a post with these owners, made at this time, goes with a removed account."""
    return any(posted <= removals.get(key, -math.inf) + _ROUNDING for key in keys)


def merged(*removals: Removals) -> dict[int, float]:
    """Return each account's latest removal."""
    found: dict[int, float] = {}
    for own in removals:
        found |= {key: max(until, found.get(key, until)) for key, until in own.items()}
    return found


def times_of(removals: Removals) -> Callable[[Keys], Floats]:
    """Return a function that gives the time of each key's removal, or NaN."""
    keys = np.array(sorted(removals), np.int64)
    times = np.array([removals[key] for key in keys.tolist()], float)

    def until(wanted: Keys) -> Floats:
        places = keys.searchsorted(wanted).clip(max=len(keys) - 1)
        return np.where(keys[places] == wanted, times[places], np.nan)

    return until


def accounts_in(column: Spans, prefix: str) -> Strings:
    """Return what stands between the prefix and the next slash, in each text that starts so."""
    lengths, start = np.full(len(column), -1), np.frombuffer(prefix.encode(), np.uint8)
    _measure(*column.arrays, start, lengths)
    return Strings(column.data, column.starts + len(start), lengths)


@borrowing
def _measure(data: Bytes, starts: Places, lengths: Places, prefix: Bytes, found: Places) -> None:
    for row in range(len(starts)):
        at, size = starts[row], 0
        while size < min(len(prefix), lengths[row]) and data[at + size] == prefix[size]:
            size += 1
        if size == len(prefix):
            while size < lengths[row] and data[at + size] != _SLASH:
                size += 1
            found[row] = size - len(prefix) if size > len(prefix) else -1


def without_removed(events: Events, until: Callable[[Keys], Floats]) -> Events:
    """Return the events without the words and names of removed accounts.

    `until` gives the time of each key's removal, or NaN. A copy of a post that does not say when
    the post was made, and a `via`, may be of any earlier time.
    """

    def removed(times: Floats | float, *columns: tuple[str, str]) -> NDArray[np.bool_]:
        found = np.zeros(len(events), bool)
        for name, prefix in (one for one in columns if one[0] in events.optional):
            column = events.strings(name)
            found |= times <= until(keys_of(accounts_in(column, prefix) if prefix else column))
        return found

    posted = np.nan_to_num(events.numbers("root_time"), nan=-math.inf)
    copy = removed(posted, ("root_author", ""), ("root_url", BLUESKY_PROFILE))
    own = removed(events.time, ("author", ""), ("url", BLUESKY_PROFILE), ("event_id", AT_URI))
    via = removed(-math.inf, ("via", AT_URI))
    gone: Sequence[tuple[Sequence[str], NDArray[np.bool_]]] = (
        (FIELDS, own | copy),  # A repost's own text repeats its post's.
        (ROOT_FIELDS, copy),
        (("via",), via),
    )
    return events.having(
        **{
            name: events.strings(name).only(~rows)
            for names, rows in gone
            if rows.any()
            for name in events.optional.keys() & set(names)
        }
    )

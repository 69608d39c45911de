"""From the shares that are evidence about a group, to the lists of its record."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from pipeline.schema.groups import Evidence, Group, Pair, Share
from pipeline.stages.groups.steps import NEIGHBOURS

MOST_BYTES = 500_000


class Lengths(NamedTuple):
    """The most that a record lists of each kind."""

    accounts: int = 5000
    cascade_ids: int = 1000
    things: int = 50
    shares: int = 100
    paired_accounts: int = 150
    pairs: int = 1500


WHOLE = Lengths(*[2**62] * 6)


def linked_pairs(shares: np.ndarray, window: float, min_posts: int) -> tuple[np.ndarray, ...]:
    """Return the linked pairs among shares: two accounts, their posts and their seconds apart.

    As in the stage, a share is paired with the NEIGHBOURS shares of its thing before it.
    """
    shares = shares[np.lexsort((shares["time"], shares["thing"]))]
    time, thing, post = (shares[name].copy() for name in ("time", "thing", "post"))
    keys, account = np.unique(shares["account"], return_inverse=True)
    earlier, found = np.arange(len(shares)), [np.zeros((2, 0), np.intp)]
    for lag in range(1, NEIGHBOURS + 1):
        later = (earlier := earlier[earlier + lag < len(shares)]) + lag
        earlier = earlier[
            (thing[earlier] == thing[later]) & (time[later] - time[earlier] <= window)
        ]
        if not len(earlier):
            break
        found.append(np.array([earlier, earlier + lag]))
    rows = np.concatenate(found, axis=1)
    rows = rows[:, account[rows[0]] != account[rows[1]]]
    a, b = np.where(account[rows[0]] < account[rows[1]], rows, rows[::-1])
    pairs, pair = np.unique(account[a] * len(keys) + account[b], return_inverse=True)
    gap = np.abs(time[a] - time[b])

    def nearest_of_each(values: np.ndarray) -> np.ndarray:
        order = np.lexsort((gap, values, pair))
        new = (np.diff(pair[order], prepend=-1) != 0) | (np.diff(values[order], prepend=0) != 0)
        return order[new]

    nearest = nearest_of_each(thing[a])
    posts = np.bincount(pair[nearest])
    seconds = np.bincount(pair[nearest], gap[nearest]) / posts
    for side in (a, b) if (post != thing).any() else ():
        posts = np.minimum(posts, np.bincount(pair[nearest_of_each(post[side])]))
    pairs, kept = pairs[posts >= min_posts], posts >= min_posts
    return keys[pairs // len(keys)], keys[pairs % len(keys)], posts[kept], seconds[kept]


def described(
    group: Group,
    shares: np.ndarray,
    names: Mapping[int, str],
    label: Callable[[int], str | None],
    lengths: Lengths | None = None,
) -> Group:
    """Fill in a record from its evidence. With no `lengths`, it is made to fit in a message."""
    if lengths is not None:
        return _described(group, shares, names, label, lengths)
    lengths = Lengths()
    while True:
        record = _described(group, shares, names, label, lengths)
        if len(msgspec.json.encode(record)) <= MOST_BYTES:
            return record
        lengths = Lengths(*(max(2, most // 2) for most in lengths))


def _described(
    group: Group,
    shares: np.ndarray,
    names: Mapping[int, str],
    label: Callable[[int], str | None],
    most: Lengths,
) -> Group:
    keys, counts = np.unique(shares["account"], return_counts=True)
    ranked = sorted(
        zip((-counts).tolist(), map(names.__getitem__, keys.tolist()), keys, strict=True)
    )
    posts = list(dict.fromkeys(shares["post"][::-1].tolist()))
    things = list(dict.fromkeys(shares["thing"][::-1].tolist()))
    by_thing = shares[np.argsort(shares["thing"], kind="stable")]
    sorted_things, listed = by_thing["thing"].copy(), things[: most.things]
    spans = (sorted_things.searchsorted(listed, side).tolist() for side in ("left", "right"))
    parts = [by_thing[start:stop].tolist() for start, stop in zip(*spans, strict=True)]
    if len(ranked) > most.paired_accounts:
        shares = shares[
            np.isin(shares["account"], [one[2] for one in ranked[: most.paired_accounts]])
        ]
    columns = (one.tolist() for one in linked_pairs(shares, group.window, group.min_posts))
    pairs = [
        Pair(min(names[a], names[b]), max(names[a], names[b]), count, round(seconds, 3))
        for a, b, count, seconds in zip(*columns, strict=True)
    ]
    pairs.sort(key=lambda pair: (-pair.posts, pair.seconds_apart, pair.a, pair.b))
    sizes = (len(ranked), len(posts), len(things), max(map(len, parts)), len(ranked), len(pairs))
    return msgspec.structs.replace(
        group,
        size=len(ranked),
        posts=len(things),
        accounts=[name for _, name, _ in ranked[: most.accounts]],
        cascade_ids=list(filter(None, map(label, posts[: most.cascade_ids]))),
        evidence=[_evidence(part, names, label, most.shares) for part in parts],
        pairs=pairs[: most.pairs],
        shortened=any(size > limit for size, limit in zip(sizes, most, strict=True)),
    )


def _evidence(
    entries: list[tuple[float, int, int, int, int]],
    names: Mapping[int, str],
    label: Callable[[int], str | None],
    most: int,
) -> Evidence:
    first, _, thing, post, _ = entries[0]
    is_link = thing != post
    shares = [
        Share(names[account], time, label(post) if is_link else None)
        for time, account, _, post, _ in entries[:most]
    ]
    subject = (None, label(thing)) if is_link else (label(thing), None)
    return Evidence(len({one[1] for one in entries}), first, entries[-1][0], shares, *subject)

"""The shares in a page of activity, and the names in those that are still within the window."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, replace

import msgspec
import numpy as np
from numpy.typing import NDArray

from pipeline.schema.activity import (
    EARLIEST,
    ORIGINAL,
    REPOST,
    Activity,
    PackedActivity,
    joined_rows,
)
from pipeline.schema.hashing import keys_of
from pipeline.schema.posts import Post
from pipeline.schema.shared_links import shared_links
from pipeline.schema.strings import Spans
from pipeline.stages.groups import steps
from pipeline.stages.groups.share_log import ENTRY
from pipeline.stages.groups.steps import Keys
from pipeline.stages.stored import Fields, StoredTable

MOST_LINKS = 4
_LINK_KEY = 0x5BD1E995 << 1  # It keeps a link's key apart from that of an id with its spelling.
_decode_post = msgspec.json.Decoder(Post).decode


def shares_in(activity: Activity) -> tuple[np.ndarray, Activity]:
    """Return the log's entries for a page, and their rows, which have any link in `posts`."""
    role, named = activity.rows["role"], (activity.rows["account"] != 0) & activity.authors.known
    rows = np.flatnonzero(named & ((role == REPOST) | (role == EARLIEST)))
    posts = np.flatnonzero(named & ((role == ORIGINAL) | (role == EARLIEST)) & activity.posts.known)
    found = [
        (row, link.encode())
        for row, post in zip(posts.tolist(), activity.posts[posts], strict=True)
        if b"://" in post
        for link in shared_links(_decode_post(post))[:MOST_LINKS]
    ]
    links = Spans.absent(len(rows))
    if found:
        order = np.argsort(rows := np.append(rows, [row for row, _ in found]), kind="stable")
        rows, links = rows[order], Spans.joined([links, Spans.of(one for _, one in found)])[order]
    shares = replace(activity.select(rows), posts=links)
    entries = np.empty(len(shares), ENTRY)
    entries["time"], entries["account"] = shares.times, shares.identities
    entries["thing"] = entries["post"] = shares.keys
    if found:
        entries["thing"][links.known] = keys_of(links[links.known]) ^ _LINK_KEY
    entries["kind"] = np.where(shares.rows["role"] == REPOST, steps.REPOST, steps.OTHER_SHARE)
    return entries, shares


@dataclass(slots=True)
class _Page:
    first: int
    shares: Activity
    latest: float
    stored: bool = False


class RecentNames:
    """Shares with their names, by their serial numbers in the log."""

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self._table = StoredTable(PackedActivity, stored)
        pages = {int(name): Activity.unpack(page) for name, page in self._table.items()}
        self._pages = [_Page(n, pages[n], pages[n].times.max(), True) for n in sorted(pages)]

    @property
    def first(self) -> int | None:
        return self._pages[0].first if self._pages else None

    def add(self, first: int, shares: Activity) -> None:
        self._pages.append(_Page(first, shares, shares.times.max()))

    def find(self, serial: int) -> tuple[Activity, int]:
        """Return the page that has a share, and its row there."""
        page = self._pages[bisect_right(self._pages, serial, key=lambda page: page.first) - 1]
        return page.shares, serial - page.first

    def forget_before(self, time: float, serial: int) -> None:
        """Drop the oldest shares, while they are before this time or this serial number."""
        while self._pages:
            page = self._pages[0]
            if page.latest >= time and page.first + len(page.shares) > serial:
                cut = max(serial - page.first, int((page.shares.times >= time).argmax()))
                if cut and not page.stored:
                    page.first, page.shares = page.first + cut, page.shares.select(slice(cut, None))
                return
            self._table.drop(str(self._pages.pop(0).first))

    def wipe(self, posts: Keys, removals: Mapping[int, float]) -> dict[int, float]:
        """Wipe the names in shares of these posts, and in those by removed accounts.

        Return the removals again, by the keys under which the log has those accounts.
        """
        if not self._pages:
            return {}
        rows = joined_rows([page.shares.rows for page in self._pages])
        wiped: NDArray[np.bool_] = np.isin(rows["key"], posts) & (rows["account"] != 0)
        found: dict[int, float] = {}
        for column in ("account", "permanent") if removals else ():
            for row in np.flatnonzero(np.isin(rows[column], list(removals))).tolist():
                if rows["time"][row] <= (time := removals[int(rows[column][row])]):
                    wiped[row], found[int(rows["permanent"][row] or rows["account"][row])] = (
                        True,
                        time,
                    )
        ends = np.cumsum([len(page.shares) for page in self._pages])
        for number in np.unique(ends.searchsorted(np.flatnonzero(wiped), "right")).tolist():
            page = self._pages[number]
            own = wiped[ends[number] - len(page.shares) : ends[number]]
            shares = page.shares.without_words(own, own)
            page.shares = replace(shares, cascade_ids=shares.cascade_ids.only(~own))
            if page.stored:
                self._table.put(str(page.first), page.shares.pack())
        return found

    def changes(self) -> Fields:
        for page in reversed(self._pages):
            if page.stored:
                break
            packed = self._table.put(str(page.first), page.shares.pack())
            page.shares, page.stored = Activity.unpack(packed), True  # This frees the larger page.
        return self._table.changes()

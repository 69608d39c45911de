"""Works out what remains of a group that has lost some of its evidence."""

import numpy as np
from numpy.typing import NDArray

from pipeline.stages.groups.share_log import ShareLog


def regrouped(
    entries: np.ndarray, window: float, min_posts: int
) -> tuple[list[tuple[list[int], int]], NDArray[np.bool_]]:
    """Return the groups that these shares alone make, and which of the shares are their evidence.

    Each group is its accounts' keys and its amount of evidence. The largest comes first.
    """
    log = ShareLog(window, min_posts)
    log.append(entries)
    while log.taken < log.end:
        log.take()
    accounts, shares = log.accounts.rows[: log.accounts.count], log.rows[1 : log.end]
    roots = accounts["parent"]
    while ((higher := roots[roots]) != roots).any():
        roots = higher
    amounts = np.bincount(roots[shares["account"][shares["evidence"]]])
    parts: dict[int, list[int]] = {}
    for root, key in zip(roots.tolist(), accounts["key"].tolist(), strict=True):
        if root:
            parts.setdefault(root, []).append(key)
    found = [(part, int(amounts[root])) for root, part in parts.items()]
    return sorted(found, key=lambda one: (-len(one[0]), min(one[0]))), shares["evidence"]

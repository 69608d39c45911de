"""python -m benchmarks.groups: how well groups that are planted in real logs are found.

Groups of 12, 25 and 40 accounts are planted in each log, once as new accounts and once as accounts
that the log already has. Each group reposts eight of the log's posts, each time with 70% of its
accounts, within a span of 30 to 120 s. Nothing was tuned on these runs.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

import hawkes_stream as hs
from benchmarks.measuring import real_log

_SIZES, _POSTS, _TAKING_PART, _SEEDS = (12, 25, 40), 8, 0.7, range(5)
Row = tuple[float, str, str]
"""An event's time, its cascade's id and its account."""


def planted(rows: list[Row], seed: int, new: bool) -> tuple[list[Row], set[str]]:
    """Return the log with the groups' reposts, in the order of time, and the groups' accounts."""
    rng, known = np.random.default_rng(seed), sorted({row[2] for row in rows})
    chosen = rng.choice(len(known), sum(_SIZES), replace=False).tolist()
    names, added = [f"new-{n}" if new else known[n] for n in chosen], list[Row]()
    for group in np.split(np.array(names), np.cumsum(_SIZES)[:-1]):
        for start, post, _ in (rows[n] for n in rng.integers(0, len(rows), _POSTS)):
            who = rng.choice(group, round(_TAKING_PART * len(group)), replace=False).tolist()
            times = start + 1 + np.floor(rng.uniform(0, rng.uniform(30, 120), len(who)))
            added += ((at, post, name) for at, name in zip(times.tolist(), who, strict=True))
    return sorted(rows + added), set(names)


def by_every_pair(rows: list[Row]) -> set[str]:
    """Return the accounts that met another on three posts within 60 s, by listing every pair."""
    recent, met = defaultdict[str, list[Row]](list), set[tuple[str, str, str]]()
    for at, post, name in rows:
        recent[post] = near = [one for one in recent[post] if at - one[0] <= 60]
        met.update((min(name, one[2]), max(name, one[2]), post) for one in near if one[2] != name)
        near.append((at, post, name))
    pairs = Counter((a, b) for a, b, _ in met)
    return {name for pair, posts in pairs.items() if posts >= 3 for name in pair}


def _scores(name: str, new: bool) -> Iterator[tuple[float, ...]]:
    table = hs.read(real_log(f"{name}.csv.gz")).select(["time", "cascade_id", "author"]).drop_null()
    rows = list(zip(*(column.to_pylist() for column in table.columns), strict=True))
    for seed in _SEEDS:
        log, members = planted(rows, seed, new)
        groups = hs.groups(table.from_arrays([*zip(*log, strict=True)], table.column_names))
        ours = {account for group in groups["accounts"].to_pylist() for account in group}
        yield tuple(
            score
            for found in (ours, by_every_pair(log))
            for score in (len(found & members) / len(members), len(found - members))
        )


def main() -> None:
    print("| Log | Accounts | Found | Worst seed | Others | Every pair: found | Others |")
    print("|---" * 7 + "|")
    for name in ("weibo", "college", "hashtags", "shares-russia"):
        for new in (True, False):
            scores = np.array(list(_scores(name, new)))
            found, others, theirs, their_others = scores.mean(axis=0)
            cells = [name, "new" if new else "known", f"{found:.1%}", f"{scores[:, 0].min():.1%}"]
            cells += [f"{others:.1f}", f"{theirs:.1%}", f"{their_others:.1f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""The compiled loops over the log of shares.

Two shares *meet* if different accounts made them, of the same thing, within the window. Two
accounts are *linked* once enough of their shares have met, and those shares are *evidence*.

No pair is stored, as a viral post has quadratically many. A new share is instead compared with at
most NEIGHBOURS earlier shares of its thing, by looking up what else the two shared in company.
Half of those are simply the latest. The rest are the latest *candidates*, whose accounts had met
enough to be linked by one more meeting, so that a crowd of newcomers hides nobody.

Each account has a 16-bit fingerprint of its last HISTORY shares that met, which rules out nearly
all neighbours without reading the log. Place 0 of every array is unused, so that 0 means none.
"""

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import Floats, Record, borrowing, int64

Ints = NDArray[np.int32]
Keys = NDArray[np.int64]

NEIGHBOURS, HISTORY = 128, 64
PERIOD = 60.0
"""Records fall due at multiples of so many seconds of event time."""

REPOST, OTHER_SHARE, ERASURE, REMOVAL = range(4)
"""A row's kind. The last two void the shares of a post, and those of an account up to a time."""

SHARE = np.dtype(
    [
        ("time", "f8"),
        ("account", "i4"),
        ("thing", "i4"),  # A post or a link.
        ("post", "i4"),  # The thing itself, or the post that held the link.
        ("before", "i4"),  # The thing's previous share.
        ("candidate", "i4"),  # The thing's previous candidate.
        ("own", "i4"),  # The account's previous share.
        ("own_met", "i4"),  # The account's previous share that met another.
        ("kind", "u1"),
        ("late", "?"),
        ("met", "?"),
        ("evidence", "?"),
    ]
)
ACCOUNT = np.dtype(
    [
        ("key", "i8"),
        ("joined", "f8"),
        ("removed", "f8"),
        ("last", "i4"),
        ("last_met", "i4"),
        ("met", "i4"),
        ("prints", "i4"),  # Its row of fingerprints, from its second meeting on.
        ("parent", "i4"),  # An account of its group that is nearer the root. 0 if it is in none.
        ("compared", "i4"),  # The last share that it was compared with.
    ]
)
THING = np.dtype(
    [
        ("key", "i8"),
        ("last_join", "f8"),  # When the last of its reposters joined a group.
        ("last", "i4"),
        ("last_candidate", "i4"),
        ("reposts", "i4"),
        ("by_members", "i4"),
        ("listed", "i2"),  # Its place in the history that is being compared.
        ("erased", "?"),
        ("labelled", "?"),
    ]
)
HEAD = np.dtype(
    [
        ("clock", "f8"),
        ("window", "f8"),
        ("until", "f8"),  # No share from this time on is taken.
        ("min_posts", "i8"),
        ("named_from", "i8"),  # The names of earlier shares are not known.
        ("named_most", "i8"),
        ("prints", "i8"),
        ("notes", "i8"),
        ("crowded", "i8"),  # How many shares had more neighbours than they were compared with.
    ]
)
NEEDS_LABEL, NEW_EVIDENCE = -1, -2
"""A note is a share with one of these, or with a share whose account's group it has joined."""
MOST_NOTES = (NEIGHBOURS + 1) * (HISTORY + 3)
"""One share makes no more notes than this."""
WORK = 2 * (HISTORY + 1) + 2 * HISTORY * HISTORY + NEIGHBOURS


@borrowing
def find(cells: Ints, known: Keys, count: int, keys: Keys, create: bool, slots: Ints) -> int:
    """Look keys up in a hash table of places in `known`. Return how many places are then used."""
    mask = len(cells) - 1
    for i in range(len(keys)):
        cell = (keys[i] >> 1) & mask
        while cells[cell] != 0 and known[cells[cell]] != keys[i]:
            cell = (cell + 1) & mask
        if create and cells[cell] == 0:
            cells[cell], known[count] = count, keys[i]
            count += 1
        slots[i] = cells[cell]
    return count


@borrowing
def take(
    head: Record,
    log: np.ndarray,
    accounts: np.ndarray,
    things: np.ndarray,
    prints: np.ndarray,
    marks: np.ndarray,
    work: Ints,
    notes: Ints,
    start: int,
    stop: int,
    links: bool,
) -> int:
    """Index the log's rows from `start`, and note what `links` they make. Return the next row."""
    near = work[-NEIGHBOURS:]
    for row in range(start, stop):
        share = log[row]
        account, thing, time = accounts[share["account"]], things[share["thing"]], share["time"]
        if share["kind"] == ERASURE:
            thing["erased"] = True
            continue
        if share["kind"] == REMOVAL:
            account["removed"] = max(account["removed"], time)
            continue
        if time >= head["until"] or head["notes"] + MOST_NOTES > len(notes):
            return row
        share["late"], head["clock"] = time < head["clock"], max(time, head["clock"])
        share["before"], share["own"] = thing["last"], account["last"]
        thing["last"] = account["last"] = row
        share["candidate"] = thing["last_candidate"]
        if account["met"] >= head["min_posts"] - 1:
            thing["last_candidate"] = row
        if share["kind"] == REPOST:
            thing["reposts"] += 1
            if account["parent"] != 0:
                thing["by_members"] += 1
                thing["last_join"] = max(thing["last_join"], account["joined"])
        if share["late"] or _is_void(share, accounts, things):
            continue
        other, steps, count = int64(share["before"]), 0, 0
        while other != 0 and row - other <= head["named_most"]:
            earlier = log[other]
            if not earlier["late"] and time - earlier["time"] > head["window"]:
                break
            if steps == NEIGHBOURS:
                head["crowded"] += 1
                break
            usable = not earlier["late"] and other >= head["named_from"]
            if usable and earlier["account"] != share["account"]:
                near[count] = other
                count += not _is_void(earlier, accounts, things)
            steps += 1
            other = int64(earlier["before"] if steps < NEIGHBOURS // 2 else earlier["candidate"])
        for i in range(count + (count > 0)):
            one = int64(near[i]) if i < count else row
            if not log[one]["met"]:
                _meet(head, log, accounts, things, prints, notes, one)
        if links and count > 0 and account["met"] >= head["min_posts"]:
            _compare(head, log, accounts, things, prints, marks, work, notes, row, int64(count))
    return stop


@borrowing
def _is_void(share: Record, accounts: np.ndarray, things: np.ndarray) -> bool:
    removed = accounts[share["account"]]["removed"]
    return things[share["post"]]["erased"] or share["time"] <= removed


@borrowing
def _note(head: Record, notes: Ints, row: int, what: int) -> None:
    notes[head["notes"], 0], notes[head["notes"], 1] = row, what
    head["notes"] += 1


@borrowing
def _meet(
    head: Record,
    log: np.ndarray,
    accounts: np.ndarray,
    things: np.ndarray,
    prints: np.ndarray,
    notes: Ints,
    row: int,
) -> None:
    """Add a share that has met another to its account's history."""
    share = log[row]
    account, thing, post = accounts[share["account"]], things[share["thing"]], things[share["post"]]
    if not (thing["labelled"] and post["labelled"]):
        thing["labelled"] = post["labelled"] = True
        _note(head, notes, row, int64(NEEDS_LABEL))
    share["met"], share["own_met"], account["last_met"] = True, account["last_met"], row
    account["met"] += 1
    if account["met"] == 2:
        account["prints"] = head["prints"]
        head["prints"] += 1
    for back in range(2 if account["met"] == 2 else int64(account["met"] > 2)):
        # Shares that meet are in the same or adjacent windows, so their prints differ by 1 at most.
        turn = int64(np.floor(share["time"] / max(head["window"], 1.0)))
        value = ((things[share["thing"]]["key"] >> 16) + turn) & 0xFFFF
        prints[account["prints"], (account["met"] - 1 - back) % HISTORY] = value
        share = log[share["own_met"]]


@borrowing
def _compare(
    head: Record,
    log: np.ndarray,
    accounts: np.ndarray,
    things: np.ndarray,
    prints: np.ndarray,
    marks: np.ndarray,
    work: Ints,
    notes: Ints,
    row: int,
    count: int,
) -> None:
    """Link a share's account with those of its neighbours that it has met often enough."""
    account, least, marked, listed = accounts[log[row]["account"]], head["min_posts"], False, 0
    rows, same = work[: HISTORY + 1], work[HISTORY + 1 : 2 * HISTORY + 2]
    pairs, near = work[2 * HISTORY + 2 : -NEIGHBOURS], work[-NEIGHBOURS:]
    for i in range(count):
        other = accounts[log[near[i]]["account"]]
        found = int64(0)
        if least == 1:
            pairs[0], pairs[1], found = row, near[i], int64(2)
        elif other["met"] >= least and other["compared"] != row:
            other["compared"], hits = row, 0
            if not marked:
                marked = True
                _mark(prints, marks, account, int64(1))
            for k in range(min(other["met"], HISTORY)):
                hits += marks[prints[other["prints"], k]]
            if hits < least:
                continue
            if listed == 0:
                one = account["last_met"]
                while one != 0 and listed < HISTORY:
                    listed += 1
                    thing = things[log[one]["thing"]]
                    rows[listed], same[listed], thing["listed"] = one, thing["listed"], listed
                    one = log[one]["own_met"]
            found = _matches(head, log, accounts, things, rows, same, pairs, other)
        if found > 0:
            _link(head, log, accounts, things, notes, row, int64(near[i]), pairs[:found])
    if marked:
        _mark(prints, marks, account, int64(0))
    for k in range(listed):
        things[log[rows[k + 1]]["thing"]]["listed"] = 0


@borrowing
def _mark(prints: np.ndarray, marks: np.ndarray, account: Record, value: int) -> None:
    for k in range(min(account["met"], HISTORY)):
        at = int64(prints[account["prints"], k])
        marks[at] = marks[(at + 1) & 0xFFFF] = marks[(at - 1) & 0xFFFF] = value


@borrowing
def _matches(
    head: Record,
    log: np.ndarray,
    accounts: np.ndarray,
    things: np.ndarray,
    rows: Ints,
    same: Ints,
    pairs: Ints,
    other: Record,
) -> int:
    """List in `pairs` the shares of `rows` and of `other` that meet. Return 0 if they are too few.

    They must be of enough things, and in enough posts of each account, so that one post with three
    links counts once.
    """
    found, theirs = 0, other["last_met"]
    for _ in range(min(other["met"], HISTORY)):
        place = things[log[theirs]["thing"]]["listed"]
        while place != 0 and not _is_void(log[theirs], accounts, things):
            own = log[rows[place]]
            is_near = abs(own["time"] - log[theirs]["time"]) <= head["window"]
            if is_near and not _is_void(own, accounts, things):
                pairs[found], pairs[found + 1] = rows[place], theirs
                found += 2
            place = same[place]
        theirs = log[theirs]["own_met"]
    for column in range(3):
        distinct, i = 0, column % 2
        while i < found and distinct < head["min_posts"]:
            k, one = i - 2, log[pairs[i]]
            while k >= 0 and (
                log[pairs[k]]["thing"] != one["thing"]
                if column == 2
                else log[pairs[k]]["post"] != one["post"]
            ):
                k -= 2
            distinct, i = distinct + (k < 0), i + 2
        if distinct < head["min_posts"]:
            return 0
    return found


@borrowing
def _link(
    head: Record,
    log: np.ndarray,
    accounts: np.ndarray,
    things: np.ndarray,
    notes: Ints,
    row: int,
    other: int,
    evidence: Ints,
) -> None:
    """Put two shares' accounts in one group, and note what is new."""
    first, root = head["notes"], int64(0)
    for one in (row, other):
        slot = int64(log[one]["account"])
        if accounts[slot]["parent"] == 0:
            enrol(log, accounts, things, slot, slot, head["clock"])
        while accounts[slot]["parent"] != slot:
            accounts[slot]["parent"] = accounts[accounts[slot]["parent"]]["parent"]
            slot = int64(accounts[slot]["parent"])
        if root != 0 and root != slot:
            accounts[root]["parent"] = slot
            _note(head, notes, row, other)
        root = slot
    for k in range(len(evidence)):
        if not log[evidence[k]]["evidence"]:
            log[evidence[k]]["evidence"] = True
            _note(head, notes, int64(evidence[k]), int64(NEW_EVIDENCE))
    if head["notes"] > first:
        head["until"] = min(head["until"], (np.floor(head["clock"] / PERIOD) + 1) * PERIOD)


@borrowing
def enrol(
    log: np.ndarray, accounts: np.ndarray, things: np.ndarray, slot: int, root: int, joined: float
) -> None:
    """Put an account in the group of `root`, or in none if that is 0, and recount its reposts."""
    account = accounts[slot]
    change = int64(root != 0) - int64(account["parent"] != 0)
    account["parent"], account["joined"], row = root, joined, account["last"]
    while row != 0 and change != 0:
        if log[row]["kind"] == REPOST:
            thing = things[log[row]["thing"]]
            thing["by_members"] += change
            thing["last_join"] = max(thing["last_join"], joined)
        row = log[row]["own"]


@borrowing
def evidence_of(log: np.ndarray, accounts: np.ndarray, slots: Ints, rows: Ints) -> int:
    """Fill `rows` with these accounts' evidence, as far as it fits. Return how much there is."""
    count = 0
    for slot in slots:
        row = accounts[slot]["last"]
        while row != 0:
            if log[row]["evidence"]:
                if count < len(rows):
                    rows[count] = row
                count += 1
            row = log[row]["own"]
    return count


@borrowing
def count_reposts(
    log: np.ndarray,
    accounts: np.ndarray,
    things: np.ndarray,
    slots: Ints,
    times: Floats,
    known_by: Floats,
    order: Keys,
    counts: Keys,
) -> None:
    """Count each thing's reposts up to a time, and those by accounts in a group by `known_by`.

    The `order` has each thing's questions together, latest first, so that one walk back from its
    last share serves them all.
    """
    slot, row, reposts, by_members = -1, 0, 0, 0
    for i in order:
        thing = things[slots[i]]
        if slots[i] != slot:
            slot, row = slots[i], thing["last"]
            reposts, by_members = thing["reposts"], thing["by_members"]
        while row != 0 and log[row]["time"] > times[i]:
            if log[row]["kind"] == REPOST:
                reposts -= 1
                by_members -= accounts[log[row]["account"]]["parent"] != 0
            row = log[row]["before"]
        counts[0, i], counts[1, i] = reposts, by_members
        all_known = by_members == 0 or thing["last_join"] <= known_by[i]
        if row != 0 and (log[row]["late"] or not all_known):
            counts[0, i] = counts[1, i] = 0
            one = row
            while one != 0:
                if log[one]["kind"] == REPOST and log[one]["time"] <= times[i]:
                    account = accounts[log[one]["account"]]
                    counts[0, i] += 1
                    counts[1, i] += account["parent"] != 0 and account["joined"] <= known_by[i]
                one = log[one]["before"]

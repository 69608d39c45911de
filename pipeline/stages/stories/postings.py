"""Which stories have which terms, in arrays that compiled code changes in place.

A *posting* says how many of one story's posts have one term. It is in the list of its term and
in that of its story. A story with many terms also has its postings in a hash table. Row 0 of each
table stands for none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import borrowing, int64

Longs = NDArray[np.int64]
Ints = NDArray[np.int32]

# The columns of `terms`. A term has two lists of postings: with a count of one, and with more.
KEY, _CHAIN, HOLDERS, USES, REPEATERS, SINGLE, REPEATED = range(7)
# Those of `postings`, which have _CHAIN in the same place.
TERM, _, STORY, COUNT, TAGGED, _BEFORE, NEXT, _BEFORE_IN_STORY, NEXT_IN_STORY = range(9)
# Those of `stories`, of which the last two are only for use during one call.
POSTS, FIRST, TERMS, _IS_HASHED, TOTAL, MET = range(6)
# The cells of `head`.
_FREE_TERM, _FREE_POSTING, TERMS_USED, POSTINGS_USED, ALL_STORIES, ALL_POSTS = range(6)
_FEW_TERMS = 64  # So many postings lie close together, and are searched sooner than a hash table.


class Postings(NamedTuple):
    head: Longs
    terms: Longs
    term_buckets: Ints
    postings: Ints
    posting_buckets: Ints
    stories: Longs


def empty_postings() -> Postings:
    terms, postings = np.zeros((2, 7), np.int64), np.zeros((2, 9), np.int32)
    buckets, stories = np.zeros((2, 2), np.int32), np.zeros((2, 6), np.int64)
    return Postings(np.zeros(6, np.int64), terms, buckets[0], postings, buckets[1], stories)


def with_room(table: Postings, terms: int, stories: int) -> Postings:
    """Return the table with room for so many more terms and postings, and stories in all."""

    def grown(rows: np.ndarray, wanted: int) -> np.ndarray:
        if wanted < len(rows):
            return rows
        larger = np.zeros((1 << int(wanted).bit_length(), rows.shape[1]), rows.dtype)
        larger[: len(rows)] = rows
        return larger

    own = grown(table.terms, table.head[TERMS_USED] + terms)
    postings = grown(table.postings, table.head[POSTINGS_USED] + terms)
    larger = table._replace(terms=own, postings=postings, stories=grown(table.stories, stories))
    if own is not table.terms or postings is not table.postings:
        buckets = np.zeros(len(own), np.int32), np.zeros(len(postings), np.int32)
        _rehash(larger := larger._replace(term_buckets=buckets[0], posting_buckets=buckets[1]))
    return larger


@borrowing
def _rehash(table: Postings) -> None:
    for term in range(1, table.head[TERMS_USED] + 1):
        if table.terms[term, HOLDERS]:
            bucket = _term_bucket(table, table.terms[term, KEY])
            table.terms[term, _CHAIN], table.term_buckets[bucket] = table.term_buckets[bucket], term
    for at in range(1, table.head[POSTINGS_USED] + 1):
        if table.postings[at, COUNT] and table.stories[table.postings[at, STORY], _IS_HASHED]:
            _hash(table, at)


@borrowing
def _hash(table: Postings, at: int) -> None:
    own, buckets = table.postings[at], table.posting_buckets
    bucket = _posting_bucket(table, int64(own[TERM]), int64(own[STORY]))
    own[_CHAIN], buckets[bucket] = buckets[bucket], at


@borrowing
def _term_bucket(table: Postings, key: int) -> int:
    return (key >> 8) & (len(table.term_buckets) - 1)


@borrowing
def _posting_bucket(table: Postings, term: int, story: int) -> int:
    return (term * 40503 + story * 2654435761) & (len(table.posting_buckets) - 1)


@borrowing
def _find_term(table: Postings, key: int) -> int:
    term = int64(table.term_buckets[_term_bucket(table, key)])
    while term and table.terms[term, KEY] != key:
        term = table.terms[term, _CHAIN]
    return int(term)


@borrowing
def find(table: Postings, term: int, story: int) -> int:
    """Return the posting of a term's row in a story, or 0, whose count is 0."""
    at, link, postings = table.stories[story, FIRST], NEXT_IN_STORY, table.postings
    if table.stories[story, _IS_HASHED]:
        at, link = table.posting_buckets[_posting_bucket(table, term, story)], _CHAIN
    while at and (postings[at, TERM] != term or postings[at, STORY] != story):
        at = postings[at, link]
    return int(at)


@borrowing
def count_post(table: Postings, story: int, keys: Longs, untagged: int, sign: int) -> None:
    """Add a post's terms to a story, or with a `sign` of -1 take them out again."""
    head, terms = table.head, table.terms
    is_new = not table.stories[story, POSTS]
    _count_posts(table, story, sign)
    for step in range(len(keys)):
        place = step if sign > 0 else len(keys) - 1 - step  # The last to come is first in the list.
        term = _find_term(table, keys[place])
        if not term:
            term, bucket = head[_FREE_TERM], _term_bucket(table, keys[place])
            head[_FREE_TERM] = terms[term, _CHAIN]
            head[TERMS_USED] += term == 0
            term = term or head[TERMS_USED]
            terms[term, KEY], terms[term, _CHAIN] = keys[place], table.term_buckets[bucket]
            table.term_buckets[bucket] = term
        at = 0 if is_new else find(table, term, story)
        _change(table, at or _new_posting(table, term, story), sign, sign * (place >= untagged))


@borrowing
def move_story(table: Postings, story: int, into: int) -> None:
    """Give all of a story's terms and posts to another. This needs room for one more posting."""
    posts = table.stories[story, POSTS]
    _count_posts(table, story, -posts)
    _count_posts(table, into, posts)
    while table.stories[story, FIRST]:
        first = table.stories[story, FIRST]
        own = table.postings[first]
        term, count, tagged = int64(own[TERM]), int64(own[COUNT]), int64(own[TAGGED])
        _change(table, find(table, term, into) or _new_posting(table, term, into), count, tagged)
        _change(table, first, -count, -tagged)


@borrowing
def uses_in(table: Postings, story: int, keys: Longs) -> int:
    """Return the sum of a story's counts of these terms."""
    total = 0
    for key in keys:
        total += table.postings[find(table, _find_term(table, key), story), COUNT]
    return total


@borrowing
def _count_posts(table: Postings, story: int, more: int) -> None:
    before = table.stories[story, POSTS]
    table.stories[story, POSTS] += more
    table.head[ALL_POSTS] += more
    table.head[ALL_STORIES] += int(before + more > 0) - int(before > 0)


@borrowing
def _change(table: Postings, at: int, more: int, tagged: int) -> None:
    """Change a story's count of a term. A posting, and then a term, lasts while it has any."""
    postings, term = table.postings, int64(table.postings[at, TERM])
    own, before = table.terms[term], int64(postings[at, COUNT])
    after = before + more
    postings[at, COUNT], postings[at, TAGGED] = after, postings[at, TAGGED] + tagged
    own[USES] += more
    own[HOLDERS] += int(after > 0) - int(before > 0)
    own[REPEATERS] += int(after > 1) - int(before > 1)
    if min(before, 2) != min(after, 2):
        if before:
            _unlink(postings, at, own, SINGLE + int(before > 1), int64(_BEFORE))
        if after:
            _link(postings, at, own, SINGLE + int(after > 1), int64(_BEFORE))
    if not after:
        _free_posting(table, at, term, int64(postings[at, STORY]))
    if not own[HOLDERS]:
        bucket = _term_bucket(table, own[KEY])
        other = int64(table.term_buckets[bucket])
        if other == term:
            table.term_buckets[bucket] = own[_CHAIN]
        else:
            while table.terms[other, _CHAIN] != term:
                other = table.terms[other, _CHAIN]
            table.terms[other, _CHAIN] = own[_CHAIN]
        own[_CHAIN], table.head[_FREE_TERM] = table.head[_FREE_TERM], term


@borrowing
def _new_posting(table: Postings, term: int, story: int) -> int:
    head, postings, own = table.head, table.postings, table.stories[story]
    at = head[_FREE_POSTING]
    head[_FREE_POSTING] = postings[at, _CHAIN]
    head[POSTINGS_USED] += at == 0
    at = at or head[POSTINGS_USED]
    postings[at, TERM], postings[at, STORY] = term, story
    _link(postings, at, own, int64(FIRST), int64(_BEFORE_IN_STORY))
    own[TERMS] += 1
    if own[_IS_HASHED]:
        _hash(table, at)
    elif own[TERMS] > _FEW_TERMS:
        own[_IS_HASHED], other = True, at
        while other:
            _hash(table, other)
            other = int64(postings[other, NEXT_IN_STORY])
    return int(at)


@borrowing
def _free_posting(table: Postings, at: int, term: int, story: int) -> None:
    postings, own = table.postings, table.stories[story]
    _unlink(postings, at, own, int64(FIRST), int64(_BEFORE_IN_STORY))
    own[TERMS] -= 1
    if own[_IS_HASHED]:
        own[_IS_HASHED], bucket = own[TERMS] > 0, _posting_bucket(table, term, story)
        other = table.posting_buckets[bucket]
        if other == at:
            table.posting_buckets[bucket] = postings[at, _CHAIN]
        else:
            while postings[other, _CHAIN] != at:
                other = postings[other, _CHAIN]
            postings[other, _CHAIN] = postings[at, _CHAIN]
    postings[at, _CHAIN], table.head[_FREE_POSTING] = table.head[_FREE_POSTING], at


@borrowing
def _link(postings: Ints, at: int, owner: Longs, first: int, before: int) -> None:
    """Put a posting at the front of a list, whose links are the column `before` and the next."""
    postings[at, before], postings[at, before + 1] = 0, owner[first]
    if owner[first]:
        postings[owner[first], before] = at
    owner[first] = at


@borrowing
def _unlink(postings: Ints, at: int, owner: Longs, first: int, before: int) -> None:
    earlier, later = postings[at, before], postings[at, before + 1]
    if earlier:
        postings[earlier, before + 1] = later
    else:
        owner[first] = later
    if later:
        postings[later, before] = earlier

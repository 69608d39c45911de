"""Finds the stories that belong with a story, which may be that of one new post.

Each shared term is evidence: the log of how much likelier it is in the story than by chance. Its
chance is its usual share of posts, plus the share of the other *stories* that have it. So a
hashtag that turns up everywhere soon counts for nothing, while a story's own words keep counting
however large it grows. Each word or hashtag of a post also costs a little, shared or not.

One word alone joins nothing, and nor do hashtags alone, until a story has made one its own by
having many of its uses. Even then, only a fifth of its posts may come in by hashtags alone.

In a language that has no list of common words, those would look like evidence, and one story would
take in every post. So there a story must also account for a fair part of the post.

The constants were searched on half of the labelled stories; see `benchmarks.stories`.
"""

import math
from typing import NamedTuple

import numpy as np

from hawkes_core.internal import borrowing, int64
from pipeline.stages.stories.postings import (
    ALL_POSTS,
    ALL_STORIES,
    COUNT,
    FIRST,
    HOLDERS,
    KEY,
    MET,
    NEXT,
    NEXT_IN_STORY,
    POSTS,
    REPEATED,
    REPEATERS,
    SINGLE,
    STORY,
    TAGGED,
    TERM,
    TERMS,
    TOTAL,
    USES,
    Longs,
    Postings,
    find,
)
from pipeline.stages.stories.terms import LINK, MOST_TERMS, TAG, USUAL_SHARE, WEIGHT

_ODDS, _DISCOUNT, _UNSEEN, _POWER, _MOST_GAIN = 0.12, 0.33, 1.3, 1.2, 7.2
_COST, _SHORTNESS, _PULL = 0.12, 0.054, 0.33
_BAR, _BAR_GROWTH, _LEAST_SUPPORT, _SUPPORT_EASE = 6.2, 0.31, 0.15, 0.05
_MERGE_EASE, _MERGE_PACE, _SHARE_POWER = 0.6, 0.56, 2.1
_OWN_USES, _OWN_SHARE = 13, 0.35
_STORIES_BEFORE, _CROWD = 5900.0, 12000.0
_EVERYWHERE, _POSTS_BEFORE = 0.25, 20  # A hashtag on more than this share of posts is ignored.
_MOST_HOLDERS, _MOST_TO_MERGE, _KEY_TERMS = 24, 200, 40
_LEAST_EXPLAINED = 0.24
_ESTABLISHED = 4  # With so many posts, a story weighs _MOST_TO_MERGE others for each term.
_MOST_SCALE = 0.2**-_SHORTNESS
_UNIT = 2.0**-20  # Sums are of whole such units, so that their order cannot matter.
_WEIGHT, _USUAL_SHARE = np.array(WEIGHT), np.array(USUAL_SHARE)
_NO_MATCH, _BY_WORDS, _BY_TAG = range(3)
_FEW = 64  # The terms of `need` are looked up for stories of fewer posts.
_EASES = np.array([_MERGE_EASE * (1 - max(n, 1) ** -_MERGE_PACE) for n in range(_FEW)])
_PULLS = np.array([_PULL * math.log(max(n, 1)) for n in range(_FEW)])
MOST_MATCHES = max(_KEY_TERMS * _MOST_TO_MERGE, MOST_TERMS * _MOST_HOLDERS) + 2 * MOST_TERMS


class Scratch(NamedTuple):
    """The room that one call of `match` needs."""

    found: Longs
    """For each match: its story, its margin, and how many posts a hashtag alone would bring in."""
    key_terms: Longs
    """For each: its weight, its key and its posting."""
    lists: Longs
    """For each list of a term's postings: the story's own, the next to read, where its rows of
    `others` start, and where they end."""
    others: Longs
    """For each of those postings: its story, its count, and that story's posts."""


def new_scratch() -> Scratch:
    shapes = (MOST_MATCHES, 3), (MOST_TERMS, 3), (2 * MOST_TERMS, 4), (MOST_MATCHES, 3)
    return Scratch(*(np.empty(shape, np.int64) for shape in shapes))


@borrowing
def match(table: Postings, story: int, is_listed: bool, scratch: Scratch) -> int:
    """Count the other stories that belong with a story, and give each a row of `found`."""
    stories, posts, count, found = table.stories, table.stories[story, POSTS], 0, scratch.found
    bar = _BAR + _BAR_GROWTH * math.log1p(table.head[ALL_STORIES] / _CROWD)
    other = _weigh_others(table, story, scratch)
    while other > 0:
        small, large = (other, story) if stories[other, POSTS] < posts else (story, other)
        total, few, many = (
            stories[other, TOTAL] * _UNIT,
            stories[small, POSTS],
            stories[large, POSTS],
        )
        need = bar - (_EASES[few] if few < _FEW else _MERGE_EASE * (1 - few**-_MERGE_PACE))
        need -= _PULLS[many] if many < _FEW else _PULL * math.log(many)
        if total * _MOST_SCALE > need:  # The rest takes longer, and can only lower it.
            length = _mean_length(table, small)
            margin = (total - _COST * length) * _scale(length) - need
            how = _support(table, small, large, is_listed) if margin > 0 else _NO_MATCH
            if how != _NO_MATCH:
                found[count, 0], found[count, 1] = other, margin / _UNIT
                found[count, 2], count = few * (how == _BY_TAG), count + 1
        met, stories[other, TOTAL], stories[other, MET] = stories[other, MET], 0, 0
        other = met
    return count


@borrowing
def _weigh_others(table: Postings, story: int, scratch: Scratch) -> int:
    """Sum the evidence for each other story that has one of a story's key terms. Return the first
    of those, each of which names the next. They are few, whatever the stream's size."""
    stories, posts, first, others = table.stories, table.stories[story, POSTS], -1, scratch.others
    for row in range(_read_lists(table, story, scratch)):
        own = table.postings[scratch.lists[row, 0]]
        term, count, last, more = table.terms[own[TERM]], int64(own[COUNT]), (0, 0), 0.0
        chance = _chance(table, term, int64(2))
        gain, share = _gain(term[KEY], count, posts, chance), _share(count, posts)
        for at in range(scratch.lists[row, 2], scratch.lists[row, 3]):
            other, theirs, size = others[at, 0], others[at, 1], others[at, 2]
            if other == story:
                continue
            if size <= posts:
                more, last = gain * _share(theirs, size), (0, 0)
            elif (theirs, size) != last:
                more, last = _gain(term[KEY], theirs, size, chance) * share, (theirs, size)
            stories[other, TOTAL] += int(more / _UNIT)
            if not stories[other, MET]:
                stories[other, MET], first = first, other
    return first


@borrowing
def _read_lists(table: Postings, story: int, scratch: Scratch) -> int:
    """Fill in the lists of a story's key terms that are short enough, and count them.

    The lists are read in turns, so that the processor waits for the memory of many at once.
    """
    postings, lists, others, count, used = table.postings, scratch.lists, scratch.others, 0, 0
    most = 1 + (_MOST_HOLDERS if table.stories[story, POSTS] < _ESTABLISHED else _MOST_TO_MERGE)
    longest = 0
    for row in range(_key_terms(table, story, scratch.key_terms)):
        own = scratch.key_terms[row, 2]
        term = table.terms[postings[own, TERM]]
        for kind in range(SINGLE if term[HOLDERS] <= most else REPEATED, REPEATED + 1):
            length = term[REPEATERS] if kind == REPEATED else term[HOLDERS] - term[REPEATERS]
            if 0 < length <= most and (length > 1 or term[kind] != own):
                lists[count, 0], lists[count, 1] = own, term[kind]
                lists[count, 2], lists[count, 3] = used, used + length
                count, used, longest = count + 1, used + length, max(longest, length)
    for turn in range(longest):
        for row in range(count):
            at, place = lists[row, 1], lists[row, 2] + turn
            if place < lists[row, 3]:
                others[place, 0], others[place, 1] = postings[at, STORY], postings[at, COUNT]
                lists[row, 1] = postings[at, NEXT]
    for place in range(used):
        others[place, 2] = table.stories[others[place, 0], POSTS]
    return count


@borrowing
def _key_terms(table: Postings, story: int, rows: Longs) -> int:
    """Count the terms that say most of a story, and give each a row. Those of a lone post are all
    of its terms, and those of any other are in several of its posts."""
    posts, at, count = table.stories[story, POSTS], table.stories[story, FIRST], 0
    must_choose = posts > 1 and table.stories[story, TERMS] > _KEY_TERMS
    while at:
        own = table.postings[at]
        term, uses, weight, row = table.terms[own[TERM]], int64(own[COUNT]), 0, count
        if uses >= min(posts, 2) and not _is_ignored(table, at):
            if must_choose:
                gain = _gain(term[KEY], uses, posts, _chance(table, term, int64(1)))
                weight = int(uses * gain / _UNIT)
            if must_choose and count == _KEY_TERMS:
                row = 0
                for other in range(count):
                    if (rows[other, 0], rows[other, 1]) < (rows[row, 0], rows[row, 1]):
                        row = other
            if row == count or (weight, term[KEY]) > (rows[row, 0], rows[row, 1]):
                rows[row, 0], rows[row, 1], rows[row, 2] = weight, term[KEY], at
                count += row == count
        at = int64(own[NEXT_IN_STORY])
    return count


@borrowing
def _share(count: int, posts: int) -> float:
    return 1.0 if count == posts else float((count / posts) ** _SHARE_POWER)


@borrowing
def _support(table: Postings, small: int, large: int, is_listed: bool) -> int:
    """Say whether several words tie a story to a larger one, or else a hashtag that it owns."""
    posts, size = table.stories[small, POSTS], table.stories[large, POSTS]
    at = table.stories[small, FIRST]
    of_words = of_tags = best = weights = explained = 0
    owns = False
    while at:
        own = table.postings[at]
        term = table.terms[own[TERM]]
        theirs = int64(table.postings[find(table, int64(own[TERM]), large), COUNT])
        kind, ignored, at = term[KEY] >> 6 & 3, _is_ignored(table, at), int64(own[NEXT_IN_STORY])
        if not (is_listed or ignored):
            weight = own[COUNT] * (
                1 + math.log((table.head[ALL_POSTS] + _POSTS_BEFORE) / term[USES])
            )
            weights += int(weight / _UNIT)
            explained += int(weight * math.sqrt(theirs / size) / _UNIT)
        if theirs and not ignored:
            gain = _gain(term[KEY], theirs, size, _chance(table, term, int64(2)))
            units = int(gain * _share(int64(own[COUNT]), posts) / _UNIT)
            if 2 * own[TAGGED] > own[COUNT]:
                of_tags += units
                owns |= kind == TAG and theirs >= max(_OWN_USES, _OWN_SHARE * term[USES])
            else:  # A link needs nothing beside it, so it is its own second.
                of_words, best = of_words + units * (1 + (kind == LINK)), max(best, units)
    if explained < _LEAST_EXPLAINED * weights:
        return _NO_MATCH
    if (of_words - max(best - of_tags, 0)) * _UNIT >= _LEAST_SUPPORT * posts**-_SUPPORT_EASE:
        return _BY_WORDS
    return _BY_TAG if owns else _NO_MATCH


@borrowing
def _is_ignored(table: Postings, at: int) -> bool:
    """Say whether a posting is of a hashtag that is everywhere, or of one post's word from it."""
    own = table.postings[at]
    if table.stories[own[STORY], POSTS] > 1 and table.terms[own[TERM], KEY] >> 6 & 3 != TAG:
        return False
    most = _EVERYWHERE * (table.head[ALL_POSTS] + _POSTS_BEFORE)
    return bool(2 * own[TAGGED] > own[COUNT] and table.terms[own[TERM], USES] > most)


@borrowing
def _chance(table: Postings, term: Longs, involved: int) -> float:
    others = max(term[HOLDERS] - involved, 0) / (table.head[ALL_STORIES] + _STORIES_BEFORE)
    return float(others + _USUAL_SHARE[term[KEY] & 255])


@borrowing
def _gain(key: int, count: int, posts: int, chance: float) -> float:
    """Return the evidence of a term that `count` of a story's `posts` have."""
    if key >> 6 & 3 == LINK:  # A link or a quote ties a post to one other, in a story of any size.
        count = posts = 1
    ratio = ((count - _DISCOUNT) / (posts + _UNSEEN)) ** _POWER / chance
    return float(_WEIGHT[key & 255] * min(math.log1p(_ODDS * ratio), _MOST_GAIN))


@borrowing
def _mean_length(table: Postings, story: int) -> float:
    """Return the mean weight of the words and hashtags of a story's posts."""
    at, total = table.stories[story, FIRST], 0
    while at:
        key = table.terms[table.postings[at, TERM], KEY]
        if key >> 6 & 3 != LINK and not _is_ignored(table, at):
            total += int(_WEIGHT[key & 255] / _UNIT) * table.postings[at, COUNT]
        at = int64(table.postings[at, NEXT_IN_STORY])
    return float(total * _UNIT / table.stories[story, POSTS])


@borrowing
def _scale(length: float) -> float:
    """Return the factor for a post's evidence. A long one shares more words by chance."""
    return float(((length + 2) / 10) ** -_SHORTNESS)

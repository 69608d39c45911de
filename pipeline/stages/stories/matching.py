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

import numpy as np

from hawkes_core.internal import brief, int64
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
    TOTAL,
    USES,
    Longs,
    Postings,
    find,
)
from pipeline.stages.stories.terms import LINK, TAG, USUAL_SHARE, WEIGHT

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
MOST_MATCHES = _KEY_TERMS * _MOST_TO_MERGE
"""So many rows are needed for the matches of one story."""


@brief
def match(table: Postings, story: int, is_listed: bool, found: Longs) -> int:
    """Count the other stories that belong with a story. Give each a row of `found`: its place in
    the table, its margin, and how many posts a hashtag alone would bring in."""
    stories, posts, count = table.stories, table.stories[story, POSTS], 0
    bar = _BAR + _BAR_GROWTH * math.log1p(table.head[ALL_STORIES] / _CROWD)
    other = _weigh_others(table, story, found)
    while other > 0:
        small, large = (other, story) if stories[other, POSTS] < posts else (story, other)
        total, few = stories[other, TOTAL] * _UNIT, stories[small, POSTS]
        need = bar - _MERGE_EASE * (1 - few**-_MERGE_PACE) if few > 1 else bar
        need -= _PULL * math.log(stories[large, POSTS]) if stories[large, POSTS] > 1 else 0.0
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


@brief
def _weigh_others(table: Postings, story: int, scratch: Longs) -> int:
    """Sum the evidence for each other story that has one of a story's key terms. Return the first
    of those, each of which names the next. They are few, whatever the stream's size."""
    postings, stories, posts, first = table.postings, table.stories, table.stories[story, POSTS], -1
    most = _MOST_HOLDERS if posts < _ESTABLISHED else _MOST_TO_MERGE
    for row in range(_key_terms(table, story, scratch)):
        own = postings[scratch[row, 2]]
        term, count = table.terms[own[TERM]], int64(own[COUNT])
        chance = _chance(table, term, int64(2))
        gain, share = _gain(term[KEY], count, posts, chance), (count / posts) ** _SHARE_POWER
        for kind in range(SINGLE if term[HOLDERS] <= most + 1 else REPEATED, REPEATED + 1):
            at = term[kind] if term[REPEATERS] <= most + 1 else 0
            while at:
                other, theirs = postings[at, STORY], int64(postings[at, COUNT])
                at, size = int64(postings[at, NEXT]), stories[other, POSTS]
                if other == story:
                    continue
                if size <= posts:
                    more = gain if theirs == size else gain * (theirs / size) ** _SHARE_POWER
                else:
                    more = _gain(term[KEY], theirs, size, chance) * share
                stories[other, TOTAL] += int(more / _UNIT)
                if not stories[other, MET]:
                    stories[other, MET], first = first, int64(other)
    return first


@brief
def _key_terms(table: Postings, story: int, rows: Longs) -> int:
    """Count the terms that say most of a story, and list each one's weight, key and posting. Those
    of a lone post are all of its terms, and those of any other are in several of its posts."""
    posts, at, count = table.stories[story, POSTS], table.stories[story, FIRST], 0
    while at:
        own = table.postings[at]
        term, uses = table.terms[own[TERM]], int64(own[COUNT])
        if uses >= min(posts, 2) and not _is_ignored(table, at):
            gain = _gain(term[KEY], uses, posts, _chance(table, term, int64(1))) if posts > 1 else 0
            weight, row = int(uses * gain / _UNIT), count
            if count == _KEY_TERMS and posts > 1:
                row = 0
                for other in range(count):
                    if (rows[other, 0], rows[other, 1]) < (rows[row, 0], rows[row, 1]):
                        row = other
            if row == count or (weight, term[KEY]) > (rows[row, 0], rows[row, 1]):
                rows[row, 0], rows[row, 1], rows[row, 2] = weight, term[KEY], at
                count += row == count
        at = int64(own[NEXT_IN_STORY])
    return count


@brief
def _support(table: Postings, small: int, large: int, is_listed: bool) -> int:
    """Say whether several words tie a story to a larger one, or else a hashtag that it owns."""
    posts, size, at = (
        table.stories[small, POSTS],
        table.stories[large, POSTS],
        table.stories[small, FIRST],
    )
    of_words = of_tags = best = weights = explained = 0
    owns = False
    while at:
        own = table.postings[at]
        term, theirs = (
            table.terms[own[TERM]],
            int64(table.postings[find(table, int64(own[TERM]), large), COUNT]),
        )
        kind, ignored, at = term[KEY] >> 6 & 3, _is_ignored(table, at), int64(own[NEXT_IN_STORY])
        if not (is_listed or ignored):
            weight = own[COUNT] * (
                1 + math.log((table.head[ALL_POSTS] + _POSTS_BEFORE) / term[USES])
            )
            weights += int(weight / _UNIT)
            explained += int(weight * math.sqrt(theirs / size) / _UNIT)
        if theirs and not ignored:
            gain = _gain(term[KEY], theirs, size, _chance(table, term, int64(2)))
            units = int(gain * (own[COUNT] / posts) ** _SHARE_POWER / _UNIT)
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


@brief
def _is_ignored(table: Postings, at: int) -> bool:
    """Say whether a posting is of a hashtag that is everywhere, or of one post's word from it."""
    own = table.postings[at]
    if table.stories[own[STORY], POSTS] > 1 and table.terms[own[TERM], KEY] >> 6 & 3 != TAG:
        return False
    most = _EVERYWHERE * (table.head[ALL_POSTS] + _POSTS_BEFORE)
    return bool(2 * own[TAGGED] > own[COUNT] and table.terms[own[TERM], USES] > most)


@brief
def _chance(table: Postings, term: Longs, involved: int) -> float:
    others = max(term[HOLDERS] - involved, 0) / (table.head[ALL_STORIES] + _STORIES_BEFORE)
    return float(others + _USUAL_SHARE[term[KEY] & 255])


@brief
def _gain(key: int, count: int, posts: int, chance: float) -> float:
    """Return the evidence of a term that `count` of a story's `posts` have."""
    if key >> 6 & 3 == LINK:  # A link or a quote ties a post to one other, in a story of any size.
        count = posts = 1
    ratio = ((count - _DISCOUNT) / (posts + _UNSEEN)) ** _POWER / chance
    return float(_WEIGHT[key & 255] * min(math.log1p(_ODDS * ratio), _MOST_GAIN))


@brief
def _mean_length(table: Postings, story: int) -> float:
    """Return the mean weight of the words and hashtags of a story's posts."""
    at, total = table.stories[story, FIRST], 0
    while at:
        key = table.terms[table.postings[at, TERM], KEY]
        if key >> 6 & 3 != LINK and not _is_ignored(table, at):
            total += int(_WEIGHT[key & 255] / _UNIT) * table.postings[at, COUNT]
        at = int64(table.postings[at, NEXT_IN_STORY])
    return float(total * _UNIT / table.stories[story, POSTS])


@brief
def _scale(length: float) -> float:
    """Return the factor for a post's evidence. A long one shares more words by chance."""
    return float(((length + 2) / 10) ** -_SHORTNESS)

"""Finds the story that a post belongs to, and the stories that belong together.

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

import heapq
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

from pipeline.stages.stories.members import OpenStory
from pipeline.stages.stories.terms import LINK, TAG, USUAL_SHARE, WEIGHT, Terms

_ODDS, _DISCOUNT, _UNSEEN, _POWER, _MOST_GAIN = 0.12, 0.33, 1.3, 1.2, 7.2
_COST, _SHORTNESS, _PULL = 0.12, 0.054, 0.33
_BAR, _BAR_GROWTH, _LEAST_SUPPORT, _SUPPORT_EASE = 6.2, 0.31, 0.15, 0.05
_MERGE_BAR, _MERGE_EASE, _MERGE_PACE, _SHARE_POWER = 0.12, 0.6, 0.56, 2.1
_OWN_USES, _OWN_SHARE = 13, 0.35
_STORIES_BEFORE, _CROWD = 5900.0, 12000.0
_EVERYWHERE, _POSTS_BEFORE = 0.25, 20  # A hashtag on more than this share of posts is ignored.
_MOST_HOLDERS, _MOST_TO_MERGE, _KEY_TERMS = 24, 200, 40
_LEAST_EXPLAINED = 0.24
_ESTABLISHED = 4  # Posts.
_LOG_MOST_POSTS = 12.0
_LEAST_TOTAL = (_BAR + _MERGE_BAR - _MERGE_EASE - _PULL * _LOG_MOST_POSTS) / 1.1

Holders: TypeAlias = dict[int, set[OpenStory]]


class Match(NamedTuple):
    story: OpenStory
    by_tag: int
    """How many posts the match would bring in by a hashtag alone."""


class StoryIndex:
    """The stories that have each term. Its answers do not depend on the order in which it was
    filled, so it is never stored."""

    def __init__(self) -> None:
        self._holders: Holders = {}
        self._repeaters: Holders = {}
        """The stories in which several posts have the term."""
        self._repeats: dict[int, int] = {}
        """The uses of each term beyond one in each story."""
        self._established: set[OpenStory] = set()
        self._stories = self._posts = 0

    def add(self, story: OpenStory, counts: Mapping[int, int], posts: int) -> None:
        """Give a story these counts of terms, from so many posts."""
        own, holders = story.counts, self._holders
        self._stories += posts > 0 and not story.worded
        story.worded += posts
        self._posts += posts
        if story.worded >= _ESTABLISHED:
            self._established.add(story)
        for term, count in counts.items():
            own[term] = total = own.get(term, 0) + count
            if term in holders:
                holders[term].add(story)
            else:
                holders[term] = {story}
            if total > 1:
                self._repeaters.setdefault(term, set()).add(story)
                self._repeats[term] = self._repeats.get(term, 0) + min(count, total - 1)

    def remove(self, story: OpenStory, counts: Mapping[int, int], posts: int) -> None:
        """Undo `add`."""
        own, holders = story.counts, self._holders
        story.worded -= posts
        self._posts -= posts
        if story.worded < _ESTABLISHED:
            self._established.discard(story)
        self._stories -= posts > 0 and not story.worded
        for term, count in counts.items():
            left = (before := own.pop(term)) - count
            if before > 1:
                if repeats := self._repeats.pop(term) - min(count, before - 1):
                    self._repeats[term] = repeats
                if left < 2:
                    _discard(self._repeaters, term, story)
            if left:
                own[term] = left
            elif len(holders[term]) > 1:
                holders[term].remove(story)
            else:
                del holders[term]

    def home_of(self, post: Terms) -> Match | None:
        """Return the story that a new post fits best, if it fits any well enough."""
        terms, untagged, is_listed = post
        tags = terms[untagged:]
        known = [*terms[:untagged], *(tag for tag in tags if not self._is_everywhere(tag))]
        totals: dict[OpenStory, float] = {}
        for term, holders in self._candidates(known, _MOST_HOLDERS):
            chance = self._chance(term, 1)
            for story in holders:
                gain = _gain(term, story.counts[term], story.worded, chance)
                totals[story] = totals.get(story, 0.0) + gain
        if not totals:
            return None
        bar, length = self._bar, _length(known)
        scale = _scale(length)
        least = (bar - _PULL * _LOG_MOST_POSTS) / scale + _COST * length
        ranked = [
            ((total - _COST * length) * scale + _PULL * math.log(story.worded), story.number, story)
            for story, total in totals.items()
            if total > least
        ]
        for rank, _, story in sorted(ranked, reverse=True):
            if rank > bar and (
                found := self._supported(own := dict.fromkeys(known, 1), 1, tags, story)
            ):
                return found if is_listed or self._explains(story, own) else None
        return None

    def related(self, story: OpenStory, is_listed: bool) -> list[Match]:
        """Return the other stories that should be one with this, the nearest first."""
        totals: dict[OpenStory, float] = {}
        posts, found = story.worded, []
        key_terms = [
            term
            for term, count in story.counts.items()
            if count > 1 and not (term >> 6 & 3 == TAG and self._is_everywhere(term))
        ]
        if len(key_terms) > _KEY_TERMS:
            weighed = [(self._weight(story, term), term) for term in key_terms]
            key_terms = [term for _, term in heapq.nlargest(_KEY_TERMS, weighed)]
        most = _MOST_HOLDERS if posts < _ESTABLISHED else _MOST_TO_MERGE
        for term, holders in self._candidates(sorted(key_terms), most, story):
            count, chance = story.counts[term], self._chance(term, 2)
            own = _gain(term, count, posts, chance)
            for other in holders:
                if (theirs := other.worded) <= posts:
                    gain = (other.counts[term] / theirs) ** _SHARE_POWER * own
                else:
                    gain = _gain(term, other.counts[term], theirs, chance)
                    gain *= (count / posts) ** _SHARE_POWER
                totals[other] = totals.get(other, 0.0) + gain
        bar = self._bar + _MERGE_BAR
        for other, total in totals.items():
            if total < _LEAST_TOTAL:
                continue
            small, large = (other, story) if other.worded <= posts else (story, other)
            ease = _MERGE_EASE * (1 - small.worded**-_MERGE_PACE) + _PULL * math.log(large.worded)
            if total * _scale(0.0) > bar - ease:  # The rest takes longer, and can only lower it.
                length = _mean_length(small)
                margin = (total - _COST * length) * _scale(length) - bar + ease
                if (
                    margin > 0
                    and (is_listed or self._explains(large, small.counts))
                    and (match := self._supported(small.counts, small.worded, _tags(small), large))
                ):
                    found.append((-margin, other.number, Match(other, match.by_tag)))
        return [match for _, _, match in sorted(found)]

    @property
    def _bar(self) -> float:
        """The evidence that is needed, which rises with the number of stories to choose from."""
        return _BAR + _BAR_GROWTH * math.log1p(self._stories / _CROWD)

    def _candidates(
        self, terms: Iterable[int], most: int, asking: OpenStory | None = None
    ) -> list[tuple[int, set[OpenStory]]]:
        """Return terms with the stories to weigh for each. Those are few, whatever the stream's
        size. Two young stories need a link or two terms in common, which sets find quickly."""
        found, once, kept = [], set[OpenStory](), set[OpenStory]()
        every, repeaters = self._holders, self._repeaters
        takes_all = asking is not None and asking.worded >= _ESTABLISHED
        for term in terms:
            if (holders := every.get(term)) and len(holders) > most:
                holders = repeaters.get(term)
            if holders and len(holders) <= most:
                found.append((term, holders))
                kept |= holders if takes_all or term >> 6 & 3 == LINK else holders & once
                once |= holders
        kept |= once & self._established
        kept.discard(asking)  # type: ignore[arg-type]
        return [(term, own) for term, holders in found if (own := holders & kept)] if kept else []

    def _weight(self, story: OpenStory, term: int) -> float:
        count = story.counts[term]
        return count * _gain(term, count, story.worded, self._chance(term, 1))

    def _chance(self, term: int, involved: int) -> float:
        others = max(len(self._holders[term]) - involved, 0)
        return others / (self._stories + _STORIES_BEFORE) + USUAL_SHARE[term & 255]

    def _uses(self, term: int) -> int:
        return len(self._holders.get(term, _NONE)) + self._repeats.get(term, 0)

    def _is_everywhere(self, tag: int) -> bool:
        return self._uses(tag) > _EVERYWHERE * (self._posts + _POSTS_BEFORE)

    def _explains(self, story: OpenStory, counts: Mapping[int, int]) -> bool:
        """Say whether a story has a fair part of some posts' terms, the rare ones counting most."""
        weights = {
            term: count * (1 + math.log((self._posts + _POSTS_BEFORE) / (self._uses(term) + 1)))
            for term, count in counts.items()
        }
        shared = (w * math.sqrt(story.counts.get(t, 0) / story.worded) for t, w in weights.items())
        return math.fsum(shared) >= _LEAST_EXPLAINED * math.fsum(weights.values())

    def _supported(
        self, counts: Mapping[int, int], posts: int, tags: Iterable[int], story: OpenStory
    ) -> Match | None:
        """Return the match, unless one word, or hashtags that the story does not own, are all
        that ties these posts to it."""
        tagged, of_tags, of_words, owns = set(tags), [0.0], [0.0], False
        for term in filter(story.counts.__contains__, counts):
            count = story.counts[term]
            gain = _gain(term, count, story.worded, self._chance(term, 1))
            gain *= (counts[term] / posts) ** _SHARE_POWER
            if term not in tagged:  # A link needs nothing beside it, so it is its own second.
                of_words += [gain] * (1 + (term >> 6 & 3 == LINK))
            elif not self._is_everywhere(term):
                of_tags.append(gain)
                is_own = count >= max(_OWN_USES, _OWN_SHARE * self._uses(term))
                owns |= is_own and term >> 6 & 3 == TAG
        support = math.fsum(of_words) - max(max(of_words) - math.fsum(of_tags), 0.0)
        if support >= _LEAST_SUPPORT * posts**-_SUPPORT_EASE:
            return Match(story, 0)
        return Match(story, posts) if owns and story.has_room_by_tag(posts) else None


_NONE: set[OpenStory] = set()


def _gain(term: int, count: int, posts: int, chance: float) -> float:
    """Return the evidence of a term that `count` of a story's `posts` have."""
    if term >> 6 & 3 == LINK:  # A link or a quote ties a post to one other, in a story of any size.
        count = posts = 1
    ratio = ((count - _DISCOUNT) / (posts + _UNSEEN)) ** _POWER / chance
    return WEIGHT[term & 255] * min(math.log1p(_ODDS * ratio), _MOST_GAIN)


_LENGTH = [weight * (code >> 6 != LINK) for code, weight in enumerate(WEIGHT)]


def _length(terms: Iterable[int]) -> float:
    return sum([_LENGTH[term & 255] for term in terms])


def _mean_length(story: OpenStory) -> float:
    return math.fsum(_LENGTH[term & 255] * n for term, n in story.counts.items()) / story.worded


def _scale(length: float) -> float:
    """Return the factor for a post's evidence. A long one shares more words by chance."""
    return float(((length + 2) / 10) ** -_SHORTNESS)


def _tags(story: OpenStory) -> Iterable[int]:
    if len(story.members) > 1:
        return (term for term in story.counts if term >> 6 & 3 == TAG)
    (only,) = story.members.values()
    return only.terms[only.untagged :]


def _discard(holders: Holders, term: int, story: OpenStory) -> None:
    own = holders[term]
    own.remove(story)
    if not own:
        del holders[term]

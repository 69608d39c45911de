"""The stories by their terms. It is never stored, as its answers do not depend on its history."""

import numpy as np

from pipeline.stages.stories import postings
from pipeline.stages.stories.matching import MOST_MATCHES, match
from pipeline.stages.stories.members import Member, OpenStory

_SPARE = 4096  # Postings for which room is made at a time.


class StoryIndex:
    """A story has a place in the table for as long as one of its posts has terms."""

    def __init__(self) -> None:
        self._table, self._room = postings.empty_postings(), 0
        self._stories: list[OpenStory | None] = [None]
        self._free: list[int] = []
        self._found = np.zeros((MOST_MATCHES, 3), np.int64)

    def add(self, story: OpenStory, member: Member) -> None:
        terms = member.terms
        if self._room <= len(terms) + 1:
            self._table = postings.with_room(self._table, _SPARE, len(self._stories) + _SPARE)
            self._room = _SPARE
        self._room -= len(terms) + 1
        if not story.worded:
            if not self._free:
                self._free.append(len(self._stories))
                self._stories.append(None)
            story.place = self._free.pop()
            self._stories[story.place] = story
        story.worded += 1
        postings.count_post(self._table, story.place, terms, member.untagged, 1)

    def remove(self, story: OpenStory, member: Member) -> None:
        postings.count_post(self._table, story.place, member.terms, member.untagged, -1)
        story.worded -= 1
        if not story.worded:
            self._release(story)

    def merge(self, story: OpenStory, other: OpenStory) -> None:
        """Give a story the terms of another that it was matched with."""
        postings.move_story(self._table, other.place, story.place)
        story.worded, other.worded = story.worded + other.worded, 0
        self._release(other)

    def matches(self, story: OpenStory, is_listed: bool) -> list[tuple[OpenStory, int]]:
        """Return the stories that belong with one, the nearest first. With each comes the number
        of posts that a hashtag alone would bring in."""
        if not (count := story.worded and match(self._table, story.place, is_listed, self._found)):
            return []
        rows = ((self._stories[place], *rest) for place, *rest in self._found[:count].tolist())
        ranked = sorted((-margin, one.number, one, by_tag) for one, margin, by_tag in rows if one)
        return [(one, by_tag) for _, _, one, by_tag in ranked]

    def shared(self, story: OpenStory, member: Member) -> int:
        """Return how often a story's other posts have the terms of one of its posts."""
        terms = member.terms
        return postings.uses_in(self._table, story.place, terms) - len(terms)

    def _release(self, story: OpenStory) -> None:
        self._stories[story.place] = None
        self._free.append(story.place)

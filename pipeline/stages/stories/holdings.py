"""All that the stage holds: its tables, and beside them the words of each member."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.stages.stories.collection import find_all
from pipeline.stages.stories.postings import Longs
from pipeline.stages.stories.tables import CHANGED, FREE, STORED, empty_tables, with_room

ID, TEXT, AUTHOR, PLATFORM, LABEL = range(5)
"""The columns of `words`. A label is worked out when it is first needed."""
Slots = NDArray[np.intp]


class Drafts(NamedTuple):
    """Posts that are ready to become members. Row 0 stands for none."""

    members: np.ndarray
    words: np.ndarray
    terms: Longs
    """Those of all the posts, end to end."""


class Holdings:
    def __init__(self, horizon: float) -> None:
        self.tables, self._terms_used = empty_tables(horizon), 0
        self.words = np.array([[None, "", None, None, ""]])

    def __len__(self) -> int:
        return int(self.tables.head["members"][0])

    def find(self, keys: Longs) -> Slots:
        slots = np.zeros(len(keys), np.intp)
        if len(self):
            find_all(self.tables.members, self.tables.buckets, np.array(keys), slots)
        return slots

    def make_room(self, drafts: Drafts, posts: int) -> None:
        """Make room for so many more posts, and put the terms of these drafts into the tables."""
        self.tables = with_room(self.tables, posts, len(drafts.terms))
        if more := len(self.tables.members) - len(self.words):
            self.words = np.concatenate([self.words, np.full((more, LABEL + 1), None)])
        if self._terms_used + len(drafts.terms) > len(self.tables.terms):
            self._compact(len(drafts.terms))
        start, counts = self._terms_used, drafts.members["terms"]
        self._terms_used += len(drafts.terms)
        self.tables.terms[start : self._terms_used] = drafts.terms
        drafts.members["start"] = start + np.cumsum(counts) - counts

    def changed(self) -> tuple[Slots, Slots]:
        """Return the members and the stories that have changed or gone since `release`."""
        marks = self.tables.member_marks, self.tables.story_marks
        return np.flatnonzero(marks[0] == CHANGED), np.flatnonzero(marks[1] == CHANGED)

    def release(self) -> None:
        """Take the changes as stored, and free the slots of what has gone."""
        tables, (members, stories) = self.tables, self.changed()
        has_left = tables.members["story"][members] == 0
        is_free = has_left & ~tables.members["is_untold"][members]
        self.words[members[has_left], TEXT:] = None
        tables.member_marks[members] = np.where(is_free, FREE, STORED)
        tables.story_marks[stories] = np.where(tables.stories["members"][stories], STORED, FREE)

    def terms_of(self, slots: Slots) -> Longs:
        """Return the terms of these members, end to end."""
        starts, counts = self.tables.members["start"][slots], self.tables.members["terms"][slots]
        shifts = np.repeat(starts - (np.cumsum(counts) - counts), counts)
        return self.tables.terms[shifts + np.arange(len(shifts))]

    def _compact(self, more: int) -> None:
        """Keep only the terms that members have, with room for more."""
        counts, kept = self.tables.members["terms"], self.terms_of(np.arange(len(self.words)))
        terms, self._terms_used = np.empty(2 * (len(kept) + more), np.int64), len(kept)
        terms[: len(kept)], self.tables.members["start"] = kept, np.cumsum(counts) - counts
        self.tables = self.tables._replace(terms=terms)

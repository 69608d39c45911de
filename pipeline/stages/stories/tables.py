"""The stage's posts and stories, in arrays that compiled code changes in place.

A *member* is a post that the stage holds. Members and stories each have a *slot*, which is a row of
their table, and slot 0 stands for none. A slot is not used again until its change has been stored.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hawkes_core.internal import borrowing
from pipeline.stages.stories import postings
from pipeline.stages.stories.matching import MOST_MATCHES, Scratch, new_scratch
from pipeline.stages.stories.postings import Ints, Longs, Postings

LOOSE, WORDED, COUNTED, PARKED = range(4)
"""A member's queue. It is *loose* while it is alone and has no forecast. A *counted* one has lost
its terms, and only adds its events. One that is *parked* is past its time, and stays for its label.
"""
MOST = (30_000, 70_000, 100_000)
"""The most members in each queue."""
FREE, STORED, CHANGED = range(3)
"""A slot's mark."""
RECORD, MERGED, RETIRED, ENDING, OF_ARRIVAL, OF_FORECAST = range(6)
"""The kinds of note. The first three become a story's records, and the others are for the rules."""
NOTES_AT_ONCE = 16_384
SIZES = ("low", "middle", "high")


def _row(**names: str) -> np.dtype:
    """Return a record's type from the names of its fields, which are given by their types."""
    return np.dtype([(name, kind) for kind, own in names.items() for name in own.split()], True)


MEMBER = _row(
    i8="key size low middle high serial owner other_owner start",
    f8="posted touched",
    i4="story chain earlier later before after next_untold terms untagged",
    u1="queue",
    b1="has_forecast has_label is_listed is_untold",
)
"""Its terms are at `start` in the table of all terms. `chain` is its next in a hash bucket,
`earlier` and `later` are in its queue, and `before` and `after` in its story. It is *untold* from
when it joins a story until a record has said so. One that has left has no `story`."""
STORY = _row(
    u8="key",
    i8="size low middle high left_posts left_events by_tag next_search labelled_at authors "
    "revision shown_posts shown_events shown_sum",
    f8="began last_event latest fast slow paced_at recorded",
    i4="members first lead timer untold first_untold last_untold",
    b1="has_head is_changed",
)
"""It has the sums of its members' sizes and forecasts, and the fields of a stored `StoryHead`."""
NOTE = _row(
    u8="key into",
    i8="posts observed revision authors",
    f8="time began last_event low middle high own_low own_middle own_high fast slow hours mean",
    i4="step lead first listed joined",
    u1="kind",
)
"""A story at one moment. Its forecast is its posts' `own_` ones, and what the fields from `fast`
on say of the posts to come. `listed` and `joined` are where its rows of those tables end."""
_HEAD = _row(
    f8="now horizon",
    i8="serial members next_member next_story timers step notes listed joined",
    b1="lists_lone_posts",
)
_QUEUE = _row(i8="first last members most")
_TIMER = _row(f8="due", u8="key", i8="slot")

Marks = NDArray[np.uint8]


class Tables(NamedTuple):
    head: np.ndarray
    queues: np.ndarray
    members: np.ndarray
    member_marks: Marks
    buckets: Ints
    terms: Longs
    stories: np.ndarray
    story_marks: Marks
    timers: np.ndarray
    postings: Postings
    scratch: Scratch
    spare: Longs
    """This and `scratch` are only for use during one call."""
    notes: np.ndarray
    listed: Ints
    """The largest members of each record's story."""
    joined: Ints
    """For each post of which a record tells: its slot then, and its slot now if it is there."""


def empty_tables(horizon: float) -> Tables:
    head, queues = np.zeros(1, _HEAD), np.zeros(len(MOST), _QUEUE)
    head["now"], head["horizon"], queues["most"] = -np.inf, horizon, MOST
    members = np.zeros(1, MEMBER), np.full(1, STORED, np.uint8), np.zeros(1, np.int32)
    stories = np.zeros(1, STORY), np.full(1, STORED, np.uint8), np.zeros(1, _TIMER)
    scratch = new_scratch(), np.zeros(0, np.int64)
    terms, index = np.zeros(0, np.int64), postings.empty_postings()
    return Tables(head, queues, *members, terms, *stories, index, *scratch, *_for_notes(0))


def with_room(tables: Tables, posts: int, terms: int) -> Tables:
    """Return the tables with room for so many more posts, each in a story of its own."""
    if (slots := _slots(tables.member_marks, posts)) > len(tables.members):
        notes, listed, joined = _for_notes(slots)
        tables = tables._replace(
            members=_grown(tables.members, slots),
            member_marks=_grown(tables.member_marks, slots),
            buckets=np.zeros(1 << slots.bit_length(), np.int32),
            spare=np.empty(4 * slots, np.int64),
            notes=notes,
            listed=listed,
            joined=joined,
        )
        _rehash(tables.members, tables.buckets)
    if (slots := _slots(tables.story_marks, posts)) > len(tables.stories):
        tables = tables._replace(
            stories=_grown(tables.stories, slots),
            story_marks=_grown(tables.story_marks, slots),
            timers=_grown(tables.timers, slots),
        )
    return tables._replace(postings=postings.with_room(tables.postings, terms + 1, slots))


def _grown(rows: np.ndarray, size: int) -> np.ndarray:
    larger = np.zeros(size, rows.dtype)
    larger.view(np.uint8)[: rows.nbytes] = rows.view(np.uint8)  # Fields are copied slowly.
    return larger


def _slots(marks: Marks, more: int) -> int:
    """Return a size that leaves a sixteenth free, so that a free slot is soon found."""
    wanted = int(np.count_nonzero(marks)) + more
    return len(marks) if wanted <= len(marks) - len(marks) // 16 else wanted * 3 // 2


def _for_notes(slots: int) -> tuple[np.ndarray, Ints, Ints]:
    """These hold what one step can add at worst, which takes no memory until it is written.

    That step merges as many stories as can match, and each merge pushes out two more posts.
    """
    notes = np.empty(NOTES_AT_ONCE + 8 * min(slots, MOST_MATCHES) + slots // 50, NOTE)
    listed = np.empty(NOTES_AT_ONCE + 5 * slots, np.int32)
    return notes, listed, np.empty((NOTES_AT_ONCE + slots, 2), np.int32)


@borrowing
def bucket_of(buckets: Ints, key: int) -> int:
    return (key >> 1) & (len(buckets) - 1)


@borrowing
def _rehash(members: np.ndarray, buckets: Ints) -> None:
    for slot in range(len(members)):
        if members[slot]["story"]:
            bucket = bucket_of(buckets, members[slot]["key"])
            members[slot]["chain"], buckets[bucket] = buckets[bucket], slot

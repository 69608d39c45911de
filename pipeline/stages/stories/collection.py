"""The posts that the stage holds, each in its story, within fixed limits.

Each post waits in one of three queues, by its last event. It moves on when its queue is full, and
leaves for good once it has had no event for a horizon, by when its cascade has closed.
"""

import math

import numpy as np

from hawkes_core.internal import Record, borrowing, int64
from pipeline.stages.cascades.containers.timers import drop_timer
from pipeline.stages.cascades.state import NONE
from pipeline.stages.stories.postings import Ints, Longs, count_post, move_story
from pipeline.stages.stories.tables import (
    CHANGED,
    COUNTED,
    FREE,
    LOOSE,
    PARKED,
    WORDED,
    Marks,
    Tables,
    bucket_of,
)


@borrowing
def find(members: np.ndarray, buckets: Ints, key: int) -> int:
    slot = int64(buckets[bucket_of(buckets, key)])
    while slot and members[slot]["key"] != key:
        slot = int64(members[slot]["chain"])
    return slot


@borrowing
def find_all(members: np.ndarray, buckets: Ints, keys: Longs, slots: Longs) -> None:
    for row in range(len(keys)):
        slots[row] = find(members, buckets, keys[row])


@borrowing
def posts_of(story: Record) -> int:
    return story["members"] + story["left_posts"]


@borrowing
def observed_of(story: Record) -> int:
    return story["size"] + story["left_events"]


@borrowing
def add_sizes(story: Record, member: Record, sign: int) -> None:
    """Add a post's size and its forecast, which is at least that size, or take them away."""
    size = member["size"]
    story["size"] += sign * size
    story["low"] += sign * max(member["low"], size)
    story["middle"] += sign * max(member["middle"], size)
    story["high"] += sign * max(member["high"], size)


@borrowing
def add_alone(tables: Tables, post: Record, number: int) -> int:
    """Hold a copy of a post, in a new story with this number. Return its slot. `touch` follows."""
    head = tables.head[0]
    head["next_member"] = slot = _claim(tables.member_marks, head["next_member"])
    head["next_story"] = story = _claim(tables.story_marks, head["next_story"])
    tables.members[slot], tables.stories[story] = post, tables.stories[0]
    tables.stories[story]["key"], tables.stories[story]["timer"] = number, NONE
    add(tables, slot, story)
    return slot


@borrowing
def _claim(marks: Marks, slot: int) -> int:
    while marks[slot] != FREE:
        slot = slot + 1 if slot + 1 < len(marks) else 0
    marks[slot] = CHANGED
    return slot


@borrowing
def add(tables: Tables, slot: int, story: int) -> None:
    member = tables.members[slot]
    bucket = bucket_of(tables.buckets, member["key"])
    member["chain"], tables.buckets[bucket], member["queue"] = tables.buckets[bucket], slot, PARKED
    tables.head[0]["members"] += 1
    _enter(tables.members, tables.stories, slot, story)
    _count_terms(tables, member, int64(1))


@borrowing
def _count_terms(tables: Tables, member: Record, sign: int) -> None:
    if member["terms"]:
        terms = tables.terms[member["start"] : member["start"] + member["terms"]]
        count_post(tables.postings, int64(member["story"]), terms, int64(member["untagged"]), sign)


@borrowing
def _enter(members: np.ndarray, stories: np.ndarray, slot: int, story: int) -> None:
    member, own = members[slot], stories[story]
    member["story"], member["before"], member["after"] = story, 0, own["first"]
    if own["first"]:
        members[own["first"]]["before"] = slot
    own["first"] = slot
    own["members"] += 1
    add_sizes(own, member, int64(1))


@borrowing
def touch(tables: Tables, slot: int, now: float) -> None:
    """Put a post at the back of the queue to which it now belongs."""
    member, head = tables.members[slot], tables.head[0]
    _leave_queue(tables.members, tables.queues, slot)
    is_loose = not (member["has_forecast"] or tables.stories[member["story"]]["has_head"])
    head["serial"] += 1
    member["touched"], member["serial"], tables.member_marks[slot] = now, head["serial"], CHANGED
    queue = LOOSE if is_loose else WORDED if member["terms"] else COUNTED
    join_queue(tables.members, tables.queues, slot, int64(queue))


@borrowing
def join_queue(members: np.ndarray, queues: np.ndarray, slot: int, queue: int) -> None:
    member, own = members[slot], queues[queue]
    member["queue"], member["earlier"], member["later"] = queue, own["last"], 0
    if own["last"]:
        members[own["last"]]["later"] = slot
    else:
        own["first"] = slot
    own["last"] = slot
    own["members"] += 1


@borrowing
def _leave_queue(members: np.ndarray, queues: np.ndarray, slot: int) -> None:
    member = members[slot]
    if member["queue"] != PARKED:
        own, earlier, later = queues[member["queue"]], member["earlier"], member["later"]
        if earlier:
            members[earlier]["later"] = later
        else:
            own["first"] = later
        if later:
            members[later]["earlier"] = earlier
        else:
            own["last"] = earlier
        own["members"] -= 1
        member["queue"] = PARKED


@borrowing
def oldest(members: np.ndarray, queues: np.ndarray) -> int:
    found = 0
    for queue in range(PARKED):
        first = queues[queue]["first"]
        if first and (not found or members[first]["serial"] < members[found]["serial"]):
            found = first
    return found


@borrowing
def give_head(members: np.ndarray, story: Record) -> None:
    """Start to keep what is stored of a story of several posts, unless that is kept already."""
    if not story["has_head"]:
        only = members[story["first"]]
        story["has_head"], story["next_search"], story["recorded"] = True, 2, -math.inf
        story["began"] = story["paced_at"] = only["posted"]
        story["latest"] = story["fast"] = story["slow"] = 1.0
        story["last_event"] = only["touched"]
        add_untold(members, story, int64(story["first"]))


@borrowing
def add_untold(members: np.ndarray, story: Record, slot: int) -> None:
    """Note that a story's next record must say that a post has joined."""
    members[slot]["is_untold"], members[slot]["next_untold"] = True, 0
    if story["untold"]:
        members[story["last_untold"]]["next_untold"] = slot
    else:
        story["first_untold"] = slot
    story["last_untold"] = slot
    story["untold"] += 1


@borrowing
def merge(tables: Tables, story: int, other: int) -> None:
    """Move all the members of another story into this one, ahead of its own."""
    move_story(tables.postings, other, story)
    slot = int64(tables.stories[other]["first"])
    while slot:
        after, tables.member_marks[slot] = int64(tables.members[slot]["after"]), CHANGED
        _enter(tables.members, tables.stories, slot, story)
        slot = after
    _drop(tables, other)


@borrowing
def drop_terms(tables: Tables, slot: int) -> None:
    member = tables.members[slot]
    _count_terms(tables, member, int64(-1))
    member["terms"] = member["untagged"] = 0
    tables.member_marks[slot] = CHANGED


@borrowing
def park(tables: Tables, slot: int) -> None:
    drop_terms(tables, slot)
    _leave_queue(tables.members, tables.queues, slot)


@borrowing
def remove(tables: Tables, slot: int) -> None:
    """Let go of a post, whose story keeps only its count. Its last post takes a story along."""
    park(tables, slot)
    members, member = tables.members, tables.members[slot]
    place, member["story"] = int64(member["story"]), 0
    story, bucket = tables.stories[place], bucket_of(tables.buckets, member["key"])
    other = tables.buckets[bucket]
    if other == slot:
        tables.buckets[bucket] = member["chain"]
    else:
        while members[other]["chain"] != slot:
            other = members[other]["chain"]
        members[other]["chain"] = member["chain"]
    if member["before"]:
        members[member["before"]]["after"] = member["after"]
    else:
        story["first"] = member["after"]
    if member["after"]:
        members[member["after"]]["before"] = member["before"]
    add_sizes(story, member, int64(-1))
    tables.head[0]["members"] -= 1
    story["members"] -= 1
    story["left_posts"] += 1
    story["left_events"] += member["size"]
    tables.story_marks[place] = CHANGED
    if not story["members"]:
        _drop(tables, place)


@borrowing
def clear_timer(tables: Tables, story: int) -> None:
    if tables.stories[story]["timer"] != NONE:
        drop_timer(tables.head[0], tables.timers, tables.stories, story)


@borrowing
def _drop(tables: Tables, story: int) -> None:
    clear_timer(tables, story)
    tables.stories[story]["members"], tables.story_marks[story] = 0, CHANGED

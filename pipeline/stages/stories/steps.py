"""The stage's compiled loop. It takes *steps*, such as an event or a forecast, and writes notes."""

import math

import numpy as np

from hawkes_core.internal import Record, borrowing, int64
from pipeline.stages.stories.collection import (
    add_alone,
    add_sizes,
    add_untold,
    drop_terms,
    find,
    give_head,
    merge,
    oldest,
    park,
    posts_of,
    remove,
    touch,
)
from pipeline.stages.stories.forecast import Paces, faded, paces_at, write_forecast
from pipeline.stages.stories.matching import match
from pipeline.stages.stories.recording import describe, new_note, note_change, record
from pipeline.stages.stories.tables import (
    CHANGED,
    ENDING,
    LOOSE,
    MERGED,
    NOTES_AT_ONCE,
    OF_ARRIVAL,
    OF_FORECAST,
    PARKED,
    RECORD,
    RETIRED,
    WORDED,
    Tables,
)

EVENT, POLL, FORECAST, ADVANCE, ERASE, RELABEL, FLUSH, LIST_LONE = range(8)
"""The kinds of step. Those up to `ADVANCE` first let time pass. The next two name a member's
`slot`, and the last two a story's."""
STEP = np.dtype(
    [
        *((name, "f8") for name in ("time", "posted")),
        *((name, "i8") for name in ("key", "size", "low", "middle", "high")),
        ("number", "u8"),  # That of the story which its post would start.
        ("draft", "i4"),  # The post to take in if it is not held, or 0.
        ("slot", "i4"),  # The loop writes here where it has put that post.
        ("kind", "u1"),
        ("is_noted", "?"),  # Whether the rules want the numbers of its story.
    ],
    align=True,
)
ONE_MORE = -1
"""The `size` of an event that adds one to its post's."""
_SEARCH_GROWTH = 1.2


@borrowing
def run(tables: Tables, steps: np.ndarray, drafts: np.ndarray) -> None:
    """Go on with the steps, until they have ended or the notes must be read."""
    head = tables.head[0]
    head["notes"] = head["listed"] = head["joined"] = 0
    while head["step"] < len(steps):
        if max(head["notes"], head["listed"], head["joined"]) >= NOTES_AT_ONCE:
            break
        step = steps[head["step"]]
        kind, slot = step["kind"], int64(step["slot"])
        if kind <= ADVANCE and _pass_one(tables, step["time"]):
            continue
        if kind <= POLL:
            _take_event(tables, step, drafts)
        elif kind == FORECAST:
            _take_forecast(tables, step, drafts)
        elif kind == ERASE:
            member = tables.members[slot]
            drop_terms(tables, slot)
            member["has_label"], member["owner"], member["other_owner"] = False, 0, 0
        elif kind == RELABEL:
            place = int64(tables.members[slot]["story"])
            if tables.stories[place]["lead"] == slot:
                record(tables, place, head["now"])
        elif kind == FLUSH:
            record(tables, slot, head["now"])
        elif kind == LIST_LONE:
            note = describe(tables, slot, head["now"], int64(RECORD))
            note["low"], note["middle"] = note["own_low"], note["own_middle"]
            note["high"] = note["own_high"]
        head["step"] += 1


@borrowing
def _pass_one(tables: Tables, time: float) -> bool:
    """Make the next record, or let go of the next post, if that is due before a time."""
    head, slot = tables.head[0], oldest(tables.members, tables.queues)
    leaves = tables.members[slot]["touched"] + head["horizon"] if slot else math.inf
    due = tables.timers[0]["due"] if head["timers"] else math.inf
    if not min(leaves, due) < time:
        return False
    if leaves < due:
        _let_go(tables, slot, leaves)
    else:
        record(tables, tables.timers[0]["slot"], due)
    return True


@borrowing
def _take_event(tables: Tables, step: Record, drafts: np.ndarray) -> None:
    slot, head = find(tables.members, tables.buckets, step["key"]), tables.head[0]
    if slot:
        member = tables.members[slot]
        place, before = int64(member["story"]), member["size"]
        size, story = (
            before + 1 if step["size"] == ONE_MORE else step["size"],
            tables.stories[place],
        )
        add_sizes(story, member, int64(-1))
        member["size"] = size if step["kind"] == POLL else max(size, before)
        add_sizes(story, member, int64(1))
        head["now"] = max(head["now"], step["time"])
        touch(tables, slot, head["now"])
        if story["has_head"] and member["size"] != before:
            story["last_event"] = head["now"]
            _changed(tables, place, head["now"])
    elif step["draft"]:
        place = _admit(tables, step, drafts[step["draft"]])
        if step["is_noted"] and tables.stories[place]["members"]:
            write_forecast(new_note(tables, int64(OF_ARRIVAL)), tables.stories[place], step["time"])


@borrowing
def _take_forecast(tables: Tables, step: Record, drafts: np.ndarray) -> None:
    slot, head = find(tables.members, tables.buckets, step["key"]), tables.head[0]
    if not slot and step["draft"]:  # It was let go, or came before the stage was on.
        _admit(tables, step, drafts[step["draft"]])
        slot = find(tables.members, tables.buckets, step["key"])
    if not slot:
        return
    member, now = tables.members[slot], max(head["now"], step["time"])
    place = int64(member["story"])
    story, tables.member_marks[slot] = tables.stories[place], CHANGED
    add_sizes(story, member, int64(-1))
    member["low"], member["middle"], member["high"] = step["low"], step["middle"], step["high"]
    add_sizes(story, member, int64(1))
    if not member["has_forecast"]:  # A later one may be a checkpoint's, which keeps no post.
        member["has_forecast"], head["now"] = True, now
        touch(tables, slot, now)
    _changed(tables, place, now)
    if step["is_noted"] and story["members"]:
        write_forecast(new_note(tables, int64(OF_FORECAST)), story, now)


@borrowing
def _admit(tables: Tables, step: Record, draft: Record) -> int:
    """Put a new post into the story that it fits, or into one of its own. Return that story."""
    head, stories, posted = tables.head[0], tables.stories, step["posted"]
    head["now"] = now = max(head["now"], step["time"])
    draft["key"], draft["posted"], draft["size"] = step["key"], posted, step["size"]
    step["slot"] = slot = add_alone(tables, draft, step["number"])
    place = int64(tables.members[slot]["story"])
    for row in range(_matches(tables, place, draft["is_listed"])):
        home, by_tag = tables.scratch.found[row, 0], tables.scratch.found[row, 2]
        if _has_room_by_tag(stories[home], by_tag):
            _grow(tables, stories[home], faded((1.0, 1.0, 1.0), now - posted), posted, now)
            add_untold(tables.members, stories[home], slot)
            stories[home]["by_tag"] += by_tag
            merge(tables, home, place)
            place = home
            break
    touch(tables, slot, now)
    if stories[place]["has_head"] and posts_of(stories[place]) >= stories[place]["next_search"]:
        place = _gather(tables, place, draft["is_listed"])
    _changed(tables, place, now)
    return place


@borrowing
def _matches(tables: Tables, place: int, is_listed: bool) -> int:
    """Put the stories that belong with one into `found`, the nearest first, and count them."""
    rows, count = tables.scratch.found, match(tables.postings, place, is_listed, tables.scratch)
    for row in range(1, count):
        while row:
            rank = -rows[row - 1, 1], tables.stories[rows[row - 1, 0]]["key"]
            if rank < (-rows[row, 1], tables.stories[rows[row, 0]]["key"]):
                break
            for cell in range(3):
                rows[row, cell], rows[row - 1, cell] = rows[row - 1, cell], rows[row, cell]
            row -= 1
    return count


@borrowing
def _has_room_by_tag(story: Record, posts: int) -> bool:
    """Say whether so many more posts may come in by a hashtag alone."""
    has_room = story["has_head"] and 5 * (story["by_tag"] + posts) <= posts_of(story) + posts
    return has_room or not posts


@borrowing
def _grow(tables: Tables, story: Record, paces: Paces, began: float, last: float) -> None:
    """Note that a story gets posts, which have these paces now."""
    was_alone, now = not story["has_head"], tables.head[0]["now"]
    give_head(tables.members, story)
    own = paces_at(story, now)
    story["latest"], story["fast"] = own[0] + paces[0], own[1] + paces[1]
    story["slow"], story["paced_at"] = own[2] + paces[2], now
    story["began"], story["last_event"] = min(story["began"], began), max(story["last_event"], last)
    if was_alone:
        touch(tables, int64(story["first"]), now)


@borrowing
def _gather(tables: Tables, place: int, is_listed: bool) -> int:
    """Merge a story with those that belong to it. The largest keeps its id, and is returned."""
    story = tables.stories[place]
    story["next_search"] = max(posts_of(story) + 1, int(_SEARCH_GROWTH * posts_of(story)))
    for row in range(_matches(tables, place, is_listed)):
        other, by_tag = tables.scratch.found[row, 0], tables.scratch.found[row, 2]
        is_larger = posts_of(tables.stories[other]) > posts_of(story)
        large, small = (other, place) if is_larger else (place, other)
        if _has_room_by_tag(tables.stories[large], by_tag):
            _merge(tables, large, small, by_tag)
            if is_larger:
                return other
    return place


@borrowing
def _merge(tables: Tables, place: int, other: int, by_tag: int) -> None:
    members, story, gone = tables.members, tables.stories[place], tables.stories[other]
    is_known = gone["has_head"]  # Even before its first record, an alert or a merge may name it.
    give_head(members, story)
    give_head(members, gone)
    slot, now, untold, gone["untold"] = (
        gone["first_untold"],
        tables.head[0]["now"],
        gone["untold"],
        0,
    )
    if is_known:
        describe(tables, other, now, int64(MERGED))["into"] = story["key"]
    ending = new_note(tables, int64(ENDING))
    ending["key"], ending["into"] = gone["key"], story["key"]
    _grow(tables, story, paces_at(gone, now), gone["began"], gone["last_event"])
    for _ in range(untold):
        after = members[slot]["next_untold"]
        add_untold(members, story, int64(slot))
        slot = after
    story["by_tag"] += max(gone["by_tag"], by_tag)
    story["left_posts"] += gone["left_posts"]
    story["left_events"] += gone["left_events"]
    moved = gone["members"]
    merge(tables, place, other)
    slot = story["first"]
    for _ in range(moved):
        after = members[slot]["after"]
        if members[slot]["queue"] == LOOSE:
            touch(tables, int64(slot), now)
        elif members[slot]["queue"] == PARKED:
            remove(tables, int64(slot))
        slot = after


@borrowing
def _changed(tables: Tables, place: int, now: float) -> None:
    """See to a story's next record, and move on the oldest post of each queue that is too long."""
    if tables.stories[place]["has_head"]:
        note_change(tables, place, now)
    for number in range(PARKED):
        queue = tables.queues[number]
        while queue["members"] > queue["most"]:
            slot, member = queue["first"], tables.members[queue["first"]]
            is_shared = tables.stories[member["story"]]["has_head"]
            if number == WORDED and is_shared and member["has_forecast"]:
                drop_terms(tables, slot)
                touch(tables, slot, tables.head[0]["now"])
            else:
                _let_go(tables, slot, now)


@borrowing
def _let_go(tables: Tables, slot: int, time: float) -> None:
    place = int64(tables.members[slot]["story"])
    story = tables.stories[place]
    if story["members"] > 1 + (tables.members[story["lead"]]["queue"] == PARKED):
        if slot == story["lead"]:
            park(tables, slot)
        else:
            remove(tables, slot)
        return
    while story["untold"]:
        describe(tables, place, time, int64(RECORD))
    if story["has_head"] or tables.head[0]["lists_lone_posts"]:
        describe(tables, place, time, int64(RETIRED))
    new_note(tables, int64(ENDING))["key"] = story["key"]
    while story["members"]:
        remove(tables, int64(story["first"]))

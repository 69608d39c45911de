"""When a story gets a record, and what the record says. Only event time decides that."""

import math

import numpy as np

from hawkes_core.internal import Record, borrowing, int64
from pipeline.schema.stories import MOST_LISTED
from pipeline.stages.cascades.containers.keyset import add as add_key
from pipeline.stages.cascades.containers.timers import set_timer
from pipeline.stages.cascades.state import NONE
from pipeline.stages.stories.collection import (
    clear_timer,
    find,
    give_head,
    observed_of,
    posts_of,
    remove,
)
from pipeline.stages.stories.forecast import AHEAD, write_forecast
from pipeline.stages.stories.postings import POSTS, Ints, Longs, uses_in
from pipeline.stages.stories.tables import CHANGED, PARKED, RECORD, RETIRED, Tables

_NEWS, _NEWS_WAIT, _WAIT = 0.1, 10.0, 60.0  # A change by this share is news; then seconds.
_QUIET_WAIT, _QUIET_GROWTH = 3600.0, 4.0
_FEW = 5  # A forecast that expects no more events than this from new posts need not be lowered.
_MOST_JOINED, _RELABEL_GROWTH = 150, 4 / 3
_FULL, _USUAL_FIT = 8, 0.3  # Terms that make a full sentence; the fit of a post without terms.


@borrowing
def new_note(tables: Tables, kind: int) -> Record:
    head = tables.head[0]
    note = tables.notes[head["notes"]]
    note["kind"], note["step"], note["into"] = kind, head["step"], 0
    head["notes"] += 1
    return note


@borrowing
def note_change(tables: Tables, place: int, now: float) -> None:
    """See to it that a story that has changed gets a record: soon if the change is large."""
    story = tables.stories[place]
    is_news = (
        posts_of(story) >= (1 + _NEWS) * story["shown_posts"]
        or abs(observed_of(story) - story["shown_events"]) >= _NEWS * story["shown_events"]
        or abs(story["middle"] - story["shown_sum"]) >= _NEWS * story["shown_sum"]
    )
    story["is_changed"], tables.story_marks[place] = True, CHANGED
    # A record takes time by the number of posts, so a very large story gets fewer.
    due = now + (_NEWS_WAIT if is_news else _WAIT + story["members"] / 10)
    if story["untold"] >= _MOST_JOINED:
        record(tables, place, now)
    elif story["timer"] == NONE or due < tables.timers[story["timer"]]["due"]:
        set_timer(tables.head[0], tables.timers, tables.stories, place, due)


@borrowing
def record(tables: Tables, place: int, time: float) -> None:
    story, first = tables.stories[place], describe(tables, place, time, int64(RECORD))
    while story["untold"]:  # After a merge there may be more than fit one message.
        describe(tables, place, time, int64(RECORD))
    clear_timer(tables, place)
    # With no news, the forecast still falls as the hope of further posts fades.
    quiet = story["recorded"] - story["last_event"]
    if quiet < 2 * AHEAD and first["middle"] > story["middle"] + story["left_events"] + _FEW:
        due = story["recorded"] + max(_QUIET_GROWTH * quiet, _QUIET_WAIT)
        set_timer(tables.head[0], tables.timers, tables.stories, place, due)


@borrowing
def describe(tables: Tables, place: int, time: float, kind: int) -> Record:
    """Make the note of a story's next record."""
    story, note, head = tables.stories[place], new_note(tables, kind), tables.head[0]
    give_head(tables.members, story)
    _choose_lead(tables, place)
    story["revision"] += 1
    story["recorded"], story["is_changed"] = max(time, story["recorded"]), False
    write_forecast(note, story, story["recorded"])
    if note["posts"] != story["shown_posts"]:
        story["authors"] = max(
            story["authors"], _count_authors(tables.members, story, tables.spare)
        )
    story["shown_posts"], story["shown_events"] = note["posts"], note["observed"]
    story["shown_sum"], tables.story_marks[place] = story["middle"], CHANGED
    if kind == RETIRED:
        note["low"] = note["middle"] = note["high"] = note["observed"]
    note["revision"], note["authors"] = story["revision"], story["authors"]
    note["time"], note["began"] = story["recorded"], story["began"]
    note["last_event"], note["lead"] = story["last_event"], story["lead"]
    listed = tables.listed[head["listed"] :]
    head["listed"] += _list_largest(tables.members, story, listed, tables.spare)
    _tell_joined(tables, place)
    note["first"], note["listed"], note["joined"] = story["first"], head["listed"], head["joined"]
    return note


@borrowing
def _choose_lead(tables: Tables, place: int) -> None:
    """Choose the post that is both typical of a story and much shared, if any has words left.

    That is done again once the story has grown by a third, or has lost its lead.
    """
    story, members = tables.stories[place], tables.members
    old, observed = int64(story["lead"]), observed_of(story)
    if members[old]["has_label"] and observed < _RELABEL_GROWTH * story["labelled_at"]:
        return
    slot, lead, best = int64(story["first"]), 0, (-math.inf, 0.0, 0)
    while slot:
        member, fit = members[slot], _USUAL_FIT
        if member["has_label"]:
            if member["terms"]:
                terms = tables.terms[member["start"] : member["start"] + member["terms"]]
                shared = uses_in(tables.postings, place, terms) - len(terms)
                fit = shared / tables.postings.stories[place, POSTS] / max(member["terms"], _FULL)
            rank = (0.05 + fit) * math.sqrt(member["size"] + 1), -member["posted"], member["key"]
            if rank > best:
                lead, best = slot, rank
        slot = int64(member["after"])
    story["lead"], story["labelled_at"] = lead, observed
    if old and old != lead and members[old]["queue"] == PARKED and story["members"] > 1:
        remove(tables, old)


@borrowing
def _count_authors(members: np.ndarray, story: Record, scratch: Longs) -> int:
    size, slot, count = 2, story["first"], 0
    while size < 2 * story["members"]:
        size *= 2
    for cell in range(size):
        scratch[cell] = 0
    while slot:
        both = members[slot]["owner"] ^ members[slot]["other_owner"]
        if both:
            count += add_key(scratch[:size], both)
        slot = members[slot]["after"]
    return count


@borrowing
def _list_largest(members: np.ndarray, story: Record, listed: Ints, scratch: Longs) -> int:
    """List a story's largest posts, and of equal ones the earliest first. Return how many."""
    slot, count = story["first"], 0
    for place in range(story["members"]):
        scratch[place], slot = slot, members[slot]["after"]
    for place in range(story["members"] - 1, -1, -1):  # Few of the later posts get into the list.
        slot, low, high = scratch[place], 0, count
        rank, middle = _rank(members[slot]), count - 1
        while low < high:
            if _rank(members[listed[middle]]) < rank:
                low = middle + 1
            else:
                high = middle
            middle = (low + high) // 2
        for at in range(count, low, -1):
            listed[at] = listed[at - 1]
        listed[low], count = slot, min(count + 1, MOST_LISTED)
    return count


@borrowing
def _rank(member: Record) -> tuple[int, float, int]:
    return -member["size"], member["posted"], member["key"]


@borrowing
def _tell_joined(tables: Tables, place: int) -> None:
    story, members, head = tables.stories[place], tables.members, tables.head[0]
    for _ in range(min(story["untold"], _MOST_JOINED)):
        slot = story["first_untold"]
        now = find(members, tables.buckets, members[slot]["key"])
        tables.joined[head["joined"], 0] = slot
        tables.joined[head["joined"], 1] = now if members[now]["story"] == place else 0
        members[slot]["is_untold"], story["first_untold"] = False, members[slot]["next_untold"]
        if not members[slot]["story"]:  # It has left, and its slot was kept only for this.
            tables.member_marks[slot] = CHANGED
        head["joined"] += 1
        story["untold"] -= 1

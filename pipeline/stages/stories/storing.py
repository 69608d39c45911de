"""The stage's members and stories as they are stored. The index follows from the members."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Annotated

import msgspec
import numpy as np

from hawkes_core.internal import Floats, borrowing, int64
from pipeline.stages.cascades.containers.timers import set_timer
from pipeline.stages.cascades.state import NONE
from pipeline.stages.stored import Fields, StoredTable, packed_value
from pipeline.stages.stories.collection import add, add_untold, join_queue
from pipeline.stages.stories.holdings import ID, LABEL, PLATFORM, Drafts, Holdings, Slots
from pipeline.stages.stories.labels import has_label
from pipeline.stages.stories.records import story_ids
from pipeline.stages.stories.tables import CHANGED, MEMBER, PARKED, SIZES, Tables
from pipeline.stages.stories.terms import MOST_TERMS

TABLES = ("story_posts", "stories")
_OF_MEMBER = ("key", "posted", "untagged", "size", "queue", "touched", "serial")
_OF_HEAD = (
    *("began", "last_event", "paced_at", "left_posts", "left_events", "by_tag", "next_search"),
    *("labelled_at", "authors", "revision", "recorded", "is_changed"),
)
"""These have the same names in the tables. The next are each stored as one field."""
_PACES, _SHOWN = ("latest", "fast", "slow"), ("shown_posts", "shown_events", "shown_sum")
_OWNERS = ("owner", "other_owner")


class Member(msgspec.Struct, array_like=True, gc=False):
    key: int
    cascade_id: str
    story: int
    posted: float
    packed_terms: bytes
    untagged: int
    text: str
    author: str | None
    owners: tuple[int, ...]
    """The keys under which its author may be removed. A 0 is none."""
    platform: str | None
    size: int
    forecast: tuple[int, int, int] | None
    """The low end, the size and the high end of its latest forecast."""
    queue: Annotated[int, msgspec.Meta(ge=0, le=PARKED)]
    touched: float
    serial: int
    """This orders the posts by when they were last touched."""


class StoryHead(msgspec.Struct, array_like=True, gc=False):
    """What is stored of a story that has had several posts. The rest follows from its members."""

    began: float
    last_event: float
    paces: tuple[float, float, float]
    paced_at: float
    """The paces are as of this time."""
    left_posts: int
    left_events: int
    """These count the posts that the stage no longer holds."""
    by_tag: int
    """How many of its posts came in by a hashtag alone."""
    next_search: int
    """With so many posts, it looks for other stories to merge with."""
    lead: int | None
    labelled_at: int
    """The story's `observed` when the lead was chosen."""
    authors: int
    revision: int
    shown: tuple[int, int, int]
    """The posts, the events and the sum of forecasts at its last record."""
    recorded: float
    due: float
    is_changed: bool
    joined: tuple[tuple[int, str, float], ...]
    """The key, the id and the time of each post that no record has told of."""


def changes_of(held: Holdings) -> dict[str, Fields]:
    tables, (slots, places) = held.tables, held.changed()
    keys = tables.members["key"][slots]
    slots = held.find(keys)  # A post that has left may have come back, in another slot.
    names = [f"{key:x}" for key in keys.tolist()]
    places = places[tables.stories["has_head"][places]]
    # The open ones go last, as one could have the number of a story that has gone.
    places = places[tables.stories["members"][places].argsort()]
    ids, is_open = story_ids(tables.stories["key"][places]), tables.stories["members"][places] > 0
    posts = _fields(names, slots > 0, _members(held, slots[slots > 0]))
    return {TABLES[0]: posts, TABLES[1]: _fields(ids, is_open, _heads(held, places[is_open]))}


def _fields(names: list[str], is_kept: np.ndarray, kept: Iterable[object]) -> Fields:
    values = np.full(len(names), None)
    values[is_kept] = np.fromiter(map(packed_value, kept), object)
    return dict(zip(names, values.tolist(), strict=True))


def _members(held: Holdings, slots: Slots) -> Iterator[Member]:
    rows, terms = held.tables.members.take(slots), held.terms_of(slots).tobytes()
    ends = np.cumsum(8 * rows["terms"]).tolist()
    forecasts, known = np.full(len(rows), None), rows["has_forecast"]
    forecasts[known] = np.fromiter(_tuples(rows.compress(known), SIZES), object)
    names = ("cascade_id", "text", "author", "platform")
    columns = {
        **{name: rows[name].tolist() for name in _OF_MEMBER},
        **dict(zip(names, held.words[slots, :LABEL].T.tolist(), strict=True)),
        "story": held.tables.stories["key"][rows["story"]].tolist(),
        "packed_terms": (terms[start:end] for start, end in pairwise([0, *ends])),
        "owners": _tuples(rows, _OWNERS),
        "forecast": forecasts.tolist(),
    }
    return map(Member, *map(columns.__getitem__, Member.__struct_fields__))


def _tuples(rows: np.ndarray, names: Iterable[str]) -> Iterator[tuple[float, ...]]:
    return zip(*(rows[name].tolist() for name in names), strict=True)


def _heads(held: Holdings, places: Slots) -> Iterator[StoryHead]:
    rows, members = held.tables.stories.take(places), held.tables.members
    joined: list[tuple[tuple[int, str, float], ...]] = [()] * len(rows)
    for row in np.flatnonzero(rows["untold"]).tolist():
        slot, own = rows["first_untold"][row], []
        for _ in range(rows["untold"][row]):
            key, posted = members["key"].item(slot), members["posted"].item(slot)
            own.append((key, held.words[slot, ID], posted))
            slot = members["next_untold"][slot]
        joined[row] = tuple(own)
    dues = np.where(rows["timer"] == NONE, math.inf, held.tables.timers["due"][rows["timer"]])
    columns = {
        **{name: rows[name].tolist() for name in _OF_HEAD},
        "paces": _tuples(rows, _PACES),
        "shown": _tuples(rows, _SHOWN),
        "lead": [key or None for key in members["key"][rows["lead"]].tolist()],
        "due": dues.tolist(),
        "joined": joined,
    }
    return map(StoryHead, *map(columns.__getitem__, StoryHead.__struct_fields__))


def restored(horizon: float, stored: Mapping[str, Mapping[str, bytes]]) -> Holdings:
    held = Holdings(horizon)
    posts = [one for _, one in StoredTable(Member, stored.get(TABLES[0], {})).items()]
    if not posts:
        return held
    posts.sort(key=lambda one: one.serial)
    heads = {
        int(n, 16): one for n, one in StoredTable(StoryHead, stored.get(TABLES[1], {})).items()
    }
    numbers = dict.fromkeys([*heads, *(post.story for post in posts)])
    places = {number: place for place, number in enumerate(numbers, 1)}
    # Each post that no record has told of gets a slot of its own, as it may have left.
    untold = [(places[number], *one) for number, head in heads.items() for one in head.joined]
    drafts, first = _as_drafts(posts), 1 + len(posts)
    held.make_room(drafts, len(posts) + len(untold))
    tables, end = held.tables, first + len(untold)
    tables.members[1:first], held.words[1:first] = drafts.members, drafts.words
    tables.members["story"][1:first] = [places[post.story] for post in posts]
    for slot, (place, key, name, posted) in enumerate(untold, first):
        tables.members[["story", "key", "posted"]][slot] = place, key, posted
        held.words[slot, ID] = name
    stories, own = tables.stories[1 : 1 + len(places)], list(heads.values())
    stories["key"], stories["timer"], headed = list(places), NONE, stories[: len(heads)]
    for name in _OF_HEAD:
        headed[name] = [getattr(head, name) for head in own]
    headed[list(_PACES)], headed[list(_SHOWN)] = [h.paces for h in own], [h.shown for h in own]
    headed["has_head"], tables.member_marks[1:end] = True, CHANGED
    tables.story_marks[1 : 1 + len(places)] = CHANGED
    _link(tables, first, end, np.array([head.due for head in own], float))
    headed["lead"] = held.find(np.array([head.lead or 0 for head in own], np.int64))
    tables.head["serial"], tables.head["now"] = posts[-1].serial, drafts.members["touched"].max()
    held.release()
    return held


def _as_drafts(posts: list[Member]) -> Drafts:
    rows, words = np.zeros(len(posts), MEMBER), np.full((len(posts), LABEL + 1), None)
    for name in _OF_MEMBER:
        rows[name] = [getattr(post, name) for post in posts]
    rows[list(_OWNERS)] = [(*post.owners, 0, 0)[:2] for post in posts]
    rows[list(SIZES)] = [post.forecast or (0, 0, 0) for post in posts]
    rows["has_forecast"] = [post.forecast is not None for post in posts]
    rows["has_label"] = [has_label(post.text) for post in posts]
    packed = [post.packed_terms[: 8 * MOST_TERMS] for post in posts]
    rows["terms"] = [len(terms) // 8 for terms in packed]
    words[:, : PLATFORM + 1] = [(p.cascade_id, p.text, p.author, p.platform) for p in posts]
    return Drafts(rows, words, np.frombuffer(b"".join(packed), np.int64))


@borrowing
def _link(tables: Tables, first_untold: int, end: int, dues: Floats) -> None:
    """Put each slot into the story that it names, and set the timers of the first stories."""
    for slot in range(1, end):
        member = tables.members[slot]
        place, queue = int64(member["story"]), int64(member["queue"])
        if slot >= first_untold:
            member["story"] = 0
            add_untold(tables.members, tables.stories[place], slot)
        else:
            add(tables, slot, place)
            if queue != PARKED:
                join_queue(tables.members, tables.queues, slot, queue)
    for row in range(len(dues)):
        if dues[row] < math.inf:
            set_timer(tables.head[0], tables.timers, tables.stories, row + 1, dues[row])

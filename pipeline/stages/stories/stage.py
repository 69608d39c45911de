"""Puts each post into a story as it arrives, and keeps the stories' sizes and forecasts.

The same rows in the same order give the same records, however they are paged, and wherever the
stage is stored and restored.
"""

import functools
import math
import struct
from collections.abc import Iterable, Mapping

import msgspec
from xxhash import xxh3_64_intdigest

from pipeline.schema.accounts import Removals, goes, owners
from pipeline.schema.activity import POLL, Activity
from pipeline.schema.forecasts import Forecasts
from pipeline.schema.posts import decode_post
from pipeline.schema.records import KINDS
from pipeline.schema.stories import Story
from pipeline.schema.streams import EVENTS, platform_of, stream_name
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.stored import Fields
from pipeline.stages.stories import collection, labels
from pipeline.stages.stories.collection import Collection, pack_terms
from pipeline.stages.stories.forecast import numbers_of
from pipeline.stages.stories.members import (
    LOOSE,
    ONE_POST,
    PARKED,
    WORDED,
    Member,
    OpenStory,
    faded,
    story_id,
)
from pipeline.stages.stories.notes import STORY_COLUMNS, StoryNotes
from pipeline.stages.stories.recording import Recorder
from pipeline.stages.stories.terms import stream_number, terms_of

TABLES = collection.TABLES
_RUNNING, _SEARCH_GROWTH = KINDS.index("running"), 1.2
_KEY_AND_TIME = struct.Struct("<qd")
_stream_number = functools.cache(stream_number)


class StoryStage:
    def __init__(self, config: EngineConfig, stored: Mapping[str, Mapping[str, bytes]]) -> None:
        self._horizon, self._platforms = config.horizon, frozenset(config.platforms)
        self.held = Collection(stored)
        self._recorder, self._notes = Recorder(self.held), StoryNotes()
        self._now = max((one.touched for one in self.held.members.values()), default=-math.inf)
        self._next_due = -math.inf
        self._notes_arrivals = False
        self.lists_lone_posts = False
        """Whether a post that stays alone gets a `retired` record too."""

    def take(
        self, activity: Activity, forecasts: Forecasts, numbers: bool = False, new: bool = False
    ) -> tuple[list[Story], StoryNotes]:
        """Take rows that are each in the order of their times. The notes have the `numbers` of the
        forecasts' stories and of the `new` posts' only if asked for."""
        self._notes_arrivals, notes, rows = new, self._notes, activity.rows
        ends = activity.times.searchsorted(forecasts.times, "right").tolist()
        columns = (rows["time"], rows["key"], rows["size"], rows["role"] == POLL)
        events = list(zip(*(c.tolist() for c in (*columns, activity.posts.known)), strict=True))
        # Rows that began to wait while the stage was off have too few columns.
        picked = [forecasts.names.index(name) for name in STORY_COLUMNS if name in forecasts.names]
        values = forecasts.numbers[:, picked].tolist() if len(picked) == len(STORY_COLUMNS) else []
        keys, start = forecasts.keys.tolist(), 0
        for row, end in enumerate(ends):
            self._take_events(activity, events, start, start := end)
            story = self._take_forecast(forecasts, row, keys[row], values[row]) if values else None
            noted = story and numbers and numbers_of(story, max(self._now, values[row][0]))
            notes.of_forecasts.append(noted or None)
        self._take_events(activity, events, start, len(events))
        return self._taken(), self.take_notes()

    def take_notes(self) -> StoryNotes:
        """Return the notes since the last call, which `advance` and `end_log` add to as well."""
        notes, self._notes = self._notes, StoryNotes()
        return notes

    def advance(self, time: float) -> list[Story]:
        """Return the records that are due before a time, up to which all rows have been given."""
        self._pass(time)
        return self._taken()

    def flush(self) -> list[Story]:
        """Return a record of each story that has changed since its last."""
        self._recorder.flush(self._now)
        self._next_due = -math.inf
        return self._taken()

    def end_log(self) -> list[Story]:
        """Retire every story, as a complete log has ended and the next may start at any time."""
        records = self.advance(math.inf)
        self._now = self._next_due = -math.inf
        return records

    def erase(self, keys: Iterable[int], removals: Removals) -> list[Story]:
        """Take away the words of deleted posts and removed accounts, and relabel their stories."""
        held = self.held
        gone = [held.members[key] for key in keys if key in held.members]
        suspects = [held.members[key] for one in removals for key in held.by_owner.get(one, ())]
        gone += (one for one in suspects if goes(set(one.owners), one.posted, removals))
        for member in gone:
            held.erase(member)
        for member in gone:
            if (story := held.stories[member.story]).head and story.head.lead == member.key:
                self._recorder.record(story, self._now)
        self._next_due = -math.inf
        return self._taken()

    def lone_posts(self) -> list[Story]:
        """Return a record of each post that is alone. The stage must not be used afterwards."""
        lone = (story for story in self.held.stories.values() if story.head is None)
        return [self._of_lone_post(story, self._now, retires=False) for story in lone]

    def changes(self) -> dict[str, Fields]:
        return self.held.changes()

    def forget_changes(self) -> None:
        self.held.forget_changes()

    @staticmethod
    def warm_up() -> None:
        """Compile, or load from Numba's cache, all that the stage runs."""
        held = Collection({})
        posts = [Member(n, "", n, 0.0, pack_terms([1]), 1, "", None, (), None) for n in (1, 2)]
        first, second = map(held.add, posts)
        held.index.matches(first, True)
        held.merge(first, second)
        held.index.shared(first, posts[0])

    def _taken(self) -> list[Story]:
        records, self._recorder.records = self._recorder.records, []
        return records

    def _take_events(
        self,
        activity: Activity,
        events: list[tuple[float, int, float, bool, bool]],
        start: int,
        end: int,
    ) -> None:
        members = self.held.members
        for row in range(start, end):
            time, key, size, is_poll, has_post = events[row]
            if time > self._next_due:
                self._pass(time)
            if (member := members.get(key)) is not None:
                size = member.size + 1 if size != size else size
                self._update(member, time, int(size if is_poll else max(size, member.size)))
            elif has_post and size == size:
                named = activity.cascade_ids[row], activity.posts[row], is_poll
                posted = time - float(activity.rows["age"][row])
                story = self._admit(key, *named, time, posted, int(size))
                if story and self._notes_arrivals:
                    self._notes.arrivals.append((self._notes.step, row, numbers_of(story, time)))

    def _take_forecast(
        self, forecasts: Forecasts, row: int, key: int, values: list[float]
    ) -> OpenStory | None:
        time, age, observed, *sizes = values
        if time > self._next_due:
            self._pass(time)
        if key not in self.held.members:  # It was let go, or came before the stage was on.
            post = forecasts.posts[row]
            if not post or forecasts.labels["kind"][row] != _RUNNING:
                return None
            own = forecasts.particulars[row] if forecasts.particulars else None
            named = forecasts.cascade_ids[row], post, bool(own and own[1].polled_at is not None)
            if not self._admit(key, *named, time, time - age, int(observed)):
                return None
        member = self.held.members[key]
        story, (low, middle, high) = self.held.stories[member.story], map(int, sizes)
        story.add_sizes(member, -1)
        is_first, member.forecast = member.forecast is None, (low, middle, high)
        story.add_sizes(member, 1)
        self._now = max(self._now, time) if is_first else self._now
        if is_first:
            self.held.touch(member, self._now)
        else:  # A checkpoint is no event, so it does not keep a post.
            self.held.note_change(member)
        self._changed(story, max(self._now, time))
        return self.held.stories.get(member.story)

    def _update(self, member: Member, time: float, size: int) -> None:
        story = self.held.stories[member.story]
        grew = size != member.size
        story.resize(member, size)
        self._now = max(self._now, time)
        self.held.touch(member, self._now)
        if story.head is not None and grew:
            story.head.last_event = self._now
            self._changed(story, self._now)

    def _admit(
        self,
        key: int,
        cascade_id: bytes,
        data: bytes,
        is_polled: bool,
        time: float,
        posted: float,
        size: int,
    ) -> OpenStory | None:
        """Put a new post into the story that it fits, or into one of its own."""
        post, name, held = decode_post(data), cascade_id.decode(), self.held
        text = post.text or post.link_title or ""
        if post.withheld_for or not (text or post.links or post.quoted_url or post.tags):
            return None
        platform = platform_of(name, self._platforms)
        stream = stream_name(platform, is_polled)
        terms = terms_of(post, 0 if stream == EVENTS else _stream_number(stream))
        self._now = now = max(self._now, time)
        number = xxh3_64_intdigest(_KEY_AND_TIME.pack(key, time))
        said = pack_terms(terms.own), terms.untagged, text[: labels.KEPT]
        by = post.author, tuple(sorted(owners(post))), platform
        story = held.add(member := Member(key, name, number, posted, *said, *by, size))
        for home, by_tag in held.index.matches(story, terms.is_listed):
            if not by_tag or home.has_room_by_tag(by_tag):
                self._grow(home, faded(ONE_POST, now - posted), posted, now)
                home.headed().joined.append((key, name, posted))
                home.headed().by_tag += by_tag
                held.merge(home, story)
                story = home
                break
        held.touch(member, now)
        if story.head and story.posts >= story.head.next_search:
            story = self._gather(story, terms.is_listed)
        self._changed(story, now)
        return story

    def _grow(self, story: OpenStory, paces: list[float], began: float, last: float) -> None:
        """Note that a story gets posts, which have these paces now."""
        was_alone, head, now = story.head is None, story.headed(), self._now
        head.paces = tuple(map(sum, zip(head.paces_at(now), paces, strict=True)))
        head.paced_at, head.began = now, min(head.began, began)
        head.last_event = max(head.last_event, last)
        if was_alone:
            self.held.touch(next(iter(story.members.values())), now)

    def _gather(self, story: OpenStory, is_listed: bool) -> OpenStory:
        """Merge a story with those that belong to it. The largest keeps its id."""
        story.headed().next_search = max(story.posts + 1, int(_SEARCH_GROWTH * story.posts))
        for other, by_tag in self.held.index.matches(story, is_listed):
            large, small = (other, story) if other.posts > story.posts else (story, other)
            if not by_tag or large.has_room_by_tag(by_tag):
                self._merge(large, small, by_tag)
                if large is other:
                    return other
        return story

    def _merge(self, story: OpenStory, other: OpenStory, by_tag: int) -> None:
        head, gone, now = story.headed(), other.headed(), self._now
        joined, gone.joined = gone.joined, []
        if gone.revision:
            record = self._recorder.described(other, now, "merged")
            record.merged_into = story_id(story.number)
            self._recorder.records.append(record)
        ending = self._notes.step, story_id(other.number), story_id(story.number)
        self._notes.endings.append(ending)
        self._grow(story, gone.paces_at(now), gone.began, gone.last_event)
        head.joined += joined
        head.by_tag += max(gone.by_tag, by_tag)
        head.left_posts += gone.left_posts
        head.left_events += gone.left_events
        self.held.merge(story, other)
        for member in list(other.members.values()):
            if member.queue == LOOSE:
                self.held.touch(member, now)
            elif member.queue == PARKED:
                self.held.remove(member)

    def _changed(self, story: OpenStory, now: float) -> None:
        if story.head is not None:
            self._recorder.note_change(story, story.head, now)
        for member in self.held.overflow():
            is_shared = self.held.stories[member.story].head is not None
            if member.queue == WORDED and is_shared and member.forecast is not None:
                self.held.drop_terms(member)
                self.held.touch(member, self._now)
            else:
                self._let_go(member, now)
        self._next_due = min(self._next_due, self._recorder.next_due, self._now + self._horizon)

    def _pass(self, time: float) -> None:
        """Make the records, and let go of the posts, that are due before a time."""
        while True:
            oldest = self.held.oldest()
            leaves = oldest.touched + self._horizon if oldest else math.inf
            self._next_due = min(leaves, self._recorder.next_due)
            if not self._next_due < time:
                return
            if oldest and leaves < self._recorder.next_due:
                self._let_go(oldest, leaves)
            else:
                self._recorder.fire_next()

    def _let_go(self, member: Member, time: float) -> None:
        held, records = self.held, self._recorder.records
        story = held.stories[member.story]
        head = story.head
        lead = story.members.get(head.lead) if head and head.lead is not None else None
        if len(story.members) > 1 + (lead is not None and lead.queue == PARKED):
            if member is lead:
                held.park(member)
            else:
                held.remove(member)
            return
        if head is not None:
            while head.joined:
                records.append(self._recorder.described(story, time, "story"))
            records.append(self._recorder.described(story, time, "retired"))
        elif self.lists_lone_posts:
            records.append(self._of_lone_post(story, time, retires=True))
        self._notes.endings.append((self._notes.step, story_id(story.number), None))
        for one in list(story.members.values()):
            held.remove(one)

    def _of_lone_post(self, story: OpenStory, time: float, retires: bool) -> Story:
        own = numbers_of(story, time)
        record = self._recorder.described(story, time, "retired" if retires else "story")
        return record if retires else msgspec.structs.replace(record, **msgspec.structs.asdict(own))

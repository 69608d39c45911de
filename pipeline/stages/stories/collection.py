"""The posts that the stage holds, each in its story, within fixed limits.

Each post waits in one of three queues, by its last event. It moves on when its queue is full, and
leaves for good once it has had no event for a horizon, by when its cascade has closed.
"""

import math
from array import array
from collections import OrderedDict
from collections.abc import Iterator, Mapping

import msgspec

from pipeline.stages.stored import Fields, StoredTable, packed_value
from pipeline.stages.stories.index import StoryIndex
from pipeline.stages.stories.members import (
    COUNTED,
    LOOSE,
    PARKED,
    WORDED,
    Member,
    OpenStory,
    StoryHead,
    story_id,
)

TABLES = ("story_posts", "stories")
MOST = {LOOSE: 30_000, WORDED: 70_000, COUNTED: 100_000}
"""The most posts in each queue."""


class Collection:
    """The stories and their members, with the index of their terms and a note of what changed."""

    def __init__(self, stored: Mapping[str, Mapping[str, bytes]]) -> None:
        self.members: dict[int, Member] = {}
        self.stories: dict[int, OpenStory] = {}
        self.index = StoryIndex()
        self.by_owner: dict[int, list[int]] = {}
        self._queues: dict[int, OrderedDict[int, Member]] = {queue: OrderedDict() for queue in MOST}
        self._serial = 0
        self._changed_posts: set[int] = set()
        self.changed_stories: set[int] = set()
        for name, head in StoredTable(StoryHead, stored.get(TABLES[1], {})).items():
            self.stories[int(name, 16)] = OpenStory(int(name, 16), head)
        members = (one for _, one in StoredTable(Member, stored.get(TABLES[0], {})).items())
        for member in sorted(members, key=lambda one: one.serial):
            self.add(member)
            self._serial = member.serial
            if member.queue != PARKED:
                self._queues[member.queue][member.key] = member

    def add(self, member: Member) -> OpenStory:
        """Put a post into the story that it names, which is made if it is new. `touch` follows."""
        if (story := self.stories.get(member.story)) is None:
            story = self.stories[member.story] = OpenStory(member.story)
        self.members[member.key] = story.members[member.key] = member
        story.add_sizes(member, 1)
        if member.packed_terms:
            self.index.add(story, member)
        for owner in member.owners:
            self.by_owner.setdefault(owner, []).append(member.key)
        return story

    def touch(self, member: Member, now: float) -> None:
        """Put a post at the back of the queue to which it now belongs."""
        if member.queue != PARKED:
            self._queues[member.queue].pop(member.key, None)
        is_loose = member.forecast is None and self.stories[member.story].head is None
        member.queue = LOOSE if is_loose else WORDED if member.packed_terms else COUNTED
        self._serial += 1
        member.touched, member.serial = now, self._serial
        self._queues[member.queue][member.key] = member
        self._changed_posts.add(member.key)

    def note_change(self, member: Member) -> None:
        self._changed_posts.add(member.key)

    def merge(self, story: OpenStory, other: OpenStory) -> None:
        """Move all the members of another story into this one."""
        self.index.merge(story, other)
        for member in other.members.values():
            member.story = story.number
            story.add_sizes(member, 1)
        story.members |= other.members
        self._changed_posts.update(other.members)
        self._drop(other)

    def drop_terms(self, member: Member) -> None:
        if member.packed_terms:
            self.index.remove(self.stories[member.story], member)
            member.packed_terms, member.untagged = b"", 0
            self._changed_posts.add(member.key)

    def erase(self, member: Member) -> None:
        """Take a post's words and author away. Its events still count."""
        self.drop_terms(member)
        for owner in member.owners:
            (own := self.by_owner[owner]).remove(member.key)
            if not own:
                del self.by_owner[owner]
        member.text, member.author, member.owners = "", None, ()
        self._changed_posts.add(member.key)

    def park(self, member: Member) -> None:
        self.drop_terms(member)
        if member.queue != PARKED:
            del self._queues[member.queue][member.key]
        member.queue = PARKED
        self._changed_posts.add(member.key)

    def remove(self, member: Member) -> None:
        """Let go of a post, whose story keeps only its count. Its last post takes a story along."""
        self.park(member)
        self.erase(member)
        story = self.stories[member.story]
        del self.members[member.key], story.members[member.key]
        story.add_sizes(member, -1)
        if story.head is not None:
            story.head.left_posts += 1
            story.head.left_events += member.size
            self.changed_stories.add(story.number)
        if not story.members:
            self._drop(story)

    def overflow(self) -> Iterator[Member]:
        """Yield the oldest post of a queue for as long as that is too long."""
        for queue, own in self._queues.items():
            while len(own) > MOST[queue]:
                yield next(iter(own.values()))

    def oldest(self) -> Member | None:
        fronts = (next(iter(own.values())) for own in self._queues.values() if own)
        return min(fronts, key=lambda one: one.serial, default=None)

    def changes(self) -> dict[str, Fields]:
        posts = {f"{key:x}": _packed(self.members.get(key)) for key in self._changed_posts}
        heads = {
            story_id(number): _packed(getattr(self.stories.get(number), "head", None))
            for number in self.changed_stories
        }
        self.forget_changes()
        return dict(zip(TABLES, (posts, heads), strict=True))

    def forget_changes(self) -> None:
        self._changed_posts, self.changed_stories = set(), set()

    def _drop(self, story: OpenStory) -> None:
        del self.stories[story.number]
        if story.head is not None:
            story.head.due = math.inf
            self.changed_stories.add(story.number)


def pack_terms(terms: list[int]) -> bytes:
    return array("q", terms).tobytes()


def _packed(value: msgspec.Struct | None) -> bytes | None:
    return None if value is None else packed_value(value)

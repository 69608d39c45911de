"""When a story gets a record, and what the record says. Only event time decides that."""

import heapq
import math
from typing import Literal

import msgspec
from xxhash import xxh3_128_hexdigest

from pipeline.schema.records import SCHEMA
from pipeline.schema.stories import MOST_LISTED, Story, StoryPost
from pipeline.stages.stories.collection import Collection
from pipeline.stages.stories.forecast import AHEAD, numbers_of
from pipeline.stages.stories.labels import label_of, leading_post
from pipeline.stages.stories.members import PARKED, OpenStory, StoryHead

_NEWS, _NEWS_WAIT, _WAIT = 0.1, 10.0, 60.0  # A change by this share is news; then seconds.
_QUIET_WAIT, _QUIET_GROWTH = 3600.0, 4.0
_FEW = 5  # A forecast that expects no more events than this from new posts need not be lowered.
_MOST_JOINED, _RELABEL_GROWTH = 150, 4 / 3


class Recorder:
    """Makes the stories' records, and gathers them in `records`."""

    def __init__(self, held: Collection) -> None:
        self._held, self.records = held, list[Story]()
        heads = ((story.head, number) for number, story in held.stories.items())
        self._timers = sorted((head.due, n) for head, n in heads if head and head.due < math.inf)

    @property
    def next_due(self) -> float:
        """No record is due before this time."""
        return self._timers[0][0] if self._timers else math.inf

    def note_change(self, story: OpenStory, head: StoryHead, now: float) -> None:
        """See to it that a story that has changed gets a record: soon if the change is large."""
        posts, observed, coming = head.shown
        is_news = (
            story.posts >= (1 + _NEWS) * posts
            or abs(story.observed - observed) >= _NEWS * observed
            or abs(story.sizes[2] - coming) >= _NEWS * coming
        )
        head.is_changed = True
        self._held.changed_stories.add(story.number)
        # A record takes time by the number of posts, so a very large story gets fewer.
        due = now + (_NEWS_WAIT if is_news else _WAIT + len(story.members) / 10)
        if len(head.joined) >= _MOST_JOINED:
            self.record(story, now)
        elif due < head.due:
            self._set_timer(story, head, due)

    def fire_next(self) -> None:
        due, number = heapq.heappop(self._timers)
        if (story := self._held.stories.get(number)) and story.head and story.head.due == due:
            self.record(story, due)

    def flush(self, now: float) -> None:
        """Give every story that has changed its record now."""
        for number in sorted({number for _, number in self._timers}):
            if (story := self._held.stories.get(number)) and story.head and story.head.is_changed:
                self.record(story, now)

    def record(self, story: OpenStory, time: float) -> None:
        head = story.headed()
        self.records.append(first := self.described(story, time, "story"))
        while head.joined:  # After a merge there may be more than fit one message.
            self.records.append(self.described(story, time, "story"))
        # With no news, the forecast still falls as the hope of further posts fades.
        quiet, head.due = head.recorded - head.last_event, math.inf
        if quiet < 2 * AHEAD and first.final_size > story.sizes[2] + head.left_events + _FEW:
            self._set_timer(story, head, head.recorded + max(_QUIET_GROWTH * quiet, _QUIET_WAIT))

    def described(
        self, story: OpenStory, time: float, kind: Literal["story", "merged", "retired"]
    ) -> Story:
        """Return a story's next record."""
        head, members = story.headed(), story.members.values()
        self._choose_lead(story, head)
        head.revision, head.recorded = head.revision + 1, max(time, head.recorded)
        head.shown, head.is_changed = (story.posts, story.observed, story.sizes[2]), False
        self._held.changed_stories.add(story.number)
        numbers = numbers_of(story, head.recorded)
        if kind == "retired":
            numbers.final_size = float(numbers.observed)
            numbers.final_size_low = numbers.final_size_high = numbers.final_size
        lead = None if head.lead is None else story.members[head.lead]
        head.authors = max(head.authors, len({one.owners for one in members if one.owners}))
        ranked = [(-one.size, one.posted, one.cascade_id) for one in members]
        joined, head.joined = head.joined[:_MOST_JOINED], head.joined[_MOST_JOINED:]
        record = Story(
            **msgspec.structs.asdict(numbers),
            schema=SCHEMA,
            id="",
            kind=kind,
            revision=head.revision,
            time=head.recorded,
            began=head.began,
            last_event=head.last_event,
            label=label_of(lead) if lead else "",
            label_from=lead.cascade_id if lead else None,
            authors=head.authors,
            cascade_ids=[name for _, _, name in heapq.nsmallest(MOST_LISTED, ranked)],
            joined=[_joining(story, *one) for one in joined],
            platform=next(iter(members)).platform,
        )
        record.id = xxh3_128_hexdigest(msgspec.msgpack.encode(record))
        return record

    def _choose_lead(self, story: OpenStory, head: StoryHead) -> None:
        """Choose the leading post again once the story has grown by a third, or has lost it."""
        old = None if head.lead is None else story.members.get(head.lead)
        if old and old.text and story.observed < _RELABEL_GROWTH * head.labelled_at:
            return
        lead = leading_post(story, self._held.index)
        head.lead, head.labelled_at = lead.key if lead else None, story.observed
        if old and old is not lead and old.queue == PARKED and len(story.members) > 1:
            self._held.remove(old)

    def _set_timer(self, story: OpenStory, head: StoryHead, due: float) -> None:
        head.due = due
        heapq.heappush(self._timers, (due, story.number))


def _joining(story: OpenStory, key: int, cascade_id: str, posted: float) -> StoryPost:
    member = story.members.get(key)
    return StoryPost(
        cascade_id, posted, *((label_of(member), member.author) if member else ("", None))
    )

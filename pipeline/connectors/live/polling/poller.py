"""Polling one source: each step makes at most one call, to find posts or to ask about some."""

import logging
from collections import Counter, OrderedDict
from dataclasses import dataclass, field

import msgspec

from pipeline.connectors.files.report import LISTED, counted
from pipeline.connectors.live.polling.api import CallFailed
from pipeline.connectors.live.polling.platform import Answer, Mark, PolledPlatform
from pipeline.connectors.live.polling.scheduler import Followed, Scheduler
from pipeline.errors import UserError
from pipeline.infra.http.pauses import Backoff
from pipeline.schema.durations import spell_age
from pipeline.schema.event_fields import Event
from pipeline.schema.source_reports import SourceState, spell_dollars
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)

_LOOK = ""  # Stands for the asking about posts, among the names of the listings.
_IDLE, _AFTER_REFUSAL = 1.0, 300.0
_MOST_DISMISSED = 20_000
_SKEW = 600.0  # A post that is dated further ahead than this has a wrong date.


class SavedSource(msgspec.Struct):
    """What a source goes on from after a restart."""

    marks: dict[str, Mark] = {}
    posts: list[Followed] = []
    ready_at: dict[str, float] = {}
    """When each rate limit allows the next call."""


@dataclass(slots=True)
class Unsent:
    """What the pollers have for the events topic."""

    polls: list[Event] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)


@dataclass(slots=True)
class _Task:
    """The reading of one listing, or the asking about posts. Each fails and recovers by itself."""

    due: float = 0.0
    has_answered: bool = False
    failure: CallFailed | None = None
    backoff: Backoff = field(default_factory=lambda: Backoff(60.0))


class Poller:
    """`alone` says that the command has no other source, which a wrong token would take down."""

    def __init__(
        self,
        platform: PolledPlatform,
        settings: Settings,
        saved: SavedSource,
        unsent: Unsent,
        alone: bool = True,
    ) -> None:
        self.platform, self._unsent, self._alone = platform, unsent, alone
        self._horizon, self._clock = settings.horizon, platform.api.clock
        self.posts = Scheduler(settings.checkpoints, settings.horizon, settings.min_events)
        self._marks = {name: at for name, at in saved.marks.items() if name in platform.listings}
        self._tasks = {name: _Task() for name in (*platform.listings, _LOOK)}
        self._dismissed: OrderedDict[str, None] = OrderedDict()
        """A listing may go on naming these posts, which are too old or gone."""
        self._counts: Counter[str] = Counter()
        self._found_last = False
        for post in saved.posts:
            self.posts.put(post)
        for name, allowance in platform.allowances.items():
            allowance.ready_at = min(saved.ready_at.get(name, 0.0), self._clock() + 86400.0)

    @property
    def has_begun(self) -> bool:
        """Say whether a call has ended without showing a mistake in the command."""
        return any(task.has_answered or task.failure for task in self._tasks.values())

    def saved(self) -> SavedSource:
        ready_at = {name: one.ready_at for name, one in self.platform.allowances.items()}
        return SavedSource(dict(self._marks), list(self.posts), ready_at)

    async def step(self) -> float:
        """Make the call that is due, if any, and return the seconds until the next step."""
        platform, now = self.platform, self._clock()
        finding, looking = (platform.allowances[name].ready_at for name in ("find", "look"))
        listing = min(platform.listings, key=lambda name: self._tasks[name].due)
        may_find = max(finding, self._tasks[listing].due) <= now and platform.may_find()
        posts = []
        # Finding takes at most every second call from posts that are due.
        if max(looking, self._tasks[_LOOK].due) <= now and (self._found_last or not may_find):
            posts = self.posts.choose(
                now, platform.batch, lambda name: platform.may_look(self.posts[name])
            )
        if not (posts or may_find):
            return min([_IDLE, *(ready - now for ready in (finding, looking) if ready > now)])
        name, self._found_last = _LOOK if posts else listing, not posts
        try:
            answer = await (
                platform.look(posts) if posts else platform.find(name, self._marks.get(name))
            )
        except CallFailed as failure:
            self._fail(name, failure)
        else:
            self._succeed(name, answer)
        return 0.0

    def condition(self) -> tuple[SourceState, str]:
        """Return the source's state, with sentences that explain it."""
        paused, text = self.platform.restraint()
        if failures := [task.failure for task in self._tasks.values() if task.failure]:
            worst = min(failures, key=lambda one: (one.fault != "refused", one.fault == "limited"))
            states: dict[str, SourceState] = {"refused": "refused", "limited": "paused"}
            return states.get(worst.fault, "failing"), f"{self._explain(worst)}."
        if not text and self.posts.let_go:
            text = f"For want of room, it has let go of {counted(self.posts.let_go, 'small post')}."
        if not (text or len(self.posts)):
            text = "It has found no post to follow."
        return "paused" if paused else "working", text

    def summary(self) -> str:
        counts = self._counts
        text = (
            f"{self.platform.name}: following {counted(len(self.posts), 'post')}; "
            f"{counted(counts['polls'], 'poll')} from {counted(self.platform.api.calls, 'call')}"
        )
        for what in ("deleted", "unreadable"):
            text += f"; {counts[what]:,} {what}" * bool(counts[what])
        if spending := self.platform.spending():
            text += "; spent {} of today's {}".format(*map(spell_dollars, spending))
        state = self.condition()[0]
        return f"{text}{f'; {state}' * (state != 'working')}."

    def _succeed(self, name: str, answer: Answer) -> None:
        task, now = self._tasks[name], self._clock()
        if task.failure:
            log.info("%s answers again.", self.platform.api.host)
        self._tasks[name] = _Task(has_answered=True)
        if name != _LOOK:
            self._tasks[name].due = now + self.platform.listings[name] * (not answer.more)
            self._marks[name] = answer.mark or self._marks.get(name) or Mark("", now)
        for poll in answer.polls:
            self._take(poll, now)
        for post in answer.listed:
            if post not in self._dismissed:
                self.posts.note_id(post, now)
        lost = [
            one for one in answer.missing if one in self.posts and self.posts.note_miss(one, now)
        ]
        for post in (*answer.gone, *lost):
            if post in self.posts and self.posts[post].count >= 0:
                self._unsent.deleted.append(post)
                self._counts["deleted"] += 1
            self._dismiss(post)
        if answer.unreadable and self._counts["unreadable"] < LISTED:
            posts = counted(answer.unreadable, "post")
            log.warning("%s: skipped %s that could not be read.", self.platform.name, posts)
        self._counts["unreadable"] += answer.unreadable

    def _take(self, poll: Event, now: float) -> None:
        post = str(poll.cascade_id)
        assert poll.root_time is not None and poll.count is not None
        if post in self.posts and self.posts[post].count >= 0:
            poll.root_time = self.posts[post].root_time  # A post has one birth, whatever is edited.
        elif post in self._dismissed or not -_SKEW <= now - poll.root_time <= self._horizon:
            self._dismiss(post)
            return
        poll.time, poll.root_time = now, min(poll.root_time, now)
        if now - poll.root_time <= self._horizon:
            self.posts.note_poll(post, poll.root_time, now, poll.count)
            self._unsent.polls.append(poll)
            self._counts["polls"] += 1

    def _dismiss(self, post: str) -> None:
        self.posts.drop(post)
        self._dismissed[post] = None
        if len(self._dismissed) > _MOST_DISMISSED:
            self._dismissed.popitem(last=False)

    def _fail(self, name: str, failure: CallFailed) -> None:
        """Raise UserError if this shows a mistake in the command, and otherwise try again later."""
        task, now = self._tasks[name], self._clock()
        if name != _LOOK and not task.has_answered:
            wrong = failure.fault in ("refused", "unreachable", "unreadable")
            # A listing that has a mark has worked before, so what is wrong now may pass.
            if wrong if name not in self._marks else self._alone and failure.status in (401, 403):
                raise UserError(self._explain(failure, advise=True))
        pause = _AFTER_REFUSAL if failure.fault == "refused" else task.backoff.next()
        task.due = now + pause
        # An outage is logged once, however many calls it fails.
        if not any(
            one.failure and one.failure.fault == failure.fault for one in self._tasks.values()
        ):
            ready_at = self.platform.allowances["look" if name == _LOOK else "find"].ready_at
            wait = spell_age(max(pause, ready_at - now))
            log.warning(
                "%s. Trying again in %s, and until it answers.", self._explain(failure), wait
            )
        task.failure = failure

    def _explain(self, failure: CallFailed, advise: bool = False) -> str:
        what = {
            "refused": "refused the call",
            "limited": "asks for fewer calls",
            "unreachable": "cannot be reached",
        }.get(failure.fault, "failed")
        text = f"{self.platform.api.host} {what} ({failure})"
        if advise or failure.fault == "refused":
            text += f"; {self.platform.advice(failure)}"
        return text

"""What the runtime asks of a stage, and what a stage hands it for one commit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import msgspec

from pipeline.infra.kafka.dead_letters import dead_letter
from pipeline.infra.kafka.topics import DEAD_LETTERS
from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.storage.partition import Claim, OutboxPage
from pipeline.runtime.worker.batch import Batch
from pipeline.runtime.worker.services import Services
from pipeline.stages.stored import Changes, State


@dataclass(slots=True)
class Outcome:
    """The result of the messages below `offset`, which may fall short of the batch's end."""

    offset: int
    bookmark: Bookmark
    outbox: list[OutboxPage] = field(default_factory=list)
    before_commit: Callable[[], object] = lambda: None
    """This may block on Redis, and is repeated after a failure."""
    after_commit: Callable[[], object] = lambda: None

    def post(self, topic: str, key: bytes, value: bytes) -> None:
        """Add one message to the outbox."""
        if not (self.outbox and self.outbox[-1].topic == topic and self.outbox[-1].values):
            self.outbox.append(OutboxPage(topic, [], b"", []))
        self.outbox[-1].keys.append(key)
        self.outbox[-1].values.append(value)

    def refuse(self, topic: str, batch: Batch, offset: int, cause: str, raw: bytes = b"") -> None:
        """Add a dead letter: of a message of the batch, or of the key and value packed in `raw`."""
        key, value = msgspec.msgpack.decode(raw) if raw else batch.message(offset)
        self.post(DEAD_LETTERS, *dead_letter(topic, batch.partition, offset, key, value, cause))
        self.bookmark.dead_letters += 1


class Nudge(NamedTuple):
    """A message that an idle partition sends with no commit. It does no harm twice or late."""

    topic: str
    partition: int
    value: bytes
    unless_behind: bool = False
    """Whether it may only be sent while the partition's own log holds nothing unread."""


class Processor(Protocol):
    """One partition of a stage, fed with Kafka's messages. After an exception it is dropped."""

    def pending(self, outcome: Outcome) -> bool:
        """Add what must be committed as soon as the state is restored, and say if there is any."""

    def process(self, batch: Batch, outcome: Outcome) -> None:
        """Take a batch, on a thread. It may fail on Redis only before it has changed anything."""

    def changes(self) -> Changes:
        """Return the state that has changed since the last call."""

    def idle(self, claim: Claim, seconds: float) -> Nudge | None:
        """Return the message that is needed after so many seconds with no batch and no nudge."""

    def show(self, lag: int) -> None:
        """Set the partition's gauges. This may be called while `process` runs."""

    @property
    def size(self) -> int:
        """How much the partition holds, in the unit that its stage's `greeting` names."""


class Stage(NamedTuple):
    name: str
    topic: str
    """The topic that it reads, without the prefix."""
    tables: tuple[str, ...]
    start: Callable[[Services, int, State | None], Processor]
    """This makes a partition's processor, from its stored state if there is any."""
    greeting: str
    """This is logged on taking partitions over, with their `numbers` and their total `size`."""
    key_prefix: str = ""
    """This goes before the partition's number in its Redis keys."""
    has_history: Callable[[bytes], bool] | None = None
    """This says whether a value in the first table has a history of the same name."""

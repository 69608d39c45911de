"""The account of a reading: every line is an event, skipped or rejected."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from pipeline.connectors.files.features import FeatureAccount
from pipeline.connectors.files.headless import RejectedOriginals
from pipeline.connectors.files.rebuilding import Rebuilt
from pipeline.connectors.files.threads import Threads
from pipeline.errors import LineError
from pipeline.schema.messages import Control

LISTED = 20
"""How many rejections a summary spells out. All are counted."""
COUNTS = "counts: totals that were polled, and not single events"
LINE_BITS = 40
"""An event's position is its line number, with the index of its file above these bits."""


class Rejection(NamedTuple):
    """A line that gave no event."""

    file: str
    line: int
    cause: str

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}: {self.cause}"


@dataclass(slots=True)
class Report:
    """The counts and notes from reading all the files of a log."""

    strict: bool = False
    files: list[str] = field(default_factory=list)
    events: int = 0
    polls: int = 0
    """How many of `events` are polls."""
    skipped: int = 0
    """Lines that are not meant as events: blank ones, titles, repeated headers, controls."""
    rejected: int = 0
    rejections: list[Rejection] = field(default_factory=list)
    """The first rejected lines, `LISTED` at most."""
    notes: list[str] = field(default_factory=list)
    """What the reader assumed, or could not read, beyond single lines."""
    columns: dict[str, str] = field(default_factory=dict)
    """The name that each field has in the table that was read last."""
    words: dict[str, str] = field(default_factory=dict)
    """The name that each field of a post has in the table that was read last."""
    layouts: dict[str, None] = field(default_factory=dict)
    """What the files were taken for, in order."""
    flawed: int = 0
    """The number of bad cells that were left out of their events."""
    flaws: list[Rejection] = field(default_factory=list)
    rebuilt: Rebuilt = field(default_factory=Rebuilt, compare=False)
    threads: Threads = field(default_factory=Threads, compare=False)
    has_later_counts: bool = False
    """Whether `reported` may be an archive's count, from the time of its collection."""
    platforms: list[str] = field(default_factory=list)
    """For each of `files`, the platform that the user gave for it, or else ""."""
    named_platforms: set[str] = field(default_factory=set)
    """The platforms that a flag or a column has named."""
    first_chat: str | None = None
    """The chat whose rows' ids stay as they are, or "" if the log began with several."""
    headless: RejectedOriginals = field(default_factory=RejectedOriginals, compare=False)
    features: FeatureAccount = field(default_factory=FeatureAccount, compare=False)
    first_polls: dict[str, float] = field(default_factory=dict)
    """When each post was first polled, if its file does not say when it was made."""
    deleted: set[str] = field(default_factory=set)
    """The posts that a notice deletes."""
    removed: dict[str, float] = field(default_factory=dict)
    """The accounts that were removed, each with the time up to which its posts and reposts go."""
    deletion_notices: int = 0

    def note_deletions(self, *controls: Control) -> None:
        """Remember the posts and accounts that these controls delete, if any."""
        for control in controls:
            self.deletion_notices += bool(control.posts or control.accounts)
            self.deleted.update(control.posts)
            for name, until in control.accounts:
                self.removed[name] = max(until, self.removed.get(name, until))

    def scopes(self, chats: list[str]) -> list[str]:
        """Return what starts the ids of these chats' rows, which a log of one chat can spare."""
        if self.first_chat is None and chats:
            self.first_chat = chats[0] if len(set(chats)) == 1 else ""
        return ["" if chat == self.first_chat else f"{chat}/" for chat in chats]

    def reject(self, position: int, cause: str) -> None:
        """Count the line at `position` as rejected; a strict run ends here."""
        rejection = self.locate(position, cause)
        if self.strict:
            raise self.stopped(rejection)
        self.rejected += 1
        if len(self.rejections) < LISTED:
            self.rejections.append(rejection)

    def flaw(self, position: int, cause: str) -> None:
        """Count a bad cell whose event is kept; a strict run ends here."""
        if self.strict:
            raise self.stopped(self.locate(position, cause))
        self.flawed += 1
        if len(self.flaws) < LISTED:
            self.flaws.append(self.locate(position, f"{cause}; the event counts without it"))

    @staticmethod
    def stopped(rejection: Rejection) -> LineError:
        return LineError(f"{rejection} (stopped by --strict)", rejection.line, rejection.cause)

    def locate(self, position: int, cause: str) -> Rejection:
        """Return the file and line that an event's position stands for."""
        file, line = divmod(position, 1 << LINE_BITS)
        return Rejection(self.files[file], line, cause)

    def summary(self) -> str:
        """Write the counts, and then each note and listed rejection on its own line."""
        read = [counted(self.events - self.polls, "event")] * (self.events > self.polls)
        read += [counted(self.polls, "poll")] * bool(self.polls)
        counts = f"Read {' and '.join(read) or '0 events'}"
        if self.skipped:
            counts += f"; skipped {counted(self.skipped, 'line')} with no event"
        if self.rejected:
            counts += f"; rejected {counted(self.rejected, 'line')}"
        if self.flawed:
            counts += f"; left out {counted(self.flawed, 'bad cell')}"
        details = [*self.notes, *listing(self.rejections, self.rejected)]
        details += listing(self.flaws, self.flawed)
        return "\n  ".join([f"{counts}.", *details])


def listing(rejections: list[Rejection], total: int) -> list[str]:
    """Return a line for each of `rejections`, and one for the rest of `total`."""
    more = total - len(rejections)
    return [*map(str, rejections), *([f"and {more:,} more"] if more else [])]


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as '1 line' or '2,000 lines'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def spell_time(moment: float) -> str:
    """Write epoch seconds as a date and time in UTC."""
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M:%S} UTC"


def printable(text: str) -> str:
    """Return the text, with the characters that a terminal would act on spelled as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)

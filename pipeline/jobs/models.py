"""`hawkes models`: the learned models in Redis."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime

import redis

from pipeline.errors import UserError
from pipeline.forecasting.models.model import UNTRAINED
from pipeline.infra.redis.connection import connect
from pipeline.infra.redis.failures import cause
from pipeline.runtime.storage.learning import LearningTables
from pipeline.schema.streams import EVENTS
from pipeline.settings.declared import Settings


@contextmanager
def learning_tables(settings: Settings) -> Iterator[LearningTables]:
    try:
        with connect(settings, wait="always") as client:
            yield LearningTables(client, settings.prefix)
    except redis.RedisError as error:
        raise UserError(f"Redis failed: {cause(error)}") from None


def chosen(tables: LearningTables, streams: Sequence[str] = ()) -> list[LearningTables]:
    """Return the tables of these streams, or else of all that are in use."""
    known = {one.stream: one for one in tables.every_stream()}
    if unknown := [stream for stream in streams if stream not in known]:
        raise UserError(f"there is no stream {unknown[0]!r}; choose from {', '.join(known)}")
    return [known[stream] for stream in streams] or tables.streams_in_use()


def only(tables: LearningTables, stream: str | None) -> LearningTables:
    """Return one stream's tables. Its name may be left out while there is no other."""
    first, *others = found = chosen(tables, [stream] if stream else [])
    if others:
        names = ", ".join(one.stream for one in found)
        raise UserError(f"each stream has its own models; give --stream with one of {names}")
    return first


def for_each(
    found: Sequence[LearningTables], act: Callable[[LearningTables], str], gap: str
) -> str:
    """Join what an action says of each stream, under its name unless it is the main one alone."""
    if [one.stream for one in found] == [EVENTS]:
        return act(found[0])
    return "\n".join(f"Stream {one.stream}:{gap}{act(one)}" for one in found)


def describe(tables: LearningTables) -> str:
    status = tables.status()
    held = " (held; `hawkes models resume` lets it be replaced)" if status.held else ""
    lines = [
        f"Current: {status.current}{held}",
        f"Sample: {status.cascades:,} cascades; {status.untried:,} observations are new",
        f"Lessons: {status.lessons:,}. The last attempt: {status.outcome or 'none yet'}",
    ]
    for note in tables.history():
        at = datetime.fromtimestamp(note.at, UTC)
        lines.append(f"  {note.name}  {at:%Y-%m-%d %H:%M} UTC, {note.summary()}")
    return "\n".join(lines)


def roll_back(tables: LearningTables, name: str | None) -> str:
    current = tables.status().current
    before = {note.name: note.replaced for note in tables.history()}
    if name is None and current not in before:
        raise UserError(f"the current model is {current}, and none came before it")
    name = name or before[current]
    if name != UNTRAINED and name not in before:
        raise UserError(
            f"Redis holds no model {name!r}; choose from {', '.join([*before, UNTRAINED])}"
        )
    tables.hold(name)
    return f"Workers now use {name}, until `hawkes models resume` lets a new model replace it."

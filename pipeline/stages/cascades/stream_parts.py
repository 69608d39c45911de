"""Deals emitted records out to their streams, each of which has its own model, and back again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hawkes_core.internal import Floats
from pipeline.schema.batches import Rows
from pipeline.schema.forecasts import Forecasts, Particular, Particulars
from pipeline.schema.records import Reactions
from pipeline.schema.streams import EVENTS, platform_of, stream_name
from pipeline.stages.cascades.polled import count_readings, reactions_of
from pipeline.stages.cascades.state import Rules, Tables


class StreamPart(NamedTuple):
    """The emitted records of one stream."""

    stream: str
    platform: str | None
    rows: Rows
    emitted: np.ndarray
    readings: np.ndarray
    reactions: Floats | None
    """[record, reaction], if any of the records has tallies."""


def by_stream(
    tables: Tables,
    rules: Rules,
    emitted: np.ndarray,
    readings: np.ndarray,
    ids: Sequence[bytes],
    platforms: Sequence[str],
) -> list[StreamPart]:
    """Split records by their streams, and fit those of polled posts."""
    reactions = reactions_of(tables, emitted) if emitted["tallies"].any() else None
    starts = {name.partition(b":")[0] for name in ids}
    if not emitted["polled"].any() and starts.isdisjoint(map(str.encode, platforms)):
        return [StreamPart(EVENTS, None, slice(None), emitted, readings, reactions)]
    groups, parts = dict[tuple[str | None, bool], list[int]](), []
    for row, (name, polled) in enumerate(zip(ids, emitted["polled"].tolist(), strict=True)):
        groups.setdefault((platform_of(name.decode(), platforms), polled), []).append(row)
    for (platform, polled), listed in groups.items():
        rows = np.array(listed)
        own = count_readings(tables, rules, emitted, readings, rows) if polled else readings[rows]
        totals = None if reactions is None else reactions[rows]
        stream = stream_name(platform, polled)
        parts.append(StreamPart(stream, platform, rows, emitted[rows], own, totals))
    return parts


def with_particulars(page: Forecasts, part: StreamPart, main_model: str) -> Forecasts:
    """Return a stream's page in a form that can be joined with any other stream's."""
    if part.stream == EVENTS and part.reactions is None:
        return page
    reactions: list[Reactions | None] = [None] * len(page)
    if part.reactions is not None:
        for row in np.flatnonzero(~np.isnan(part.reactions).all(axis=1)).tolist():
            totals = part.reactions[row].tolist()
            reactions[row] = Reactions(*(int(n) if n >= 0 else None for n in totals))
    polled = part.emitted["polled"].any()
    times = part.readings["polled_at"].tolist() if polled else [None] * len(page)
    particulars: list[Particular] = [
        (page.model, Particulars(part.platform, time, own))
        if own or part.stream != EVENTS
        else None
        for time, own in zip(times, reactions, strict=True)
    ]
    return replace(page, model=main_model, particulars=particulars)


def in_their_order(pages: Sequence[Forecasts], parts: Sequence[StreamPart]) -> Forecasts:
    """Join the streams' pages in the order of emission, which does not depend on the batches."""
    if len(pages) == 1:
        return pages[0]
    rows = np.concatenate([np.asarray(part.rows) for part in parts])
    return Forecasts.join(pages).select(np.argsort(rows))

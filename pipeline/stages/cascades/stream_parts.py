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
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.feature_rows import values_at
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
    features: dict[str, np.ndarray]
    """Each own feature has its value as of each record."""


def by_stream(
    tables: Tables,
    rules: Rules,
    emitted: np.ndarray,
    readings: np.ndarray,
    ids: Sequence[bytes],
    config: EngineConfig,
) -> list[StreamPart]:
    """Split records by their streams, and fit those of polled posts."""
    reactions = reactions_of(tables, emitted) if emitted["tallies"].any() else None
    values, platforms = values_at(tables, emitted, config.features), config.platforms
    features = dict(zip(config.features, values.T, strict=True))
    starts = {name.partition(b":")[0] for name in ids}
    if not emitted["polled"].any() and starts.isdisjoint(map(str.encode, platforms)):
        return [StreamPart(EVENTS, None, slice(None), emitted, readings, reactions, features)]
    groups, parts = dict[tuple[str | None, bool], list[int]](), []
    for row, (name, polled) in enumerate(zip(ids, emitted["polled"].tolist(), strict=True)):
        groups.setdefault((platform_of(name.decode(), platforms), polled), []).append(row)
    for (platform, polled), listed in groups.items():
        rows = np.array(listed)
        own = count_readings(tables, rules, emitted, readings, rows) if polled else readings[rows]
        totals = None if reactions is None else reactions[rows]
        stream, known = stream_name(platform, polled), {n: v[rows] for n, v in features.items()}
        parts.append(StreamPart(stream, platform, rows, emitted[rows], own, totals, known))
    return parts


def with_particulars(page: Forecasts, part: StreamPart, main_model: str) -> Forecasts:
    """Return a stream's page in a form that can be joined with any other stream's."""
    if part.stream == EVENTS and part.reactions is None and not part.features:
        return page
    reactions: list[Reactions | None] = [None] * len(page)
    if part.reactions is not None:
        for row in np.flatnonzero(~np.isnan(part.reactions).all(axis=1)).tolist():
            totals = part.reactions[row].tolist()
            reactions[row] = Reactions(*(int(n) if n >= 0 else None for n in totals))
    polled = part.emitted["polled"].any()
    times = part.readings["polled_at"].tolist() if polled else [None] * len(page)
    particulars: list[Particular] = [
        (page.model, Particulars(part.platform, time, own, features))
        if own or features or part.stream != EVENTS
        else None
        for time, own, features in zip(times, reactions, _shown(part), strict=True)
    ]
    return replace(page, model=main_model, particulars=particulars)


def _shown(part: StreamPart) -> list[dict[str, float] | None]:
    """Return each record's known features, with no more digits than single precision has."""
    if not part.features:
        return [None] * len(part.emitted)
    rows = np.column_stack(list(part.features.values())).astype(str).astype(float).tolist()
    pairs = (zip(part.features, row, strict=True) for row in rows)
    return [{name: value for name, value in own if value == value} or None for own in pairs]


def in_their_order(pages: Sequence[Forecasts], parts: Sequence[StreamPart]) -> Forecasts:
    """Join the streams' pages in the order of emission, which does not depend on the batches."""
    if len(pages) == 1:
        return pages[0]
    rows = np.concatenate([np.asarray(part.rows) for part in parts])
    return Forecasts.join(pages).select(np.argsort(rows))

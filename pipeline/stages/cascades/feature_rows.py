"""The values of own features among a cascade's events. Each is a tally of its own kind.

A tally's value is the feature's tag, and then the 32 bits of the number in single precision. Tags
start above any count, so one comparison tells whether a row is a given feature's.
"""

import math
from collections.abc import Sequence

import numpy as np

from hawkes_core.internal import Floats, Record, borrowing, compiled, int64
from pipeline.schema.events import Events
from pipeline.schema.own_features import PREFIX, tag_of
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.event_lists import append
from pipeline.stages.cascades.polled import blocks_of
from pipeline.stages.cascades.state import CHECKPOINT_KIND, FINAL_KIND, Tables
from pipeline.stages.cascades.tallies import FEATURE, HIGHEST, STEP

_TOP, _SPAN = HIGHEST - FEATURE, STEP * 2.0**32  # Each tag has a span of codes below the top.
_LOOK_BACK = 128  # Rows. A value that is among them already is not added again.
_ROUNDING = 1e-6  # Seconds by which a running record's time can fall short of its event's.


def codes_of(events: Events, names: Sequence[str]) -> Floats:
    """Return [row, feature] of what a tally has for its followers, or NaN for no value."""
    codes = np.empty((len(events), len(names)))
    for place, name in enumerate(names):
        values = events.numbers(PREFIX + name).astype(np.float32)
        own = _TOP - _SPAN * tag_of(name) - STEP * values.view(np.uint32).astype(float)
        codes[:, place] = np.where(np.isnan(values), np.nan, own)
    return codes


def values_at(tables: Tables, emitted: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return [record, feature] of the latest values by each record's time. Unknown is NaN."""
    codes = np.empty((len(emitted), len(names)))
    if not names:
        return codes.astype(np.float32)
    tops = _TOP - _SPAN * np.array(list(map(tag_of, names)), float)
    _find(tables.pool, blocks_of(tables, emitted), emitted, tops, codes)
    bits = (np.nan_to_num(tops - codes) / STEP).astype(np.uint32)
    return np.where(np.isnan(codes), np.float32(np.nan), bits.view(np.float32))


@borrowing
def add_features(
    head: Record, pool: np.ndarray, cascade: Record, time: float, codes: Floats, i: int
) -> None:
    """Add to a cascade those values of event `i` that are news."""
    for feature in range(codes.shape[1]):
        code, end = codes[i, feature], int64(cascade["block"] + cascade["events"])
        if not math.isnan(code):
            top = _TOP - _SPAN * np.floor((_TOP - code) / _SPAN)
            if _latest(pool, end - min(cascade["events"], _LOOK_BACK), end, top, time) != code:
                append(head, pool, cascade, time, code, int64(0))
                cascade["tallies"] += 1


@compiled
def _find(pool: np.ndarray, blocks: Keys, emitted: np.ndarray, tops: Floats, found: Floats) -> None:
    for i in range(len(emitted)):
        timed = emitted[i]["kind"] in (CHECKPOINT_KIND, FINAL_KIND)
        end, until = blocks[i] + emitted[i]["events"], emitted[i]["until"] + _ROUNDING * (not timed)
        for feature in range(len(tops)):
            found[i, feature] = _latest(pool, blocks[i], end, tops[feature], until)


@borrowing
def _latest(pool: np.ndarray, first: int, end: int, top: float, until: float) -> float:
    """Return a feature's last code up to a time, or NaN. Of equal times, the later row wins."""
    time, code = -math.inf, math.nan
    for row in range(first, end):
        if top - _SPAN < pool[row]["followers"] <= top and time <= pool[row]["time"] <= until:
            time, code = pool[row]["time"], pool[row]["followers"]
    return code

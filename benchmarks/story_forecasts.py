"""python -m benchmarks.story_forecasts [fit] [FILE]: how often a story's 80% interval holds.

No public set has both words and reposts. So `crises` has real words and no reposts, while `news`
and `hashtags` have real reposts, and each of their bursts of posts is given words of its own. The
coefficients are fitted on every second story, and the figures are of the others. FILE has posts
that belong to no story, which are strewn among those of `crises` as a fourth set.
"""

import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from benchmarks.real_sets import DESIGN, REPORTED, as_log, whole
from benchmarks.story_sets import among, as_events, labelled, texts_in
from hawkes_core.internal import Floats
from pipeline.jobs.replay import outputs
from pipeline.runtime.in_process import LaterStages
from pipeline.schema.batches import compact, select
from pipeline.schema.events import Events
from pipeline.schema.stories import Story
from pipeline.schema.strings import Strings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.stories import forecast, stage
from pipeline.stages.stories.holdings import Holdings
from pipeline.stages.stories.records import as_records
from pipeline.stages.stories.tables import NOTE, SIZES

_GAP, _MOST_OF_A_STORY = 2 * 86400.0, 40
_CONFIG = EngineConfig(alerts=(), groups=False)

Cases = tuple[Floats, np.ndarray]


def _starts(events: Events) -> Floats:
    starts = np.full(len(events.cascade_ids), np.inf)
    np.minimum.at(starts, events.cascade, events.time)
    return starts


def _bursts(name: str, half: int) -> Events:
    """Return every second burst of a set's posts, with one link in all the posts of a burst."""
    starts = _starts(events := whole(name))
    order, bursts = np.argsort(starts), np.zeros(len(starts), int)
    bursts[order] = np.cumsum(np.diff(starts[order], prepend=0) > _GAP)
    texts = Strings.of([f"https://example.org/{burst}" for burst in bursts.tolist()])
    events = replace(events, optional={"text": texts[events.cascade]})
    return compact(select(events, np.flatnonzero(bursts[events.cascade] % 2 == half)))


def cases(events: Events) -> Cases:
    """Return some records' outcomes, and the stage's notes of them. No story has more than 40."""
    seen: dict[str, np.void] = {}

    def noting(held: Holdings, notes: np.ndarray) -> list[Story]:
        found = as_records(held, notes)
        seen.update(zip((record.id for record in found), notes, strict=True))
        return found

    stage.as_records = noting  # type: ignore[attr-defined]
    made = outputs(Engine(_CONFIG), as_log(events), True, [], later=LaterStages(_CONFIG))
    records, posts = defaultdict[str, list[Story]](list), defaultdict[str, list[str]](list)
    for record in (one for results in made for one in results.stories):
        posts[record.story_id] += (post.cascade_id for post in record.joined)
        if record.merged_into:
            posts[record.merged_into] += posts.pop(record.story_id)
            records[record.merged_into] += records.pop(record.story_id, [])
        elif record.kind == "story":
            records[record.story_id].append(record)
    places = {name: place for place, name in enumerate(events.cascade_ids)}
    starts, sizes, rows = _starts(events), np.bincount(events.cascade), []
    for story, own in records.items():
        members = [places[name] for name in posts[story]]
        for record in own[:: -(-len(own) // _MOST_OF_A_STORY) or 1]:
            outcome = sizes[members][starts[members] <= record.time + forecast.AHEAD].sum()
            rows.append((outcome, seen[record.id]))
    print(f"  {len(rows):,} forecasts of {len(records):,} stories")
    return np.array([outcome for outcome, _ in rows]), np.array([note for _, note in rows], NOTE)


def _sizes(notes: np.ndarray, end: int, coefficients: Floats) -> Floats:
    more = [forecast.events_to_join(coefficients, note) for note in notes]
    return notes[f"own_{SIZES[end]}"] + more


def _fit(sets: list[Cases], end: int) -> Floats:
    def loss(coefficients: Floats) -> float:
        misses = [np.log(truth / _sizes(notes, end, coefficients)) for truth, notes in sets]
        share = (0.1, 0.5, 0.9)[end]
        return sum(np.maximum(share * miss, (share - 1) * miss).mean() for miss in misses)

    bounds = [(-5, 5), (0, 1), (-1, 0), (0, 4), (0.5, 1.2)]
    return minimize(loss, [2.0 * end - 1, 0.5, -0.2, 2.0, 0.8], method="Powell", bounds=bounds).x


def main() -> None:
    half, sets = DESIGN if "fit" in sys.argv else REPORTED, []
    logs = {"crises": as_events(posts := labelled("crises", half))}
    logs |= {name: _bursts(name, half) for name in ("news", "hashtags")}
    for path in set(sys.argv[1:]) - {"fit"}:
        logs["crises among unrelated posts"] = as_events(among(posts, texts_in(path)))
    for name, events in logs.items():
        print(name)
        sets.append(cases(events))
        truth, notes = sets[-1]
        low, middle, high = (notes[name] for name in SIZES)
        guesses = {"ours": middle, "its posts' forecasts": notes["own_middle"]}
        for method, sizes in (guesses | {"the count": notes["observed"]}).items():
            print(f"  log error of {method}: {np.abs(np.log(sizes / truth)).mean():.2f}")
        print(f"  the interval holds: {((low <= truth) & (truth <= high)).mean():.0%}")
    if half == DESIGN:
        print(*(_fit(sets, end).round(3).tolist() for end in range(3)), sep="\n")


if __name__ == "__main__":
    main()

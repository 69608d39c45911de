"""The compiled tables hold what a plain recount of their posts gives."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from pipeline.runtime.in_process import LaterStages
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from pipeline.stages.stories import matching, postings, tables
from pipeline.stages.stories.holdings import AUTHOR, ID
from tests.stages.cascades.streams import event, saying
from tests.stages.stories.test_stage import CONFIG, stream, word


def states(monkeypatch, seed, limits):
    """What the stage holds, and its records, after each batch of a stream with deletions."""
    monkeypatch.setattr(tables, "MOST", limits)
    config, rng = replace(CONFIG, horizon=4000.0), random.Random(seed)
    engine, later, events = Engine(config), LaterStages(config), stream(seed, 700, 4)
    for start in range(0, len(events), 250):
        later.stages.erase([rng.choice(events).cascade_id.encode() for _ in range(9)], {})
        later.take(engine.process(as_events(events[start : start + 250])))
        yield later.stages.stories


def by_story(held):
    found = defaultdict(list)
    for slot in np.flatnonzero(held.tables.members["story"]).tolist():
        found[int(held.tables.members["story"][slot])].append(slot)
    return found


def counts_of_terms(held):
    found = defaultdict(Counter)
    for story, slots in by_story(held).items():
        for start, count in held.tables.members[["start", "terms"]][slots].tolist():
            for term in held.tables.terms[start : start + count].tolist():
                found[term][story] += 1
    return found


def walk(first, links):
    found = []
    while first:
        found.append(int(first))
        first = links[first]
    return found


@pytest.mark.parametrize("limits", [(8, 40, 6), (500, 500, 500)])
def test_sums_queues_and_the_index_are_those_of_a_recount(monkeypatch, limits):
    largest = 0
    for stage in states(monkeypatch, 3, limits):
        own, members, index = (
            stage.held.tables,
            stage.held.tables.members,
            stage.held.tables.postings,
        )
        for place, slots in by_story(stage.held).items():
            story, rows = own.stories[place], members[slots]
            assert sorted(walk(story["first"], members["after"])) == slots
            assert stage.held.find(rows["key"]).tolist() == slots
            for name in ("size", *tables.SIZES):
                assert story[name] == np.maximum(rows[name], rows["size"]).sum()
        for number, queue in enumerate(own.queues):
            waiting = np.flatnonzero((members["story"] > 0) & (members["queue"] == number))
            ordered = waiting[members["serial"][waiting].argsort()].tolist()
            assert walk(queue["first"], members["later"]) == ordered
            assert len(ordered) == queue["members"] <= limits[number]
        wanted, found = counts_of_terms(stage.held), {}
        for row in np.flatnonzero(index.terms[:, postings.HOLDERS]).tolist():
            term = index.terms[row].tolist()
            counts = found[term[postings.KEY]] = wanted[term[postings.KEY]]
            summed = [len(counts), counts.total(), sum(n > 1 for n in counts.values())]
            assert term[postings.HOLDERS : postings.REPEATERS + 1] == summed
            for story, count in counts.items():
                assert index.postings[postings.find(index, row, story), postings.COUNT] == count
        assert found == wanted != {}
        largest = max(largest, index.stories[:, postings.TERMS].max())
    assert largest > postings._FEW_TERMS or limits[0] < 500
    assert len(members) < 700 and index.head[postings.POSTINGS_USED] < 6 * 500  # Rows are reused.


def test_a_record_lists_the_largest_posts_and_counts_the_authors(monkeypatch):
    checked = 0
    for stage in states(monkeypatch, 4, (500, 500, 500)):
        held, least = stage.held, stage.held.tables.stories["authors"].copy()
        places = {f"{held.tables.stories['key'][n]:016x}": n for n in by_story(held)}
        for record in stage.flush():
            slots = by_story(held)[place := places[record.story_id]]
            rows = held.tables.members[slots]
            order = np.lexsort((rows["key"], rows["posted"], -rows["size"]))[:100]
            assert record.cascade_ids == held.words[slots, ID][order].tolist()
            assert record.authors == max(len({*held.words[slots, AUTHOR]} - {None}), least[place])
            checked += 1
    assert checked > 10


def test_the_evidence_for_each_other_story_is_that_of_comparing_with_them_all():
    rng, later = random.Random(5), LaterStages(CONFIG)
    words = [word(rng) for _ in range(200)]
    texts = rng.choices([" ".join(rng.sample(words, 5)) for _ in range(150)], k=250)
    events = [saying(event(str(n), n), text=text) for n, text in enumerate(texts)]
    later.take(Engine(CONFIG).process(as_events(events)))
    stage = later.stages.stories
    index, counts, met = stage.held.tables.postings, counts_of_terms(stage.held), 0
    posts, stories = index.stories[:, postings.POSTS].tolist(), index.head[postings.ALL_STORIES]
    for story in np.flatnonzero(posts).tolist():
        wanted = Counter()
        for term, holders in counts.items():
            chance = max(len(holders) - 2, 0) / (stories + 5900) + matching.USUAL_SHARE[term & 255]
            for other in holders.keys() - {story} if holders[story] >= min(posts[story], 2) else ():
                large, small = (other, story) if posts[other] > posts[story] else (story, other)
                ratio = ((holders[large] - 0.33) / (posts[large] + 1.3)) ** 1.2 / chance
                share = (holders[small] / posts[small]) ** 2.1
                wanted[other] += min(math.log1p(0.12 * ratio), 7.2) * share
        matching._weigh_others(index, story, stage.held.tables.scratch)
        totals = index.stories[:, postings.TOTAL] / 2**20
        found = {other: totals[other] for other in np.flatnonzero(totals).tolist()}
        assert found == pytest.approx(wanted, abs=1e-4)
        index.stories[:, postings.TOTAL :] = 0
        met += len(found)
    assert met > 500 and max(posts) > 3

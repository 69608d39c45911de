"""`hawkes_stream.stories`, which `hawkes stories` shares its work with."""

import pandas as pd
import pytest

import hawkes_stream as hs
from benchmarks.story_sets import labelled, scored
from tests.stages.stories.test_stage import merging_twice

TEXTS = [
    "Earthquake shakes Valparaiso harbour, tsunami sirens sounding",
    "My cat is asleep",
    "Tsunami sirens in Valparaiso after the earthquake",
]


@pytest.mark.filterwarnings("ignore:Read 3 events")
def test_a_table_of_posts_with_no_reposts_gives_its_stories_and_its_lone_posts():
    found = hs.stories(pd.DataFrame({"id": ["a", "b", "c"], "time": [0, 5, 9], "text": TEXTS}))
    assert [sorted(ids) for ids in found.cascade_ids] == [["a", "c"], ["b"]]
    assert found.observed.tolist() == found.posts.tolist() == [2, 1]
    assert found.label[0] in TEXTS[::2] and found.label[1] == TEXTS[1]


@pytest.mark.parametrize("column", ["links", "quoted_url"])
def test_posts_with_no_text_are_each_a_post_too(column):
    shared = [f"https://example.org/news/{name}" for name in ("flood", "cats", "flood")]
    with pytest.warns(UserWarning, match="each row is a post"):
        found = hs.stories(pd.DataFrame({"id": ["a", "b", "c"], "time": [0, 5, 9], column: shared}))
    assert [sorted(ids) for ids in found.cascade_ids] == [["a", "c"], ["b"]]


@pytest.mark.filterwarnings("ignore:Read 24 events")
def test_a_story_lists_the_posts_of_one_that_merged_twice_within_seconds():
    rows = [(one.cascade_id, one.time, one.links) for one in merging_twice()]
    found = hs.stories(pd.DataFrame(rows, columns=["id", "time", "text"]))
    assert found.posts.tolist() == [len(ids) for ids in found.cascade_ids] == [24]


def test_events_without_words_and_a_rule_on_a_stage_that_is_off_are_refused():
    events = {"cascade_id": ["a", "a"], "time": [0, 5]}
    with pytest.raises(hs.InputError, match="no post has words"):
        hs.stories(events)
    with pytest.raises(hs.SettingError, match="story_posts, which is unknown with"):
        hs.forecast(events, alerts="story_posts > 3", stories=False)


def test_real_crises_are_told_apart(data_dir):
    scores = scored(labelled("crises"))
    assert scores.precision >= 0.75 and scores.f1 >= 0.7

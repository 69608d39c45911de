"""The stories' store gives each moment as it stood, and forgets deleted words."""

import math

import msgspec
import pytest

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.stories import StoryQuery, StoryStore
from pipeline.schema.accounts import account_key
from tests.stages.stories.test_stage import members, merging_twice, run, stream


@pytest.fixture(scope="module")
def records():
    return run(stream(1))[0]


def store_of(records):
    store = StoryStore(HistoryDatabase())
    store.add([*map(msgspec.json.encode, records + records[5:40])])
    return store


@pytest.mark.parametrize("moment", [2000.0, 6000.0, math.inf])
def test_a_moment_has_the_last_record_and_the_posts_of_each_story(records, moment):
    store, then = store_of(records), [one for one in records if one.time <= moment]
    latest, posts = {one.story_id: one for one in then}, members(then)
    found, total = store.rank(StoryQuery("size", at=moment))
    assert total == len(posts) and {one["story_id"] for one in found} == posts.keys()
    for story in found:
        wanted = msgspec.structs.asdict(latest[story["story_id"]])
        assert story == {name: wanted[name] for name in story}
        assert set(store.members(story["story_id"], moment)) == posts[story["story_id"]]


def test_a_merged_id_leads_to_its_story_and_a_label_can_be_searched(records):
    store, merged = store_of(records), next(one for one in records if one.merged_into)
    story = store.find(merged.story_id)
    assert story == store.find(merged.merged_into) and story["kind"] != "merged"
    assert story in store.rank(StoryQuery(words=story["label"][:11].upper(), having=[]))[0]
    assert store.rank(StoryQuery(words="absent", having=[merged.cascade_ids[0]]))[0] == [story]


def test_an_id_leads_through_a_story_whose_only_record_is_its_merging():
    records = run(merging_twice())[0]
    store, story = store_of(records), records[-1].story_id
    assert {store.find(one.story_id)["story_id"] for one in records} == {story}
    assert len(store.members(story)) == 24 and store.rank(StoryQuery())[1] == 1


def test_a_removed_accounts_words_leave_every_label_and_old_stories_expire(records):
    store = store_of(records)
    story = store.rank(StoryQuery())[0][0]
    author = store.posts([story["label_from"]])[story["label_from"]].author
    store.erase(gone := store.of_removed({account_key(author): 1e9}))
    assert story["label_from"] in gone and store.find(story["story_id"])["label"] == ""
    assert {(one.text, one.author) for one in store.posts(gone).values()} == {("", None)}
    store.expire(math.inf)
    assert store.rank(StoryQuery()) == ([], 0) and not store.posts(gone)

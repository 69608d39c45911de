"""Hashtags and links as they are read from a text, and topics against sums made by hand."""

import random
from collections import defaultdict

import pytest

from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.rules.words import hashtags, links
from pipeline.schema.posts import Post
from tests.dashboard.records import encoded, ranked, record

AFTER = [*"🎉❤，、。」』）】،؛؟।·—»”.,!)", "❤️", "ℹ️", "1️⃣", " x", "\u200b", ""]


@pytest.mark.parametrize("tag", ["Rain", "東京", "مطر", "बारिश", "می\u200cخواهم", "a_1", "Été"])
def test_a_hashtag_ends_with_its_word(tag):
    for after in AFTER:
        assert hashtags(Post(f"(#{tag}{after} 🎉#{tag.upper()}")) == {f"#{tag.lower()}"}, after


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("#1 #️⃣ a#b &#x27; # c", ""),
        ("https://example.com/?a=#top #ＯＫ", "#ok"),
        ("今日は#東京 と #大雨#很大", "#東京 #大雨"),
        ("http://t.co/Ab1,#İzmir", "#izmir"),
    ],
)
def test_what_only_looks_like_a_hashtag_is_none(text, found):
    assert hashtags(Post(text)) == set(found.split())


@pytest.mark.parametrize(
    "link",
    [
        *("https://t.co/Ab1", "https://example.com/a?b=c", "https://example.com/Rhône"),
        *("https://example.org/wiki/東京", "https://example.org/wiki/Rain_(film)"),
    ],
)
def test_a_link_ends_where_text_starts(link):
    for after in {*AFTER, "，很好", ").Next"} - {"1️⃣", "ℹ️"}:
        assert links(Post(f"见{link}{after}")) == {link}, after


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("https://example.com/a很好 https://t.co/b,and", "https://example.com/a https://t.co/b"),
        ("HTTPS://Example.COM/A?utm_source=x&utm_id=1", "https://example.com/A"),
        ("http://example.com/,http://example.org", "http://example.com http://example.org"),
        ("cut https://example.com/lo… http://t.co/a… http://t.co… https://", ""),
    ],
)
def test_a_link_has_one_spelling_and_a_cut_one_is_none(text, found):
    assert links(Post(text)) == set(found.split())


def test_each_topic_is_the_sum_of_the_list_that_it_leads_to_through_deletions_and_a_restart():
    rng, database, posts, records = random.Random(3), HistoryDatabase(), {}, {}
    for name in map(str, range(300)):
        tags, author = rng.sample("abcdefg", rng.randrange(3)), rng.choice(["ann", "bo", "cy"])
        link, lang = f"https://example.com/{rng.randrange(9)}", rng.choice(["en", "en-gb", "fr"])
        posts[name] = {*(f"#{tag}" for tag in tags), f"@{author}", link}
        case = rng.choice([str.upper, str.lower])
        text = "".join(f"#{case(tag)}🎉" for tag in tags) + f" {link}。{rng.choice(['wet', 'dry'])}"
        seen, kind = rng.randrange(5, 99), rng.choice(["running", "final"])
        size = seen + rng.randrange(50) * (kind == "running")
        post, born = Post(text, case(author), lang=lang), rng.randrange(50)
        records[name] = record(name, size, 60, kind, seen, born, post=post)
    store = CascadeStore(database)
    store.add(encoded(records.values()))
    assert store.topics("authors", Query())[1] == 3
    store.erase(gone := rng.sample(sorted(posts), 40))
    filters = [{}, {"state": "closed"}, {"lang": "en", "q": "wet"}, {"since": 9.0}]
    for one, own in ((one, own) for one in (store, CascadeStore(database)) for own in filters):
        wanted = defaultdict(list)
        for name in set(ranked(one, limit=300, **own)) - set(gone):
            for topic in posts[name]:
                wanted[topic].append(records[name])
        for kind, sign in (("hashtags", "#"), ("authors", "@"), ("links", "h")):
            topics, total = one.topics(kind, Query(**own))
            assert total == sum(name[0] == sign for name in wanted)
            assert topics == sorted(topics, key=lambda t: (-t.coming, -t.observed))
            for topic in topics:
                rows = wanted[name := "@" * (sign == "@") + topic.name.lower()]
                listed = ranked(one, limit=300, **own | {"topic": name})
                assert sorted(listed) == sorted(row.cascade_id for row in rows)
                assert (topic.posts, topic.observed) == (len(rows), sum(r.observed for r in rows))
                assert topic.coming == sum(r.final_size - r.observed for r in rows)
                assert topic.leader == max(
                    [topic.leader, *rows], key=lambda r: (r.final_size - r.observed, r.observed)
                )

"""What a post's record says, and what a saved capture withholds."""

import pytest

from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.platforms.jetstream import read_frame
from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.rules.conditions import Words
from pipeline.rules.matching import WordMatcher
from pipeline.rules.words import hashtags, links
from pipeline.schema.batches import as_rows
from pipeline.schema.posts import FIELDS, Post
from tests.connectors.live.bluesky.mock import (
    REPOST,
    START,
    account,
    commit,
    post,
    profile,
    repost,
    self_labels,
    tid,
    uri,
    wire,
)
from tests.dashboard.records import encoded, record

LINK = "https://news.example/2025/long-story?id=7&utm_source=elsewhere"
CARD = {"$type": "app.bsky.embed.external", "external": {"uri": LINK, "title": "Dam bursts"}}
QUOTE = {"$type": "app.bsky.embed.record", "record": {"uri": uri(0, "bo"), "cid": "bafy"}}
BOTH = {"$type": "app.bsky.embed.recordWithMedia", "record": QUOTE, "media": CARD}


def facet(kind, **value):
    feature = {"$type": f"app.bsky.richtext.facet#{kind}"} | value
    return {"index": {"byteStart": 0, "byteEnd": 4}, "features": [feature]}


def said(**fields):
    event = read_frame(wire(commit(1, "ann", "post", **fields), 1)).event
    return Post(*(getattr(event, name) for name in FIELDS))


@pytest.mark.parametrize(
    "fields",
    [
        {"text": f"See {LINK}."},
        {"text": "news.example/2025/lo...", "facets": [facet("link", uri=LINK)]},
        {"text": "https://news.example/2025/lo...", "facets": [facet("link", uri=LINK)]},
        {"text": "", "embed": CARD},
        {"text": "", "embed": BOTH},
        {"text": "here", "entities": [{"type": "link", "value": LINK}]},
    ],
)
def test_a_link_is_found_whole_wherever_a_record_has_it(fields):
    assert links(said(**fields)) == {LINK.partition("&utm_")[0]}


@pytest.mark.parametrize("embed", [QUOTE, BOTH])
def test_a_quote_gives_the_address_that_the_quoted_post_has(embed):
    assert said(embed=embed).quoted_url == read_frame(wire(post(0, "bo"), 1)).event.url


def test_parts_of_the_wrong_shape_cost_nothing_else():
    facets = [7, {"features": "x"}, facet("link", uri="javascript:a()"), facet("tag", tag=["x"])]
    feed = {"record": {"uri": "at://did:plc:a/app.bsky.feed.generator/x"}, "external": []}
    found = said(text="hi", facets=facets, embed=feed, tags="x", langs=[3, "en"], labels=[1])
    assert found == Post("hi", "did:plc:ann", found.url, "en")


@pytest.mark.parametrize(
    ("field", "entry", "found"),
    [
        *(("text", one, True) for one in ("dam bursts", "news.example", "#flood", "#Río", "look")),
        *(("text", one, False) for one in ("elsewhere", "look dam", "#look")),
        ("lang", "pt", True),
        ("lang", "en", True),
        ("lang", "de", False),
    ],
)
def test_rules_and_search_agree_on_titles_links_tags_and_languages(field, entry, found):
    tagged = {"tags": ["Flood"], "facets": [facet("tag", tag="río")]}
    one = said(text="Look", embed=CARD, langs=["en", "pt-BR"], **tagged)
    assert hashtags(one) == {"#flood", "#río"}
    assert bool(WordMatcher([Words(field, (entry,))], {}).find(one)) is found
    store = CascadeStore(HistoryDatabase())
    store.add(encoded([record("1", post=one)]))
    query = Query(lang=entry) if field == "lang" else Query(q=f'"{entry}"')
    assert store.rank(query)[1] == found


@pytest.mark.parametrize("version", [1, 2])
def test_a_capture_loses_the_words_of_removed_accounts_and_labelled_posts(version, tmp_path):
    statuses = ["deleted", "deactivated", "takendown", "suspended", "throttled", None]
    messages = [post(n, f"a{n}", str(status)) for n, status in enumerate(statuses)]
    messages += [repost(7, uri(5, "a5"), "a0"), repost(8, uri(5, "a5"), "fan", via=(7, "a0"))]
    messages += [account(10, f"a{n}", status) for n, status in enumerate(statuses)]
    messages += [post(20, "a1", "back"), repost(21, uri(5, "a5"), "bo", via=(8, "fan"))]
    messages += [profile(22, "shy", "!no-unauthenticated"), post(23, "shy", "private")]
    messages += [profile(24, "bo"), commit(25, "bo", "post", text="x", labels=self_labels("porn"))]
    (path := tmp_path / "capture").write_text("\n".join(wire(one, version) for one in messages))

    def read(**options):
        with read_log([str(path)], ReadOptions(**options)) as log:
            return [one for part in log.batches() for one in as_rows(part)]

    events = read()
    assert [e.text for e in events if e.original] == [
        *[None] * 4,
        "throttled",
        "None",
        "back",
        None,
        None,
    ]
    assert [(e.author, e.via) for e in events if not e.original] == [
        (None, None),
        ("did:plc:fan", None),
        ("did:plc:bo", f"at://did:plc:fan/{REPOST}/{tid(START + 8)}"),
    ]
    assert (events[-1].withheld_for, events[-1].url) == ("porn", None)
    assert [e.text for e in read(format="jetstream-all") if e.text][-2:] == ["private", "x"]

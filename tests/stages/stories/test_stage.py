"""Posts are grouped into stories, the same way however they arrive."""

import random
from collections import Counter
from dataclasses import replace

import msgspec
import pytest

from pipeline.rules.parsing import parse_rules
from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.in_process import LaterStages
from pipeline.runtime.watermarks import MergeProgress
from pipeline.runtime.whole_stream import WholeStream
from pipeline.schema.accounts import account_key
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from pipeline.stages.stories import tables
from tests.runtime.test_watermarks import interleaved
from tests.stages.cascades.streams import SHORT, Store, burst, event, saying, worded

RULES = "one: observed >= 5 once a story; big: story_observed >= 40 once a story"
CONFIG = replace(SHORT, alerts=parse_rules(RULES), groups=False)
QUAKE = "Earthquake shakes Valparaiso harbour, tsunami sirens sounding along coastline"


def word(rng):
    return "".join(rng.choices("bcdfghklmnpqrtvwxz", k=6))


def stream(seed, posts=260, subjects=8):
    """Posts with some of their subject's words, among posts about nothing."""
    rng, events = random.Random(seed), []
    subjects = [[word(rng) for _ in range(9)] for _ in range(subjects)]
    for n in range(posts):
        subject = rng.randrange(len(subjects) + 2)
        words = rng.sample(subjects[subject], 4) if subject < len(subjects) else []
        own = burst(f"{subject}/{n}", rng.randrange(9000), rng.choice([1, 1, 3, 12]), 40, n)
        events += worded(own, " ".join([*words, word(rng), word(rng)]), f"by{n % 30}")
    return sorted(events, key=lambda one: one.time)


def merging_twice():
    """Posts with links. A story merges into a new one, which two seconds later joins a third."""
    counts = [(0, "a", 2), (20, "c", 12), (40, "b", 3), (41, "ab", 3), (42, "bc", 4)]
    posts = [(time, pages) for time, pages, count in counts for _ in range(count)]
    return [
        saying(event(str(n), time), links=" ".join(f"https://example.org/{one}" for one in pages))
        for n, (time, pages) in enumerate(posts)
    ]


def run(events, config=CONFIG, complete=False):
    engine, later = Engine(config), LaterStages(config)
    made = [later.take(engine.process(as_events(events))), later.take(engine.end(None, complete))]
    return [s for one in made for s in one.stories], [a for one in made for a in one.alerts]


def members(records):
    """Each story's posts at the end, as a reader of the topic would work them out."""
    found = {}
    for record in records:
        own = found.setdefault(record.story_id, set())
        own.update(post.cascade_id for post in record.joined)
        if record.merged_into:
            found.setdefault(record.merged_into, set()).update(found.pop(record.story_id))
    return found


def grouped(*texts, **fields):
    events = [
        saying(event(str(n), 10 * n), text=text, **{k: v[n] for k, v in fields.items()})
        for n, text in enumerate(texts)
    ]
    return sorted(sorted(map(int, own)) for own in members(run(events)[0]).values())


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(tables, "MOST", (8, 40, 6))


def test_each_subject_is_one_story_whose_size_is_the_count_of_its_events():
    events = stream(0)
    records = run(events, replace(CONFIG, horizon=20_000.0))[0]
    latest, sizes = {one.story_id: one for one in records}, Counter(e.cascade_id for e in events)
    subjects = []
    for story, posts in members(records).items():
        (subject,) = {name.partition("/")[0] for name in posts}
        subjects.append(subject)
        assert (latest[story].posts, latest[story].observed) == (
            len(posts),
            sum(sizes[name] for name in posts),
        )
        assert len(posts) >= 0.9 * sum(name.startswith(f"{subject}/") for name in sizes)
    assert sorted(subjects) == list("01234567")
    for one in records:
        assert one.observed <= one.final_size_low <= one.final_size <= one.final_size_high


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("complete", [False, True])
def test_any_partitions_batches_and_restarts_give_the_records_of_one_pass(
    limited, complete, request
):
    if limited:
        request.getfixturevalue("small_limits")
    rng, events = random.Random(complete), stream(1 + complete)
    stories, alerts = run(events, complete=complete)
    assert {"story", "merged"} <= {one.kind for one in stories} or limited
    later, store, made, rules = LaterStages(CONFIG, 3), Store(), [], RuleSet(CONFIG.alerts, {})
    for output, number in interleaved(events, 3, complete, rng, CONFIG):
        later.stages.pack = lambda: None
        made.append(later.take(output, number))
        for name, fields in later.stages.changes().items():
            kept = store.tables[name] | fields
            store.tables[name] = {key: data for key, data in kept.items() if data}
        if rng.random() < 0.3:
            packed = msgspec.msgpack.encode(later.stages.order.progress)
            progress = msgspec.msgpack.decode(packed, type=MergeProgress)
            later.stages = WholeStream(CONFIG, rules, progress, store.state().tables)
    assert [story for one in made for story in one.stories] == stories
    found = [alert for one in made for alert in one.alerts]
    assert sorted(found, key=lambda one: one.id) == sorted(alerts, key=lambda one: one.id)
    held = len(store.tables["story_posts"])
    assert held == 0 if complete else 0 < held <= (8 + 40 + 6 + 9 if limited else 260)
    assert bool(store.tables["fired_stories"]) != complete


def test_more_records_than_the_loop_holds_at_once_all_come_out():
    rng, pairs = random.Random(0), tables.NOTES_AT_ONCE // 2
    texts = [" ".join(word(rng) for _ in range(6)) for _ in range(pairs)]
    events = [saying(event(str(n), n / 100), text=texts[n // 2]) for n in range(2 * pairs)]
    records = run(events, replace(CONFIG, alerts=()), complete=True)[0]
    found = sorted(sorted(map(int, own)) for own in members(records).values())
    assert found == [[n, n + 1] for n in range(0, 2 * pairs, 2)]
    assert all(one.label == texts[int(one.label_from) // 2] for one in records)
    assert sum(one.kind == "retired" for one in records) == pairs


def test_a_post_that_comes_back_at_the_moment_it_was_let_go_starts_a_story_with_a_new_id(
    small_limits,
):
    rng = random.Random(0)
    texts = [" ".join(word(rng) for _ in range(6)) for _ in range(60)]
    events = [
        saying(event(str(n), 0, event_id=f"{n}/{k}"), text=texts[n // 2])
        for n in range(120)
        for k in range(6)
    ]
    revisions = Counter((one.story_id, one.revision) for one in run(events, complete=True)[0])
    assert len(revisions) > 60 and set(revisions.values()) == {1}


def test_a_rule_fires_once_a_story_and_its_alert_has_the_storys_numbers():
    events = [e for n in range(9) for e in worded(burst(f"q{n}", 200 * n, 8), f"{QUAKE} {n}")]
    events += worded(burst("other", 900, 8), "Parliament debates fisheries quota tonight")
    alerts = run(sorted(events, key=lambda one: one.time))[1]
    fired = sorted((one.rule, one.cascade_id, one.story and one.story.posts) for one in alerts)
    assert fired == [
        ("big", "q4", 5),
        ("one", "other", None),
        ("one", "q0", None),
    ]
    assert next(one.story.observed for one in alerts if one.rule == "big") == 40


def test_a_story_that_merges_before_its_first_record_still_leads_to_its_posts():
    config = replace(CONFIG, alerts=parse_rules("pair: story_posts >= 2 once a story"))
    records, alerts = run(merging_twice(), config)
    ((story, posts),) = members(records).items()
    assert len(posts) == records[-1].posts == 24
    into = {one.story_id: one.merged_into for one in records}
    first, last, brief = (one.story.story_id for one in alerts)
    assert into == {first: brief, brief: last, story: None}


def test_a_story_of_posts_that_nobody_shares_still_raises_its_rule():
    events = [saying(event(f"q{n}", 10 * n), text=QUAKE) for n in range(60)]
    (alert,) = run(events)[1]
    assert (alert.rule, alert.cascade_id, alert.flags) == ("big", "q39", ["no-forecast"])
    assert (alert.story.posts, alert.story.observed, alert.target) == (40, 40, None)


@pytest.mark.parametrize("by_account", [False, True])
def test_a_deleted_posts_words_leave_the_label_and_the_stored_state(by_account):
    events = worded(burst("a", 0, 9), f"{QUAKE} regrettably", "annika")
    events += worded(burst("b", 50, 2), QUAKE, "bo")
    engine, later = Engine(CONFIG), LaterStages(CONFIG)
    later.stages.pack = lambda: None
    later.take(engine.process(as_events(events)))
    assert "regrettably" in later.take(engine.end()).stories[-1].label
    later.stages.erase(*([[], {account_key("annika"): 99.0}] if by_account else [[b"a"], {}]))
    (record,) = later.stages.release().stories
    assert (record.label, record.label_from, record.observed) == (QUAKE, "b", 11)
    stored = repr(later.stages.changes())
    assert "Valparaiso" in stored and "regret" not in stored and "annika" not in stored


def test_posts_are_tied_by_a_link_or_a_quote_but_not_by_a_sites_front_page():
    texts = [
        "Astonishing https://example.org/a/1?utm_source=x",
        "Dreadful http://www.example.org/a/1",
    ]
    texts += ["Marvellous https://example.net", "Lamentable https://example.net/", "Mine", "Hmm"]
    urls, quoted = [None] * 4 + ["https://example.com/p/7", None], [None] * 5
    assert grouped(*texts, url=urls, quoted_url=[*quoted, urls[4]]) == [[0, 1], [4, 5]]


def test_scripts_without_spaces_are_grouped_too():
    assert grouped(
        "四川宜宾发生六级地震，救援队伍已赶赴震中",
        "東京都心で大雪、山手線が全線で運転を見合わせています",
        "น้ำท่วมหนักที่เชียงราย ประชาชนอพยพขึ้นที่สูง",
        "我们今天的晚饭是饺子",
        "山手線、大雪の影響で運転見合わせ。東京駅は混雑",
        "最新消息：宜宾地震震中救援正在进行，四川多地有震感",
        "ด่วน น้ำท่วมเชียงราย ทหารช่วยประชาชนอพยพ",
        "我们今天的会议取消了",
    ) == [[0, 5], [1, 4], [2, 6]]


@pytest.mark.parametrize("share", [0.15, 1.0])
def test_a_common_hashtag_or_a_template_takes_in_no_other_posts(share):
    rng = random.Random(0)
    texts = [" ".join(word(rng) for _ in range(5)) for _ in range(400)]
    for n in range(0, 400, 10):
        texts[n] = f"Claim your exclusive casino bonus jackpot {texts[n - 1][:6]}"
    tagged = [text + " #FunZone" * (rng.random() < share) for text in texts]
    (story,) = grouped(*tagged)
    assert set(range(0, 400, 10)) <= set(story) and len(story) <= 60


def test_platforms_have_stories_of_their_own():
    names = ["x:1", "x:2", "hackernews:1", "hackernews:2"]
    records = run([saying(event(name, n), text=QUAKE) for n, name in enumerate(names)])[0]
    assert {one.platform: sorted(one.cascade_ids) for one in records} == {
        "x": names[:2],
        "hackernews": names[2:],
    }


def test_a_stage_that_is_switched_off_forgets_its_words():
    engine, later = Engine(CONFIG), LaterStages(CONFIG)
    later.stages.pack = lambda: None
    later.take(engine.process(as_events(stream(4, 40))))
    stored = later.stages.changes()
    assert stored["story_posts"]
    off = WholeStream(replace(CONFIG, stories=False), RuleSet((), {}), MergeProgress(), stored)
    assert off.changes()["story_posts"] == dict.fromkeys(stored["story_posts"])


def test_the_common_words_of_a_language_with_no_list_make_no_story():
    rng = random.Random(0)
    texts = [" ".join(f"w{50_000 ** rng.random():.0f}" for _ in range(16)) for _ in range(600)]
    assert sum(map(len, grouped(*texts))) < 30

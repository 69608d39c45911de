import random
import statistics

import pytest

from pipeline.connectors.links import post_url
from pipeline.dashboard.store import past_forecasts
from pipeline.dashboard.store.accuracy import AccuracyStore
from pipeline.dashboard.store.alerts import AlertStore
from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.throughput import Standing, Throughput
from pipeline.dashboard.terminal import cells
from tests.dashboard.records import alert, encoded, ranked, record, store_of


def lives(seed):
    """Records of 200 cascades, some closed, with late checkpoints and repeats."""
    rng, records = random.Random(seed), []
    for number in range(200):
        name, model = f"Post-{number}", rng.choice(["untrained", "learned-1"])
        for kind, time in (("running", 400), ("checkpoint", 300), ("checkpoint", 600)):
            size, n_star = rng.randint(20, 40), rng.random()
            records.append(record(name, size, time, kind, time // 40, n_star=n_star, model=model))
        if rng.random() < 0.4:
            records.append(record(name, size := rng.randint(20, 60), 3600, "final", size))
        records += records[-rng.randint(1, 3) :]
    return records


@pytest.mark.parametrize(("sort", "field"), [("size", "final_size"), ("n_star", "n_star")])
@pytest.mark.parametrize("text", ["", "post-1"])
def test_the_pages_join_into_a_plain_sort_of_the_latest_records(sort, field, text):
    records = lives(seed=1)
    latest = {one.cascade_id: None for one in records}
    latest |= {one.cascade_id: one for one in sorted(records, key=lambda one: one.time)}
    wanted = sorted(
        (one for name, one in latest.items() if text in name.lower()),
        key=lambda one: (one.kind == "final", -getattr(one, field)),
    )
    store = store_of(records)
    pages = [store.rank(Query(sort, "all", text, 7, offset)) for offset in range(0, 210, 7)]
    assert [one.record for page, _ in pages for one in page] == wanted
    assert {total for _, total in pages} == {len(wanted)}


def test_accuracy_matches_a_plain_count_in_which_repeats_do_not_count():
    records = lives(seed=2)
    distinct = {one.id: one for one in records}.values()
    sizes = {one.cascade_id: one.observed for one in distinct if one.kind == "final"}
    accuracy = store_of(records).accuracy
    report = accuracy.report()
    assert report["forecasts"] == 2 * len(sizes) == 2 * accuracy.report(10)["forecasts"]
    assert {one["model"] for one in report["models"]} == {"untrained", "learned-1"}
    for model in report["models"]:
        for row in model["checkpoints"]:
            pairs = [
                (one, sizes[one.cascade_id])
                for one in distinct
                if (one.model, one.age) == (model["model"], row["age"]) and one.cascade_id in sizes
            ]
            errors = [abs(one.final_size / size - 1) for one, size in pairs]
            inside = [one.final_size_low <= size <= one.final_size_high for one, size in pairs]
            assert row["median_error"] == pytest.approx(statistics.median(errors))
            assert row["coverage"] == pytest.approx(statistics.mean(inside))


def test_accuracy_keeps_only_the_latest_outcomes():
    accuracy = AccuracyStore(HistoryDatabase(), capacity=3)
    for actual in range(10, 15):
        accuracy.score(past_forecasts.as_points([record("a", kind="checkpoint")]), actual)
    assert [one["actual"] for one in accuracy.report()["recent"]] == [12, 13, 14]


def test_a_cascade_that_went_quiet_falls_by_growth_and_a_rare_record_does_not_lift_it():
    burst = [record("burst", time=t, observed=10 * t) for t in range(10, 600, 10)]
    steady = [record("steady", time=t, observed=t // 30) for t in range(150, 7300, 150)]
    store = store_of(burst + steady[:3])
    assert ranked(store, sort="growth") == ["burst", "steady"]
    assert store.find("burst").growth == pytest.approx(600, rel=0.02)
    for more in (steady[3:], [record("burst", time=7200, observed=5901, intensity=50.0)]):
        store.add(encoded(more))
        assert ranked(store, sort="growth") == ["steady", "burst"]
    assert store.find("steady").growth == pytest.approx(2)


def test_growth_fades_by_the_workers_clock_when_no_record_comes_at_all():
    store = store_of([record("a", observed=100)])
    before, store.clock = store.find("a").growth, 3600.0
    assert store.find("a").growth < before / 1000


def test_a_full_board_forgets_closed_cascades_first_and_the_largest_last():
    first = [record("huge", 1e6), record("silent"), record("closed", kind="final")]
    store = store_of([*first, *(record(str(n)) for n in range(8))], capacity=10)
    assert store.find("silent") and not store.find("closed")
    store.add(encoded(record(f"new-{n}") for n in range(100)))
    assert len(store) == len(set(ranked(store))) == 10
    assert store.find("huge") and store.find("new-99") and not store.find("silent")
    assert len(store.find("new-99").points) == 1
    assert store.forgotten == 100


def test_a_long_trail_is_thinned_but_keeps_its_ends_and_checkpoints():
    records = [record("a", time=t, observed=t) for t in range(5, 3000)]
    records.insert(400, record("a", time=300, observed=300, kind="checkpoint"))
    points = store_of(records).find("a").points
    assert 40 < len(points) <= past_forecasts.MOST_POINTS
    assert points["time"][[0, -1]].tolist() == [5, 2999]
    assert points["time"][points["kind"] == past_forecasts.CHECKPOINT].tolist() == [300]


def test_an_id_that_comes_back_after_closing_starts_a_new_life():
    store = store_of([record("a", time=3600, kind="final"), record("a", time=9060, born=9000)])
    assert store.counts() == {"open": 1, "closed": 0}
    assert store.find("a").points["age"].tolist() == [60]


def test_what_is_no_prediction_is_counted_and_passed_over():
    odd = [{"observed": 2**70}, {"observed": 0}, {"age": -1.0}, {"schema": 2}, {"time": 1e300}]
    junk = [b"", b"[]", b'{"id":"\xff"}', b"[" * 9000, record("x" * 40_000)]
    store = store_of([*junk, *(record("odd", **fields) for fields in odd), record("good")])
    assert (ranked(store), store.skipped) == (["good"], 10)


def test_alerts_are_kept_once_in_the_order_of_their_times():
    alerts = AlertStore(HistoryDatabase())
    alerts.add(encoded([b"?", *(alert(record(name, time=ord(name))) for name in "aacb")]))
    assert [one.cascade_id for one in alerts.newest(2)] == ["c", "b"]
    assert ([one.cascade_id for one in alerts.after(2, 9)[0]], alerts.count) == (["b"], 3)


def test_throughput_gives_rate_and_lag_and_names_the_partitions_where_messages_wait():
    throughput = Throughput()
    for second in range(30):
        counts = (100 * second, 40, 499)
        standings = [Standing(n, 0, n, 0, 0, 0, None, None) for n in counts]
        throughput.add_sample(second, standings, [100 * second + 9, 500, 500])
    assert (throughput.samples[-1], throughput.behind) == ((29, 100, 470), {0, 1})
    assert throughput.summary(fresh=False)["lag"] is None
    throughput.add_sample(30, [], [0, 0, 0])
    assert throughput.samples[-1] == (30, 0, 0)


@pytest.mark.parametrize(
    ("name", "url"),
    [
        ("at://did:plc:a/app.bsky.feed.post/3k", "https://bsky.app/profile/did:plc:a/post/3k"),
        ("1234567890123456789", "https://x.com/i/status/1234567890123456789"),
        ("at://did:plc:a/app.bsky.feed.post/..", None),
        ("javascript:alert(1)", None),
        ("42", None),
    ],
)
def test_only_a_platforms_id_gives_a_link(name, url):
    assert post_url(name) == url


def test_an_id_stays_text_in_the_terminal():
    assert cells(record("a\x1b[2J"))[0] == "a\\x1b[2J"

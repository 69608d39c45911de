"""The values of overperformance that the alerts stage publishes, and histories from before them."""

import re
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import msgspec
import pytest

from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.infra.kafka.topics import OVERPERFORMANCE
from tests.dashboard.records import encoded, overperformance, record, store_of
from tests.dashboard.site import until
from tests.upgrades import stores

HISTORIES = sorted(Path(__file__).parents[1].glob("histories/*"))


def values(store):
    found = store.rank(Query("overperformance"))[0]
    return [(one.record.cascade_id, one.overperformance) for one in found]


def test_the_latest_value_holds_whenever_and_however_often_it_comes(tmp_path):
    first, second = overperformance(early=9, late=2, waiting=4), overperformance(late=0.5)
    with closing(HistoryDatabase(tmp_path / "h")) as database:
        store = CascadeStore(database)
        store.add(encoded([record("late"), record("unknown")]))
        store.add_overperformance([first, second, first])
        store.add_overperformance([second])
        store.add(encoded([record("early"), record("late", time=90)]))
        assert values(store) == [("early", 9), ("late", 0.5), ("unknown", None)]
    with closing(HistoryDatabase(tmp_path / "h")) as database:
        store = CascadeStore(database)
        store.add(encoded([record("waiting")]))
        assert values(store) == [("early", 9), ("waiting", 4), ("late", 0.5), ("unknown", None)]


def test_a_value_that_a_frozen_worker_publishes_late_replaces_no_newer_one():
    store = store_of([record("a")])
    store.add_overperformance([overperformance(10, a=2), overperformance(20, a=3)])
    store.add_overperformance([overperformance(10, a=2)])
    assert values(store) == [("a", 3)]
    store.clear_overperformance()
    store.add_overperformance([overperformance(5, a=4)])
    assert values(store) == [("a", 4)]


def test_a_deleted_post_loses_its_value_and_gets_no_other():
    store = store_of([record("a")])
    store.add_overperformance([overperformance(a=2, b=3)])
    store.erase(["a", "b", "c"])
    store.add_overperformance([overperformance(a=2, c=3)])
    store.add(encoded([record("b"), record("c")]))
    assert values(store) == [("a", None), ("b", None), ("c", None)]


def test_a_value_expires_with_its_cascade_or_by_itself_if_it_has_none():
    store = store_of([record("old")])
    store.add_overperformance([overperformance(old=2, orphan=3, kept=4)])
    before = time.time()
    store.add(encoded([record("kept")]))
    store.expire(before)
    store.add(encoded([record("old"), record("orphan")]))
    assert dict(values(store)) == {"kept": 4, "old": None, "orphan": None}


def test_each_topic_made_anew_takes_only_its_own_data_with_it():
    store = store_of([record("a")])
    store.add_overperformance([overperformance(a=2, b=3)])
    store.clear()
    store.add(encoded([record("a")]))
    assert values(store) == [("a", 2)]
    store.clear_overperformance()
    store.add(encoded([record("b")]))
    assert values(store) == [("a", None), ("b", None)]


def test_what_is_no_message_of_values_is_counted_and_a_large_one_is_read():
    store = store_of([record("a"), record("b")])
    large = overperformance(a=2, b=-1, **{f"{n:0100}": 1 for n in range(5000)})
    store.add_overperformance([large, b"", b'{"schema":2,"values":{"a":5}}', b'{"schema":1}'])
    assert (values(store), store.skipped) == ([("a", 2), ("b", None)], 3)


def test_the_dashboard_works_without_the_topic_and_reads_it_once_it_is_there(site, caplog):
    def shown():
        return [one["overperformance"] for one in site.get("api/cascades")["cascades"]]

    site.publish("predictions", [record("a")])
    site.start()
    until(lambda: site.fetch("readyz")[0] == 200 and shown() == [None])
    site.publish(OVERPERFORMANCE, [overperformance(a=2.5)])
    until(lambda: shown() == [2.5])
    assert ",0.5,2.5," in site.fetch("api/cascades.csv")[1]
    assert caplog.text.count("hawkes.internal.overperformance: it does not exist") == 1


@pytest.mark.parametrize("path", HISTORIES, ids=lambda p: p.stem)
def test_a_history_of_a_release_gives_the_same_answers(path, site, tmp_path):
    def masked(answer):
        text = msgspec.json.encode(answer).decode()
        return msgspec.json.decode(re.sub('(?<="overperformance":)[^,}]+', "null", text))

    def as_released(new, old):
        """Fields may have been added."""
        if isinstance(old, list):
            return [as_released(*pair) for pair in zip(new, old, strict=True)]
        return {key: as_released(new[key], old[key]) for key in old} if type(old) is dict else new

    old, file = stores.load(path), tmp_path / "hawkes.history.sqlite"
    file.write_bytes(stores.as_bytes(old["file"]))
    site.settings = replace(site.settings, data=str(tmp_path), history=1e12)
    site.start()
    for route, answer in old["answers"].items():
        assert as_released(site.get(f"api/{route}"), answer) == masked(answer)
    site.stop()
    with closing(HistoryDatabase(file)) as database:
        store = CascadeStore(database)
        store.add_overperformance([overperformance(p3=7, p1=8)])  # The release saw p1 deleted.
        assert [pair for pair in values(store) if pair[1]] == [("p3", 7)]

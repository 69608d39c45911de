"""Made-up records, for what needs no engine."""

import msgspec

from pipeline.dashboard.store.cascade_queries import Query
from pipeline.dashboard.store.cascades import CascadeStore
from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.schema.records import Alert, Overperformance, Prediction


def record(cascade_id, size=10.0, time=60.0, kind="running", observed=5, born=0.0, **more):
    numbers = (time, time - born, observed, 0.1, 0.5, 0.4, 0.6, size, 0.8 * size, 1.5 * size)
    rest = ({}, "untrained", [], size, {}, {}, 0.5)
    made = Prediction(1, f"{cascade_id}@{time}{kind}", kind, cascade_id, *numbers, *rest)
    return msgspec.structs.replace(made, **more)


def alert(raised_by, rule="viral", **more):
    own = {"id": f"{rule}:{raised_by.cascade_id}", "kind": "alert", "rule": rule} | more
    return Alert(**msgspec.structs.asdict(raised_by) | own, prediction_id=raised_by.id)


def overperformance(as_of=0.0, **values):
    return msgspec.json.encode(Overperformance(1, values, as_of))


def encoded(records):
    return [one if isinstance(one, bytes) else msgspec.json.encode(one) for one in records]


def store_of(records, **limits):
    store = CascadeStore(HistoryDatabase(), **limits)
    store.add(encoded(records))
    return store


def ranked(store, **query):
    return [one.record.cascade_id for one in store.rank(Query(**query))[0]]

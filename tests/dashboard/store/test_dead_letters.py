"""The order of dead letters, and the advice for causes as the pipeline really words them."""

import numpy as np
import pytest

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.dead_letters import DeadLetterStore, advice
from pipeline.infra.kafka.dead_letters import dead_letter
from pipeline.schema.scanning import decode_spans
from pipeline.schema.strings import Spans


def test_the_newest_are_kept_and_come_first_whichever_partition_is_read_last():
    store = DeadLetterStore(database := HistoryDatabase(), capacity=3)
    for partition, times in ((0, [10.0, 40.0, 50.0]), (1, [20.0, 45.0]), (0, [60.0])):
        offsets = range(len(times))
        store.add([dead_letter("t", partition, n, None, b"", "?").value for n in offsets], times)
    assert [one["time"] for one in DeadLetterStore(database).newest()] == [60, 50, 45]


@pytest.mark.parametrize(
    ("message", "advised"),
    [
        (b"{oops", "one JSON object"),
        (b'{"time": 5}', "--columns"),
        (b'{"cascade_id": "a", "time": 1750000000000}', "epoch seconds"),
        (b'{"cascade_id": "a", "time": "noon"}', "epoch seconds"),
        (b'{"cascade_id": "a", "time": 5, "followers": -1}', "send this one again"),
    ],
)
def test_advice_fits_the_cause(message, advised):
    (bad,) = decode_spans(Spans.of([message]), np.zeros(1, np.int64))
    assert advised in advice(bad.cause)

"""X's daily budget, checked against the bill that the mock keeps for itself."""

import json
import random
from contextlib import suppress
from decimal import Decimal

import pytest
from aiohttp import web

from pipeline.connectors.live.x import ledger
from pipeline.errors import UserError
from tests.connectors.live.polling.mock import DAY, NOON

TODAY = NOON // DAY


class Killed(BaseException):
    pass


def test_the_bill_stays_within_the_budget_through_kills_restarts_and_midnights(
    mock, watch, monkeypatch, tmp_path
):
    chance, write = random.Random(3), ledger.write_durably
    kills, shortfalls = [], []

    def write_or_die(path, day):
        if chance.random() < 0.1:
            kills.append(day.day)
            raise Killed
        write(path, day)

    def compare():
        stored = json.loads((tmp_path / "ledger").read_text())
        known = Decimal(stored["spent"]) / 10**6 if stored["day"] == mock.clock() // DAY else 0
        shortfalls.append(mock.bill() - known)

    monkeypatch.setattr(ledger, "write_durably", write_or_die)
    mock.after_billing = compare
    for id in range(1, 1500):
        mock.add(id, 3000 - 120 * id, chance.choice([0, 0, 0, 40]))
    source = watch("x:solar", x_budget="1")
    while mock.clock() < NOON + 2 * DAY:
        with suppress(Killed):
            source.run(7200, least_step=1790)
    assert len(kills) > 3 and max(shortfalls) <= 0
    assert all(0.3 < mock.bill(TODAY + n) <= 1 for n in range(3))


def test_a_broad_query_is_spread_over_the_day_and_says_that_it_skips(mock, watch):
    mock.clock.now = TODAY * DAY + 120
    for id in range(1, 3000):
        mock.add(id, 3000 - 10 * id)
    source = watch("x:solar", x_budget="4").run(6 * 3600, least_step=1800)
    assert 0.8 < mock.bill() < 1.1
    assert max(source.polled) > 2000
    assert "More posts match than the budget pays for" in source.poller.condition()[1]


def test_a_spent_budget_is_told_and_paid_posts_are_still_polled(mock, watch):
    for id in range(1, 30):
        mock.add(id, 60, 4)
    source = watch("x:solar", x_budget="0.05").run(100)
    assert source.poller.condition()[0] == "paused"
    assert mock.bill() == Decimal("0.05") and len(source.polls(29)) > 1
    assert "spent $0.05 of today's $0.05" in source.poller.summary()
    assert not watch("x:another query, with no cursor", x_budget="0.05").run(100).polled


def test_no_call_is_made_around_midnight_and_yesterdays_small_posts_are_not_paid_again(mock, watch):
    mock.clock.now = (TODAY + 1) * DAY - 2 * 3600
    mock.add(1, 60, 2), mock.add(2, 60, 90)
    source = watch("x:solar").run(5)
    mock.clock.now = (TODAY + 1) * DAY - 70
    source.run(400, least_step=10)
    assert not [at for at, *_ in mock.calls if -60 <= at - (TODAY + 1) * DAY < 60]
    assert {key for day, key in mock.billed if day == TODAY + 1} == {("post", "2")}


def test_an_answer_that_is_lost_counts_in_full_and_an_error_is_free(mock, watch):
    source = watch("x:solar").run(1)
    for fault, spent in ((web.Response(status=503), 0), (web.Response(text='{"data": [{'), 0.5)):
        mock.clock.now += 5
        mock.faults.append(fault)
        assert source.run(0.1).poller.platform.spending() == (spent, 5)


def test_without_a_sound_ledger_of_its_own_no_call_is_made(mock, watch, tmp_path):
    path = tmp_path / "ledger"
    with ledger.Ledger(path, 1, "", mock.clock).opened(), pytest.raises(UserError, match="another"):
        watch("x:solar").run(5)
    for text, message in (('{"version":1,"da', "cannot be read"), ('{"version":2}', "version 2")):
        path.write_text(text)
        with pytest.raises(UserError, match=message):
            watch("x:solar").run(5)
    path.unlink(), (tmp_path / "ledger.new").mkdir()
    assert "cannot be written" in watch("x:solar").run(5).poller.condition()[1]
    assert not mock.calls

"""Which posts are asked about, on a clock that is passed in."""

import numpy as np

from pipeline.connectors.live.polling.forecasts import Forecast
from pipeline.connectors.live.polling.scheduler import Scheduler

HOUR = 3600.0


def scheduler(**more):
    return Scheduler([HOUR], 24 * HOUR, 5, **more)


def forecast(name, observed, low, high):
    return Forecast(name, "running", 0, 0, observed, (low + high) / 2, low, high)


def test_the_largest_and_least_sure_go_first():
    posts = scheduler()
    for name, low, high in (("sure", 1000, 1010), ("small", 20, 60), ("both", 1000, 3000)):
        posts.note_poll(name, 0, 600, 20)
        posts.note_forecast(forecast(name, 20, low, high))
    posts.note_forecast(forecast("of another source", 20, 1, 1e6))
    assert posts.choose(900, 9) == ["both", "small", "sure"]
    assert posts.choose(900, 1, lambda name: name != "both") == ["small"]
    assert posts.choose(610, 9) == []


def test_with_no_forecast_or_an_outgrown_one_the_fastest_goes_first():
    posts = scheduler()
    for name, count in (("still", 0), ("slow", 8), ("fast", 90), ("outgrown", 400)):
        posts.note_poll(name, 0, 600, count)
    posts.note_forecast(forecast("outgrown", 6, 6, 7))
    assert posts.choose(1200, 9) == ["outgrown", "fast", "slow", "still"]


def test_under_a_tight_limit_each_post_is_polled_just_before_its_checkpoint_and_horizon():
    posts, ages = scheduler(), {}
    born = {str(n): 600.0 * n for n in range(12)}
    for now in np.arange(0, 27 * HOUR, 60.0):
        for name in [n for n in born if born[n] == now] or posts.choose(now, 1):
            posts.note_poll(name, born[name], now, 10 + (now - born[name]) ** 0.5)
            ages.setdefault(name, []).append(now - born[name])
    for own in ages.values():
        assert all(any(0.9 * end <= age <= end for age in own) for end in (HOUR, 24 * HOUR))
        assert max(own) <= 24 * HOUR
    assert len(ages) == 12 and not len(posts)


def test_a_post_that_is_left_out_is_asked_for_again_and_given_up_the_third_time():
    posts = scheduler()
    posts.note_id("a", 0)
    assert posts.choose(0, 1) == ["a"]
    assert not posts.note_miss("a", 0)
    assert (posts.choose(59, 1), posts.choose(60, 1)) == ([], ["a"])
    posts.note_poll("a", -5, 60, 1)
    assert posts["a"].root_time == -5
    assert [posts.note_miss("a", 100) for _ in range(3)] == [False, False, True]


def test_without_room_the_old_and_small_are_let_go_and_the_rest_keep_their_own_rows():
    posts = scheduler(most=100)
    posts.note_poll("large", 0, 10, 50)
    for n in range(1, 200):
        posts.note_poll(str(n), n, n, 0)
    posts.choose(300, 1)
    kept = {one.cascade_id: one.root_time for one in posts}
    assert kept == {"large": 0} | {str(n): n for n in range(101, 200)}
    assert posts.let_go == 100

"""A count of reposts says something only if it was taken as each repost came."""

import warnings

import pandas as pd
import pytest

import hawkes_stream

T0 = 1_720_000_000


def tweets(kept, count=None):
    """Make a table of these of a post's 400 reposts, as a collecting tool would."""
    rows = pd.DataFrame({"id": [n + 1 for n in kept], "created_at": [T0 + 9 * n for n in kept]})
    rows["retweet_id"] = ["1" if n else "" for n in kept]
    return rows.assign(retweet_count=list(map(count, kept))) if count else rows


def test_an_archive_gives_the_same_forecasts_with_its_counts_as_without():
    without = hawkes_stream.forecast(tweets(range(401)), complete=True)
    with warnings.catch_warnings(action="error"):
        found = hawkes_stream.forecast(tweets(range(401), lambda n: 400), complete=True)
    pd.testing.assert_frame_equal(found, without)
    assert not found["flags"].str.contains("partial").any()


@pytest.mark.parametrize("count", [lambda n: (n // 100 + 1) * 100, lambda n: 400 + n % 5])
def test_an_archive_that_took_a_while_to_collect_leaks_nothing(count):
    found = hawkes_stream.read(tweets(range(401), count))
    assert "reported" not in found or found["reported"].isna().all()


def test_a_sampled_stream_is_flagged_and_a_sampled_archive_is_reported():
    kept = range(0, 401, 20)
    with pytest.warns(UserWarning, match="under half"):
        stream = hawkes_stream.forecast(tweets(kept, lambda n: n))
    assert len(stream) and stream["flags"].str.contains("partial").all()
    with pytest.warns(UserWarning, match="'1' with 21 of 400"):
        archive = hawkes_stream.forecast(tweets(kept, lambda n: 400))
    pd.testing.assert_frame_equal(archive, hawkes_stream.forecast(tweets(kept)))

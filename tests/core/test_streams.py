import numpy as np
from scipy.stats import spearmanr

import hawkes_core as hc
from hawkes_core.simulation._streams import simulate_stream


def test_most_posts_die_a_few_go_viral_and_followers_are_heavy_tailed():
    stream = simulate_stream(10_000, seed=1)
    sizes = np.bincount(stream.cascade)
    assert len(sizes) == 10_000
    assert np.mean(sizes == 1) > 0.6
    assert 0 < np.mean(sizes > 1000) < 0.01
    assert stream.followers.max() > 1000 * np.median(stream.followers)
    assert np.all(np.diff(stream.time) >= 0)


def test_the_seed_decides_the_stream():
    first, again, other = (simulate_stream(300, seed=seed).time for seed in (4, 4, 5))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_stated_n_star_is_the_one_that_a_fit_finds():
    stream = simulate_stream(20_000, seed=2)
    large = np.flatnonzero(np.bincount(stream.cascade) >= 500)
    rows = [stream.cascade == cascade for cascade in large]
    found = [hc.fit(stream.time[row], stream.followers[row]).n_star for row in rows]
    assert spearmanr(found, stream.n_star[large])[0] > 0.8

"""The index of sorted runs, against a set of pairs."""

import numpy as np
import pytest

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.runs import RunIndex


@pytest.mark.parametrize("kind", ["<i8", "S4"])
def test_it_finds_what_a_set_would_through_merges_erasures_and_expiry(kind, monkeypatch):
    monkeypatch.setattr("pipeline.dashboard.store.runs._PAGE", 3)
    rng, index, plain = np.random.default_rng(0), RunIndex(HistoryDatabase(), "a", kind), set()
    for step in range(100):
        keys = rng.integers(30, size=rng.integers(20)).astype(kind)
        index.add(keys, numbers := 3 * step + rng.integers(3, size=len(keys)))
        plain |= set(zip(keys.tolist(), numbers.tolist(), strict=True))
        low, high = sorted(rng.integers(30, size=2).astype(kind).tolist())
        if step % 3 == 0 and (gone := [one for one in plain if one[0] == low and one[1] % 7]):
            index.drop(*map(np.array, zip(*gone, strict=True)))
            plain -= set(gone)
        least, below = index.expire(3 * step - 200), 3 * step - 200
        plain = {one for one in plain if one[1] >= least}
        found, wanted = index.find([low, high]), {n for key, n in plain if key in (low, high)}
        assert {n for n in wanted if n >= below} <= set(found) <= wanted and least > below - 40
        if kind == "S4":
            listed = [one for one in index.between(low, high) if one[1] >= below]
            assert set(listed) == {(k, n) for k, n in plain if low <= k <= high and n >= below}
            assert [key for key, _ in listed] == sorted(key for key, _ in listed)
    assert len(index._runs()) < 40

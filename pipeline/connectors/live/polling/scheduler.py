"""Choosing the posts that a platform is asked about next. It does no I/O and reads no clock.

A poll is worth the post's *doubt* times its *staleness*. Doubt is the square root of the width of
the forecast's 80% interval, so it is greatest for posts that are large and unsure. Staleness is the
logarithm of the ratio by which the post has aged since its last poll, since a post changes about as
much from 10 to 20 minutes as from 10 to 20 hours. A poll just before a checkpoint or the horizon
is worth more, because the record made there rests on it.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import msgspec
import numpy as np

from hawkes_core.internal import Floats
from pipeline.connectors.live.polling.forecasts import Forecast

_YOUNGEST = 60.0  # Seconds that are added to every age, so that a new post's ratio is finite.
_LEAST_GAP, _LEAST_STALE, _LEAST_STALE_IF_SMALL = 30.0, 0.02, 0.2
_LEAD_SHARE, _LEAD_WORTH = 0.1, 8.0
_UNSEEN_AGE = 600.0
_ASK_AGAIN, _MOST_MISSES = 60.0, 3


class Followed(msgspec.Struct, array_like=True, gc=False):
    """What is known of one post. A cursor file stores these, so a new field goes last."""

    cascade_id: str
    root_time: float
    polled_at: float
    count: float = -1.0
    """This is negative until the post has been seen, and `root_time` is a guess until then."""
    rate: float = 0.0
    """The growth per second between the last two polls."""
    width: float = -1.0
    """The width of the latest forecast's interval, or a negative number if there is none."""
    forecast_count: float = 0.0
    """The count on which that forecast rests."""
    misses: float = 0.0
    """How many answers in a row have left the post out."""


_ROW = np.dtype([(name, np.float64) for name in Followed.__struct_fields__[1:]])


class Scheduler:
    """The posts that one source follows. Beyond `most`, those of least doubt are let go."""

    def __init__(
        self, checkpoints: Sequence[float], horizon: float, min_events: int, most: int = 50_000
    ) -> None:
        self._ages = np.array([*(age for age in checkpoints if age < horizon), horizon])
        self._horizon, self._min_events, self._most = horizon, min_events, most
        self._ids: list[str] = []
        self._places: dict[str, int] = {}
        self._rows = np.zeros(64, _ROW)
        self.let_go = 0
        """This many posts were let go for want of room."""

    def __len__(self) -> int:
        return len(self._ids)

    def __contains__(self, cascade_id: str) -> bool:
        return cascade_id in self._places

    def __getitem__(self, cascade_id: str) -> Followed:
        return Followed(cascade_id, *self._rows[self._places[cascade_id]].item())

    def __iter__(self) -> Iterator[Followed]:
        rows = self._rows[: len(self)].tolist()
        return (Followed(name, *row) for name, row in zip(self._ids, rows, strict=True))

    def put(self, post: Followed) -> None:
        """Follow a post, or replace what is known of it."""
        if (place := self._places.setdefault(post.cascade_id, len(self))) == len(self):
            self._ids.append(post.cascade_id)
            if place == len(self._rows):
                self._rows = np.concatenate([self._rows, self._rows])
        self._rows[place] = msgspec.structs.astuple(post)[1:]

    def note_id(self, cascade_id: str, now: float) -> None:
        """Follow a post of which only the id is known."""
        if cascade_id not in self:
            guess = now - min(_UNSEEN_AGE, self._horizon / 2)
            self.put(Followed(cascade_id, guess, guess))

    def note_poll(self, cascade_id: str, root_time: float, now: float, count: float) -> None:
        """Note a post's count, and follow the post if it is new."""
        if cascade_id not in self or (post := self[cascade_id]).count < 0:
            post = Followed(cascade_id, root_time, root_time, 0.0)
        post.rate = max(count - post.count, 0.0) / max(now - post.polled_at, _LEAST_GAP)
        post.polled_at, post.count, post.misses = now, count, 0
        self.put(post)

    def note_miss(self, cascade_id: str, now: float) -> bool:
        """Note that an answer left a post out, and say whether that has happened too often."""
        post = self[cascade_id]
        post.polled_at, post.misses = now, post.misses + 1
        self.put(post)
        return post.misses >= _MOST_MISSES

    def note_forecast(self, forecast: Forecast) -> None:
        """Take the forecast of a post that is followed. Any other is ignored."""
        if (place := self._places.get(forecast.cascade_id)) is not None:
            row = self._rows[place]
            row["width"] = max(forecast.final_size_high - forecast.final_size_low, 0.0)
            row["forecast_count"] = forecast.observed

    def drop(self, cascade_id: str) -> None:
        if (place := self._places.pop(cascade_id, None)) is not None:
            last = self._ids.pop()
            if last != cascade_id:
                self._ids[place], self._places[last] = last, place
                self._rows[place] = self._rows[len(self)]

    def choose(
        self, now: float, most: int, allowed: Callable[[str], bool] = lambda _: True
    ) -> list[str]:
        """Return at most so many `allowed` posts that are due, the most worthwhile first."""
        self._tidy(now)
        worth = self._worth(now)
        due = np.flatnonzero(worth > 0)
        order = due[np.argsort(-worth[due], kind="stable")]
        return list(islice(filter(allowed, map(self._ids.__getitem__, order)), most))

    def _tidy(self, now: float) -> None:
        """Drop the posts that are past the horizon, and those for which there is no room."""
        ages = now - self._rows["root_time"][: len(self)]
        for name in [self._ids[place] for place in np.flatnonzero(ages > self._horizon)]:
            self.drop(name)
        if (extra := len(self) - self._most) > 0:
            ages = np.maximum(now - self._rows["root_time"][: len(self)], 0.0) + _YOUNGEST
            small = self._rows["count"][: len(self)] < self._min_events
            order = np.lexsort((self._doubt(now) / ages, ~small))
            for name in [self._ids[place] for place in order[:extra]]:
                self.drop(name)
            self.let_go += extra

    def _doubt(self, now: float) -> Floats:
        rows = self._rows[: len(self)]
        age = np.maximum(now - rows["root_time"], 0.0)
        # With no forecast, a post may go on at its latest rate for as long again as it has lived.
        guess = rows["rate"] * np.minimum(age + _YOUNGEST, self._horizon - age)
        # So too if it has outgrown its forecast, as it does while no worker runs.
        holds = (rows["width"] >= 0) & (rows["count"] <= rows["forecast_count"] + rows["width"])
        return np.sqrt(1.0 + np.where(holds, rows["width"], guess))

    def _worth(self, now: float) -> Floats:
        """Return what a poll of each post is worth now, which is 0 if none is due."""
        rows = self._rows[: len(self)]
        age = np.maximum(now - rows["root_time"], 0.0)
        age_then = np.clip(rows["polled_at"] - rows["root_time"], 0.0, age)
        stale = np.log((age + _YOUNGEST) / (age_then + _YOUNGEST))
        coming = self._ages[np.searchsorted(self._ages, age)]
        opens = coming * (1 - _LEAD_SHARE)
        alive = (rows["count"] >= self._min_events) | (rows["rate"] > 0)
        leading = alive & (age_then < opens) & (age >= opens)
        least = np.where(alive, _LEAST_STALE, _LEAST_STALE_IF_SMALL)
        due = leading | (rows["count"] < 0) | ((stale >= least) & (age - age_then >= _LEAST_GAP))
        worth = self._doubt(now) * stale * np.where(leading, _LEAD_WORTH, 1.0) * due
        # Whether a missing post was deleted is settled first, as its words must then go.
        again = np.where(now - rows["polled_at"] >= _ASK_AGAIN, np.inf, 0.0)
        return np.where(rows["misses"] > 0, again, worth)

"""python -m benchmarks.polling [design]: the polls that the scheduler saves against even polling.

The later half of the memes set plays a platform, whose counts run straight between the recorded
ones. Each post is found at its first recorded poll. A fixed number of further polls a minute goes
either to the scheduler's choice, or to the posts that have waited longest. The engine forecasts
from the polls, with a model trained on the earlier half, and its forecasts steer the scheduler.
With `design`, the earlier half is cut in two for the same parts, and the later is not read.
"""

import sys
from collections.abc import Callable

import msgspec
import numpy as np

from benchmarks.counts import config_of, halves
from benchmarks.real_sets import as_log, by_start
from hawkes_core.internal import Floats
from pipeline.connectors.live.polling.forecasts import Forecast
from pipeline.connectors.live.polling.scheduler import Scheduler
from pipeline.forecasting.learning.lessons import as_one, learn_each
from pipeline.forecasting.models.model import Model
from pipeline.jobs.train import moments_of
from pipeline.schema.batches import as_columns
from pipeline.schema.event_fields import Event
from pipeline.schema.events import Events
from pipeline.stages.cascades.engine import Engine

CONFIG = config_of("memes")
STEP = 60.0
POLLS_A_MINUTE = (2, 3, 4, 6, 9, 13, 19, 28, 42)
_LOOKS = np.arange(1200.0, CONFIG.horizon, 60.0)


class Platform:
    """The posts of a set, each with a count at any time."""

    def __init__(self, events: Events) -> None:
        order = np.lexsort((events.time, events.cascade))
        own = np.split(order, np.flatnonzero(np.diff(events.cascade[order])) + 1)
        born, counts = events.numbers("root_time"), events.numbers("count")
        names = [events.cascade_ids[events.cascade[rows[0]]] for rows in own]
        self.born = {name: float(born[rows[0]]) for name, rows in zip(names, own, strict=True)}
        self.series = {
            name: (events.time[rows], counts[rows]) for name, rows in zip(names, own, strict=True)
        }

    def count(self, name: str, time: float) -> float:
        return float(round(np.interp(time, *self.series[name])))


Choice = Callable[[Scheduler, float, int], list[str]]


def evenly(posts: Scheduler, now: float, most: int) -> list[str]:
    """Choose the open posts that have waited longest."""
    posts.choose(now, 0)  # This drops those that are past the horizon.
    waiting = sorted(posts, key=lambda post: post.polled_at)
    return [post.cascade_id for post in waiting[:most] if post.polled_at < now]


def watch(platform: Platform, model: Model, choose: Choice, most: int) -> dict[str, float]:
    """Poll a platform to its end, and return the polls for each post and the errors."""
    engine, polls = Engine(CONFIG, model), 0
    posts = Scheduler(CONFIG.checkpoints, CONFIG.horizon, CONFIG.min_events)
    unfound = sorted(((times[0], name) for name, (times, _) in platform.series.items()))[::-1]
    said: dict[str, list[tuple[float, float]]] = {name: [] for name in platform.born}
    now = float(unfound[-1][0])
    while unfound or len(posts):
        names = choose(posts, now, most)
        while unfound and unfound[-1][0] <= now:
            names.append(unfound.pop()[1])
        batch = []
        for name in names:
            born, count = platform.born[name], platform.count(name, now)
            posts.note_poll(name, born, now, count)
            batch.append(Event(name, now, root_time=born, count=count))
            if not said[name]:  # A post that has no forecast is forecast to stay as it is.
                said[name].append((0.0, max(count, 1.0)))
        output = engine.process(as_columns(batch, range(len(batch))))
        output.extend(engine.tick(now))
        for record in output.predictions:
            posts.note_forecast(msgspec.convert(record, Forecast, from_attributes=True))
            said[record.cascade_id].append((record.age, max(record.final_size_median, 1.0)))
        polls, now = polls + len(batch), now + STEP
    return {"polls": polls / len(said)} | errors(platform, said)


def errors(platform: Platform, said: dict[str, list[tuple[float, float]]]) -> dict[str, float]:
    """Score each post's latest forecast at each age against its true size."""
    sizes = [max(platform.count(name, platform.born[name] + CONFIG.horizon), 1.0) for name in said]
    size, found = np.array(sizes)[:, None], {}
    histories = [np.array(sorted(own, key=lambda one: one[0])).T for own in said.values()]
    for when, ages in (("at checkpoints", CONFIG.checkpoints), ("at any age", _LOOKS)):
        forecast = np.array([told[at.searchsorted(ages, "right") - 1] for at, told in histories])
        found[f"log error {when}"] = float(np.abs(np.log(forecast / size)).mean())
        found[f"points off {when}"] = float(np.abs(forecast - size).mean())
    return found


def polls_for(error: float, polls: Floats, errors: Floats) -> float:
    """Return the polls with which a curve first reaches an error, or NaN if that is outside it."""
    best = np.minimum.accumulate(errors)[::-1]
    return float(np.exp(np.interp(error, best, np.log(polls[::-1]), np.nan, np.nan)))


def main() -> None:
    earlier, later = halves("memes")
    if sys.argv[1:] == ["design"]:
        earlier, later = (
            by_start(earlier, keep) for keep in (lambda t: t < 0.5, lambda t: t >= 0.5)
        )
    earlier = earlier.having(replies=np.full(len(earlier), np.nan))
    moments = moments_of(as_log(earlier), CONFIG, True, 5000, lambda _: None)
    model, platform = as_one(learn_each(moments, CONFIG), CONFIG), Platform(later)
    curves = {}
    for way, choose in (("even", evenly), ("scheduled", Scheduler.choose)):
        runs = [watch(platform, model, choose, most) for most in POLLS_A_MINUTE]
        curves[way] = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        print(f"{way}, {len(platform.born):,} posts")
        for name, values in curves[way].items():
            print(f"  {name:26}" + "".join(f"{value:8.3f}" for value in values))
    even, ours = curves.values()
    print("The share of those polls that the scheduler needs for equal error (-: outside its runs)")
    for name in list(even)[1:]:
        needed = [polls_for(error, ours["polls"], ours[name]) for error in even[name]]
        shares = ["-" if np.isnan(one) else f"{one:.0%}" for one in needed / even["polls"]]
        print(f"  {name:26}" + "".join(f"{share:>8}" for share in shares))


if __name__ == "__main__":
    main()

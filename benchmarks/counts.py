"""python -m benchmarks.counts: how well posts are forecast from polled counts.

Each set is cut in two by its posts' times. Whatever is trained sees only the earlier half, and all
figures are of the later half: the mean of |log(forecast / size)| for `final_size_median`, over
the posts whose last count by that age is 5 or more.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.fit_untrained import design_polls, fit
from benchmarks.real_sets import COUNT_SETS, as_log, by_start, whole
from hawkes_core.internal import Floats
from pipeline.forecasting.learning.lessons import as_one, learn_each
from pipeline.forecasting.models.model_file import untrained, with_model
from pipeline.jobs.replay import outputs
from pipeline.jobs.train import moments_of
from pipeline.runtime.learning_engine import LearningEngine
from pipeline.schema.events import Events
from pipeline.schema.streams import POLLS
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine

_LOOKS_BACK = (0.9, 0.75, 0.5, 0.25)


class Figures(NamedTuple):
    error: float
    coverage: float

    def __str__(self) -> str:
        return f"{self.error:.3f} ({self.coverage:.0%})"


def config_of(name: str) -> EngineConfig:
    horizon, ages = COUNT_SETS[name]
    return EngineConfig(checkpoints=ages, horizon=horizon, alerts=())


def halves(name: str) -> tuple[Events, Events]:
    events = whole(f"counts-{name}")
    return by_start(events, lambda at: at < 0.5), by_start(events, lambda at: at >= 0.5)


def scored(engine: Engine, events: Events) -> list[Figures]:
    """Replay polls, and return the figures at each checkpoint."""
    records = [
        r for results in outputs(engine, as_log(events), True, []) for r in results.predictions
    ]
    sizes = {r.cascade_id: max(r.observed, 1) for r in records if r.kind == "final"}
    found = []
    for age in engine.config.checkpoints:
        own = [r for r in records if r.kind == "checkpoint" and r.age == age]
        rows = [
            (r.final_size_median, r.final_size_low, r.final_size_high, sizes[r.cascade_id])
            for r in own
        ]
        median, low, high, size = np.array(rows).T
        covered = (low <= size) & (size <= high)
        found.append(Figures(np.abs(np.log(median / size)).mean(), covered.mean()))
    return found


def _table(events: Events, age: float, horizon: float) -> tuple[Floats, Floats]:
    """Return each post's log count and other inputs at an age, and the log of its growth since."""
    order = np.lexsort((events.time, events.cascade))
    columns = (
        events.time - events.numbers("root_time"),
        *map(events.numbers, ("count", "replies")),
    )
    cuts = np.flatnonzero(np.diff(events.cascade[order])) + 1
    x, y = [], []
    for rows in np.split(order, cuts):
        ages, counts, replies = (column[rows] for column in columns)
        if (n := int((ages <= age).sum())) and (count := counts[n - 1]) >= 5:
            earlier = np.interp(np.multiply(_LOOKS_BACK, ages[n - 1]), ages[:n], counts[:n], np.nan)
            hour = (events.time[rows[0]] - ages[0] + age) % 86400
            x.append([np.log(count), *earlier / count, ages[n - 1], hour, replies[n - 1] / count])
            y.append(np.log(max(counts[ages <= horizon][-1], 1) / count))
    return np.array(x), np.array(y)


def baselines(earlier: Events, later: Events, age: float, horizon: float) -> dict[str, float]:
    import lightgbm

    (x, y), (new_x, new_y) = (_table(half, age, horizon) for half in (earlier, later))
    settings = {"objective": "l1", "learning_rate": 0.05, "num_leaves": 8, "verbose": -1}
    trees = lightgbm.train(settings | {"num_threads": 1}, lightgbm.Dataset(x, y), 200)
    guesses = {"the count": 0.0, "a multiple": np.median(y), "LightGBM": trees.predict(new_x)}
    errors = {name: float(np.abs(new_y - guess).mean()) for name, guess in guesses.items()}
    return {"posts": len(new_y)} | errors


def main() -> None:
    design, ratios = design_polls(EngineConfig()), []
    for name in COUNT_SETS:
        config, (earlier, later) = config_of(name), halves(name)
        moments = moments_of(as_log(earlier), config, True, 5000, lambda _: None)
        others = fit({other: own for other, own in design.items() if other != name}, config, True)
        unseen = untrained(config, POLLS)._replace(layer=others)
        engines = {
            "trained": Engine(config, as_one(learn_each(moments, config), config)),
            "learning from nothing": LearningEngine(config, untrained(config), 5000),
            "untrained": Engine(config),
            "untrained, fitted on the other sets": Engine(
                config, with_model(untrained(config), POLLS, unseen)
            ),
        }
        ours = {method: scored(engine, later) for method, engine in engines.items()}
        for place, age in enumerate(config.checkpoints):
            theirs = baselines(earlier, later, age, config.horizon)
            print(f"{name} at {age / 60:g} min, {theirs.pop('posts')} posts")
            ratios.append(ours["trained"][place].error / min(theirs.values()))
            print("".join(f"  {method}: {error:.3f}\n" for method, error in theirs.items()), end="")
            print(
                "".join(f"  {method}: {found[place]}\n" for method, found in ours.items()), end=""
            )
    print(f"Trained, over the best baseline: {np.mean(ratios):.3f}, at most {max(ratios):.3f}.")


if __name__ == "__main__":
    main()

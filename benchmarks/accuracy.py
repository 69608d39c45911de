"""python -m benchmarks.accuracy: the manual's accuracy tables, on cascades not designed on."""

import math
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks import fit_untrained
from benchmarks.measuring import real_log
from benchmarks.real_sets import REPORTED, SETS, as_log, by_start, half, in_three_days
from pipeline.connectors.files.log import EventLog, read_log
from pipeline.forecasting.backtests.backtest import Said
from pipeline.forecasting.backtests.baselines import seismic
from pipeline.forecasting.learning.lessons import learn
from pipeline.forecasting.models.model import Model
from pipeline.forecasting.models.model_file import untrained
from pipeline.jobs.replay import outputs
from pipeline.jobs.train import moments_of
from pipeline.rules.parsing import parse_rules
from pipeline.runtime.learning_engine import LearningEngine
from pipeline.schema.events import Events
from pipeline.schema.streams import EVENTS
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.examples import Example

AGES = (600.0, 3600.0)
CONFIG = EngineConfig()
HAWKES_ALONE = untrained(CONFIG)._replace(layer=None)
"""The forecast of the fit with no correction, which was the first release's untrained one."""


class Scores(NamedTuple):
    errors: list[float]
    coverage: float
    alerts: int
    precision: float
    seen_at_alert: float
    seconds: float
    relative: list[float]
    """Each age has the median relative error of `final_size`."""

    def spelled(self) -> str:
        return " / ".join(f"{error:.2f}" for error in self.errors)


class Stream:
    """Alerts are for the sizes that 40%, 25% and 10% of the cascades with a forecast reach."""

    def __init__(self, log: EventLog, sizes: Sequence[int] = ()) -> None:
        self.log = log
        closing = outputs(Engine(CONFIG, keep_examples=True), log, True, [])
        self.truth = {one.cascade_id: one for made in closing for one in made.output.examples}
        usual = np.quantile([one.size for one in self.truth.values()], [0.6, 0.75, 0.9]).round()
        rules = ";".join(f"{size:.0f}: p_pass({size:.0f}) >= 0.7" for size in set(sizes or usual))
        self.config = EngineConfig(alerts=parse_rules(rules))

    def score(self, model: Model, learning: bool = False) -> Scores:
        engine = (
            LearningEngine(self.config, model, 5000) if learning else Engine(self.config, model)
        )
        said, started = Said(), time.perf_counter()
        made = list(outputs(engine, self.log, True, []))
        seconds = time.perf_counter() - started
        for output in made:
            said.add(output)
        rows = [(r, self.truth[r.cascade_id].size) for r in said.checkpoints if r.age in AGES]
        errors = [_error((r.final_size_median, n) for r, n in rows if r.age == a) for a in AGES]
        covered = np.mean([r.final_size_low <= n <= r.final_size_high for r, n in rows])
        true = [a for a in said.alerts if self.truth[a.cascade_id].size >= int(a.rule)]
        seen = np.median([alert.observed / int(alert.rule) for alert in true] or [math.nan])
        precision = len(true) / max(len(said.alerts), 1)
        misses = ([abs(r.final_size / n - 1) for r, n in rows if r.age == a] for a in AGES)
        relative = [float(np.median(each)) for each in misses]
        alerts = len(said.alerts), precision, float(seen)
        return Scores(errors, float(covered), *alerts, seconds, relative)

    def begun(self, age: float) -> list[Example]:
        return [one for one in self.truth.values() if one.ages[CONFIG.min_events - 1] <= age]

    def baselines(self) -> list[str]:
        """SEISMIC, or the count where it fails; the count; and its median multiple."""
        cells: list[list[float]] = [[], [], []]
        for age in AGES:
            begun = self.begun(age)
            sizes = np.array([one.size for one in begun])
            counts = np.array([one.count_at(np.array([age]))[0] for one in begun])
            theirs = np.array([seismic(one.ages, one.followers, age) for one in begun])
            theirs = np.where(np.isfinite(theirs), theirs, counts)
            guesses = theirs, counts, counts * np.median(sizes / counts)
            for cell, guess in zip(cells, guesses, strict=True):
                cell.append(_error(zip(guess, sizes, strict=True)))
        return [" / ".join(f"{error:.2f}" for error in cell) for cell in cells]


def _error(pairs: Iterable[tuple[float, float]]) -> float:
    return float(np.mean([abs(math.log(guess / size)) for guess, size in pairs]))


def _ratio(ours: Scores, theirs: Scores) -> float:
    return math.sqrt(math.prod(ours.errors) / math.prod(theirs.errors))


def _show(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def first_days(sets: dict[str, Events]) -> None:
    print("\nSet, cascades, learning, untrained, Hawkes alone, SEISMIC, count, multiple; ratio,")
    print("covered, alerts, came true, seen at a true alert; seconds with and without learning")
    ratios = []
    for name, events in sets.items():
        stream = Stream(as_log(in_three_days(events)))
        ours, alone = stream.score(untrained(CONFIG), True), stream.score(HAWKES_ALONE)
        plain, counts = stream.score(untrained(CONFIG)), (len(stream.begun(age)) for age in AGES)
        ratios.append(_ratio(ours, alone))
        errors = ours.spelled(), plain.spelled(), alone.spelled(), *stream.baselines()
        shares = (f"{s:.0%}" for s in (ours.precision, ours.seen_at_alert))
        _show(name, " / ".join(map(str, counts)), *errors)
        _show("", f"{ratios[-1]:.2f}", f"{ours.coverage:.0%}", ours.alerts, *shares)
        _show("", "untrained", f"{plain.coverage:.0%}", plain.alerts, f"{plain.precision:.0%}")
        _show("", "alone", f"{alone.coverage:.0%}", alone.alerts, f"{alone.precision:.0%}")
        _show("", f"{ours.seconds:.1f} s", f"{plain.seconds:.1f} s")
    print(f"The geometric mean of the ratios is {math.exp(np.mean(np.log(ratios))):.3f}.")


def later_half(sets: dict[str, Events]) -> None:
    print("\nSet, trained on the earlier half, without Hawkes features, untrained, covered,")
    print("median relative error")
    for name, events in sets.items():
        earlier = as_log(by_start(events, lambda place: place < 0.5))
        stream = Stream(as_log(by_start(events, lambda place: place >= 0.5)))
        moments = moments_of(earlier, CONFIG, True, 5000, lambda _: None)[EVENTS]
        lessons = (learn(moments, CONFIG, None, True, hawkes) for hawkes in (True, False))
        ours, blind = (stream.score(lesson.model) for lesson in lessons if lesson)
        plain = stream.score(untrained(CONFIG))
        errors = ours.spelled(), blind.spelled(), plain.spelled()
        _show(name, *errors, f"{ours.coverage:.0%}", " / ".join(f"{e:.0%}" for e in ours.relative))


def unseen_sets(sets: dict[str, Events]) -> None:
    print("\nUntrained, fitted on the other sets alone: set, ratio to Hawkes alone, covered, true")
    design = fit_untrained.design_moments(CONFIG)
    for name, events in sets.items():
        layer = fit_untrained.fit({n: m for n, m in design.items() if n != name}, CONFIG)
        stream = Stream(as_log(events))
        ours, alone = stream.score(HAWKES_ALONE._replace(layer=layer)), stream.score(HAWKES_ALONE)
        _show(name, f"{_ratio(ours, alone):.2f}", f"{ours.coverage:.0%}", f"{ours.precision:.0%}")
    stream = Stream(read_log([str(real_log("auspol.csv"))]), [100])
    for title, model in (("untrained", untrained(CONFIG)), ("Hawkes alone", HAWKES_ALONE)):
        ours = stream.score(model)
        false = round(ours.alerts * (1 - ours.precision))
        _show(f"auspol, {title}", ours.spelled(), f"{ours.coverage:.0%}", f"{false} false alerts")


if __name__ == "__main__":
    reported = {name: half(name, REPORTED) for name in SETS}
    for table in (first_days, later_half, unseen_sets):
        table(reported)

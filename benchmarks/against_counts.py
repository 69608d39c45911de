"""A forecast's alerts beside those of a plain count: python -m benchmarks.against_counts

Each set's reported half is moved onto three days, and replayed with learning from nothing. The
alerts are scored as `hawkes evaluate --in-order` scores them.
"""

from benchmarks.accuracy import Stream
from benchmarks.real_sets import REPORTED, SETS, as_log, half, in_three_days
from pipeline.forecasting.backtests.alerts import AlertScore, score_rule
from pipeline.forecasting.backtests.backtest import Said
from pipeline.forecasting.models.model_file import untrained
from pipeline.jobs.replay import outputs
from pipeline.runtime.learning_engine import LearningEngine


def _cells(one: AlertScore) -> str:
    return f"{one.alerts} | {one.precision:.0%} | {one.recall:.0%} | {one.median_lead / 60:.0f}"


def score(name: str) -> None:
    stream, said = Stream(as_log(in_three_days(half(name, REPORTED)))), Said()
    config = stream.config
    for made in outputs(LearningEngine(config, untrained(config), 5000), stream.log, True, []):
        said.add(made)
    for rule in sorted(config.alerts, key=lambda one: int(one.name)):
        scored = score_rule(rule, said.alerts, stream.truth, config)
        methods = " | ".join(f"{one.method} | {_cells(one)}" for one in scored.methods)
        first = f"{scored.earlier:.0%} | {scored.later:.0%}"
        print(f"| {name} | {scored.size} | {scored.reached} | {methods} | {first} |", flush=True)


if __name__ == "__main__":
    print("Set, size, posts that reached it; for the rule and then the count: alerts, came true,")
    print("posts caught, minutes of warning; posts for which the rule came first, and the count")
    for chosen in SETS:
        score(chosen)

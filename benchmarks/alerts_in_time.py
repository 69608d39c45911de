"""How early `top N` chooses its posts, and how near N it stays: python -m benchmarks.alerts_in_time

Each set is replayed with learning from nothing. The rule was designed on one half of each set's
cascades, and this reports on the other. With the argument `whole`, it takes both.
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.measuring import real_log
from benchmarks.real_sets import REPORTED, as_log, half, in_three_days
from pipeline.connectors.files.log import read_log
from pipeline.forecasting.models.model_file import untrained
from pipeline.jobs.replay import outputs
from pipeline.rules.parsing import parse_rules
from pipeline.runtime.learning_engine import LearningEngine
from pipeline.schema.batches import join
from pipeline.schema.events import Events
from pipeline.settings.engine_config import EngineConfig

_A_DAY = {"ireland": 10, "college": 10, "viral": 10, "news": 5, "weibo": 20}
_SELECTED = ("viral", "news", "weibo")  # Their posts are spread thinly over months.


def score(name: str, events: Events) -> None:
    rules = parse_rules(f"top {_A_DAY[name]} a day; top {4 * _A_DAY[name]} a week")
    config = replace(EngineConfig(), alerts=rules)
    engine = LearningEngine(config, untrained(config), 5000)
    results = list(outputs(engine, as_log(events), True, []))
    finals = [one for made in results for one in made.predictions if one.kind == "final"]
    sizes = {one.cascade_id: one.observed for one in finals}
    seconds = np.ptp([one.time - one.age for one in finals])
    for rule in rules:
        assert rule.top is not None
        alerts = [one for made in results for one in made.alerts if one.rule == rule.name]
        seen, size = np.array([(one.observed, sizes[one.cascade_id]) for one in alerts]).T
        ideal = np.sort(list(sizes.values()))[-len(alerts) :] - config.min_events
        cells = (
            f"{name}, `{rule.name}`",
            f"{len(alerts)}",
            f"{len(alerts) / (rule.top.most * seconds / rule.top.seconds):.2f}",
            f"{np.mean(seen >= 0.9 * size):.1%}",
            f"{(size - seen).sum() / ideal.sum():.2f}",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print("| Set and rule | Alerts | Over those asked for | Late | Share of the possible events |")
    print("|---" * 5 + "|")
    for chosen in _A_DAY:
        if sys.argv[1:] == ["whole"]:
            with read_log([str(real_log(f"{chosen}.csv.gz"))]) as log:
                own = join(list(log.batches()))
        else:
            own = half(chosen, REPORTED)
        score(chosen, in_three_days(own) if chosen in _SELECTED else own)

"""One backtest from end to end."""

from collections.abc import Iterable

import msgspec

from pipeline.engine.examples import Example
from pipeline.engine.results import Output
from pipeline.engine_config import EngineConfig
from pipeline.errors import UserError
from pipeline.evaluation import backtest
from pipeline.evaluation.alerts import RuleScore, score_rule
from pipeline.evaluation.backtest import Plan, Said
from pipeline.evaluation.scores import Checkpoint, by_folds, by_time, score_checkpoint
from pipeline.forecasting.model import UNTRAINED, Model
from pipeline.sources.log import EventLog
from pipeline.sources.progress import progress_bar

OURS = "learned"


class Report(msgspec.Struct):
    schema: int
    how: str
    cascades: int
    checkpoints: list[Checkpoint]
    alerts: list[RuleScore]


def evaluate(
    log: EventLog, first_pass: Iterable[Output], config: EngineConfig, model: Model, plan: Plan
) -> Report:
    """`first_pass` is the untrained replay with its examples, which are the truth."""
    untrained, truth = Said(), dict[str, Example]()
    for output in first_pass:
        untrained.add(output)
        truth |= {example.cascade_id: example for example in output.examples}
    fold_of = backtest.assign_folds(truth, plan.folds)
    medians, said = by_folds(fold_of), {}
    if plan.in_order:
        how, medians = "learning in time order", by_time(config.horizon)
        said[OURS] = backtest.replay_in_order(log, config, model, plan)
    elif model.name != UNTRAINED:
        how = f"the model {model.name}"
        said[OURS] = backtest.replay_apart(log, config, [model], lambda _: 0, plan.complete)
    elif len(truth) < plan.folds:
        raise UserError(
            f"{plan.folds} folds need as many whole cascades, and there are {len(truth)}; "
            "give a longer log, --complete, or a --model to test"
        )
    else:
        how = f"{plan.folds}-fold cross-validation"
        for name in (OURS, "without Hawkes")[: 1 + plan.without_hawkes]:
            examples = list(truth.values())
            models = backtest.fold_models(examples, fold_of, config, plan.sample_size, name == OURS)
            said[name] = backtest.replay_apart(log, config, models, fold_of.get, plan.complete)
    records = {name: one.checkpoints for name, one in (said | {UNTRAINED: untrained}).items()}
    checkpoints: list[Checkpoint] = []
    with progress_bar("Fitting the baselines", len(config.checkpoints)) as show:
        for done, age in enumerate(config.checkpoints, 1):
            checkpoints += filter(None, [score_checkpoint(age, records, truth, medians)])
            show(done)
    alerts = [score_rule(r, said[OURS].alerts, truth, config.lateness) for r in config.alerts]
    return Report(1, how, len(truth), checkpoints, alerts)

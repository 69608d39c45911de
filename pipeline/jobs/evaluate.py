"""Runs one backtest from end to end."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.progress import progress_bar
from pipeline.connectors.files.report import Rejection, counted
from pipeline.errors import UserError
from pipeline.forecasting.backtests import backtest
from pipeline.forecasting.backtests.alerts import score_rule
from pipeline.forecasting.backtests.backtest import Plan, Said
from pipeline.forecasting.backtests.progress import by_hour, reliability
from pipeline.forecasting.backtests.report import OURS, BacktestReport
from pipeline.forecasting.backtests.scores import (
    Checkpoint,
    Truth,
    by_folds,
    by_time,
    score_checkpoint,
)
from pipeline.forecasting.backtests.worth import worth
from pipeline.forecasting.models.model import UNTRAINED, Model
from pipeline.jobs.own_features import doubts
from pipeline.jobs.replay import account, engine_for, outputs
from pipeline.jobs.train import Tell, moments_of
from pipeline.schema.durations import name_duration
from pipeline.settings.declared import Settings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.examples import Example


class Evaluation(NamedTuple):
    report: BacktestReport
    said: dict[str, Said]
    """What each method published, by its name."""
    truth: Truth


def evaluate(log: EventLog, settings: Settings, model: Model, plan: Plan, tell: Tell) -> Evaluation:
    config = settings.engine().for_alerts()
    untrained, truth = _first_pass(log, config, plan.complete, tell)
    fold_of = backtest.assign_folds(truth, plan.folds)
    medians, size = (
        by_time(config.horizon) if plan.in_order else by_folds(fold_of),
        settings.sample_size,
    )
    by_folding = not plan.in_order and model.name == UNTRAINED
    if by_folding and len(truth) < plan.folds:
        raise UserError(
            f"{plan.folds} folds need as many whole cascades, and there are {len(truth)}; "
            "give a longer log, --complete, or a --model to test"
        )
    featured, moments = replace(config, features=plan.features), {}
    if by_folding or plan.features:
        moments = moments_of(log, featured, plan.complete, 2 * size, lambda _: None)

    def tried(without: Sequence[str] = (), hawkes_features: bool = True) -> Said:
        kept = tuple(name for name in plan.features if name not in without)
        if by_folding:
            own, examples = replace(config, features=kept), list(truth.values())
            models = backtest.fold_models(moments, examples, fold_of, own, size, hawkes_features)
            return backtest.replay_apart(log, config, models, fold_of.get, plan.complete)
        engine, found = engine_for(settings, model, plan.in_order, kept), Said()
        engine.withheld = without
        for results in outputs(engine, log, plan.complete, []):
            found.add(results)
        return found

    how = f"{plan.folds}-fold cross-validation" if by_folding else f"the model {model.name}"
    how, said = "learning in time order" if plan.in_order else how, {OURS: tried()}
    if plan.without_hawkes:
        said["without Hawkes"] = tried(hawkes_features=False)
    warnings, worths = doubts(moments, plan.features), []
    for names in [*zip(plan.features), *[plan.features] * (len(plan.features) > 1)]:
        method = "without any feature" if len(names) > 1 else f"without {names[0]!r}"
        said[method], title = tried(names), ",".join(names)
        pair = said[OURS].checkpoints, said[method].checkpoints
        worths.append(worth(title, *pair, truth, warnings.get(title)))
    said[UNTRAINED] = untrained
    records, ours = {name: one.checkpoints for name, one in said.items()}, said[OURS]
    checkpoints: list[Checkpoint] = []
    with progress_bar("Fitting the baselines", len(config.checkpoints)) as show:
        for done, age in enumerate(config.checkpoints, 1):
            checkpoints += filter(None, [score_checkpoint(age, records, truth, medians)])
            show(done)
    alerts = [score_rule(rule, ours.alerts, truth, config) for rule in config.alerts]
    hours = by_hour(ours.checkpoints, untrained.checkpoints, truth, next(log.batches(1)).time[0])
    report = BacktestReport(
        1, how, len(truth), checkpoints, alerts, reliability(ours.chances, truth), hours, worths
    )
    return Evaluation(report, said, truth)


def _first_pass(
    log: EventLog, config: EngineConfig, complete: bool, tell: Tell
) -> tuple[Said, dict[str, Example]]:
    """Return an untrained replay, and the cascades that close whole in it. Some must."""
    engine, started = Engine(config, keep_examples=True), time.monotonic()
    said, truth, rejections, closed = Said(), dict[str, Example](), list[Rejection](), 0
    for results in outputs(engine, log, complete, rejections):
        said.add(results)
        output = results.output
        truth |= {example.cascade_id: example for example in output.examples}
        closed += sum(int(page.final.sum()) for page in output.pages)
    result = counted(len(truth), "whole cascade")
    tell(account(engine.counts, rejections, result, time.monotonic() - started))
    left_out = []
    if closed > len(truth):
        left_out.append(f"{closed - len(truth):,} were seen only in part")
    if engine.open_cascades:
        left_out.append(
            f"{engine.open_cascades:,} were under {name_duration(config.horizon)} old "
            "when the log ended; if they are whole, give --complete"
        )
    if not truth:
        cause = "; ".join(left_out) or f"none reached {config.min_events} events (--min-events)"
        raise UserError(f"no cascade has a known final size: {cause}")
    if left_out:
        tell(f"Cascades left out: {'; '.join(left_out)}.")
    return said, truth

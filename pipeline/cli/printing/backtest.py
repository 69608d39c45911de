"""`hawkes evaluate`: a backtest as tables, JSON and a picture."""

import math
from collections.abc import Sequence
from contextlib import ExitStack

import msgspec

from pipeline.durations import name_duration
from pipeline.evaluation.alerts import RuleScore
from pipeline.evaluation.backtest import Plan
from pipeline.evaluation.report import Report, evaluate
from pipeline.evaluation.scores import Checkpoint
from pipeline.forecasting.model_file import load_model
from pipeline.jobs.pictures import picture_format
from pipeline.jobs.replay import opened
from pipeline.jobs.train import closing_cascades
from pipeline.jobs.writing import replacing
from pipeline.settings import Settings
from pipeline.sources.options import ReadOptions
from pipeline.sources.report import counted

_LEGEND = (
    "Errors are of the final size: |forecast − size| / size, and |log(forecast / size)|.\n"
    "Covered and width are the 80% interval's. A failure counts in the median alone."
)


def run_evaluate(
    settings: Settings,
    paths: Sequence[str],
    options: ReadOptions,
    plan: Plan,
    as_json: bool,
    plot: str | None,
) -> None:
    config = settings.engine()
    model = load_model(settings.model, config)
    with ExitStack() as stack:
        if plot is not None:
            kind, picture = picture_format(plot), stack.enter_context(replacing(plot, paths))
        log = stack.enter_context(opened(paths, options, config))
        report = evaluate(log, closing_cascades(config, log, plan.complete), config, model, plan)
        # In JSON, what is infinite or undefined becomes null.
        print(msgspec.json.encode(report).decode() if as_json else _as_text(report))
        if plot is not None:
            from pipeline.evaluation.plot import draw

            draw(report).savefig(picture, format=kind, dpi=130)


def _as_text(report: Report) -> str:
    title = f"{counted(report.cascades, 'cascade')} with a known final size, by {report.how}."
    parts = (*map(_checkpoint, report.checkpoints), _LEGEND, *map(_rule, report.alerts))
    return "\n\n".join([title, *parts])


def _checkpoint(checkpoint: Checkpoint) -> str:
    title = f"At {name_duration(checkpoint.age)}, {counted(checkpoint.cascades, 'cascade')}"
    rows = [(title, "Median", "Mean", "Log", "Covered", "Width", "Failed")]
    for s in checkpoint.methods:
        errors = map(_number, (s.median_relative_error, s.mean_relative_error, s.mean_log_error))
        median, mean, log = errors
        interval = _share(s.coverage), _number(s.width)
        rows.append((f"  {s.method}", median, mean, log, *interval, f"{s.failures:,}"))
    return _table(rows)


def _rule(score: RuleScore) -> str:
    rows = [
        (
            f"{score.reached:,} reached {score.size:,}",
            "Alerts",
            "Precise",
            "Recall",
            "Lead",
            "At age",
        )
    ]
    for s in score.methods:
        shares, times = (
            (_share(s.precision), _share(s.recall)),
            (_time(s.median_lead), _time(s.median_age)),
        )
        rows.append((f"  {s.method}", f"{s.alerts:,}", *shares, *times))
    text = f"Alert rule {score.rule}\n{_table(rows)}"
    if len(score.methods) > 1:
        text += f"\nThe rule came first for {score.earlier:.0%}, the count for {score.later:.0%}."
    return text


def _table(rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"{row[0]:<25}" + "".join(f"{cell:>9}" for cell in row[1:]) for row in rows)


def _number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.3f}" if value < 100 else f"{value:.3g}"


def _share(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.0%}"


def _time(seconds: float) -> str:
    if math.isnan(seconds):
        return "-"
    return f"{seconds / 3600:.1f} h" if abs(seconds) >= 7200 else f"{seconds / 60:.1f} m"

"""A backtest's figures as plain tables."""

import math
import textwrap
from collections.abc import Sequence

from pipeline.connectors.files.report import counted
from pipeline.forecasting.backtests.alerts import RuleScore
from pipeline.forecasting.backtests.progress import Band, Period
from pipeline.forecasting.backtests.report import BacktestReport
from pipeline.forecasting.backtests.scores import Checkpoint
from pipeline.forecasting.backtests.worth import Worth
from pipeline.schema.durations import name_duration

_LEGEND = (
    "Log is the mean of |log(forecast / size)|: 0.1 is about 10% off, and 0.7 a factor of two.\n"
    "Median and Mean summarise |forecast − size| / size. A method that gave no forecast Failed,\n"
    "which counts as an infinite error in the Median, and is left out of Log and Mean.\n"
    "Covered is how often the 80% interval held, and Width is its median width over the size."
)
_NO_MEDIAN_YET = (
    "The median size and multiplier are those of other cascades that had closed by then. None\n"
    "had, so these two baselines gave no forecast. Leave out --in-order to compare with them."
)
_WORTH_LEGEND = (
    "With and Without are the Log errors in a cascade's first hour. Gain is their difference, and\n"
    "From and To are its 95% interval. Two features that say the same each gain little."
)
_ALERTS_LEGEND = (
    "An alert is Too late if the size was reached before it could go out. Came true is the share\n"
    "of the other alerts that were right, and Recall the share of large posts that were caught.\n"
    "Warning is the median time from a true alert to the size being reached."
)


def as_text(report: BacktestReport) -> str:
    title = f"{counted(report.cascades, 'cascade')} with a known final size, by {report.how}."
    notes = _LEGEND, _NO_MEDIAN_YET if _lacks_medians(report.checkpoints) else ""
    parts = (*map(_checkpoint, report.checkpoints), *notes, _by_hour(report.by_hour))
    rest = (_reliability(report.reliability), *map(_rule, report.alerts))
    legend = _ALERTS_LEGEND if report.alerts else ""
    return "\n\n".join(filter(None, [title, *parts, *rest, legend, _worth(report.features)]))


def _lacks_medians(checkpoints: Sequence[Checkpoint]) -> bool:
    scores = [(s, c) for c in checkpoints for s in c.methods if s.method == "median size"]
    return bool(scores) and all(s.failures == c.cascades for s, c in scores)


def _worth(features: Sequence[Worth]) -> str:
    if not features:
        return ""
    rows: list[Sequence[str]] = [("Feature", "With", "Without", "Gain", "From", "To", "Verdict")]
    for one in features:
        figures = (one.error_with, one.error_without, one.gain, one.gain_low, one.gain_high)
        name = "all together" if "," in one.feature else one.feature
        rows.append((f"  {name}", *map(_number, figures), one.verdict))
    title = f"What your features are worth, on {counted(features[0].cascades, 'cascade')}"
    warnings = (textwrap.fill(one.warning, 95) for one in features if one.warning)
    return "\n\n".join([f"{title}\n{_table(rows)}", _WORTH_LEGEND, *warnings])


def _by_hour(periods: Sequence[Period]) -> str:
    rows = [("Hours into the stream", "Made", "Log", "Untrained", "Covered")]
    for p in periods:
        hours = f"{p.from_hour:g} to {p.to_hour:g}" if p.to_hour < math.inf else "later"
        errors = _number(p.mean_log_error), _number(p.untrained_log_error)
        rows.append((f"  {hours}", f"{p.forecasts:,}", *errors, _share(p.coverage)))
    return f"Forecasts made in a cascade's first hour\n{_table(rows)}" if periods else ""


def _reliability(bands: Sequence[Band]) -> str:
    rows: list[Sequence[str]] = [("Probability", "Made", "Cascades", "Stated", "True")]
    for b in bands:
        counts = (f"{b.forecasts:,}", f"{b.cascades:,}")
        shares = map(_share, (b.stated, b.came_true))
        rows.append((f"  {b.low:.0%} to {b.high:.0%}", *counts, *shares))
    return f"How often p_pass came true\n{_table(rows)}" if bands else ""


def _checkpoint(checkpoint: Checkpoint) -> str:
    title = f"At {name_duration(checkpoint.age)}, {counted(checkpoint.cascades, 'cascade')}"
    rows: list[Sequence[str]] = [(title, "Log", "Median", "Mean", "Covered", "Width", "Failed")]
    for s in checkpoint.methods:
        errors = map(_number, (s.mean_log_error, s.median_relative_error, s.mean_relative_error))
        interval = _share(s.coverage), _number(s.width)
        rows.append((f"  {s.method}", *errors, *interval, f"{s.failures:,}"))
    return _table(rows)


def _rule(score: RuleScore) -> str:
    title = f"{score.reached:,} reached {score.size:,}" if score.size else "True on doubling"
    rows = [(title, "Alerts", "Too late", "Came true", "Recall", "Warning", "At age")]
    for s in score.methods:
        shares = (_share(s.precision), _share(s.recall))
        times = (_time(s.median_lead), _time(s.median_age))
        rows.append((f"  {s.method}", f"{s.alerts:,}", f"{s.already:,}", *shares, *times))
    lines = [f"Alert rule {score.rule}", _table(rows)]
    if not math.isnan(score.earlier):
        lines.append(
            f"The rule came first for {score.earlier:.0%}, the count for {score.later:.0%}."
        )
    elif len(score.methods) == 1 and score.methods[0].precision > 0:
        lines.append("No alert on a plain count would have been as often right.")
    return "\n".join(lines)


def _table(rows: Sequence[Sequence[str]]) -> str:
    width = max(25, *(len(row[0]) for row in rows))
    return "\n".join(
        f"{row[0]:<{width}}" + "".join(f"{cell:>10}" for cell in row[1:]) for row in rows
    )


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

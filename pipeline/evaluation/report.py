"""The figures of one backtest."""

import msgspec

from pipeline.evaluation.alerts import RuleScore
from pipeline.evaluation.progress import Band, Period
from pipeline.evaluation.scores import Checkpoint

OURS = "learned"


class Report(msgspec.Struct):
    schema: int
    how: str
    cascades: int
    checkpoints: list[Checkpoint]
    alerts: list[RuleScore]
    reliability: list[Band]
    by_hour: list[Period]

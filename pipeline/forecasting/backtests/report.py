"""The figures of one backtest."""

import msgspec

from pipeline.forecasting.backtests.alerts import RuleScore
from pipeline.forecasting.backtests.progress import Band, Period
from pipeline.forecasting.backtests.scores import Checkpoint
from pipeline.forecasting.backtests.worth import Worth

OURS = "learned"


class BacktestReport(msgspec.Struct):
    schema: int
    how: str
    cascades: int
    checkpoints: list[Checkpoint]
    alerts: list[RuleScore]
    reliability: list[Band]
    by_hour: list[Period]
    features: list[Worth] = []

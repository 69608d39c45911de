"""Runs the stages in one process, with no Kafka or Redis, for `replay` and the Python API."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from pipeline.rules.rule_set import RuleSet
from pipeline.runtime.watermarks import MergeProgress
from pipeline.runtime.whole_stream import StreamRecords, WholeStream
from pipeline.schema.forecasts import NO_FORECASTS, Forecasts
from pipeline.schema.groups import Group
from pipeline.schema.records import Alert, Prediction, Ratio
from pipeline.schema.stories import Story
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.results import Output


class RecordPage(NamedTuple):
    """Predictions, and alerts that each go after the prediction with the given index."""

    forecasts: Forecasts
    alerts: list[tuple[int, Alert]]

    def records(self) -> list[Prediction]:
        records = self.forecasts.records()
        for row, alert in reversed(self.alerts):
            records.insert(row + 1, alert)
        return records

    def lines(self) -> bytes:
        """Return `records` as JSON Lines."""
        if not self.alerts:
            return self.forecasts.lines()
        lines = self.forecasts.lines().splitlines(keepends=True)
        for row, alert in reversed(self.alerts):
            lines.insert(row + 1, msgspec.json.encode(alert) + b"\n")
        return b"".join(lines)


class Results(NamedTuple):
    """An output of the cascades stage, and the records of all stages that follow from it."""

    output: Output
    pages: list[RecordPage]
    whole_stream: StreamRecords

    @property
    def overperformance(self) -> Sequence[Ratio]:
        return self.whole_stream.overperformance

    @property
    def stories(self) -> list[Story]:
        return self.whole_stream.stories

    @property
    def groups(self) -> list[Group]:
        return self.whole_stream.groups

    @property
    def predictions(self) -> list[Prediction]:
        return self.output.predictions

    @property
    def alerts(self) -> list[Alert]:
        return [alert for page in self.pages for _, alert in page.alerts]


class LaterStages:
    """The stages behind one or more engines, each of which has a part of the stream."""

    def __init__(self, config: EngineConfig, engines: int = 1) -> None:
        rules = RuleSet(config.alerts, config.watchlists)
        self.stages = WholeStream(config, rules, MergeProgress(), {})
        self.stages.order.expect(engines)

    def take(self, output: Output, engine: int = 0) -> Results:
        """Take the next output of the engine with this number."""
        stages = self.stages
        first = [(-1, one) for posts in output.announced for one in stages.alerts.announce(posts)]
        pages = [RecordPage(NO_FORECASTS, first)] if first else []
        for activity in output.activity:
            stages.add_activity(engine, activity)
        pages += (RecordPage(page, stages.arrive(engine, page)) for page in output.pages)
        stages.order.advance(engine, output.watermark, output.ends_log, output.pauses_log)
        if (later := stages.release()).alerts:
            pages.append(RecordPage(NO_FORECASTS, [(-1, alert) for alert in later.alerts]))
        stages.pack()
        return Results(output, pages, later)

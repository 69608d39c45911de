"""The pipeline's status for Prometheus. The dashboard and `hawkes notify` both serve it."""

from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from pipeline.connectors.status import PipelineStatus


class StatusMetrics:
    """A series is left out while its value is unknown."""

    def __init__(self, status: PipelineStatus | None = None) -> None:
        self.status = status

    def collect(self) -> Iterator[Metric]:
        count = GaugeMetricFamily("hawkes_problems", "Warnings that the dashboard shows.")
        quiet = GaugeMetricFamily("hawkes_quiet", "1 while it has gone quiet.", labels=["part"])
        silent = GaugeMetricFamily("hawkes_feed_silent_seconds", "Time since the last event.")
        down = GaugeMetricFamily("hawkes_source_down", "1 while it is not live.", labels=["source"])
        spent = GaugeMetricFamily(
            "hawkes_source_spent_dollars", "Spent since midnight UTC.", labels=["source"]
        )
        if status := self.status:
            for source in status.sources:
                down.add_metric([source.name], source.is_down)
                if source.spent is not None:
                    spent.add_metric([source.name], source.spent)
            count.add_metric([], len(parts := {one.part for one in status.problems}))
            for part in ("feed", "cascades", "alerts") if status.feed else ():
                quiet.add_metric([part], part in parts)
            if status.feed and status.feed.silent_for is not None:
                silent.add_metric([], status.feed.silent_for)
        yield from (count, quiet, silent, down, spent)

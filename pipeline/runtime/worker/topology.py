"""The stages that every worker runs, and the topics between them.

events ─▶ cascades ─▶ predictions, internal.counted
             └─▶ internal.forecasts ─▶ stories, groups and alerts ─▶ their topics
"""

from pipeline.infra.kafka.topics import EVENTS, FORECASTS
from pipeline.runtime import whole_stream
from pipeline.runtime.worker.alerts_processor import AlertsProcessor
from pipeline.runtime.worker.cascades_processor import CascadesProcessor
from pipeline.runtime.worker.processor import Stage
from pipeline.stages.cascades import engine

CASCADES = Stage(
    "cascades",
    EVENTS,
    engine.TABLES,
    CascadesProcessor,
    "Owning partitions {numbers}, with {size:,} open cascades.",
    has_history=engine.Engine.has_history,
)
ALERTS = Stage(
    "alerts",
    FORECASTS,
    whole_stream.TABLES,
    AlertsProcessor,
    "Judging the alerts, with {size:,} forecasts waiting.",
    key_prefix="alerts:",
)
STAGES = (CASCADES, ALERTS)

"""Compiles, or loads from Numba's cache, everything that a worker runs."""

from aiokafka.record.default_records import DefaultRecordBatchBuilder

from pipeline.infra.kafka.partitioners import partitions_of
from pipeline.runtime.worker.record_batches import Whole, as_batch
from pipeline.schema.copying import gathered
from pipeline.schema.scanning import decode_spans
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.groups.stage import GroupStage
from pipeline.stages.stories.stage import StoryStage


def warm_up(config: EngineConfig) -> None:
    Engine.warm_up(config, whole=True)
    GroupStage.warm_up()
    StoryStage.warm_up()
    partitions_of([b""], 1)
    builder = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 1000)
    builder.append(0, 0, b"a", b'{"cascade_id":"a","time":0}', [])
    if batch := as_batch(0, 0, [Whole(0, memoryview(bytes(builder.build())), [])]):
        decode_spans(batch.values, batch.offsets)
        gathered(batch.values.data, batch.values.starts, batch.values.lengths)

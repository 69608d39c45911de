"""Compiles, or loads from Numba's cache, everything that a worker runs."""

from aiokafka.record.default_records import DefaultRecordBatchBuilder

from pipeline.engine.engine import Engine
from pipeline.engine_config import EngineConfig
from pipeline.kafka.partitioners import partitions_of
from pipeline.sources.plain import decode_spans
from pipeline.worker.record_batches import Whole, as_batch


def warm_up(config: EngineConfig) -> None:
    Engine.warm_up(config, whole=True)
    partitions_of([b""], 1)
    builder = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 1000)
    builder.append(0, 0, b"a", b'{"cascade_id":"a","time":0}', [])
    if batch := as_batch(0, 0, [Whole(0, memoryview(bytes(builder.build())), [])]):
        decode_spans(batch.values, batch.offsets)

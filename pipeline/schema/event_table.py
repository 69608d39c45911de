"""A batch of events as an Arrow table."""

import numpy as np
import pyarrow as pa

from pipeline.schema.event_fields import EVENT_FIELDS, WORDS, Kind
from pipeline.schema.events import Events
from pipeline.schema.strings import Strings


def events_table(events: Events) -> pa.Table:
    """Return the fields that any of these events has, ids first. What is unknown is null."""
    columns = {"cascade_id": pa.array(events.cascade_ids, pa.string()).take(events.cascade)}
    for name in sorted(EVENT_FIELDS, key=lambda name: EVENT_FIELDS[name].kind is not Kind.ID):
        if isinstance(column := events.columns.get(name), np.ndarray):
            columns[name] = pa.array(column, from_pandas=True)
        elif column is not None and (name not in WORDS or column.known.any()):
            columns[name] = _as_arrow(column.packed())
    own = {name: pa.array(column, from_pandas=True) for name, column in events.features.items()}
    return pa.table(columns | own)


def _as_arrow(packed: Strings) -> pa.StringArray:
    offsets = np.append(packed.starts, len(packed.data)).astype(np.int32)
    buffers = (offsets, packed.data, np.packbits(packed.known, bitorder="little"))
    return pa.StringArray.from_buffers(len(packed), *map(pa.py_buffer, buffers))

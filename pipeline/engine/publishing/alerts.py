"""Raises each rule once for a cascade. The cascade's PROGRESS row has a bit for each rule."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from xxhash import xxh3_128_hexdigest

from pipeline.engine.state import FINAL_KIND, NONE, Tables
from pipeline.records import Alert, Prediction
from pipeline.rules import Rule

Columns = Mapping[tuple[str, int], np.ndarray]
"""The records' values, by a condition's quantity and size."""

_decode = msgspec.json.Decoder(Prediction).decode
_COMPARE = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


def raised(
    rules: Sequence[Rule],
    lines: bytes,
    columns: Columns,
    emitted: np.ndarray,
    progress: np.ndarray,
) -> list[tuple[int, Alert]]:
    """The alerts that these records raise, in order, each with its record's row."""
    alerted, active, found = progress["alerted"], emitted["active"], []
    for bit, rule in enumerate(rules):
        met = (emitted["kind"] != FINAL_KIND) & (alerted[active] >> bit & 1 == 0)
        for quantity, size, comparison, value in rule.conditions:
            met &= _COMPARE[comparison](columns[quantity, size], value)
        if len(rows := np.flatnonzero(met)):
            cascades, first = np.unique(active[rows], return_index=True)
            alerted[cascades] |= 1 << bit
            found += [(row, rule.name) for row in rows[first].tolist()]
    records = lines.split(b"\n") if found else []
    return [(row, _alert(_decode(records[row]), name)) for row, name in sorted(found)]


def _alert(record: Prediction, rule: str) -> Alert:
    # The id leaves the model out, so that a rebuild under another model pages nobody twice.
    alert_id = xxh3_128_hexdigest(msgspec.msgpack.encode((rule, record.cascade_id)))
    own: dict[str, Any] = {
        "id": alert_id,
        "kind": "alert",
        "rule": rule,
        "prediction_id": record.id,
    }
    return Alert(**msgspec.structs.asdict(record) | own)


def renumber(stored: Sequence[Rule], rules: Sequence[Rule], tables: Tables) -> None:
    """Move the bits of freshly restored tables to where the rules of the same names now are."""
    before, names = [rule.name for rule in stored], [rule.name for rule in rules]
    if before == names:
        return
    old = tables.progress["alerted"].copy()
    tables.progress["alerted"] = sum(
        (old >> before.index(name) & 1) << bit for bit, name in enumerate(names) if name in before
    )
    cascades = tables.cascades
    slots = np.flatnonzero((cascades["events"] > 0) & (cascades["active"] != NONE))
    slots = slots[old[cascades["active"][slots]] != 0]
    # They are stored again together with the header that lists the new rules.
    tables.touched[: len(slots)], tables.head["touched"] = slots, len(slots)
    cascades["touched"][slots] = True

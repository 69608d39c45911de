"""`hawkes influence`: a log's events by one of their columns, and a multivariate fit to them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hawkes_core import MultivariateFit, fit_multivariate
from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.repeats import Repeats
from pipeline.connectors.files.report import Report
from pipeline.errors import UserError
from pipeline.rules.words import folded
from pipeline.schema.limits import quote

_OTHERS, _UNKNOWN = "(others)", "(unknown)"


class Question(NamedTuple):
    by: str
    kernel: Any
    top: int
    daily: bool
    pooled: bool
    horizon: float


class Answer(NamedTuple):
    fit: MultivariateFit
    events: list[int]
    """How many events there are of each kind."""
    sequences: int
    report: Report


def measure(files: Sequence[str], reading: ReadOptions, question: Question) -> Answer:
    times, cascades, labels, report = _read(files, reading, question.by)
    kinds = _largest(labels, question)
    sequences = [np.arange(len(times))]
    if not question.pooled and 1 < cascades.max() + 1 < len(times):
        order = np.argsort(cascades, kind="stable")
        sequences = np.split(order, np.flatnonzero(np.diff(cascades[order])) + 1)
    spans = [times[-1] - times[rows[0]] for rows in sequences]
    if len(sequences) > 1:
        spans = [min(span, question.horizon) for span in spans]
        sequences = [rows[times[rows] - times[rows[0]] <= question.horizon] for rows in sequences]
    try:
        fit = fit_multivariate(
            [times[rows] for rows in sequences],
            [kinds[rows] for rows in sequences],
            question.kernel,
            observe=[float(span) * (1 + 1e-9) for span in spans],
            background="daily" if question.daily else "constant",
        )
    except ValueError as error:
        raise UserError(f"cannot fit: {error}") from None
    counts = np.unique(kinds[np.concatenate(sequences)], return_counts=True)[1]
    return Answer(fit, counts.tolist(), len(sequences), report)


def _read(
    files: Sequence[str], reading: ReadOptions, by: str
) -> tuple[np.ndarray, np.ndarray, list[str | None], Report]:
    """Read times, cascades and labels. The column `by` travels as each event's author."""
    if by not in ("author", "lang"):
        reading = replace(reading, columns={"text": "", **reading.columns, "author": by})
    times, cascades, labels, numbers = [], [], list[str | None](), dict[str, int]()
    with read_log(files, reading) as log:
        if log.report.polls:
            raise UserError("the log has polled totals, and influence needs the time of each event")
        for events in filter(None, map(Repeats().without, log.batches())):
            own = [numbers.setdefault(name, len(numbers)) for name in events.cascade_ids]
            times.append(events.time)
            cascades.append(np.array(own)[events.cascade])
            labels += events.strings("lang" if by == "lang" else "author")
    return np.concatenate(times), np.concatenate(cascades), labels, log.report


def _largest(labels: list[str | None], question: Question) -> np.ndarray:
    # Whatever its case or Unicode form, a label goes by its most common spelling.
    usual: dict[str, str] = {}
    spelled = {
        label: usual.setdefault(folded(label), label) if label else _UNKNOWN
        for label, _ in Counter(labels).most_common()
    }
    named = np.array([spelled[label] for label in labels])
    names, codes, counts = np.unique(named, return_inverse=True, return_counts=True)
    if len(known := names[names != _UNKNOWN]) < 2:
        has = f"only the value {quote(known[0].item())}" if len(known) else "no values"
        raise UserError(f"--by: {quote(question.by)} has {has}, and influence needs at least two")
    kept = np.argsort(-counts * (names != _UNKNOWN), kind="stable")[: question.top]
    stays = np.isin(np.arange(len(names)), kept) | (names == _UNKNOWN)
    return np.asarray(np.where(stays, names, _OTHERS)[codes])

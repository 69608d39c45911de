"""Starting ids with their platform's name, by which the pipeline keeps platforms apart."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import Report, counted, printable
from pipeline.errors import UserError
from pipeline.schema.batches import numbered
from pipeline.schema.events import Events
from pipeline.schema.limits import quote


def prefixed(events: Events, platforms: Sequence[str], codes: np.ndarray) -> Events:
    """Start each row's id with the platform that its code picks, unless it starts so already."""
    starts, width = [name and f"{name}:" for name in platforms], len(events.cascade_ids)
    pairs, pair = np.unique(codes.astype(np.int64) * width + events.cascade, return_inverse=True)
    both = ((starts[n // width], events.cascade_ids[n % width]) for n in pairs.tolist())
    ids, cascade = numbered([start + id_.removeprefix(start) for start, id_ in both])
    return replace(events, cascade_ids=ids, cascade=cascade[pair])


def check_platforms(options: ReadOptions, paths: int) -> None:
    """Refuse a list of platforms that does not match the inputs."""
    if (named := len(options.platform)) not in (0, 1, paths):
        raise UserError(
            f"--platform has {named} names for {counted(paths, 'input')}; give one for all, or "
            "one for each in their order"
        )


def platform_notes(options: ReadOptions, report: Report, polled: int) -> Iterator[str]:
    """Yield a note if platforms may share a model. `polled` counts the inputs that have polls."""
    if others := sorted(report.named_platforms - {"", *options.platforms}):
        yield (
            f"the posts of {', '.join(map(quote, others[:5]))} get a model and tops of their own "
            f"only if the setting `platforms` lists them, as in --platforms {printable(others[0])}"
        )
    elif polled > 1 and not report.named_platforms:
        yield (
            "the polls of all these inputs share a model, unless their ids name platforms; if "
            "they are of several, name each one's in their order, as in --platform reddit,youtube"
        )

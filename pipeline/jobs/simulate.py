"""`hawkes simulate`: a simulated log as CSV or JSON Lines."""

import csv
import gzip
import io
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from pipeline.connectors.files.progress import progress_bar
from pipeline.connectors.files.report import counted, printable
from pipeline.connectors.files.simulated import START, simulated_log
from pipeline.connectors.files.table.dates import parse_date
from pipeline.errors import UserError
from pipeline.jobs.writing import replacing
from pipeline.schema.events import Events
from pipeline.schema.limits import latest_time, quote, time_fault
from pipeline.schema.messages import encode_events

_CASCADE_SECONDS = 604800.0
_WORDS = ("author", "lang", "text")


def run_simulate(
    posts: int, duration: float, seed: int, start: str | None, output: str, words: bool = False
) -> None:
    """Write the log to `output`, of which "-" is standard output."""
    header, lines = _layout(output, words)
    begin = START if start is None else _parse_start(start)
    if begin + duration + _CASCADE_SECONDS > latest_time():
        raise UserError("the stream would end over a year from now; lower --start or --duration")
    with simulated_log(posts, duration, seed, begin, words) as log:
        try:
            with ExitStack() as stack:
                file = _create(output, stack)
                visible = output != "-" or not sys.stdout.isatty()
                show = stack.enter_context(progress_bar("Writing", len(log), visible))
                file.write(header)
                for events in log.batches():
                    file.write(lines(events))
                    show(events.position[-1])
                file.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise UserError(f"cannot write {printable(output)}: {error.strerror}") from None
        print(f"Wrote {counted(len(log), 'event')} of {counted(posts, 'post')}.", file=sys.stderr)


def _parse_start(text: str) -> float:
    if text.strip().lower() == "now":
        return float(int(time.time()))
    try:
        seconds = float(text)
    except ValueError:
        try:
            seconds = parse_date(text.strip(), None)
        except ValueError:
            raise UserError(
                f"--start: {quote(text)} is not epoch seconds, ISO 8601 or now"
            ) from None
    if not 0 <= seconds <= latest_time():
        raise UserError(time_fault("--start", seconds))
    return seconds


def _layout(output: str, words: bool) -> tuple[bytes, Callable[[Events], bytes]]:
    name = output.lower().removesuffix(".gz")
    if output == "-" or name.endswith(".csv"):
        if words:
            return f"cascade_id,time,followers,{','.join(_WORDS)}\n".encode(), _worded_csv_lines
        return b"cascade_id,time,followers\n", _csv_lines
    if name.endswith(".jsonl"):
        return b"", lambda events: b"\n".join([*encode_events(events), b""])
    raise UserError(f"--output: {quote(output)} must end in .csv, .jsonl, .csv.gz or .jsonl.gz")


def _csv_lines(events: Events) -> bytes:
    ids = events.cascade_ids  # Simulated ids need no quoting.
    rows = zip(
        events.cascade.tolist(), events.time.tolist(), events.followers.tolist(), strict=True
    )
    return "".join([f"{ids[index]},{at:.3f},{mark:.0f}\n" for index, at, mark in rows]).encode()


def _worded_csv_lines(events: Events) -> bytes:
    plain, text = csv.reader(_csv_lines(events).decode().splitlines()), io.StringIO()
    rows = zip(plain, *map(events.strings, _WORDS), strict=True)
    csv.writer(text, lineterminator="\n").writerows([*cells, *words] for cells, *words in rows)
    return text.getvalue().encode()


def _create(output: str, stack: ExitStack) -> Any:
    if output == "-":
        return sys.stdout.buffer
    file = stack.enter_context(replacing(output))
    if not output.lower().endswith(".gz"):
        return file
    # With no name or date in the gzip header, a seed always gives the same bytes.
    return stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))

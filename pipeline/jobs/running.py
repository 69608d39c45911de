"""What the long-running commands share: their log, and stopping on a signal."""

import asyncio
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

PROGRESS_EVERY = 10.0  # Seconds between lines of progress.
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

Run = Callable[[Coroutine[Any, Any, object]], None]


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        return json.dumps(fields)


def tell(text: str) -> None:
    """Print a message for the user on standard error, which leaves the output to results."""
    print(text, file=sys.stderr)


def logs_json() -> bool:
    return any(isinstance(handler.formatter, _JsonLines) for handler in logging.root.handlers)


def log_to_stderr(log_format: str = "text") -> None:
    """Show the pipeline's own messages, and only the errors of its libraries."""
    logging.basicConfig(level=logging.ERROR, format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    if log_format == "json":
        logging.root.handlers[0].setFormatter(_JsonLines())
    logging.getLogger("pipeline").setLevel(logging.INFO)
    # Faust's services narrate each start and stop under the name of the module that extends them.
    logging.getLogger("pipeline.runtime.worker.faust_app").setLevel(logging.ERROR)
    # These log each failed attempt, while the caller reports the outcome or falls back.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    logging.getLogger("aiokafka.consumer").setLevel(logging.ERROR)
    # A new broker makes its topic of groups when first asked, and the consumer asks again.
    logging.getLogger("aiokafka.consumer.group_coordinator").addFilter(
        lambda record: "GroupCoordinatorNotAvailable" not in record.getMessage()
    )
    # A new topic is listed a moment before its leader serves it.
    logging.getLogger("aiokafka.consumer.fetcher").addFilter(
        lambda record: "NotLeaderForPartition" not in record.getMessage()
    )


def exit_on_signal() -> None:
    """Make a signal end the process at once, as the compiler can swallow an exception."""
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))


@contextmanager
def until_stopped() -> Iterator[Run]:
    """End the block quietly on SIGINT or SIGTERM. It is given a function that runs a coroutine."""

    def interrupt_on_signal() -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.default_int_handler)

    def run(work: Coroutine[Any, Any, object]) -> None:
        async def cancel_on_signal() -> None:
            task = asyncio.create_task(work)
            for number in _STOP_SIGNALS:
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
            await task

        try:
            asyncio.run(cancel_on_signal())
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None
        finally:
            interrupt_on_signal()

    interrupt_on_signal()
    with suppress(KeyboardInterrupt):
        yield run

"""How long to leave a server alone."""

import random
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

_FIRST = 0.5
_LONGEST_ASKED = 86400.0
_LEAST_EPOCH = 1e9


class Backoff:
    """Pauses that double, each cut by up to half so that clients do not come back together."""

    def __init__(self, longest: float = 30.0) -> None:
        self._pause, self._longest = _FIRST, longest

    def next(self) -> float:
        pause, self._pause = self._pause, min(2 * self._pause, self._longest)
        return pause * random.uniform(0.5, 1.0)

    def reset(self) -> None:
        self._pause = _FIRST


def asked_pause(status: int, headers: Mapping[str, str]) -> float:
    """The seconds for which a response asks to be left alone; 0 if it does not."""
    asked = [headers.get("Retry-After", "")]
    if status == 429 or headers.get("RateLimit-Remaining") == "0":
        asked.append(headers.get("RateLimit-Reset", ""))
    return min(max(0.0, *map(_seconds_until, asked)), _LONGEST_ASKED)


def asked_spacing(status: int, headers: Mapping[str, str]) -> float:
    """The seconds between calls that make what is left of a rate limit last until its reset."""
    spacing = 0.0
    for name in ("X-RateLimit", "X-Rate-Limit"):  # Mastodon's spelling, and X's.
        reset, left = (headers.get(f"{name}-{part}", "") for part in ("Reset", "Remaining"))
        if reset and (status == 429 or re.fullmatch("[0-9]{1,9}", left)):
            seconds = _seconds_until(reset)
            if not re.fullmatch("[0-9]{1,9}", reset):  # A date is by the server's clock.
                seconds -= _seconds_until(headers.get("Date", ""))
            spacing = max(spacing, seconds / (1 if status == 429 else max(int(left), 1)))
    return min(spacing, _LONGEST_ASKED)


def _seconds_until(text: str) -> float:
    """Servers write a number of seconds, an epoch second, an HTTP date or an ISO date."""
    with suppress(ValueError):
        return number - time.time() if (number := float(text)) >= _LEAST_EPOCH else number
    for parse in (parsedate_to_datetime, datetime.fromisoformat):
        with suppress(ValueError, OverflowError):
            date = parse(text)
            return date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time()
    return 0.0

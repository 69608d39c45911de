"""What X has been paid today. X bills a post or an account once in a UTC day, when it returns it.

Before a call, the most that it can cost is written to disk, and what it did not cost is given back
afterwards. So a kill at any moment leaves the ledger at or above the bill.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import Annotated

import msgspec
from xxhash import xxh3_64_hexdigest

from pipeline.connectors.live.polling.api import CallFailed, Clock
from pipeline.connectors.live.polling.state_files import claimed
from pipeline.infra.durable import VersionedFile, write_durably

DAY = 86400
_VERSION = 1
_MIDNIGHT = 60.0  # A call within so many seconds of midnight might be billed to either day.
_Money = Annotated[int, msgspec.Meta(ge=0)]


def millionths(dollars: Decimal) -> int:
    """Return an amount in the ledger's unit, in which sums are exact."""
    return int(dollars * 1_000_000)


def usual_ledger(host: str) -> Path:
    """Return the file that all of this user's commands share, in whatever folder they run."""
    root = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(root, "hawkes-stream", f"{host.replace(':', '-')}.ledger.json")


class _Day(VersionedFile):
    day: int
    """Days since the epoch."""
    spent: _Money = 0
    carried: _Money = 0
    """The part of `spent` that went on posts found on earlier days."""
    payer: str = ""
    """A hash of the token. What one app has paid for is not free for another."""
    paid: set[str] = msgspec.field(default_factory=set)


class Ledger:
    """The account of one day, in millionths of a dollar. It can be used while it is `opened`."""

    def __init__(self, path: Path, budget: int, token: str, clock: Clock) -> None:
        self.budget, self._path, self._clock = budget, path, clock
        self._payer = xxh3_64_hexdigest(token.encode())[:8]
        self._day = _Day(_VERSION, 0)

    @contextmanager
    def opened(self) -> Iterator[None]:
        with suppress(OSError):  # Claiming the file then names the cause.
            self._path.parent.mkdir(parents=True, exist_ok=True)
        with claimed(self._path, self._day, "--x-ledger") as self._day:
            if self._day.payer != self._payer:
                self._day.payer, self._day.paid = self._payer, set()
            yield

    @property
    def today(self) -> _Day:
        # A clock that is set back opens no new day.
        if (day := int((self._clock() - _MIDNIGHT) // DAY)) > self._day.day:
            self._day = _Day(_VERSION, day, payer=self._payer)
        return self._day

    @property
    def left(self) -> int:
        return max(self.budget - self.today.spent, 0)

    @property
    def is_midnight(self) -> bool:
        return (self._clock() + _MIDNIGHT) % DAY < 2 * _MIDNIGHT

    @contextmanager
    def paying(self, most: int, carried: bool = False) -> Iterator[dict[str, int]]:
        """Set aside `most` for a call. The block fills in the price of each thing returned."""
        day, returned = self.today, dict[str, int]()
        if most > self.left or self.is_midnight:
            raise CallFailed("limited", "the budget does not allow the call")
        self._book(day, most, carried)
        try:
            if most:
                write_durably(self._path, day)
        except OSError as error:
            self._book(day, -most, carried)
            cause = f"no call is made while {self._path} cannot be written: {error.strerror}"
            raise CallFailed("cut", cause) from None
        try:
            yield returned
        except CallFailed as failure:
            # An answer that was cut short or cannot be read may have been billed in full.
            if failure.fault not in ("cut", "unreadable"):
                self._settle(day, most, {}, carried)
            raise
        self._settle(day, most, returned, carried)

    def _settle(self, day: _Day, most: int, returned: Mapping[str, int], carried: bool) -> None:
        cost = sum(price for key, price in returned.items() if key not in day.paid)
        self._book(day, cost - most, carried)
        day.paid |= returned.keys()
        if most or cost:
            with suppress(OSError):  # The file then says more was spent, which is safe.
                write_durably(self._path, day)

    @staticmethod
    def _book(day: _Day, amount: int, carried: bool) -> None:
        day.spent += amount
        day.carried += amount * carried

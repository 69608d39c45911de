"""Following the workers' forecasts, by which a source chooses the posts that it asks about."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import aclosing, suppress
from typing import NoReturn

import msgspec

from pipeline.errors import UserError
from pipeline.infra.http.pauses import Backoff
from pipeline.infra.kafka.tail import follow
from pipeline.infra.kafka.topics import PREDICTIONS
from pipeline.settings.declared import Settings

log = logging.getLogger(__name__)


class Forecast(msgspec.Struct, gc=False):
    """What a scheduler reads of a prediction."""

    cascade_id: str
    kind: str
    time: float
    age: float
    observed: float
    final_size: float
    final_size_low: float
    final_size_high: float


_decode = msgspec.json.Decoder(Forecast).decode


async def follow_forecasts(settings: Settings, take: Callable[[Forecast], object]) -> NoReturn:
    """Give `take` each new prediction, until cancelled. A failure is logged once, and outlasted."""
    backoff, logged = Backoff(), ""
    while True:
        try:
            async with aclosing(follow(settings, PREDICTIONS, from_start=False)) as batches:
                async for values in batches:
                    logged = ""
                    for value in values:
                        with suppress(msgspec.DecodeError):
                            take(_decode(value))
        except (UserError, OSError) as error:
            if str(error) != logged:
                log.warning("Polling goes on without the forecasts: %s.", logged := str(error))
        await asyncio.sleep(backoff.next())

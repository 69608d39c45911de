"""Waiting for evidence, and the two ways in which it can fail to come."""

import asyncio
import inspect
import time

_PATIENCE = 150.0  # Another fault may hold Kafka up meanwhile.


class Stuck(Exception):
    """Something that had to happen did not. The run fails."""


class Missed(Exception):
    """A fault did not strike as it was meant to. It is not counted, and is dealt again."""


async def until(what, condition, seconds=_PATIENCE, otherwise=Stuck, every=0.1):
    """The first true value of `condition()`, which may be a coroutine."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        if time.monotonic() > deadline:
            raise otherwise(f"waited {seconds:g} s for {what}")
        await asyncio.sleep(every)

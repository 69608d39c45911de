"""All posts to one receiver: their pace, their repeats, and the report of how they went."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import aiohttp

from pipeline.connectors.delivery import metrics
from pipeline.connectors.delivery.delivery_log import DeliveryReport
from pipeline.connectors.delivery.kinds import KINDS
from pipeline.connectors.delivery.messages import Notification
from pipeline.connectors.delivery.posting import PostOutcome, post
from pipeline.infra.http.pauses import Backoff
from pipeline.infra.tasks import finishing
from pipeline.settings.receivers import Receiver

log = logging.getLogger(__name__)

LONGEST_PAUSE = 60.0
REFUSALS = 3  # A receiver that is being deployed can answer 404 for a moment.
_DRAIN_SECONDS = 10.0  # For a post under way at a stop, so that a restart does not send it again.
_CHAT_SECONDS = 1.0  # Slack takes one message a second from a webhook, and the others a few.

Then = Callable[[], Awaitable[None]]


class Poster:
    def __init__(self, receiver: Receiver, session: aiohttp.ClientSession) -> None:
        self.name, self.kind, self._url = receiver.name, KINDS[receiver.kind], receiver.url
        self.report = DeliveryReport()
        self._session, self._spacing = session, _CHAT_SECONDS * self.kind.is_chat
        self._quiet_until, self._failing_since = 0.0, math.inf
        self._turn, self._mended = asyncio.Lock(), asyncio.Event()
        metrics.BLOCKED.labels(self.name).set_function(lambda: self.failing_for)

    @property
    def failing_for(self) -> float:
        """The seconds for which the alert or digest in hand has been failing."""
        return max(time.monotonic() - self._failing_since, 0.0)

    @property
    def quiet_for(self) -> float:
        """The seconds for which the receiver must still be left alone."""
        return max(self._quiet_until - time.monotonic(), 0.0)

    def keep_quiet(self, seconds: float = 0.0) -> None:
        self._quiet_until = max(self._quiet_until, time.monotonic() + max(seconds, self._spacing))

    async def attempt(self, message: Notification, then: Then | None = None) -> PostOutcome:
        """Post a message once, in its turn, and run `then` if it is taken."""

        async def send() -> PostOutcome:
            try:
                outcome = await post(self._session, self.kind, self._url, message)
                # Counted from the answer, since only then has the receiver surely had the request.
                self.keep_quiet(outcome.asked)
                self._note(outcome)
            finally:
                self._turn.release()  # Before `then`, which may wait out an outage of Redis.
            if then and not outcome.failure:
                await then()
            return outcome

        await self._turn.acquire()
        try:
            await asyncio.sleep(self.quiet_for)
        except asyncio.CancelledError:
            self._turn.release()
            raise
        return await finishing(send(), _DRAIN_SECONDS)

    async def deliver(
        self,
        message: Notification,
        then: Then,
        renewed: Callable[[], Awaitable[Notification]] | None = None,
    ) -> PostOutcome:
        """Post a message until it is taken and `then` has run, or until it is refused for good.

        After a wait the message is `renewed`, as its post may have been deleted meanwhile.
        """
        backoff, refusals = Backoff(LONGEST_PAUSE), 0
        try:
            while True:
                wait = None
                if not self.report.stopped:
                    outcome = await self.attempt(message, then)
                    refusals += outcome.refused
                    if not outcome.failure or outcome.too_large or refusals == REFUSALS:
                        return outcome
                    if not outcome.gone:
                        wait = max(backoff.next(), self.quiet_for)
                        said = "%s: %s. Trying again in %.1f s."
                        log.warning(said, self.name, outcome.failure, wait)
                self._failing_since = min(self._failing_since, time.monotonic())
                self._mended.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(wait):
                        await self._mended.wait()
                message = await renewed() if renewed else message
        finally:
            self._failing_since = math.inf

    def _note(self, outcome: PostOutcome) -> None:
        report = self.report
        if outcome.failure is None:
            report.last_success, report.stopped = time.time(), False
            self._mended.set()
            return
        metrics.FAILURES.labels(self.name).inc()
        report.error, report.error_time = outcome.failure, time.time()
        if outcome.gone:
            report.stopped = True
            said = "%s: %s. Its alerts wait until a test gets through, or a restart."
            log.error(said, self.name, outcome.failure)

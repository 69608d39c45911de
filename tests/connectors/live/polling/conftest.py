import asyncio
from contextlib import AsyncExitStack
from pkgutil import resolve_name

import msgspec
import pytest

from pipeline.connectors.live.polling.poller import Poller, SavedSource, Unsent
from pipeline.connectors.live.sources import SourceRequest
from pipeline.settings.loading import load_settings
from tests.connectors.live.polling.mock import TOKEN, Clock, serve


@pytest.fixture
def mock():
    with serve(Clock()) as platforms:
        yield platforms


def flags_for(mock, folder):
    """The settings that point every platform at the mock."""
    addresses = dict.fromkeys(("hackernews_api", "x_api"), mock.address)
    return addresses | {"x_token": TOKEN, "x_budget": "5", "x_ledger": str(folder / "ledger")}


class Watch:
    """One source on the mock's clock. Each `run` starts it anew, from what the last one saved."""

    def __init__(self, mock, folder, name, flags):
        self.mock, self.unsent, self.saved = mock, Unsent(), SavedSource()
        self.settings = load_settings(flags_for(mock, folder) | flags)
        self.name = name.replace("SERVER", mock.address)

    def run(self, seconds, least_step=1.0, alone=True):
        asyncio.run(self._run(self.mock.clock() + seconds, least_step, alone))
        return self

    async def _run(self, end, least_step, alone):
        [(kind, arguments)] = SourceRequest([self.name]).live_kinds().items()
        clock = self.mock.clock
        [platform] = resolve_name(kind.implementation).named(arguments, self.settings, clock)
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(platform.opened())
            self.poller = Poller(platform, self.settings, self.saved, self.unsent, alone)
            while clock.now < end:
                pause = await self.poller.step()
                clock.now += pause and max(pause, least_step)
        self.saved = msgspec.json.decode(msgspec.json.encode(self.poller.saved()), type=SavedSource)

    def polls(self, id):
        return [one for one in self.unsent.polls if number(one.cascade_id) == id]

    @property
    def polled(self):
        return {number(one.cascade_id) for one in self.unsent.polls}

    @property
    def deleted(self):
        return sorted(map(number, self.unsent.deleted))


def number(cascade_id):
    return int(cascade_id.replace("/", ":").rpartition(":")[2])


@pytest.fixture
def watch(mock, tmp_path):
    return lambda name, **flags: Watch(mock, tmp_path, name, flags)

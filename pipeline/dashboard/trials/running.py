"""The dashboard's side of a trial: it starts the child, feeds it, and completes its answer."""

import asyncio
import math
import pickle
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from subprocess import PIPE
from typing import Any, TypeVar

from pipeline.dashboard.logs.state import LogState
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.trials.messages import (
    LENGTH_BYTES,
    Draft,
    HistoryWanted,
    MessagesWanted,
    Refused,
    Tried,
    framed,
)
from pipeline.rules.parsing import Rule

T = TypeVar("T")
Progress = Callable[[float], Awaitable[None]]

_EXAMPLES = 10
_COMMAND = ("nice", sys.executable, "-P", "-m", "pipeline.dashboard.trials")


async def try_rule(
    state: DashboardState, rule: Rule, seconds: float, limit: int, progress: Progress
) -> dict[str, Any] | Refused:
    """Say what a rule would have done in the stream's last `seconds`. Cancelling ends the child."""
    began, now = await state.call(state.cascades.period)
    named = {words.values for words in rule.words}
    watchlists = {name: listed for name, listed in state.watchlists.items() if name in named}
    since = now - seconds if math.isfinite(now) else -math.inf
    draft = Draft(state.settings, rule, watchlists, since, began, limit, bool(state.log_name))
    behind = state.kafka.state == "catching-up"
    if isinstance(tried := await _run_child(state, draft, progress), Refused):
        return tried
    record = await asyncio.to_thread(state.records.of_draft, rule, tried.fired, tried.alerts)
    shown, first = tried.alerts[:limit], [one.cascade_id for one in tried.alerts[:_EXAMPLES]]
    # A post may have been deleted while the child ran.
    deleted = await state.call(state.cascades.deleted, [one.cascade_id for one in shown])
    for alert in shown:
        alert.post = None if alert.cascade_id in deleted else alert.post
    latest = await state.call(state.cascades.latest, first)
    if behind:
        tried.lacked.append(
            "The dashboard was still reading the forecasts, so it may not know of every deleted "
            "post, or what became of every alert."
        )
    start, end = tried.span or (None, None)
    return record | {
        "cascades": tried.cascades,
        "seconds": tried.span[1] - tried.span[0] if tried.span else 0.0,
        "since": start,
        "until": end,
        "ran_on": tried.ran_on,
        "lacked": tried.lacked,
        "examples": [latest[name] for name in first if name in latest],
        "alerts": shown,
    }


async def _run_child(state: DashboardState, draft: Draft, progress: Progress) -> Tried | Refused:
    # In a group of its own it is spared the terminal's Ctrl-C. Should the dashboard be killed, it
    # ends at its next message.
    child = await asyncio.create_subprocess_exec(
        *_COMMAND, stdin=PIPE, stdout=PIPE, process_group=0
    )
    to_child, from_child = child.stdin, child.stdout
    assert to_child and from_child

    async def send(message: object) -> None:
        to_child.write(framed(message))
        await to_child.drain()

    async def send_pages(read: Callable[[T], tuple[Sequence[object], T]], after: T) -> None:
        while True:
            page, after = await state.call(read, after)
            await send(page)
            if not page:
                return

    try:
        await send(draft)
        await send_pages(state.cascades.deleted_after, "")
        while True:
            length = int.from_bytes(await from_child.readexactly(LENGTH_BYTES))
            message = pickle.loads(await from_child.readexactly(length))
            if isinstance(message, Tried | Refused):
                return message
            if isinstance(message, HistoryWanted):
                await send_pages(state.cascades.pasts_from, 0)
            elif isinstance(message, MessagesWanted) and isinstance(state, LogState):
                await send_pages(state.stage_messages, 0)
            else:
                await progress(message)
    except (asyncio.IncompleteReadError, ConnectionError):
        return Refused("the trial's process ended early; see the dashboard's log", is_outage=True)
    finally:
        with suppress(ProcessLookupError):
            child.kill()
        to_child.close()
        await child.wait()

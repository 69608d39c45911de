"""What the workers keep in Redis, for a reader that claims nothing and writes nothing."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import msgspec
import numpy as np

from hawkes_core.internal import Floats
from pipeline.errors import UserError
from pipeline.infra.redis.connection import connect
from pipeline.infra.redis.deletions import Deletions
from pipeline.runtime.storage.learning import LearningTables
from pipeline.runtime.storage.partition import PartitionTables
from pipeline.runtime.storage.topic import TopicTable
from pipeline.settings.declared import Settings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.shelf import LIVE
from pipeline.stages.cascades.containers.slots import text_keys
from pipeline.stages.cascades.posts.store import named_reposters, traces
from pipeline.stages.cascades.posts.vias import Traces
from pipeline.stages.cascades.state import ROOT_FIELDS
from pipeline.stages.cascades.storing import compact, packing
from pipeline.stages.cascades.storing.header import STATE_VERSION, Header
from pipeline.stages.cascades.storing.numbers import MOST_EVENT
from pipeline.stages.cascades.tallies import HIGHEST
from pipeline.stages.stored import damaged


class Standing(NamedTuple):
    """One partition, as of its last commit."""

    offset: int
    open: int
    counted: int
    late: int
    repeats: int
    dead_letters: int
    time: float | None
    horizon: float | None
    config: EngineConfig | None = None


class History(NamedTuple):
    """A cascade's events by time, the original first. Unknown followers are NaN."""

    times: Floats
    followers: Floats
    total: int
    """How many there are, read or not. Unread ones that lie among tallies count as one."""
    names: Mapping[tuple[float, float], str] = {}
    """The accounts behind some of them, by time and followers; -1 stands for unknown followers."""
    keys: Keys | None = None
    """The key of each event's id, or 0."""
    traces: Traces = Traces()
    authors: Sequence[str | None] = ()
    """The account behind each event, where all are known and so `names` is not needed."""

    def until(self, time: float) -> "History":
        """Return the events up to a time."""
        if (count := max(int(self.times.searchsorted(time, "right")), 1)) == len(self.times):
            return self
        keys = None if self.keys is None else self.keys[:count]
        times, followers = self.times[:count], self.followers[:count]
        return self._replace(times=times, followers=followers, total=count, keys=keys)


class StateReader:
    """Every method blocks, may raise RedisError or UserError, and may be called again."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._client: Any = None

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def standings(self) -> list[Standing]:
        return [self._standing(number) for number in range(self._partitions())]

    def learning(self) -> dict[str, Any]:
        """How far learning has come in each of the `streams`, and at the top level in the first."""
        self._partitions()
        streams = []
        for tables in LearningTables(self._client, self._settings.prefix).streams_in_use():
            status = tables.status()
            note = next((one for one in tables.history() if one.name == status.current), None)
            own = {"model": status.current, "held": status.held, "lessons": status.lessons}
            streams.append(
                own | {"sampled": status.cascades, "lesson": note, "stream": tables.stream}
            )
        return streams[0] | {"streams": streams}

    def client(self) -> Any:
        """Return the connection to Redis, which is made at the first call."""
        if self._client is None:
            self._client = connect(self._settings, wait="never")
        return self._client

    def deletions(self, after: float) -> list[tuple[str, float]]:
        self._partitions()
        return Deletions(self._client, self._settings.prefix).after(after)

    def removals(self, after: float) -> tuple[dict[int, float], float]:
        return Deletions(self.client(), self._settings.prefix).removals_after(after)

    def history(self, cascade_id: str, rebuilt: bool, most: int) -> History | None:
        """The first `most` events to arrive. None unless it is open and has had a forecast."""
        tags = [f"{{{self._settings.prefix}:{number}}}" for number in range(self._partitions())]
        for tag in tags:
            if (row := self._client.hget(f"{tag}:rows", cascade_id)) is None:
                continue
            try:
                if row[:1] == bytes([LIVE]):
                    root, events = compact.read(row)
                    total, events = len(events), events[:most]
                else:
                    key = f"{tag}:history:{cascade_id}"
                    data = self._client.getrange(key, 0, most * MOST_EVENT - 1)
                    again = self._client.hget(f"{tag}:rows", cascade_id)
                    if not data or not again or again[0] != row[0]:
                        return None  # Between the two reads it closed, or was written anew.
                    root = np.frombuffer(row, np.dtype(ROOT_FIELDS), count=1, offset=8)[0]
                    events, total = packing.first_events(row, data, most), packing.events_in(row)
            except ValueError:
                raise damaged("a cascade's row or history") from None
            named = named_reposters(partial(self._client.hget, f"{tag}:notes"), cascade_id)
            names = {(time, -minus): name for minus, time, name in named}
            if len(tallies := np.flatnonzero(events["followers"] <= HIGHEST)):
                unread, events = total > len(events), np.delete(events, tallies)
                total = len(events) + unread
            found = _with_original(events, root, int(text_keys([cascade_id])[0]), rebuilt, total)
            traced = traces(partial(self._client.hmget, f"{tag}:notes"), cascade_id, most)
            return found._replace(names=names, traces=traced)
        return None

    def _partitions(self) -> int:
        return TopicTable(self.client(), self._settings.prefix).partitions()

    def _standing(self, number: int) -> Standing:
        claim, data, count = PartitionTables(self._client, self._settings.prefix, number).glance()
        dead = claim.bookmark.dead_letters
        if data is None:
            return Standing(claim.offset, count, 0, 0, 0, dead, None, None)
        try:
            header = msgspec.msgpack.decode(data, type=Header)
        except msgspec.DecodeError as error:
            raise damaged(f"its header: {error}") from None
        if header.version > STATE_VERSION:
            raise UserError("the workers run a later release; upgrade the dashboard too")
        counted, late, repeats = (int(header.head[name]) for name in ("counted", "late", "repeats"))
        time = header.now if abs(header.now) < 1e11 else None
        horizon, count = header.config.horizon, count + header.quiet
        return Standing(
            claim.offset, count, counted, late, repeats, dead, time, horizon, header.config
        )


def _with_original(
    events: np.ndarray, root: np.void, key: int, rebuilt: bool, total: int
) -> History:
    original = root["claimed_followers" if rebuilt else "first_followers"]
    if not rebuilt:
        same = (events["time"] == root["first_time"]) & (events["followers"] == original)
        events = np.delete(events, np.flatnonzero(same)[:1])
    events = events[np.argsort(events["time"], kind="stable")]
    origin = min(root["first_time"], root["claimed_time"])
    followers = np.append(original, events["followers"])
    times = np.append(origin, np.maximum(events["time"], origin))
    followers[followers < 0] = np.nan
    keys = np.where(events["key"] != 0, (events["key"] ^ key >> 1) | 1, 0)  # As `steps` mixed them.
    return History(times, followers, total + rebuilt, keys=np.append(0, keys))

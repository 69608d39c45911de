"""Puts each post into a story as it arrives, and keeps the stories' sizes and forecasts.

The same rows in the same order give the same records, however they are paged, and wherever the
stage is stored and restored.
"""

import math
from collections.abc import Mapping

import numpy as np

from pipeline.schema.accounts import Keys, Removals, goes
from pipeline.schema.activity import ROW, Activity
from pipeline.schema.forecasts import NO_FORECASTS, Forecasts
from pipeline.schema.stories import Story
from pipeline.schema.strings import Spans
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.stored import Fields
from pipeline.stages.stories import steps as loop
from pipeline.stages.stories import storing
from pipeline.stages.stories.drafts import as_steps
from pipeline.stages.stories.holdings import AUTHOR, LABEL, TEXT, Drafts, Slots
from pipeline.stages.stories.notes import STORY_COLUMNS, StoryNotes
from pipeline.stages.stories.records import as_numbers, as_records, merged_into, story_ids
from pipeline.stages.stories.tables import ENDING, MEMBER, OF_ARRIVAL, OF_FORECAST, RETIRED

TABLES = storing.TABLES
_NO_DRAFTS = Drafts(np.zeros(1, MEMBER), np.full((1, LABEL + 1), None), np.zeros(0, np.int64))
_NO_ROWS = np.zeros(1, np.intp)


class StoryStage:
    def __init__(self, config: EngineConfig, stored: Mapping[str, Mapping[str, bytes]]) -> None:
        self._platforms, self._notes = frozenset(config.platforms), StoryNotes()
        self.held = storing.restored(config.horizon, stored)
        self.lists_lone_posts = False
        """Whether a post that stays alone gets a `retired` record too."""

    def take(
        self, activity: Activity, forecasts: Forecasts, numbers: bool = False, new: bool = False
    ) -> tuple[list[Story], StoryNotes]:
        """Take rows that are each in the order of their times. The notes have the `numbers` of the
        forecasts' stories and of the `new` posts' only if asked for."""
        records, count = list[Story](), len(forecasts)
        self._notes.of_forecasts = [None] * count
        # Rows that began to wait while the stage was off have too few columns.
        forecasts = forecasts if set(forecasts.names).issuperset(STORY_COLUMNS) else NO_FORECASTS
        if len(self.held) or activity.posts.known.any() or any(forecasts.posts):
            steps, drafts = as_steps(activity, forecasts, self._platforms)
            steps["is_noted"] = np.where(steps["kind"] == loop.FORECAST, numbers, new)
            ends = activity.times.searchsorted(forecasts.times, "right")
            order = np.insert(np.arange(len(activity)), ends, np.arange(len(activity), len(steps)))
            self.held.make_room(drafts, int(np.count_nonzero(steps["draft"])))
            before = np.append(0, np.cumsum(order >= len(activity)))
            records = self._run(steps.take(order), drafts, before)
        return records, self.take_notes()

    def take_notes(self) -> StoryNotes:
        """Return the notes since the last call, which `advance` and `end_log` add to as well."""
        notes, self._notes = self._notes, StoryNotes()
        return notes

    def advance(self, time: float) -> list[Story]:
        """Return the records that are due before a time, up to which all rows have been given."""
        return self._run(_steps(loop.ADVANCE, _NO_ROWS, time)) if len(self.held) else []

    def flush(self) -> list[Story]:
        """Return a record of each story that has changed since its last."""
        tables = self.held.tables
        places = tables.timers["slot"][: tables.head["timers"][0]]
        places = places[tables.stories["is_changed"][places]]
        return self._run(_steps(loop.FLUSH, places[tables.stories["key"][places].argsort()]))

    def end_log(self) -> list[Story]:
        """Retire every story, as a complete log has ended and the next may start at any time."""
        records = self.advance(math.inf)
        self.held.tables.head["now"] = -math.inf
        return records

    def erase(self, keys: Keys, removals: Removals) -> list[Story]:
        """Take away the words of deleted posts and removed accounts, and relabel their stories."""
        members, gone = self.held.tables.members, self.held.find(keys).tolist()
        if removals:
            suspects = np.isin(members["owner"], list(removals))
            suspects |= np.isin(members["other_owner"], list(removals))
            own = np.flatnonzero(suspects & (members["story"] > 0))
            rows = members[["key", "posted", "owner", "other_owner"]][own].tolist()
            for (_, posted, *owners), slot in sorted(zip(rows, own.tolist(), strict=True)):
                gone += [slot] * goes(set(owners), posted, removals)
        slots = np.array([slot for slot in gone if slot], np.intp)
        self.held.words[slots, TEXT] = self.held.words[slots, LABEL] = ""
        self.held.words[slots, AUTHOR] = None
        return self._run(_steps(loop.ERASE, slots)) + self._run(_steps(loop.RELABEL, slots))

    def lone_posts(self) -> list[Story]:
        """Return a record of each post that is alone. The stage must not be used afterwards."""
        stories = self.held.tables.stories
        lone = np.flatnonzero((stories["members"] > 0) & ~stories["has_head"])
        return self._run(_steps(loop.LIST_LONE, lone))

    def changes(self) -> dict[str, Fields]:
        found = storing.changes_of(self.held)
        self.held.release()
        return found

    def forget_changes(self) -> None:
        self.held.release()

    @staticmethod
    def warm_up() -> None:
        """Compile, or load from Numba's cache, all that the stage runs."""
        stage, post = StoryStage(EngineConfig(), {}), Spans.of([b'{"text":"hawkes"}'])
        stage.take(Activity(np.ones(1, ROW), post, post, post), NO_FORECASTS)
        stored = stage.changes().items()
        StoryStage(EngineConfig(), {n: {k: v or b"" for k, v in own.items()} for n, own in stored})

    def _run(
        self, steps: np.ndarray, drafts: Drafts = _NO_DRAFTS, before: Slots = _NO_ROWS
    ) -> list[Story]:
        """`before` says how many forecasts come before each step."""
        held, head, records = self.held, self.held.tables.head[0], list[Story]()
        head["step"], head["lists_lone_posts"] = 0, self.lists_lone_posts
        while (start := head["step"]) < len(steps):
            loop.run(held.tables, steps, drafts.members)
            taken = steps[start : head["step"]]
            new = np.flatnonzero((taken["draft"] > 0) & (taken["slot"] > 0))
            held.words[taken["slot"][new]] = drafts.words[taken["draft"][new]]
            notes = held.tables.notes[: head["notes"]]
            records += as_records(held, notes.compress(notes["kind"] <= RETIRED))
            if len(notes := notes.compress(notes["kind"] > RETIRED)):
                self._note(notes, before[notes["step"]])
        return records

    def _note(self, notes: np.ndarray, forecasts: Slots) -> None:
        """Keep the notes that are for the rules. Each comes after so many forecasts."""
        found, kinds = self._notes, notes["kind"]
        own = kinds == OF_FORECAST
        for row, numbers in zip(
            forecasts[own].tolist(), as_numbers(notes.compress(own)), strict=True
        ):
            found.of_forecasts[row] = numbers
        places = len(found.arrivals) + len(found.endings) + np.arange((~own).sum())
        notes, forecasts = notes.compress(~own), forecasts[~own]
        own = notes["kind"] == OF_ARRIVAL
        steps = zip(forecasts[own].tolist(), places[own].tolist(), strict=True)
        rows = (notes["step"] - forecasts)[own].tolist()
        found.arrivals += zip(steps, rows, as_numbers(notes.compress(own)), strict=True)
        own = notes["kind"] == ENDING
        steps = zip(forecasts[own].tolist(), places[own].tolist(), strict=True)
        ended = notes.compress(own)
        found.endings += zip(steps, story_ids(ended["key"]), merged_into(ended), strict=True)


def _steps(kind: int, slots: Slots, time: float = 0.0) -> np.ndarray:
    steps = np.zeros(len(slots), loop.STEP)
    steps["kind"], steps["slot"], steps["time"] = kind, slots, time
    return steps

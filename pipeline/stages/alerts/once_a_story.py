"""Stories as the rules see them: their numbers, and which rules have fired for each."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter

import numpy as np

from pipeline.rules.conditions import OF_STORY
from pipeline.schema.forecasts import Forecasts
from pipeline.schema.stories import StoryNumbers
from pipeline.stages.stored import Fields, StoredTable
from pipeline.stages.stories.notes import Step, StoryNotes

Stories = Sequence[StoryNumbers | None]
"""Each row's story, where the stories stage holds its post."""
_NO_RULES = frozenset[str]()


def story_columns(rows: Forecasts, stories: Stories) -> dict[str, np.ndarray]:
    """Return the columns of each row's story. A post that has none is a story by itself."""
    columns = {**rows.columns, "posts": np.ones(len(rows))}
    known = np.flatnonzero([story is not None for story in stories])
    found = {name: columns[name.removeprefix("story_")].copy() for name in OF_STORY}
    for name, column in found.items():
        column[known] = list(map(attrgetter(name.removeprefix("story_")), filter(None, stories)))
    return found


class FiredStories:
    """The rules that end in `once a story`, as of a place in a run of forecasts."""

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self._table = StoredTable(list[str], stored)
        self._steps: deque[tuple[Step, str, str | None, int, frozenset[str]]] = deque()
        self.raised: list[tuple[int, str]] = []
        """Each is the number of an arrival, and a rule that it has raised."""

    def begin(self, notes: StoryNotes, met: Mapping[int, frozenset[str]]) -> None:
        """Start a run. `met` has the rules that each of its arrivals meets."""
        steps = [(*ending, -1, _NO_RULES) for ending in notes.endings]
        for number, rules in met.items():
            step, _, story = notes.arrivals[number]
            steps.append((step, story.story_id, None, number, rules))
        self._steps, self.raised = deque(sorted(steps)), []

    def reach(self, forecasts: float) -> None:
        """Take all that happened before the forecast with this number."""
        while self._steps and self._steps[0][0][0] <= forecasts:
            _, story, into, arrival, rules = self._steps.popleft()
            if arrival >= 0:
                due = sorted(rules.difference(self.of(story)))
                self.raised += ((arrival, rule) for rule in due)
                self.add(story, due)
            elif fired := self.of(story):
                self._table.drop(story)
                if into:
                    self.add(into, fired)

    def of(self, story: str) -> list[str]:
        return self._table.get(story) or []

    def add(self, story: str, rules: Iterable[str]) -> None:
        if new := sorted(set(rules).difference(fired := self.of(story))):
            self._table.put(story, fired + new)

    def changes(self) -> Fields:
        return self._table.changes()

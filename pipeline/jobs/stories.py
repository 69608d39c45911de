"""`hawkes stories`: the stories of a log, as they stand at its end."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import msgspec

from pipeline.connectors.files.log import EventLog
from pipeline.connectors.files.report import Rejection
from pipeline.errors import UserError
from pipeline.forecasting.models.model import Model
from pipeline.jobs.replay import engine_with, outputs
from pipeline.runtime.in_process import LaterStages
from pipeline.schema.stories import Story
from pipeline.settings.declared import Settings

FIELDS = (
    *("story_id", "label", "posts", "authors", "observed"),
    *("final_size", "final_size_low", "final_size_high", "began", "last_event"),
    *("closed", "platform", "label_from", "cascade_ids"),
)
"""What is said of each story at the end of a log. Here `cascade_ids` has all of its posts."""


def stories_of(
    log: EventLog,
    settings: Settings,
    model: Model,
    complete: bool,
    rejections: list[Rejection],
    learn: bool = False,
    features: tuple[str, ...] = (),
) -> list[dict[str, Any]]:
    """Return each story's FIELDS, largest forecast first. A post that stays alone is one too."""
    config = replace(settings.engine(), stories=True, groups=False, alerts=(), features=features)
    later = LaterStages(config)
    if (stage := later.stages.stories) is None:
        raise UserError("stories are found by the posts' words, so they need --keep-text on")
    stage.lists_lone_posts = True
    engine = engine_with(config, settings, model, learn)
    made = outputs(engine, log, complete, rejections, later=later, lookahead=True)
    summary = _Summary()
    for results in made:
        summary.add(results.stories)
    summary.add(stage.lone_posts())
    if not (found := summary.rows()):
        raise UserError(
            "no post has words, links or a quote, by which stories are found; name the column "
            "with --columns text=NAME"
        )
    return found


class _Summary:
    """Follows the stage's records, as any reader of the stories topic would."""

    def __init__(self) -> None:
        self._latest: dict[str, Story] = {}
        self._posts: dict[str, list[str]] = {}
        self._homes: dict[str, str] = {}

    def add(self, records: Iterable[Story]) -> None:
        for record in records:
            name = record.merged_into or record.story_id
            if record.merged_into:
                self._latest.pop(record.story_id, None)
                self._join(name, self._own(record.story_id))
            else:
                self._latest[name] = record
            self._join(name, [post.cascade_id for post in record.joined])

    def rows(self) -> list[dict[str, Any]]:
        found = []
        for story in self._latest.values():
            if own := self._own(story.story_id):
                largest = [
                    name for name in story.cascade_ids if self._homes[name] == story.story_id
                ]
                values = msgspec.structs.asdict(story) | {"closed": story.kind == "retired"}
                values["cascade_ids"] = list(dict.fromkeys([*largest, *own]))
                found.append({name: values[name] for name in FIELDS})
        return sorted(found, key=lambda one: (-one["final_size"], one["began"], one["story_id"]))

    def _join(self, story: str, posts: Sequence[str]) -> None:
        self._posts.setdefault(story, []).extend(posts)
        self._homes |= dict.fromkeys(posts, story)

    def _own(self, story: str) -> list[str]:
        """Return a story's posts. One that was let go and came back is only in its later story."""
        return [name for name in self._posts.get(story, ()) if self._homes[name] == story]

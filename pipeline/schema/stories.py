"""The messages of the stories topic. A story is a set of posts about the same thing."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

MOST_LISTED = 100


def _means(text: str) -> Meta:
    return Meta(description=text)


class StoryNumbers(msgspec.Struct, gc=False):
    """A story's size and forecast at one moment."""

    story_id: Annotated[str, _means("The story's id, which stays for as long as it lives")]
    posts: Annotated[int, _means("How many posts it has had")]
    observed: Annotated[int, _means("The sum of its posts' `observed`")]
    final_size: Annotated[
        float, _means("The events that its posts will reach, with those that join within a day")
    ]
    final_size_low: Annotated[float, _means("The low end of its 80% interval")]
    final_size_high: Annotated[float, _means("The high end")]


class StoryPost(msgspec.Struct, gc=False):
    """A post as it joins a story. A deleted one has an empty text, and no author."""

    cascade_id: str
    time: float
    text: str
    author: str | None


class Story(StoryNumbers, gc=False, omit_defaults=True):
    """A message of the stories topic."""

    schema: Annotated[int, _means("The version of these fields, which is 1")]
    id: Annotated[str, _means("A message that is sent again has the same id and content")]
    kind: Annotated[
        Literal["story", "merged", "retired"],
        _means("`story` while it lives. Its last message is `merged` or `retired`"),
    ]
    revision: Annotated[int, _means("A number that rises with each message of the story")]
    time: Annotated[float, _means("The moment that the message describes, in epoch seconds")]
    began: Annotated[float, _means("The time of its first post")]
    last_event: Annotated[float, _means("The time of its latest event")]
    label: Annotated[
        str, _means("The start of its leading post's text. It is empty if no post has words left")
    ]
    label_from: Annotated[str | None, _means("The id of that post")]
    authors: Annotated[int, _means("A lower bound on the number of its posts' authors")]
    cascade_ids: Annotated[
        list[str], _means(f"Its {MOST_LISTED} largest open posts, largest first")
    ]
    joined: Annotated[
        list[StoryPost],
        _means(
            "The posts that have joined since its last message: each one's `cascade_id`, "
            "`time`, `author` and the start of its `text`"
        ),
    ] = []
    merged_into: Annotated[
        str | None, _means("In a `merged`, the story that has all of its posts from now on")
    ] = None
    platform: Annotated[str | None, _means("The platform that its posts' ids name, if any")] = None

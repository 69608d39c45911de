"""A story's label, which is the start of one of its posts."""

import html
import math
import re

from pipeline.schema.posts import shortened
from pipeline.stages.stories.index import StoryIndex
from pipeline.stages.stories.members import Member, OpenStory

KEPT = 200
"""So many characters of each post are kept for this."""
_LONGEST = 120
_CLUTTER = re.compile(r"^(?:RT\s+@[\w.-]+:?\s*|\.\s*(?=@))+|(?:https?://|pic\.twitter\.com/)\S*")
_FULL, _USUAL_FIT = 8, 0.3  # Terms that make a full sentence; the fit of a post without terms.


def label_of(member: Member) -> str:
    text = html.unescape(member.text)
    words = (_CLUTTER.sub(" ", text) if "/" in text or "@" in text else text).split()
    return shortened(" ".join(words), _LONGEST)


def leading_post(story: OpenStory, index: StoryIndex) -> Member | None:
    """Return the post that is both typical of a story and much shared, if any has words left."""

    def rank(member: Member) -> tuple[float, float, int]:
        fit = _USUAL_FIT
        if member.packed_terms:
            fit = index.shared(story, member) / story.worded / max(len(member.terms), _FULL)
        return (0.05 + fit) * math.sqrt(member.size + 1), -member.posted, member.key

    ranked = sorted(story.members.values(), key=rank, reverse=True)
    return next(filter(label_of, ranked), None)

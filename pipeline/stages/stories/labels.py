"""A story's label, which is the start of one of its posts."""

import html
import math
import re

from pipeline.schema.posts import shortened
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


def leading_post(story: OpenStory) -> Member | None:
    """Return the post that is both typical of a story and much shared, if any has words left."""

    def rank(member: Member) -> tuple[float, float, int]:
        terms = member.terms
        shared = sum(map(story.counts.__getitem__, terms)) - len(terms)
        fit = shared / story.worded / max(len(terms), _FULL) if terms else _USUAL_FIT
        return (0.05 + fit) * math.sqrt(member.size + 1), -member.posted, member.key

    ranked = sorted(story.members.values(), key=rank, reverse=True)
    return next(filter(label_of, ranked), None)

"""Reads the posts that format 1 stored: one note for each cascade, and one with their count."""

from collections.abc import Mapping

import msgspec

from pipeline.schema.posts import Post
from pipeline.stages.cascades.posts.reposters import Reposter
from pipeline.stages.stored import StoredTable

LETTER, COUNTER = "p", "n"
"""A post's note is named by this letter and its cascade's two hashes."""


class PostNote(msgspec.Struct, array_like=True, gc=False):
    """All that format 1 kept of one cascade's post."""

    serial: int
    rank: tuple[int, float, float]
    post: Post | None
    reposters: tuple[Reposter, ...] = ()
    log_size: float | None = None
    """What it added to its author's total."""


def post_notes(stored: Mapping[str, bytes]) -> dict[str, PostNote]:
    """Return the posts' notes among a partition's, by their cascades' hashes."""
    return dict(StoredTable(PostNote, stored, LETTER).items())


def count_of_notes(stored: Mapping[str, bytes]) -> int | None:
    """Return how many events with words a partition had, or None if it is of a later format."""
    return StoredTable(int, stored, COUNTER).get("")

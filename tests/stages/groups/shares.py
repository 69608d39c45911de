"""Made-up activity for the groups stage."""

import msgspec
import numpy as np

from pipeline.schema.accounts import account_key as key_of
from pipeline.schema.activity import REPOST, ROW, Activity
from pipeline.schema.posts import Post
from pipeline.schema.strings import Spans


def activity(events):
    """Each event is a time, a cascade and an account, and then perhaps a role and a text."""
    events = [(*one, *(REPOST, None)[len(one) - 3 :]) for one in events]
    rows = [(t, key_of(post), key_of(who), 0, 2, role) for t, post, who, role, _ in events]
    return Activity(
        np.array([(*row, 0.0) for row in rows], ROW),
        Spans.of(one[1].encode() for one in events),
        Spans.of(one[2].encode() for one in events),
        Spans.of(one[4] and msgspec.json.encode(Post(text=one[4])) for one in events),
    )


def together(accounts, posts, start=0.0):
    return [
        (start + 1000 * i + n, post, who)
        for i, post in enumerate(posts)
        for n, who in enumerate(accounts)
    ]

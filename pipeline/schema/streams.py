"""Streams: the parts of the events topic that each have their own model and their own tops.

A post's stream follows from its platform, which its id may name as in `hackernews:123`, and from
whether it is known by its events or by polls of its count.
"""

from collections.abc import Container

EVENTS, POLLS = "events", "polls"
"""These are the streams of the posts whose ids name no platform."""
PLATFORMS = (
    *("bluesky", "facebook", "hackernews", "instagram", "linkedin", "mastodon", "reddit"),
    *("telegram", "threads", "tiktok", "twitter", "weibo", "x", "youtube"),
)


def platform_of(cascade_id: str, platforms: Container[str]) -> str | None:
    """Return the platform that an id names before its first colon, if it is one of these."""
    name, colon, _ = cascade_id.partition(":")
    return name if colon and name in platforms else None


def stream_name(platform: str | None, polled: bool) -> str:
    kind = POLLS if polled else EVENTS
    return f"{platform}:{kind}" if platform else kind


def is_polled(stream: str) -> bool:
    return stream.rpartition(":")[2] == POLLS

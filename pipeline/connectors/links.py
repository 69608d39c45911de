"""The address of the post that a cascade's id names."""

import re

from pipeline.connectors.live.sources import PLATFORMS
from pipeline.schema.records import Prediction

_LINKS = {kind.post_ids: kind.post_url for kind in PLATFORMS if kind.post_ids} | {
    # Tweets come from files and topics. A shorter number is likelier a row's than a tweet's.
    r"([1-9][0-9]{16,18})": "https://x.com/i/status/{}"
}

_MATCHERS = [(re.compile(pattern, re.ASCII).fullmatch, url) for pattern, url in _LINKS.items()]


def post_url(cascade_id: str) -> str | None:
    for matcher, url in _MATCHERS:
        if match := matcher(cascade_id):
            return url.format(*match.groups())
    return None


def address_of(record: Prediction) -> str | None:
    """Return the address that a record's post gives, or else the one that its id names."""
    return (record.post and record.post.url) or post_url(record.cascade_id)

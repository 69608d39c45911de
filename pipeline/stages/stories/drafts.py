"""Turns events and forecasts into the loop's steps, with a draft of each post that they bring."""

import functools
from collections.abc import Container, Iterable

import numpy as np

from pipeline.schema import activity as roles
from pipeline.schema.accounts import BLUESKY_PROFILE, accounts_in
from pipeline.schema.activity import Activity
from pipeline.schema.forecasts import Forecasts
from pipeline.schema.hashing import hashes_of, keys_of
from pipeline.schema.posts import Post, decode_post
from pipeline.schema.records import KINDS
from pipeline.schema.streams import EVENTS, platform_of, stream_name
from pipeline.schema.strings import Spans, Strings
from pipeline.stages.stories.holdings import LABEL, Drafts
from pipeline.stages.stories.labels import KEPT, has_label
from pipeline.stages.stories.notes import STORY_COLUMNS
from pipeline.stages.stories.steps import EVENT, FORECAST, ONE_MORE, POLL, STEP
from pipeline.stages.stories.tables import MEMBER, SIZES
from pipeline.stages.stories.terms import stream_number, terms_of

_LARGEST = 2.0**53

Offer = tuple[bytes, bytes, bool]
"""A cascade's id, its post as JSON, and whether it is known by polls."""


def as_steps(
    activity: Activity, forecasts: Forecasts, platforms: Container[str]
) -> tuple[np.ndarray, Drafts]:
    """Return a step for each event, and then one for each forecast."""
    steps, rows = np.zeros(len(activity) + len(forecasts), STEP), activity.rows
    events, own = steps[: len(activity)], steps[len(activity) :]
    events["time"], events["key"] = rows["time"], rows["key"]
    events["posted"], is_poll = rows["time"] - rows["age"], rows["role"] == roles.POLL
    events["size"] = np.where(np.isnan(rows["size"]), ONE_MORE, rows["size"])
    events["kind"] = np.where(is_poll, POLL, EVENT)
    new = np.flatnonzero(activity.posts.known & (events["size"] != ONE_MORE))
    offers = [
        *zip(activity.cascade_ids[new], activity.posts[new], is_poll[new].tolist(), strict=True)
    ]
    if len(forecasts):
        time, age, observed, *sizes = map(forecasts.columns.__getitem__, STORY_COLUMNS)
        own["time"], own["posted"], own["size"] = time, time - age, observed
        own["key"], own["kind"] = forecasts.keys, FORECAST
        for name, column in zip(SIZES, sizes, strict=True):
            own[name] = np.fmin(column, _LARGEST)
        running = np.flatnonzero(forecasts.labels["kind"] == KINDS.index("running")).tolist()
        running = [row for row in running if forecasts.posts[row]]
        offers += (_offer(forecasts, row) for row in running)
        new = np.append(new, len(activity) + np.array(running, np.intp))
    places = {offer: place for place, offer in enumerate(dict.fromkeys(offers), 1)}
    drafts, is_fit = _drafts(places, platforms)
    chosen = np.fromiter(map(places.__getitem__, offers), np.intp, len(offers))
    steps["draft"][new], steps["number"][new] = chosen * is_fit[chosen], _numbers(steps.take(new))
    return steps, drafts


def _offer(forecasts: Forecasts, row: int) -> Offer:
    own = forecasts.particulars[row] if forecasts.particulars else None
    is_polled = own is not None and own[1].polled_at is not None
    return forecasts.cascade_ids[row], forecasts.posts[row] or b"", is_polled


def _numbers(steps: np.ndarray) -> np.ndarray:
    """Return the number of the story that each step's post would start."""
    # A post can be let go and come back at one moment, while the story that it started lives on.
    times = np.where(steps["kind"] == FORECAST, -steps["time"], steps["time"])
    data = np.column_stack([steps["key"], times.view(np.int64)]).astype("<i8").tobytes()
    return hashes_of(Spans.end_to_end(data, np.full(len(steps), 16)))


def _drafts(offers: Iterable[Offer], platforms: Container[str]) -> tuple[Drafts, np.ndarray]:
    """Return a draft of each offer, and whether it has anything by which a story is found."""
    ids, data, polled = zip((b"", b"{}", False), *offers, strict=True)
    names, posts = list(map(bytes.decode, ids)), list(map(decode_post, data))
    sites = [platform_of(name, platforms) for name in names]
    texts = [(post.text or post.link_title or "")[:KEPT] for post in posts]
    members, words = np.zeros(len(posts), MEMBER), np.full((len(posts), LABEL + 1), None)
    for column, values in enumerate((names, texts, authors := [p.author for p in posts], sites)):
        words[:, column] = values
    terms = terms_of(posts, np.array(list(map(_stream_number, sites, polled))))
    members["terms"], members["untagged"] = terms.counts, terms.untagged
    members["is_listed"], members["has_label"] = terms.is_listed, list(map(has_label, texts))
    members["owner"] = owner = keys_of(Strings.of(authors))
    other = keys_of(accounts_in(Strings.of([post.url for post in posts]), BLUESKY_PROFILE))
    members["other_owner"] = other * (other != owner)
    return Drafts(members, words, terms.own), np.array(list(map(_is_fit, posts)))


def _is_fit(post: Post) -> bool:
    said = post.text or post.link_title or post.links or post.quoted_url or post.tags
    return bool(said) and not post.withheld_for


@functools.cache
def _stream_number(platform: str | None, is_polled: bool) -> int:
    stream = stream_name(platform, is_polled)
    return 0 if stream == EVENTS else stream_number(stream)

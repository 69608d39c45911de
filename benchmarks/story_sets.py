"""Labelled posts for the stories stage, with unrelated posts, stray hashtags or spam among them."""

import csv
import gzip
import random
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from benchmarks.measuring import real_log
from benchmarks.real_sets import as_log
from pipeline.connectors.files.log import read_log
from pipeline.forecasting.models.model_file import untrained
from pipeline.jobs.stories import stories_of
from pipeline.schema.batches import as_columns
from pipeline.schema.event_fields import Event
from pipeline.schema.events import Events
from pipeline.settings.declared import Settings

_SPAM = "Claim your exclusive casino bonus jackpot today {} http://spam.example/{}"


class LabelledPost(NamedTuple):
    time: float
    text: str
    story: str | None
    """None is for a post that belongs with no other."""


class Scores(NamedTuple):
    precision: float
    f1: float
    alone: float | None
    """The share of the unrelated posts that stayed alone."""

    def __str__(self) -> str:
        alone = "" if self.alone is None else f", {self.alone:.0%} of the unrelated alone"
        return f"precision {self.precision:.2f}, F1 {self.f1:.2f}{alone}"


def labelled(name: str, half: int | None = None) -> list[LabelledPost]:
    """Return a set's posts. A half has those of every second story, by the stories' names."""
    with gzip.open(real_log(f"stories-{name}.csv.gz"), "rt", encoding="utf-8") as file:
        posts = [
            LabelledPost(float(r["time"]), r["text"], r["label"]) for r in csv.DictReader(file)
        ]
    names = sorted({str(post.story) for post in posts})
    kept = set(names if half is None else names[half::2])
    return [post for post in posts if post.story in kept]


def texts_in(path: str) -> list[str]:
    with read_log([path]) as log:
        return [text for events in log.batches() for text in events.strings("text") if text]


def among(posts: Sequence[LabelledPost], texts: Sequence[str]) -> list[LabelledPost]:
    rng, span = random.Random(0), (posts[0].time, posts[-1].time)
    others = [LabelledPost(rng.uniform(*span), text, None) for text in texts]
    return sorted([*posts, *others], key=lambda post: post.time)


def with_hashtag(posts: Sequence[LabelledPost], tag: str, share: float) -> list[LabelledPost]:
    rng = random.Random(0)
    return [post._replace(text=post.text + f" {tag}" * (rng.random() < share)) for post in posts]


def with_spam(posts: Sequence[LabelledPost]) -> list[LabelledPost]:
    """Add a template after every tenth post, with three words of the latest posts in it."""
    rng, found = random.Random(0), []
    for n, post in enumerate(posts):
        found.append(post)
        if n % 10 == 0:
            lately = [rng.choice(posts[max(n - 200, 0) : n + 1]).text.split() for _ in range(3)]
            words = " ".join(rng.choice(own or ["-"]) for own in lately)
            found.append(LabelledPost(post.time, _SPAM.format(words, n), "spam"))
    return found


def as_events(posts: Sequence[LabelledPost]) -> Events:
    events = [Event(str(n), post.time, text=post.text) for n, post in enumerate(posts)]
    return as_columns(events, range(len(events)))


def scored(posts: Sequence[LabelledPost]) -> Scores:
    """Return the B-cubed scores of the posts that have a real story, with the default settings."""
    settings = Settings()
    found = stories_of(as_log(as_events(posts)), settings, untrained(settings.engine()), False, [])
    homes = {int(post): story["story_id"] for story in found for post in story["cascade_ids"]}
    pairs = [(post.story, homes.get(n, n)) for n, post in enumerate(posts)]
    both, true, ours = Counter(pairs), Counter(p[0] for p in pairs), Counter(p[1] for p in pairs)
    real = [pair for pair in pairs if pair[0] not in (None, "spam")]
    precision = sum(both[pair] / ours[pair[1]] for pair in real) / len(real)
    recall = sum(both[pair] / true[pair[0]] for pair in real) / len(real)
    alone = sum(ours[home] == 1 for story, home in pairs if story is None)
    f1 = 2 * precision * recall / (precision + recall)
    return Scores(precision, f1, alone / true[None] if true[None] else None)

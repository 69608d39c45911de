"""The records that the pipeline publishes, with each field declared once.

Their JSON, their columns in CSV and Parquet, and their tables in the docs all follow from here.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Literal, Self

import msgspec
from msgspec import Meta

from pipeline.schema.posts import Post
from pipeline.schema.stories import StoryNumbers

SCHEMA = 1
_VALUES_TO_A_MESSAGE = 150
KINDS = ("running", "checkpoint", "final")
FLAGS = {
    "supercritical": "n\\* is 1 or more, so the size forecast is damped",
    "unmarked": "There are no follower counts, or all are the same, so β is 0",
    "not-converged": "The last refit stopped short of its optimum",
    "fit-failed": "The last refit gave no numbers, so the parameters are those from before",
    "partial": "The original was not seen, or `reported` is over twice the events seen plus ten. "
    "The forecast is of the events that this stream will see, and it is not learned from",
    "original-rebuilt": "The original was not seen. It is put at `root_time`, or else at the "
    "first repost",
    "gap": "The feed missed a span of time while this cascade was open, so its count is too low. "
    "It is also flagged `partial`",
    "no-forecast": "Only in the alert of a rule that fires [at the post itself](rules.md#at-once). "
    "Nothing was forecast: the sizes are 1, and the other numbers are 0 or left out",
    "stale": "The post is [polled](counts.md), and its count was last seen before half of its "
    "present age. It may since have grown unseen",
    "feature-missing": "No event of this cascade has yet given a value for one of the model's "
    "[own features](learning.md#your-own-features), so the forecast does without it",
}
"""Each flag that a prediction may carry, with its meaning."""


def _means(text: str) -> Meta:
    return Meta(description=text)


class Reactions(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """A post's other totals, as last polled."""

    likes: int | None = None
    replies: int | None = None
    quotes: int | None = None
    views: int | None = None


class Prediction(msgspec.Struct, gc=False, omit_defaults=True):
    """A message of the predictions topic."""

    schema: Annotated[int, _means(f"The version of these fields, which is {SCHEMA}")]
    id: Annotated[str, _means("A message that is sent again has the same id and content")]
    kind: Annotated[
        Literal["running", "checkpoint", "final"], _means("`running`, `checkpoint` or `final`")
    ]
    cascade_id: Annotated[str, _means("The cascade's id, as in its events")]
    time: Annotated[float, _means("The moment that the record describes, in epoch seconds")]
    age: Annotated[float, _means("Seconds from the original to that moment")]
    observed: Annotated[
        int, _means("Events up to then, the original included; or a polled post's latest count")
    ]
    intensity: Annotated[float, _means("Events per second")]
    n_star: Annotated[float, _means("The branching factor")]
    n_star_low: Annotated[float, _means("The low end of its 80% interval")]
    n_star_high: Annotated[float, _means("The high end")]
    final_size: Annotated[
        float, _means("The size at the horizon, a whole number. In a `final`, it is `observed`")
    ]
    final_size_low: Annotated[float, _means("The low end of its 80% interval")]
    final_size_high: Annotated[float, _means("The high end")]
    params: Annotated[
        dict[str, float],
        _means("`kappa`, `beta`, `c` (power law only), `theta`, and the original's strength `rho`"),
    ]
    model: Annotated[str, _means("`untrained`, or `learned-` and the model's checksum")]
    flags: Annotated[list[str], _means("Warnings about the forecast, listed below")]
    final_size_median: Annotated[
        float,
        _means(
            "The median of the forecast. Untrained, `final_size` equals it. A learned model moves "
            "`final_size` a little, so that the typical relative error is least"
        ),
    ]
    size_in: Annotated[
        dict[str, float],
        _means(
            'The size after each span of `--ahead`, such as `{"1h": 140, "1d": 210}`. It rises '
            "with the span, up to `final_size`"
        ),
    ]
    p_pass: Annotated[
        dict[str, float],
        _means(
            "The probability of reaching each of `--sizes`, and each size that a rule names, such "
            'as `{"1000": 0.12}`. It is at most 0.999 until that has happened'
        ),
    ]
    p_double: Annotated[float, _means("The probability of reaching twice `observed`")]
    post: Annotated[
        Post | None,
        _means(
            "The [words, author, address and language](messages.md#words-authors-and-links) that "
            "are known. It is absent if none is, and from running records after the first, unless "
            "the post is withheld"
        ),
    ] = None
    one_account: Annotated[
        bool,
        _means(
            "True if [one account](rules.md#one-account-that-reposts-again-and-again) made many of "
            "the events, so that the forecast raises no alert. Otherwise it is absent"
        ),
    ] = False
    platform: Annotated[
        str | None, _means("The [platform](counts.md#several-platforms) that the id names, if any")
    ] = None
    polled_at: Annotated[
        float | None,
        _means("Only for a post that is forecast from [polls](counts.md): the time of the latest"),
    ] = None
    reactions: Annotated[
        Reactions | None,
        _means("The `likes`, `replies`, `quotes` and `views` that polls had given, if any"),
    ] = None
    features: Annotated[
        dict[str, float] | None,
        _means("The values of [your own features](learning.md#your-own-features) at that moment"),
    ] = None


class Alert(Prediction, gc=False, kw_only=True):
    """A message of the alerts topic: the forecast that raised it, with a kind and id of its own."""

    id: Annotated[str, _means("Made from the rule's name and the cascade, whatever the model")]
    kind: Annotated[Literal["alert"], _means("`alert`")]  # type: ignore[assignment]
    rule: Annotated[str, _means("The [rule's](rules.md) name")]
    prediction_id: Annotated[str, _means("The `id` of the prediction that raised it")]
    to: Annotated[tuple[str, ...], _means("The receivers that the rule names, if any")] = ()
    target: Annotated[int | None, _means("The size that the rule foretells, if any")] = None
    rule_text: Annotated[
        str | None, _means("The rule as it then was, without its name and receivers")
    ] = None
    story: Annotated[
        StoryNumbers | None,
        _means(
            "For a rule that concerns [stories](stories.md), if the post is in one with others: "
            "its `story_id`, `posts`, `observed` and `final_size`, with `_low` and `_high`"
        ),
    ] = None
    group_share: Annotated[
        float | None,
        _means(
            "The share of the post's reposts that came from [groups](stories.md#groups) of "
            "accounts that share together. It is absent if none did"
        ),
    ] = None


Ratio = tuple[str, float, float, int]
"""A cascade's id, the time of a forecast, its overperformance, and how many of its author's other
posts that rests on."""


class Overperformance(msgspec.Struct):
    """A private message from the alerts stage: how far posts exceed their authors' usual size."""

    schema: int
    values: dict[str, float]
    """Each cascade's value as of its latest forecast."""
    as_of: float = 0.0
    """This never falls. A lower one is from a frozen worker, whose values have been replaced."""
    dated: list[Ratio] = []
    """Every value since the last message."""
    group_shares: dict[str, float] = {}
    """The share of each cascade's reposts that came from groups, where that has changed."""

    @classmethod
    def of(cls, dated: Sequence[Ratio], as_of: float = 0.0) -> Iterator[Self]:
        """Yield the messages that carry some values, which are in the order of their times."""
        for start in range(0, len(dated), _VALUES_TO_A_MESSAGE):
            part = list(dated[start : start + _VALUES_TO_A_MESSAGE])
            yield cls(SCHEMA, {name: value for name, _, value, _ in part}, as_of, part)

    @classmethod
    def of_shares(cls, shares: Mapping[str, float], as_of: float = 0.0) -> Iterator[Self]:
        """Yield the messages that carry some cascades' shares of reposts from groups."""
        items = list(shares.items())
        for start in range(0, len(items), _VALUES_TO_A_MESSAGE):
            yield cls(SCHEMA, {}, as_of, [], dict(items[start : start + _VALUES_TO_A_MESSAGE]))


def declared(record: type[msgspec.Struct]) -> dict[str, msgspec.inspect.Metadata]:
    """Return the type and the description of each of a record's fields, in their order."""
    info = msgspec.inspect.type_info(record)
    assert isinstance(info, msgspec.inspect.StructType)
    return {f.name: f.type for f in info.fields if isinstance(f.type, msgspec.inspect.Metadata)}

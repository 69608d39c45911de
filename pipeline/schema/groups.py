"""The messages of the groups topic: accounts that share the same things at nearly the same time."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

SCHEMA = 1


class Share(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """One account's repost of a post, or its own post with a link."""

    account: str
    time: float
    cascade_id: str | None = None
    """The post that held the link, where a link was shared."""


class Evidence(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """A post or a link that accounts of a group shared together."""

    accounts: int
    """How many of the group's accounts did so. `shares` may list fewer."""
    first_time: float
    last_time: float
    shares: list[Share]
    cascade_id: str | None = None
    link: str | None = None


class Pair(msgspec.Struct, frozen=True, gc=False):
    """Two linked accounts."""

    a: str
    b: str
    posts: int
    """The number of posts or links that they shared together."""
    seconds_apart: float
    """The mean over those of the time between their nearest two shares."""


class Group(msgspec.Struct, gc=False, omit_defaults=True):
    """A message of the groups topic. It replaces all earlier ones with its `group_id`."""

    schema: Annotated[int, Meta(description=f"The version of these fields, which is {SCHEMA}")]
    id: Annotated[str, Meta(description="A message that is sent again has the same id")]
    group_id: Annotated[str, Meta(description="The group's id, which stays as the group grows")]
    revision: Annotated[int, Meta(description="A number that rises with each of its messages")]
    status: Annotated[
        Literal["active", "merged", "ended"],
        Meta(description="`active`, `merged` or `ended`. The last two come with empty lists"),
    ]
    time: Annotated[float, Meta(description="The moment that it describes, in epoch seconds")]
    found_at: Annotated[float, Meta(description="When its first two accounts were linked")]
    window: Annotated[float, Meta(description="The `--window` in force, in seconds")]
    min_posts: Annotated[int, Meta(description="The `--min-posts` in force")]
    size: Annotated[int, Meta(description="The number of its accounts")]
    posts: Annotated[int, Meta(description="The number of posts and links shared together")]
    accounts: Annotated[list[str], Meta(description="Those that shared most together come first")]
    cascade_ids: Annotated[
        list[str],
        Meta(description="The posts that they reposted together, or that held the same links"),
    ]
    evidence: Annotated[
        list[Evidence],
        Meta(
            description="For each `cascade_id` or `link`, latest first: the number of `accounts`, "
            "the `first_time` and `last_time`, and the `shares`, each an `account` and a `time`"
        ),
    ]
    pairs: Annotated[
        list[Pair],
        Meta(
            description="The linked accounts `a` and `b`, with the number of `posts` that they "
            "shared together, and the mean of the `seconds_apart`"
        ),
    ]
    shortened: Annotated[
        bool, Meta(description="True if the lists were cut to fit a message. Otherwise absent")
    ] = False
    merged_into: Annotated[
        str | None, Meta(description="Only if it is `merged`: the group that has its accounts")
    ] = None

"""What tools call each field, best first. Case, spacing and punctuation do not count."""

import functools
import re
from itertools import product

from pipeline.schema import event_fields
from pipeline.schema.event_fields import REACTIONS, Kind, fields_of

CORE: dict[str, tuple[str, ...]] = {
    **{field: (field,) for field in fields_of(Kind.ID, Kind.TIME, Kind.COUNT)},
    "cascade_id": ("cascade_id", "cascade"),
    "time": (
        *("time", "timestamp", "created_at", "relative_time_second"),
        *("time_s", "time_ms", "time_us", "timestamp_ms"),
    ),
    "followers": ("followers", "magnitude", "number_of_followers", "followers_count"),
    **dict.fromkeys(("repost_of", "original", "date", "zone"), ()),
    **dict.fromkeys(("count", *REACTIONS, "reactions_only", "age", "platform"), ()),
    **dict.fromkeys(("reposter", "repost_time", "chat"), ()),
}
"""Fields that are found by name alone. A field's own name wins, and two others are a doubt."""

# A nested object's keys, as they are once it is flattened.
_USER = ("", "user", "author", "account", "user_results", "author.public_metrics", "from_user")
_ROOT = (
    *("retweeted_status", "retweeted_status_result", "retweetedTweet", "reblog", "retweet"),
    *("retweeted", "repost", "reposted", "original", "rt"),
)
_TEXT = ("text", "full_text", "tweet_text", "rawContent", "content", "tweet", "title", "body")
_NAME = ("screen_name", "username", "handle", "acct")
_FOLLOWERS = ("followers_count", "follower_count", "followers", "public_metrics.followers_count")
_COUNT = ("retweet_count", "retweets_count", "reblogs_count", "repost_count", "num_comments")


def _under(*levels: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(".".join(filter(None, parts)) for parts in product(*levels))


WORDS = {
    **{field: (field,) for field in event_fields.WORDS},
    "text": (*_TEXT, "message"),
    "author": (
        *("author", *_under(_USER, _NAME), "from_user", "user", "page_name", "account_id", "by"),
        *("from", "vertex_1", "channel_title", "from_user_name", "author_name", "speaker"),
    ),
    "url": ("url", "permalink", "status_url", "tweet_url", "post_url", "twitter_page_for_tweet"),
    "lang": ("lang", "language"),
    "root_text": ("root_text", *_under(_ROOT, _TEXT)),
    "root_author": ("root_author", *_under(_ROOT, _USER, _NAME), "retweeted_user"),
    "root_url": ("root_url", *_under(_ROOT, ("url",))),
}
"""The names of a post's fields. The first that is there is taken, and none refuses a row."""

# The rest are taken only where the rows' values bear them out. See `layout`.
TIMES = (
    *("timestamp_utc", "date_unixtime", "tweet_date_utc", "relationship_date_utc", "created_at_i"),
    *("unix_timestamp", "created_utc", "timestamp_ms", "created_at", "post_created", "timestamp"),
    *("timestamp_share", "datetime", "tweet_time", "tweet_created_at", "created", "created_time"),
    *("posted_at", "published_at", "date", "time", "post_created_date", "day", "ts"),
    "indexed_at",
    *CORE["time"],
)
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?[a-z]{1,5}| ?[+-][\d:]+)?", re.I)
CLOCKS = ("time", "clock", "time_of_day", "post_created_time")
ZONES = ("timezone", "zone", "tz")
OWN_IDS = (
    *("event_id", "id_str", "rest_id", "status_id", "tweet_id", "imported_id", "comment_id"),
    *("message_id", "post_id", "content_id", "id", "uri", "item_id", "msg_id", "child_id", "child"),
)
LINKS = (
    *("repost_of", "retweet_of", "reblog_of", "referenced_tweets.retweeted.id"),
    *_under(
        (*_ROOT, "reblog_of", "retweet_of", "repost_of", "reblogged", "shared", "reshared", "root"),
        ("status", "tweet", "post", ""),
        ("id_str", "rest_id", "id"),
    ),
    *("source_tweet_id", "link_id", "object_id", "referenced_tweets", "referenced_posts"),
)
NUMBERED_BY_CHAT = ("reply_to_message_id", "reply_to_msg_id", "reply_to.reply_to_msg_id")
PARENTS = (
    *_under(
        ("parent", "in_reply_to", "reply_to", "replied_to"),
        ("", "post", "comment", "status", "tweet", "message", "msg"),
        ("id_str", "id"),
    ),
    *NUMBERED_BY_CHAT,
    *("parent", "in_reply_to", "reply_to", "reply_id", "parent_uri", "reference.message_id"),
    *("comment_parent_id", "is_reply_to_id"),
)
"""The names of a link to the row that one answers, which may itself answer another."""
ROOTS = ("submission_id", "story_id", "post_id", "video_id", "article_id")
THREADS = ("conversation_id", "thread_id")
CHATS = (
    *("chat_id", "channel_id", "peer_id.channel_id", "chat", "channel", "channel_name"),
    *(*THREADS, "thread", "topic_id", "group_id"),
)
"""The names of what a row's id is unique within."""
NO_LINK = frozenset(("", "0", "-1", "-", "false", "{}", "na", "nan", "null", "none", "nil", "root"))
IN_THE_POSTS_ROW = {
    "reposter": (
        *("repost_by_user_handle", "reason.by.handle", "reposted_by", "reposter"),
        *("repost_by_user_did", "reason.by.did"),
    ),
    "repost_time": (
        "repost_timestamp_utc",
        "reason.indexed_at",
        "reposted_at",
        "repost_created_at",
    ),
}
"""The names in a table whose row for a repost is the post's, with who reposted it and when."""
SHARED = ("canonical_url", "link", "shared_url", "expanded_url", "url")
"""The names of the column that the rows of one cascade have in common, in a list of shares."""
FOLLOWERS = (*_under(_USER, _FOLLOWERS), "followers_at_posting", *CORE["followers"], "subscribers")
BESIDE_A_LINK = {
    "followers": FOLLOWERS,
    "root_time": _under(_ROOT, ("timestamp_utc", "created_at", "date")),
    "root_followers": _under(_ROOT, _USER, _FOLLOWERS),
    "reported": (*_COUNT, "public_metrics.retweet_count"),
}
OF_ACCOUNTS = (
    *("description", "bio", "statuses_count", "tweet_count", "friends_count", "verified"),
    *("profile_url", "public_metrics.tweet_count", "public_metrics.post_count"),
)

# The names in a table of polled totals. See `totals`.
POST_IDS = (
    *CORE["cascade_id"],
    *_under(("post", "video", "story", "item", "submission", "tweet", "status", "media"), ("id",)),
    *_under(("article", "content", "message", "aweme", "object", "facebook", "platform"), ("id",)),
    *("id_str", "id", "id_link", "uri", "shortcode", "post", "video", "permalink", "url", "link"),
)
POLLED = (
    *_under(
        (
            *("fetched", "fetch", "polled", "poll", "collected", "collection", "scraped", "scrape"),
            *("crawled", "crawl", "retrieved", "retrieval", "observed", "observation", "snapshot"),
            *("checked", "check", "recorded", "captured", "capture", "sampled", "sample", "seen"),
            *("measured", "measurement", "logged", "queried", "trending", "score", "timestep"),
        ),
        ("at", "time", "timestamp", "utc", "at_utc", "time_utc", "ts", "datetime", "on", "date"),
    ),
    *("fetched", "polled", "collected", "scraped", "retrieved", "as_of", "date_collected"),
)
POSTED = (
    "root_time",
    *_under(
        ("", "snippet", "post", "video"),
        ("published", "publish", "publication", "posted", "created", "create", "creation"),
        ("at", "time", "utc", "timestamp", "at_utc", "datetime", "on", "", "date"),
    ),
    *_under(("post", "upload", "uploaded", "submitted", "submission"), ("at", "time", "date")),
    *("date_published", "date_posted", "pub_date", "taken_at", "created_at_i"),
)
YEAR_DAY_MONTH = (r"^([0-9]{2})\.([0-9]{2})\.([0-9]{2})$", r"20\1-\3-\2")
"""The spelling of `trending_date` in the much-copied lists of YouTube's trending videos."""


def _totals(*nouns: str) -> tuple[str, ...]:
    forms = ("{}s", "{}_count", "{}s_count", "num_{}s", "n_{}s", "total_{}s", "{}s_total")
    every = (*forms, "cumulative_{}s", "cum_{}s", "number_of_{}s")
    names = tuple(form.format(n).replace("replys", "replies") for n in nouns for form in every)
    return _under(("", "statistics", "stats", "public_metrics", "metrics", "actual"), names)


TOTALS = {
    "count": ("count", "total", "cumulative_count", "total_count", "popularity"),
    "reposts": _totals("share", "repost", "retweet", "reblog", "boost", "forward"),
    "score": ("score", *_totals("point", "upvote", "up", "vote")),
    "views": _totals("view", "play", "impression", "video_view", "post_view"),
    "likes": _totals("like", "favorite", "favourite", "digg", "reaction"),
    "replies": (*_totals("reply", "comment"), "descendants", "comms_num"),
    "quotes": _totals("quote"),
}
"""The names of each kind of total. The first kind that a table has is its count."""

WRAPPERS = (
    *("data", "result", "tweet", "legacy", "core", "tweet_results", "itemContent"),
    *("post", "record"),
)
"""Keys of JSON that only wrap what is inside them, and are left out of its name."""
LATER = {
    "retweetedTweet": (
        "retweetedTweet",
        "id date rawContent url user.username user.followersCount",
    ),
    "reblog": ("reblog", "id created_at content url account.acct account.followers_count"),
    "rest_id": (
        "retweeted_status_result",
        "rest_id created_at full_text user_results.screen_name user_results.followers_count",
    ),
    "subreddit": ("", "link_id title"),
    "descendants": ("", "parent"),
    "date_unixtime": ("", "reply_to_message_id"),
    "cid": ("reason", "by.handle indexedAt"),
}
"""For each key that marks a layout, the names that the layout may have only in later objects."""


@functools.lru_cache(maxsize=1 << 14)
def plain(name: str) -> str:
    """Return a column's name without case, spacing or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold()) or name.strip()

"""X's API v2: pages, the lines of a stream, and tweets that twarc has flattened."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

from pipeline.connectors.files.platforms.reader import UNREADABLE
from pipeline.connectors.files.platforms.tweets import Tweet, as_event, each
from pipeline.schema.event_fields import Event
from pipeline.schema.limits import quote

_OWN_KEYS = (
    "author_id",
    "referenced_tweets",
    "edit_history_tweet_ids",
    "__twarc",
    "referenced_posts",
    "edit_history_post_ids",
)
_RETWEET = re.compile(r"RT @\w+: ")
_ABSENT = msgspec.Raw()


_Listed = list[msgspec.Raw] | dict[str, Any] | None


class _Metrics(msgspec.Struct, gc=False):
    followers_count: Any = None
    retweet_count: Any = None
    repost_count: Any = None


class _XUser(msgspec.Struct, gc=False):
    id: Any = None
    username: Any = None
    public_metrics: _Metrics | None = None


class _XTweet(msgspec.Struct, gc=False):
    id: Any = None
    created_at: Any = None
    author_id: Any = None
    author: _XUser | str | None = None
    public_metrics: _Metrics | None = None
    # A reference is a type and an id, to which flattening adds the fields of that tweet.
    # R writes an empty list as an empty object.
    referenced_tweets: "list[_XTweet] | _XTweet | None" = None
    referenced_posts: "list[_XTweet] | _XTweet | None" = None
    type: Any = None
    text: Any = None
    note_tweet: Any = None
    note_post: Any = None
    lang: Any = None
    # Users and lists come in pages too, and a tweet of v1.1 has an id and a date.
    name: Any = None
    id_str: Any = None


class _Includes(msgspec.Struct, gc=False):
    users: _Listed = None
    tweets: _Listed = None
    posts: _Listed = None


class _XMessage(_XTweet, gc=False):
    data: msgspec.Raw = _ABSENT
    includes: _Includes | None = None


_Included = TypeVar("_Included", _XUser, _XTweet)
_decode_message = msgspec.json.Decoder(_XMessage).decode
_decode_page = msgspec.json.Decoder(list[msgspec.Raw] | None).decode
_decode_tweet = msgspec.json.Decoder(_XTweet).decode
_decode_user = msgspec.json.Decoder(_XUser).decode
_decode_keys = msgspec.json.Decoder(dict[str, Any]).decode


def recognises(message: dict[str, Any]) -> bool:
    if data := message.get("data"):
        tweets = data if isinstance(data, list) else [data]
        return any(_has(tweet, "text", *_OWN_KEYS) or _is_deletion(tweet) for tweet in tweets)
    return _has(message, *_OWN_KEYS) or _is_notice(message)


def events(message: bytes, key: bytes | None = None) -> list[Event | str]:
    found = _decode_message(message)
    includes = found.includes or _Includes()
    users = _by_id(includes.users, _decode_user)
    tweets = _by_id(includes.tweets or includes.posts, _decode_tweet)
    if bytes(memoryview(found.data)[:1]) == b"{":
        if b'"delete"' in message and _is_deletion(_decode_keys(found.data)):
            return []
        return [_event(_decode_tweet(found.data), users, tweets)]
    if len(found.data) and (page := _decode_page(found.data)) is not None:
        return each(page, lambda tweet: _event(_decode_tweet(tweet), users, tweets))
    if found.id is None and _is_notice(_decode_keys(message)):
        return []
    return [_event(found, users, tweets)]


def deleted(message: dict[str, Any]) -> object:
    return message["data"]["delete"]["tweet"]["id"]


def _is_deletion(data: object) -> bool:
    """Tell whether this is a notice of the compliance stream."""
    return isinstance(data, dict) and "delete" in data and "id" not in data


def _has(tweet: object, *any_of: str) -> bool:
    return isinstance(tweet, dict) and "id" in tweet and not tweet.keys().isdisjoint(any_of)


def _is_notice(message: dict[str, Any]) -> bool:
    """Tell whether this is a page with no results, or an error."""
    meta = message.get("meta")
    return (
        (isinstance(meta, dict) and "result_count" in meta)
        or isinstance(message.get("errors"), list)
        or message.keys() >= {"title", "detail", "type"}
    )


def _by_id(included: _Listed, decode: Callable[[msgspec.Raw], _Included]) -> dict[str, _Included]:
    found = {}
    for raw in included if isinstance(included, list) else ():
        try:
            entry = decode(raw)
        except UNREADABLE:
            continue  # As good as deleted: the tweets that refer to it still count.
        if entry.id is not None:
            found[str(entry.id)] = entry
    return found


def _event(tweet: _XTweet, users: dict[str, _XUser], tweets: dict[str, _XTweet]) -> Event:
    def post(tweet: _XTweet) -> Tweet:
        author = tweet.author if isinstance(tweet.author, _XUser) else None
        author = users.get(str(tweet.author_id), author)
        followers = author and author.public_metrics and author.public_metrics.followers_count
        metrics, note = tweet.public_metrics or _Metrics(), tweet.note_tweet or tweet.note_post
        retweets = metrics.repost_count if metrics.retweet_count is None else metrics.retweet_count
        longer = note if isinstance(note, dict) else {}
        words = (longer.get("text") or tweet.text, author and author.username, tweet.lang)
        return Tweet(tweet.id, tweet.created_at, followers, retweets, *words)

    if tweet.id is None:
        raise ValueError("not an X v2 tweet, page or error: it has no id")
    given = tweet.referenced_tweets or tweet.referenced_posts or []
    listed = given if isinstance(given, list) else [given] * (given.type is not None)
    references = {str(found.type).strip().lower(): found for found in listed}
    if reference := references.get("retweeted") or references.get("reposted"):
        return as_event(post(tweet), post(tweets.get(str(reference.id), reference)))
    if unknown := references.keys() - {"quoted", "replied_to"}:
        raise ValueError(
            f"the reference {quote(min(unknown))} is not retweeted, quoted or replied_to"
        )
    if tweet.name is not None and tweet.text is None:
        raise ValueError("this is a user or a list, not a tweet")
    if tweet.id_str is not None and tweet.author_id is None:
        raise ValueError("this tweet is from the v1.1 API; read it with --format twitter")
    if not references and _RETWEET.match(str(tweet.text)):
        raise ValueError(
            "a retweet that does not name its original; collect with tweet.fields=referenced_tweets"
        )
    return as_event(post(tweet), None)

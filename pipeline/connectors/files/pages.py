"""The rows inside a JSON object: a page's posts, a post's replies, or a post's polls."""

from collections.abc import Iterator
from typing import Any

from pipeline.connectors.files.table import names
from pipeline.connectors.files.table.names import plain

Object = dict[str, Any]

_PAGES = (
    *("messages", "feed", "thread", "posts", "hits", "edges", "items", "children", "comments"),
    *("results", "records", "rows", "events", "data", "chats", "list", "users"),
)
_REPLIES = ("children", "replies", "comments")
_POLLS = ("history", "snapshots", "polls", "timesteps", "observations")
_HOLDERS = frozenset((*_PAGES, *_REPLIES, *_POLLS))
_TIMES = frozenset(map(plain, (*names.TIMES, *names.POSTED)))
_POLLED = frozenset(map(plain, names.POLLED))
_PARENTS = frozenset(map(plain, names.PARENTS))
_IDS = frozenset(map(plain, (*names.OWN_IDS, *names.POST_IDS)))


def rows_in(message: Object) -> Iterator[Object]:
    """Yield the rows that an object holds, in order. Most objects are one row, and hold none."""
    pending = [message]
    while pending:
        found = pending.pop()
        if "kind" in found and _is_reddits(found):
            pending += [found["data"]] * (found["kind"] != "more")
        elif found.get("type") == "service" and "action" in found:
            continue  # In Telegram, somebody joined or a message was pinned.
        elif _HOLDERS.isdisjoint(found) or ("cascade_id" in found and "time" in found):
            yield _with_plain_text(found)
        elif polls := _listed(found, _POLLS):
            post = {key: value for key, value in found.items() if key not in _POLLS}
            yield from (post | poll for poll in polls)
        elif _is_post(found):
            yield found
            own = (post := _post(found)).get("id", post.get("uri", post.get("comment_id")))
            replies = [one for one in _listed(found, _REPLIES) if _is_post(one) or "kind" in one]
            for reply in reversed(replies):
                linked = any(plain(k) in _PARENTS and not isinstance(reply[k], dict) for k in reply)
                pending.append(reply if linked else reply | {"parent_id": own})
        elif (page := _page(found)) is None:
            yield found
        else:
            shared = {key: value for key, value in found.items() if plain(key) in _POLLED}
            if "messages" in found and "id" in found:  # Each chat numbers its own messages.
                shared["chat_id"] = found["id"]
            pending += (shared | row for row in reversed(page))


def _is_reddits(found: Object) -> bool:
    return found["kind"] in ("Listing", "t1", "t3", "more") and isinstance(found.get("data"), dict)


def _post(found: Object) -> Object:
    post = found.get("post")
    return post if isinstance(post, dict) else found


def _is_post(found: Object) -> bool:
    keys = set(map(plain, _post(found)))
    return not keys.isdisjoint(_TIMES) and not keys.isdisjoint(_IDS)


def _listed(found: Object, keys: tuple[str, ...]) -> list[Object]:
    """Return the objects under the first of these keys that has any."""
    for value in filter(None, map(found.get, keys)):
        several = value if isinstance(value, list) else [value] * (keys is not _POLLS)
        if objects := [one for one in several if isinstance(one, dict)]:
            return objects
    return []


def _page(found: Object) -> list[Object] | None:
    """Return a page's objects, or None if this is no page."""
    for key in _PAGES:
        value = found.get(key)
        if isinstance(value, list) and all(isinstance(one, dict) for one in value):
            return value
        if isinstance(value, dict) and key in ("thread", "chats"):
            return [value]
    return None


def _with_plain_text(found: Object) -> Object:
    """Join a text that Telegram gives in pieces, and drop its link to another chat's message."""
    if found.get("type") != "message":
        return found
    if isinstance(parts := found.get("text"), list):
        words = (part.get("text", "") if isinstance(part, dict) else part for part in parts)
        found = found | {"text": "".join(map(str, words))}
    return found | {"reply_to_message_id": None} if "reply_to_peer_id" in found else found

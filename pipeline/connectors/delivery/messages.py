"""The messages that receivers are sent, before any kind of receiver has spelled them."""

import re
import time
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, NamedTuple, get_type_hints
from urllib.parse import quote

import msgspec

from pipeline.schema.durations import spell_age
from pipeline.schema.posts import Post, as_post, shortened
from pipeline.schema.records import SCHEMA, Alert
from pipeline.schema.stories import StoryNumbers

_LONGEST_NAME, _LONGEST_LINK = 200, 2000
_WORDS, _TITLE, _DIGEST_WORDS, _DIGEST_LINES = 400, 120, 70, 10
_NO_FORECAST, _OWN_NAME = "no-forecast", "hawkes-stream"
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]+")


class AlertSummary(msgspec.Struct):
    """The fields of an alert that delivery reads."""

    id: Annotated[str, msgspec.Meta(pattern=r"\A[!-~]{1,200}\Z")]  # It becomes a header.
    rule: str
    cascade_id: str
    time: float
    age: float
    observed: int
    n_star: float
    final_size: float
    final_size_low: float
    final_size_high: float
    post: Post | None = None
    to: tuple[str, ...] = ()
    rule_text: str | None = None
    flags: tuple[str, ...] = ()
    platform: str | None = None
    polled_at: float | None = None
    group_share: float | None = None
    story: StoryNumbers | None = None


ParsedAlert = tuple[AlertSummary, dict[str, Any]]
"""What delivery reads of an alert, and all of the alert's fields as they were published."""


class Line(NamedTuple):
    text: str
    url: str = ""
    """Where the line leads, if anywhere."""


class Change(msgspec.Struct, frozen=True):
    """One piece of news about the pipeline itself."""

    part: str
    state: Literal["down", "back"]
    text: str


class Notification(NamedTuple):
    """One message, as `fields` for a program and as plain text for people."""

    key: str
    """The Idempotency-Key, which is the same each time that the message is sent."""
    fields: dict[str, Any]
    title: tuple[str, ...]
    """The parts of the title, which are shown with colons between them."""
    lines: list[Line]
    """These may hold what users wrote."""
    figures: str
    links: dict[str, str]


def read_alert(value: bytes | None) -> ParsedAlert:
    """Parse a message of the alerts topic, or raise ValueError if it is no alert."""
    try:
        whole = msgspec.json.decode(value or b"")
        alert = msgspec.convert(whole, AlertSummary)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    alert.post = alert.post and as_post(*msgspec.structs.astuple(alert.post))
    return alert, whole


Fits = Callable[[Notification], bool]
"""This says whether a message is within a receiver's limits of size."""


def alert_message(
    alert: AlertSummary, whole: dict[str, Any], dashboard: str, fits: Fits = bool
) -> Notification:
    post = alert.post or Post()
    figures = f"{_events(alert)} after {spell_age(alert.age)}"
    if _NO_FORECAST in alert.flags:
        figures += ". It was raised at the post itself, so there is no forecast."
    else:
        figures += (
            f", heading for {alert.final_size:,.0f} (80%: {alert.final_size_low:,.0f} to "
            f"{alert.final_size_high:,.0f}). Branching factor {alert.n_star:.2f}."
        )
    if alert.polled_at is not None and (unseen := alert.time - alert.polled_at) >= 60:
        figures += f" The count was last seen {spell_age(unseen)} before that."
    if story := alert.story:
        figures += (
            f" Its story has {story.posts:,} posts and {story.observed:,} events, heading for "
            f"{story.final_size:,.0f} (80%: {story.final_size_low:,.0f} to "
            f"{story.final_size_high:,.0f})."
        )
    if share := _from_groups(alert):
        figures += (
            f" {share} of its reposts came from accounts that repeatedly share together, as "
            "campaigns do, and also fans and news feeds."
        )
    rule = alert.rule_text not in (None, alert.rule) and f"Rule: {alert.rule_text}"
    title = post.link_title and shortened(f"Link: {post.link_title}", _TITLE)
    links = {
        "Open the post": _post_link(alert),
        "Open in the dashboard": dashboard and _link(alert, dashboard),
    }
    message = Notification(
        alert.id,
        _with_link(alert, whole, dashboard),
        (_name(alert.rule), _author(alert)),
        [Line(_line(text, _WORDS)) for text in (post.text, title, rule) if text],
        figures,
        {label: url for label, url in links.items() if url},
    )
    while message.links and not fits(message):
        del message.links[max(message.links, key=lambda label: len(links[label]))]
    return message


def digest_message(
    key: str, alerts: Sequence[ParsedAlert], dashboard: str, fits: Fits = bool
) -> Notification:
    """Sum up the alerts that were over a receiver's cap. People get the largest, and the count."""
    largest = sorted((alert for alert, _ in alerts), key=lambda alert: -alert.final_size)
    lines = [_digest_line(alert, dashboard) for alert in largest[:_DIGEST_LINES]]
    listed = [_with_link(*one, dashboard) for one in alerts]
    while True:
        rest = len(largest) - len(lines)
        message = Notification(
            key,
            {"kind": "digest", "id": key, "alerts": listed},
            ("Digest", f"{len(largest):,} more alert{'s' * (len(largest) > 1)}, over the cap"),
            lines,
            f"And {rest:,} smaller, all in the dashboard." if rest else "That is all of them.",
            {"Open the alerts": f"{_home(dashboard)}/alerts"} if dashboard else {},
        )
        if not lines or fits(message):
            return message
        lines = lines[:-1]


def notice_message(key: str, changes: Sequence[Change], dashboard: str) -> Notification:
    title = "Warning" if any(one.state == "down" for one in changes) else "Back to normal"
    message = _about_the_pipeline("notice", key, title, [one.text for one in changes], dashboard)
    return message._replace(fields=message.fields | {"changes": changes})


def greeting_message(key: str, receiver: str, dashboard: str) -> Notification:
    text = f"This is a test of the receiver {receiver}. Nothing needs to be done."
    return _about_the_pipeline("test", key, "Test", [text], dashboard)


def _about_the_pipeline(
    kind: str, key: str, title: str, texts: list[str], dashboard: str
) -> Notification:
    """Make a message with every field of an alert, so that a program for alerts can take it."""
    now, url = time.time(), dashboard and f"{_home(dashboard)}/pipeline"
    types = get_type_hints(Alert)
    own = (one.name for one in msgspec.structs.fields(Alert) if one.required and one.name != "kind")
    fields = {name: types[name]() for name in own}  # Zero, or empty.
    fields |= {"schema": SCHEMA, "id": key, "kind": kind, "time": now, "flags": [_NO_FORECAST]}
    fields |= {"rule": f"{_OWN_NAME} {kind}", "cascade_id": _OWN_NAME}
    fields |= {"post": {"text": " ".join(texts), "author": _OWN_NAME}}
    return Notification(
        key,
        fields | ({"url": url} if url else {}),
        (_OWN_NAME, title),
        [Line(_line(text, _WORDS)) for text in texts[:_DIGEST_LINES]],
        time.strftime("As of %Y-%m-%d %H:%M:%S UTC.", time.gmtime(now)),
        {"Open the dashboard": url} if url else {},
    )


def _digest_line(alert: AlertSummary, dashboard: str) -> Line:
    unknown = _NO_FORECAST in alert.flags
    size = f"{_events(alert).lower()} so far" if unknown else f"heading for {alert.final_size:,.0f}"
    if share := _from_groups(alert):
        size += f", {share} from accounts that share together"
    words = _line((alert.post and (alert.post.text or alert.post.link_title)) or "", _DIGEST_WORDS)
    text = f"{_line(alert.rule, 30)}: {shortened(_author(alert), 70)}, {size}. {words}".rstrip()
    return Line(text, _link(alert, dashboard) if dashboard else _post_link(alert))


def _from_groups(alert: AlertSummary) -> str:
    """Spell the share of reposts that came from groups as the dashboard does, unless it is tiny."""
    if not 0.005 <= (share := alert.group_share or 0.0) <= 1:
        return ""
    return ">99%" if 0.995 <= share < 1 else f"{int(100 * share + 0.5)}%"


def _events(alert: AlertSummary) -> str:
    if alert.polled_at is not None:
        return f"A count of {alert.observed:,}" + f" on {_name(alert.platform or '')}" * bool(
            alert.platform
        )
    return f"{alert.observed:,} event{'s' * (alert.observed != 1)}"


def _post_link(alert: AlertSummary) -> str:
    url = quote((alert.post and alert.post.url) or "", safe="/:?#&=%+,;@~")
    return url if len(url) <= _LONGEST_LINK else ""


def _with_link(alert: AlertSummary, whole: dict[str, Any], dashboard: str) -> dict[str, Any]:
    return whole | ({"url": _link(alert, dashboard)} if dashboard else {})


def _home(dashboard: str) -> str:
    return quote(dashboard.rstrip("/"), safe=":/[]%")


def _link(alert: AlertSummary, dashboard: str) -> str:
    page = f"{_home(dashboard)}/cascades/{quote(alert.cascade_id, safe='')}"
    return page if len(page) <= _LONGEST_LINK else f"{_home(dashboard)}/"


def _author(alert: AlertSummary) -> str:
    """Name the post's author, or give the cascade's id if the author is unknown."""
    post = alert.post or Post()
    return _line(post.author, _WORDS) if post.author else _name(alert.cascade_id)


def _line(text: str, most: int) -> str:
    """Make one line that can neither turn the text after it around nor leave a code span."""
    return shortened(_UNSAFE.sub(" ", text).replace("`", "'").replace("\\", "∖"), most)


def _name(text: str) -> str:
    """Spell an id or a rule's name so that it is safe, and each odd character can be told."""
    shown = "".join(c if c.isprintable() and c not in "@#`\\" else quote(c) for c in text)
    return shortened(shown, _LONGEST_NAME).strip() or "-"

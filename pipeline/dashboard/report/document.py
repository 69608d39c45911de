"""A report's contents as an HTML document."""

import math
from datetime import datetime
from importlib.resources import files
from typing import Any
from xml.etree.ElementTree import Element, tostring

from pipeline.connectors.links import address_of
from pipeline.dashboard.report.contents import Contents, MainPost
from pipeline.dashboard.report.curve import curve, spark
from pipeline.dashboard.report.markup import Content, h, stacked, table
from pipeline.dashboard.rule_records import Record, Verdict
from pipeline.dashboard.spelling import (
    account,
    between,
    count,
    isolated,
    percent,
    plural,
    span,
    visible,
    words,
)
from pipeline.forecasting.backtests.alerts import foretells
from pipeline.schema.records import Alert, Prediction

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_STYLES = (files("pipeline.dashboard") / "static" / "font.css", files(__package__) / "report.css")
_REASONS = {"pace": "Pace", "reach": "Reach", "change": "Change", "record": "Track record"}
_ENDED = {"final": "closed", "retired": "ended"}
_DRIVERS, _ALERTS = 4, 3
_NOTES = (
    "Only posts with enough events for a forecast are counted, and only their alerts are listed. "
    "A count includes the post itself. A forecast is of the size at which the post closes, and its "
    "range should hold that size four times in five. An alert comes true if the post then reaches "
    "the size that its rule names, or else doubles. Its warning is the time until then, estimated "
    "from the post's forecasts."
)


def as_html(contents: Contents) -> bytes:
    return b"<!doctype html>\n" + tostring(_Document(contents).whole(), "utf-8", method="html")


class _Document:
    def __init__(self, contents: Contents) -> None:
        self._contents, self._zone = contents, contents.request.zone
        self._later_column = [("What came of it", "number.later")] * (contents.later is not None)

    def whole(self) -> Element:
        own, subject = self._contents, self._subject()
        head = (
            h("meta", charset="utf-8"),
            h("meta", http_equiv="Content-Security-Policy", content=_POLICY),
            h("meta", name="viewport", content="width=device-width, initial-scale=1"),
            h("meta", name="referrer", content="no-referrer"),
            h("title", subject),
            h("style", "".join(sheet.read_text("utf-8") for sheet in _STYLES)),
        )
        figures = (("Posts", own.total), ("Seen in all", own.observed), ("Alerts", own.fired))
        body = (
            h(
                "header",
                h("small", "hawkes-stream report"),
                h("h1", subject),
                h("p", self._scope()),
            ),
            (h("p.warning", text) for text in own.warnings),
            h("dl.tiles", (h("div", h("dt", name), h("dd", count(n))) for name, n in figures)),
            [self._stories(), self._posts(), self._topics(), self._details(), self._alerts()]
            if own.total or own.stories["total"]
            else h("p", "No post with a forecast matches."),
            h("footer", _NOTES),
        )
        return h("html", h("head", head), h("body", body), lang="en")

    def _subject(self) -> str:
        query, watchlist = self._contents.request.query, self._contents.request.watchlist
        parts = (
            query.q and f"that match {isolated(query.q)}",
            query.topic and f"with {isolated(query.topic)}",
            watchlist and f"on the watchlist {isolated(watchlist)}",
            query.lang and f"in the language {isolated(query.lang)}",
        )
        noun = "Posts" if query.state == "all" else f"{query.state.capitalize()} posts"
        return f"{noun} {', '.join(filter(None, parts))}" if any(parts) else f"All {noun.lower()}"

    def _scope(self) -> str:
        own, query = self._contents, self._contents.request.query
        bounds = (("from", query.since), ("before", query.until))
        posted = " and ".join(f"{word} {self._moment(t)}" for word, t in bounds if math.isfinite(t))
        stood = "rewound to" if own.later is not None else "as it stood at"
        source = isolated(own.source)
        if own.now is not None:
            source += f", {stood} {self._moment(own.now)}"
        return f"Posted {posted or 'at any time'}. From {source}. Times are in {self._zone}."

    def _moment(self, time: float) -> str:
        try:
            moment = datetime.fromtimestamp(time, self._zone)
        except (ValueError, OverflowError, OSError):
            return "an unknown time"
        return f"{moment.day} {moment:%b %Y, %H:%M}"

    def _byline(self, record: Prediction, time: float) -> str:
        author = record.post.author if record.post else None
        parts = (record.platform and visible(record.platform), author and account(author))
        return " · ".join([*filter(None, parts), self._moment(time)])

    def _later(self, record: Prediction) -> Content:
        return _later((self._contents.later or {}).get(record.cascade_id))

    def _stories(self) -> Content:
        if not (stories := self._contents.stories["stories"]):
            return None
        figures = [("So far", "trend"), ("Seen", "number"), ("Forecast", "number.strong")]
        note = (
            f"The {count(len(stories))} largest of {count(self._contents.stories['total'])}. "
            "A story is posts about the same thing. Its figures cover all of its posts."
        )
        listed = table(
            [("Story", "name"), *figures, *self._later_column], map(self._story, stories)
        )
        return _section("stories", "Main stories", note, listed)

    def _story(self, story: dict[str, Any]) -> tuple[Content, ...]:
        label = h("span.words", visible(story["label"]) or "A story with no words left", dir="auto")
        makers = f" by {plural(story['authors'], 'account')}" * bool(story["authors"])
        under = f"{plural(story['posts'], 'post')}{makers} · since {self._moment(story['began'])}"
        ends = between(story["final_size_low"], story["final_size_high"])
        later = self._contents.stories.get("later", {}).get(story["story_id"])
        return (
            stacked(label, under),
            spark(story["history"]),
            count(story["observed"]),
            stacked(count(story["final_size"]), "ended" if story["kind"] == "retired" else ends),
            _later(later),
        )

    def _posts(self) -> Content:
        own = self._contents
        records = (one.cascade.record for one in own.posts)
        columns = [
            ("#", "rank"),
            ("Post", "name"),
            ("Seen", "number"),
            ("Forecast", "number.strong"),
        ]
        rows = (
            (
                str(number),
                stacked(_title(one, f"#post-{number}"), self._byline(one, one.time - one.age)),
                count(one.observed),
                stacked(count(one.final_size), "final" if one.kind == "final" else _range(one)),
                self._later(one),
            )
            for number, one in enumerate(records, 1)
        )
        note = (
            f"The {count(len(own.posts))} largest of {count(own.total)}, by final or forecast size."
        )
        return bool(own.posts) and _section(
            "posts", "Main posts", note, table(columns + self._later_column, rows)
        )

    def _topics(self) -> Content:
        tables = [
            table(
                [(kind.capitalize(), "name"), ("Posts", "number"), ("Seen", "number")],
                (
                    (
                        account(t.name) if kind == "authors" else isolated(t.name),
                        *map(count, (t.posts, t.observed)),
                    )
                    for t in found
                ),
            )
            for kind, found in self._contents.topics.items()
            if found
        ]
        return bool(tables) and _section("topics", "Topics", "", h("div.pair", tables))

    def _alerts(self) -> Content:
        own = self._contents
        if not own.fired:
            return _section("alerts", "Alerts", "No rule fired for these posts.")
        figures = [(title, "number") for title in ("Fired", "Came true", "Median warning")]
        rules = table([("Rule", "name"), *figures], map(_rule, own.rules))
        figures = [(title, "number") for title in ("Seen then", "Forecast", "Seen now", "Warning")]
        rows = (
            (
                stacked(
                    _title(alert),
                    [h("b.hot", visible(alert.rule)), " · ", self._byline(alert, alert.time)],
                ),
                stacked(count(alert.observed), f"at {span(alert.age)}"),
                stacked(count(alert.final_size), _range(alert)) if foretells(alert) else "–",
                count(latest.observed) if latest else "–",
                _verdict(own.verdicts.get(alert.id)),
                self._later(alert),
            )
            for alert, latest in own.alerts
        )
        listed = table([("Post", "name"), *figures, *self._later_column], rows)
        cut = f"The latest {len(own.alerts)} of {count(own.fired)} are listed."
        return _section("alerts", "Alerts", cut * (len(own.alerts) < own.fired), rules, listed)

    def _details(self) -> Content:
        posts = (self._post(number, one) for number, one in enumerate(self._contents.posts, 1))
        return bool(self._contents.posts) and _section("details", "Each main post", "", posts)

    def _post(self, number: int, post: MainPost) -> Element:
        record, url = post.cascade.record, address_of(post.cascade.record)
        keys = (("seen", "Seen"), ("forecast", "Forecast"), ("range", "80% range"))
        reasons: Content = post.reasons and [
            h("p.lead", post.reasons.lead),
            (
                h("p", h("b", f"{_REASONS[name]}. "), text)
                for name, text in post.reasons.lines.items()
            ),
        ]
        return h(
            "article",
            h("h3", f"{number}. {self._byline(record, record.time - record.age)}"),
            h("blockquote", words(record.post) or visible(record.cascade_id), dir="auto"),
            url and h("small", h("a", visible(url), href=url)),
            h(
                "div.pair",
                h(
                    "div",
                    curve(post),
                    h("small.keys", (h(f"span.{k}", t) for k, t in keys)),
                    _drivers(post),
                ),
                h("div.reasons", reasons, map(self._raised, post.alerts[::-1][:_ALERTS])),
            ),
            id=f"post-{number}",
        )

    def _raised(self, alert: Alert) -> Element:
        said = f"At the age of {span(alert.age)}, with {count(alert.observed)} seen"
        if verdict := self._contents.verdicts.get(alert.id):
            target = count(verdict.target)
            said += {
                "true": f", {span(verdict.warning)} before it reached {target}",
                "false": f". It closed below {target}",
                "open": f". It has yet to reach {target}",
                "already": f", which was too late to foretell {target}",
            }[verdict.outcome]
        return h("p", h("b.hot", f"Alert {isolated(alert.rule)}. "), f"{said}.")


def _section(name: str, title: str, note: str, *body: Content) -> Element:
    return h("section", h("h2", title), note and h("p.note", note), body, id=name)


def _later(later: dict[str, Any] | None) -> Content:
    if later is None:
        return "–"
    heading = f"heading for {count(later['final_size'])}"
    return stacked(count(later["observed"]), _ENDED.get(later["kind"], heading))


def _title(record: Prediction, href: str = "") -> Element:
    text = words(record.post) or visible(record.cascade_id)
    return h("a.words", text, href=href, dir="auto") if href else h("span.words", text, dir="auto")


def _range(record: Prediction) -> str:
    return between(record.final_size_low, record.final_size_high)


def _rule(record: Record) -> tuple[Content, ...]:
    judged, text = record["true"] + record["false"] + record["open"], record["rule_text"] or ""
    share = percent(record["precision"]) + " so far" * bool(record["open"]) if judged else "–"
    rest = [f"{count(record['true'])} of {count(judged)}"] * bool(judged)
    rest += [f"{count(record['open'])} open"] * bool(record["open"])
    rest += [f"{count(record['already'])} too late"] * bool(record["already"])
    return (
        stacked(h("b.hot", visible(record["rule"])), visible(text) * (text != record["rule"])),
        count(record["fired"]),
        stacked(share, " · ".join(rest)),
        span(record["median_warning"]) if record["true"] else "–",
    )


def _verdict(verdict: Verdict | None) -> Content:
    if verdict is None:
        return "–"
    target = count(verdict.target)
    return {
        "true": stacked(span(verdict.warning), f"before {target}"),
        "false": stacked("none", f"closed below {target}"),
        "open": stacked("open", f"not yet {target}"),
        "already": stacked("too late", f"for {target}"),
    }[verdict.outcome]


def _drivers(post: MainPost) -> Content:
    if not (post.events and (reposts := post.events["drivers"][1 : 1 + _DRIVERS])):
        return None
    basis = "Who drove it" + ", by estimate" * (not post.events["traced"])
    rows = (
        (
            account(one["author"]) if one["author"] else f"#{count(one['number'])}",
            span(one["age"]),
            count(one["followers"]) if (one["followers"] or 0) >= 0 else "–",
            percent(one["share"]),
        )
        for one in reposts
    )
    return table([(basis, "name"), *((t, "number") for t in ("At", "Followers", "Share"))], rows)

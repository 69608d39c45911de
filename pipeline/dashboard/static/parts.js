// What the pages are made of.

import { gauge } from "./charts.js";
import { h } from "./dom.js";
import { accountAddress, address, count, name, rate, visible, words } from "./format.js";
import { choice, here } from "./route.js";

const FEW_POSTS = 10; // With fewer, the stream makes up much of an author's usual size.

export const card = (title, note, ...body) =>
  h("section.card", h("header", h("h2", title), note && h("p", note)), body);

export const heading = (title, note, ...more) =>
  h("div.heading", h("div", h("h1", title), note && h("p", note)), more);

export const tiles = (...all) => h("dl.tiles", all);

export const tile = (label, value, note, tone = "") =>
  h(`div.tile.${tone}`, h("dt", label), h("dd.value", value), h("dd", note));

export const empty = (title, ...text) => h("div.empty", h("strong", title), h("p", text));

export const quiet = (...text) => h("p.quiet", text);

export const loading = () =>
  h(
    "div.card.waiting",
    { "aria-busy": "true" },
    empty("Loading…", "Fetching the latest forecasts."),
  );

/** A list of items that fade in as they arrive. One with an `id` keeps its node. */
export const feed = (items, show) =>
  h(
    "ul.feed",
    items.map((one) => h("li", { "data-key": one.id }, show(one))),
  );

/** The tiles of throughput and lag, from the server's status. */
export const throughputTile = ({ events_per_second, events }) =>
  tile("Events a second", rate(events_per_second), `${count(events)} in all`);
export const lagTile = ({ lag, stalled }) =>
  tile("Lag", count(lag), "messages waiting", stalled.length ? "bad" : "");

export const code = (text) => h("code", text);

export const badge = (text, tone = "") => h(`span.badge.${tone}`, text);

/** A record's cascade, by its post's words where they are known. */
export const postLink = ({ cascade_id: id, post }, tag = "a.id") =>
  h(
    tag,
    {
      href: address(id),
      title: words(post) ?? visible(id),
      dir: post?.text && "auto",
      "data-row": tag === "a.id",
    },
    words(post) ?? name(id),
  );

export const ruleBadge = ({ rule, rule_text: text }) =>
  h("span.badge.hot", { title: text && visible(text) }, visible(rule));

/** An account's name, isolated so that a right-to-left script does not turn its neighbours around. */
export const account = (author) => h("bdi", `@${visible(author)}`);

export const accountLink = (author) => h("a", { href: accountAddress(author) }, account(author));

/** A post that may have no forecast, and so no page. Then it leads to its platform, if possible. */
export const knownPost = ({ cascade_id: id, latest, url }, tag = "a.id") =>
  latest
    ? postLink(latest, tag)
    : url
      ? h(tag, { href: url, target: "_blank", rel: "noreferrer" }, `${name(id)} ↗`)
      : h(tag.replace("a", "span"), name(id));

export const byline = ({ post, platform }) => [
  platform && `${visible(platform)} · `,
  post?.author != null && [accountLink(post.author), " · "],
];

/** A forecast against the usual size, with what that size rests on. */
export function overperforming({ overperformance: ratio, author_posts: others }) {
  if (ratio == null) return false;
  const blend = "mixed with the size of a typical post of this stream";
  const [usual, meaning] =
    others == null
      ? ["the usual size", `the size of any other posts of this author's, ${blend}`]
      : others === 0
        ? ["a typical post here", "a typical post of this stream, as this author had no other"]
        : [
            `the usual, by ${others === 1 ? "their 1 other post" : `their ${count(others)} other posts`}${others < FEW_POSTS ? " and the stream" : ""}`,
            `the size of this author's other posts, ${blend}`,
          ];
  return [
    " · ",
    h("span", { title: `Its forecast, divided by ${meaning}.` }, `${rate(ratio)}× ${usual}`),
  ];
}

/** Links that set one parameter of the address. `choices` are pairs of a value and its text. */
export function links(label, parameter, choices, chosen) {
  const link = ([value, text]) =>
    h(
      "a",
      { href: here({ [parameter]: value }), "aria-current": value === chosen && "true" },
      text,
    );
  return h("div.switcher", { role: "group", "aria-label": label }, choices.map(link));
}

/** The links for a parameter whose values are the keys of `choices`. */
export const switcher = (label, parameter, choices) =>
  links(label, parameter, Object.entries(choices), choice(parameter, choices));

/** A table in which each column is [heading, classes, cell]. */
export function table(columns, rows, key) {
  const head = columns.map(([title, classes]) => h(`th.${classes}`, { scope: "col" }, title));
  // On a phone a list has no headings, so each cell carries its own.
  const cells = (...row) =>
    columns.map(([title, classes, cell]) =>
      h(`td.${classes}`, { "data-label": typeof title === "string" && title }, cell(...row)),
    );
  const body = rows.map((row, number) => h("tr", { "data-key": key?.(row) }, cells(row, number)));
  return h("div.scroll", h("table", h("thead", h("tr", head)), h("tbody", body)));
}

/** A table's column of bars, each as long as its row's `field` is beside the first row's. */
export const bars = (label, field, rows) => [
  h("span.unseen", label),
  "track.wide",
  (one) => gauge({ filled: one[field] / (rows[0][field] || 1), kind: "hot" }),
];

export const stacked = (main, under) => [h("span.main", main), h("small", under)];

export function pager({ total, offset, limit, next_offset }) {
  const step = (text, to) =>
    to == null ? h("span.button.off", text) : h("a.button", { href: here({ offset: to }) }, text);
  return (
    total > 0 &&
    h(
      "div.pager",
      h(
        "span",
        `${count(Math.min(offset + 1, total))}–${count(Math.min(offset + limit, total))} of ${count(total)}`,
      ),
      step("Previous", offset ? Math.max(Math.min(offset, total) - limit, 0) : null),
      step("Next", next_offset),
    )
  );
}

/** What to show in place of data that cannot be known yet; null if it can. */
export function unknown({ kafka, log }) {
  if (kafka.state === "away")
    return empty("Waiting for Kafka", "This fills in as soon as it answers.");
  if (kafka.state === "connecting" || kafka.state === "catching-up") {
    return empty("Loading…", log ? "Reading the log." : "Reading what the workers have published.");
  }
  return null;
}

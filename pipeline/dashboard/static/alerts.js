// The Alerts page: the rules and watchlists, and each alert with what became of its cascade.

import { h } from "./dom.js";
import { count, moment, sizeRange, span, visible } from "./format.js";
import { groupBadge } from "./groups.js";
import {
  byline,
  empty,
  heading,
  pager,
  postLink,
  ruleBadge,
  stacked,
  table,
  unknown,
} from "./parts.js";
import { receiversCard } from "./receivers.js";
import { laterColumn } from "./rewind.js";
import { get, here, offset, parameter, rewoundTo } from "./route.js";
import { openRule, rulesCard } from "./rules.js";
import { watchlistsCard } from "./watchlists.js";

export const title = () => "Alerts";

export async function load() {
  if (rewoundTo()) return { page: await get("alerts", { offset: offset(), limit: 25 }) };
  const [page, book, lists] = await Promise.all([
    get("alerts", { offset: offset(), limit: 25 }),
    get("rules"),
    get("watchlists"),
  ]);
  const draft = parameter("try").trim();
  if (draft) {
    history.replaceState(null, "", here({ try: "" }));
    openRule(book, null, draft);
  }
  return { page, book, lists };
}

/** The text that raised an alert. An earlier release recorded none. */
const wording = ({ rule, rule_text: text }) =>
  text && text !== rule && h("small.code", { title: visible(text) }, visible(text));

const post = (one) => [
  stacked(postLink(one), [
    byline(one),
    moment(one.time),
    one.story && [
      " · ",
      h(
        "a",
        { href: `/stories/${one.story.story_id}` },
        `in a story of ${count(one.story.posts)} posts`,
      ),
    ],
    // A post with no forecast has no page here to open it from.
    !one.latest &&
      one.url && [
        " · ",
        h("a", { href: one.url, target: "_blank", rel: "noreferrer" }, "Open the post"),
      ],
  ]),
  groupBadge(one),
  h("div.narrow", ruleBadge(one), wording(one)),
];

const forecast = (one) =>
  one.flags.includes("no-forecast")
    ? stacked("–", "raised at once")
    : stacked(count(one.final_size), sizeRange(one));

const since = ({ latest }) =>
  latest
    ? stacked(
        count(latest.observed),
        latest.kind === "final" ? "closed" : `heading for ${count(latest.final_size)}`,
      )
    : "–";

const COLUMNS = [
  ["Post", "name", post],
  ["Raised by", "rule.wide", (one) => [ruleBadge(one), wording(one)]],
  ["Seen then", "number", (one) => stacked(count(one.observed), `at ${span(one.age)}`)],
  ["Forecast", "number", forecast],
  ["Seen now", "number.strong", since],
];

export const render = ({ page, book, lists }, status) => [
  heading(
    "Alerts",
    book
      ? "A rule fires once for a post, as soon as the post meets it."
      : "The alerts that had been raised by this moment. Rules and receivers are not rewound.",
  ),
  book && h("div.front.unequal", rulesCard(book, status), watchlistsCard(lists)),
  h(
    "section.card.flush.raised",
    { "aria-label": "The latest alerts" },
    page.total
      ? table([...COLUMNS, ...laterColumn(page)], page.alerts, (one) => one.id)
      : (unknown(status) ?? empty("No alerts so far", "They appear here as the rules raise them.")),
    pager(page),
  ),
  book && receiversCard(status),
];

// Each live source's state, the posts that it follows, and what it has spent.

import { h } from "./dom.js";
import { count, visible } from "./format.js";
import { badge, card, stacked, table } from "./parts.js";

const dollars = (amount) =>
  `$${amount.toLocaleString("en-US", { minimumFractionDigits: 2, maximumFractionDigits: 6 })}`;

const COLUMNS = [
  [
    "Source",
    "cause",
    (one) => [
      visible(one.name),
      " ",
      badge(one.state, one.is_down ? "bad" : one.state === "working" ? "good" : undefined),
      one.text && h("small", visible(one.text)),
    ],
  ],
  ["Posts followed", "number", (one) => (one.following == null ? "–" : count(one.following))],
  [
    "Spent today",
    "number",
    (one) => (one.spent == null ? "–" : stacked(dollars(one.spent), `of ${dollars(one.budget)}`)),
  ],
];

/** The card of live sources, if any has reported. */
export const sourcesCard = (sources) =>
  sources?.length > 0 &&
  h(
    "div.receivers",
    card(
      "Sources",
      "The platforms that are watched, as each last reported. A day of spending starts at midnight UTC.",
      table(COLUMNS, sources, (one) => one.name),
    ),
  );

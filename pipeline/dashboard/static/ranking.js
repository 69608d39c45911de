// The front page: posts, by default those that are rising now, beside the newest alerts.

import { gauge, sparkline } from "./charts.js";
import { h } from "./dom.js";
import { exportButtons } from "./exports.js";
import { filters, loadLanguages, narrowing, search } from "./filters.js";
import { ageNow, count, fixed, moment, nStarRange, rate, sizeRange, span } from "./format.js";
import { accountList, matching } from "./groups.js";
import {
  byline,
  card,
  code,
  empty,
  feed,
  lagTile,
  overperforming,
  pager,
  postLink,
  quiet,
  ruleBadge,
  stacked,
  switcher,
  table,
  throughputTile,
  tile,
  tiles,
  unknown,
} from "./parts.js";
import { reportButton } from "./report.js";
import { isLive, laterColumn } from "./rewind.js";
import { choice, get, here, offset, rewoundTo } from "./route.js";

const SORTS = {
  rising: "Rising",
  observed: "Seen",
  size: "Forecast",
  overperformance: "Overperforming",
  growth: "Growth",
  n_star: "n*",
  newest: "Newest",
};
const STEADY_MS = 2500;

let order = [];
let latest;
let touched = -Infinity;
for (const type of ["pointermove", "keyup"]) {
  document.addEventListener(type, ({ target }) => {
    if (target.closest?.(".ranking tbody")) touched = performance.now();
  });
}
addEventListener("popstate", () => (touched = -Infinity));

/** Rows keep their places while someone is aiming at one, and until there is news. */
function steady(cascades) {
  if (cascades === latest) return order;
  latest = cascades;
  if (order.length && performance.now() - touched < STEADY_MS) {
    const fresh = new Map(cascades.map((one) => [one.cascade_id, one]));
    return (order = order.map((one) => fresh.get(one.cascade_id) ?? one));
  }
  return (order = cascades);
}

export const title = () => "Posts";

export async function load() {
  const query = { sort: choice("sort", SORTS), ...filters() };
  const [page, { alerts }, accounts] = await Promise.all([
    get("cascades", { ...query, offset: offset(), limit: 25, csv: 1 }, [400]),
    get("alerts", { limit: 8 }),
    rewoundTo() ? [] : matching(query.q, 6),
    loadLanguages(),
  ]);
  page.cascades?.forEach((one, row) => (one.csv = page.csv[row + 1]));
  return { page, alerts, query, accounts };
}

export const render = ({ page, alerts, query, accounts }, status) => [
  h("h1.unseen", "Posts"),
  tiles(
    tile("Open posts", count(status.open), "that have a forecast"),
    isLive(status)
      ? throughputTile(status)
      : tile("Closed", count(status.closed), "at their horizon"),
    tile(
      "Alerts",
      count(status.alerts),
      alerts.length ? `the last ${ago(alerts[0], status)}` : "none so far",
    ),
    isLive(status) && lagTile(status),
  ),
  h(
    "div.front",
    h(
      "section.card.ranking",
      { "aria-label": "Ranking" },
      h("div.toolbar", search(), switcher("Sort by", "sort", SORTS)),
      narrowing(
        status,
        reportButton(page, query),
        exportButtons(page, query, status.paused && (() => order)),
      ),
      accounts.length > 0 &&
        h("div.found", { "data-key": "found" }, h("small", "Accounts"), accountList(accounts)),
      page.cascades?.length ? rows(page, status) : nothing(page, status),
      pager(page),
    ),
    h(
      "aside",
      card(
        "Latest alerts",
        null,
        alerts.length
          ? [
              feed(alerts, (alert) => item(alert, status)),
              h("a.more", { href: "/alerts" }, "All alerts"),
            ]
          : quiet("None so far."),
      ),
      card(
        "Reading the table",
        null,
        h(
          "dl.words",
          h("dt", "Rising"),
          h("dd", "The posts with most reposts expected soon. One that has gone quiet falls."),
          h("dt", "× the usual"),
          h(
            "dd",
            "The forecast, divided by the usual size of the author's other posts. With few or none, a typical post of this stream stands in.",
          ),
          h("dt", "Forecast"),
          h(
            "dd",
            `The size ${status.horizon ? `at the age of ${span(status.horizon)}` : "at the horizon"}, when a cascade closes. The grey bar is what has been seen; the blue range should hold the outcome 4 times in 5.`,
          ),
          h("dt", "n*, the branching factor"),
          h(
            "dd",
            "The reposts that each repost brings. From 1, a cascade sustains itself. A large post can have a low n*, if most of its reposts come directly.",
          ),
        ),
      ),
    ),
  ),
];

const ago = ({ time }, status) =>
  status.time >= time ? `${span(status.time - time)} ago` : moment(time);

const item = (alert, status) => [
  h("div", postLink(alert), ruleBadge(alert)),
  h(
    "small",
    byline(alert),
    `${ago(alert, status)}, at ${alert.polled_at == null ? `${count(alert.observed)} events` : `a count of ${count(alert.observed)}`}`,
    alert.latest &&
      `; ${alert.latest.kind === "final" ? "closed at" : "now"} ${count(alert.latest.observed)}`,
  ),
];

function rows(page, { time }) {
  const cascades = steady(page.cascades);
  const closed = (one) => one.kind === "final";
  const growing = (one) => one.growth >= 0.05;
  return table(
    [
      ["#", "rank.wide", (_, number) => page.offset + number + 1],
      [
        "Post",
        "name",
        (one) =>
          stacked(postLink(one), [
            byline(one),
            closed(one) ? "closed" : `${span(ageNow(one, time))} old`,
            overperforming(one),
          ]),
      ],
      [
        "So far",
        "trend",
        (one) => sparkline(one.spark, growing(one) ? one.age : ageNow(one, time)),
      ],
      [
        "Seen",
        "number",
        (one) =>
          stacked(
            count(one.observed),
            growing(one) ? `+${rate(one.growth)}/min` : closed(one) ? "" : "quiet",
          ),
      ],
      [
        "Forecast",
        "number.strong",
        (one) => stacked(count(one.final_size), closed(one) ? "final" : sizeRange(one)),
      ],
      [
        "80% range",
        "track.wide",
        (one) => {
          const most = one.final_size_high;
          return gauge({
            filled: one.observed / most,
            low: one.final_size_low / most,
            high: 1,
            value: one.final_size / most,
          });
        },
      ],
      ["n*", "number", (one) => stacked(fixed(one.n_star), nStarRange(one))],
      ...laterColumn(page),
    ],
    cascades,
    (one) => one.cascade_id,
  );
}

function nothing(page, status) {
  const noMatch = (why) => empty("No post matches", why, h("a", { href: "/" }, "Show them all"));
  if (page.error) return noMatch(`${page.error}. `);
  if (page.total) return empty("Past the last page", h("a", { href: here({}) }, "Go to the first"));
  if (status.open + status.closed) return noMatch("Only those with a forecast are listed. ");
  if (!isLive(status) && status.kafka.state === "live") {
    return status.at == null
      ? empty(
          "No forecasts",
          "No cascade of this log has as many events as ",
          code("--min-events"),
          ".",
        )
      : empty("No forecasts yet", "No post had a forecast at this moment. Choose a later one.");
  }
  if (status.kafka.state === "no-topics") {
    return empty(
      "No worker has run yet",
      "Start one with ",
      code("hawkes worker"),
      ", or check ",
      code("--prefix"),
      `: there are no topics ${status.prefix}.*`,
    );
  }
  return (
    unknown(status) ??
    empty(
      "No forecasts yet",
      "A cascade appears once a worker has counted a few of its events. A worker's first start takes a minute. To send your own events, run ",
      code("hawkes ingest FILE"),
      ".",
    )
  );
}

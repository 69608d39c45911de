// Authors, hashtags and links, with the sums of the posts that have them.

import { h } from "./dom.js";
import { filters, loadLanguages, narrowing, search, withFilters } from "./filters.js";
import { count, visible } from "./format.js";
import {
  bars,
  empty,
  heading,
  pager,
  postLink,
  stacked,
  switcher,
  table,
  unknown,
} from "./parts.js";
import { choice, get, offset } from "./route.js";

const KINDS = { hashtags: "Hashtags", authors: "Authors", links: "Links" };
const ORDERS = { coming: "To come", observed: "Seen", posts: "Posts" };

export const title = () => "Topics";

export async function load() {
  const [kind, by] = [choice("kind", KINDS), choice("by", ORDERS)];
  const [page] = await Promise.all([
    get("topics", { ...filters(), kind, by, offset: offset(), limit: 25 }, [400]),
    loadLanguages(),
  ]);
  // Where nothing is to come, as in a finished log, the order is that of what was seen.
  return { ...page, kind, bar: page.topics?.[0]?.[by] ? by : "observed" };
}

function link(kind, name) {
  const topic = kind === "authors" ? `@${name}` : name;
  return h(
    "a.id",
    { href: withFilters("/", { topic }), dir: "auto", "data-row": true },
    visible(topic),
  );
}

export const render = (page, status) => [
  heading(
    "Topics",
    "The hashtags, authors and links of the posts that have a forecast.",
    switcher("Kind", "kind", KINDS),
  ),
  h(
    "section.card.flush",
    h("div.toolbar", search(), switcher("Sort by", "by", ORDERS)),
    narrowing(status),
    page.topics?.length
      ? table(
          [
            [
              KINDS[page.kind],
              "name",
              (one) => stacked(link(page.kind, one.name), postLink(one.leader, "a")),
            ],
            ["Posts", "number", (one) => count(one.posts)],
            ["Seen", "number", (one) => count(one.observed)],
            ["To come", "number", (one) => count(one.coming)],
            bars("The same, as a bar", page.bar, page.topics),
          ],
          page.topics,
          (one) => one.name,
        )
      : (unknown(status) ??
          empty(
            `No ${page.kind}`,
            page.error ?? "None of the posts that match has any. Only posts with a forecast count.",
          )),
    pager(page),
  ),
];

// The stories: sets of posts about the same thing, each with its own forecast.

import { h } from "./dom.js";
import { filters, loadLanguages, narrowing, search } from "./filters.js";
import { count, moment, plural, sizeRange, visible } from "./format.js";
import { empty, heading, pager, stacked, switcher, table, unknown } from "./parts.js";
import { choice, get, offset } from "./route.js";

const SORTS = { rising: "To come", size: "Largest", posts: "Most posts", newest: "Newest" };

export const title = () => "Stories";

export async function load() {
  const query = { ...filters(), sort: choice("sort", SORTS), offset: offset(), limit: 25 };
  return (await Promise.all([get("stories", query, [400]), loadLanguages()]))[0];
}

export const label = (story) => visible(story.label) || "A story with no words left";

export const storyLink = (story, tag = "a.id") =>
  h(
    tag,
    { href: `/stories/${story.story_id}`, dir: "auto", "data-row": tag === "a.id" },
    label(story),
  );

export const makers = ({ posts, authors }) =>
  plural(posts, "post") + (authors ? ` by ${plural(authors, "account")}` : "");

export const outlook = (story) =>
  story.kind === "retired" ? "ended" : `heading for ${count(story.final_size)}`;

const COLUMNS = [
  [
    "Story",
    "name",
    (one) =>
      stacked(storyLink(one), [
        one.platform && `${visible(one.platform)} · `,
        `${makers(one)} · since ${moment(one.began)}`,
      ]),
  ],
  ["Seen", "number", (one) => count(one.observed)],
  [
    "Forecast",
    "number.strong",
    (one) => stacked(count(one.final_size), one.kind === "retired" ? "ended" : sizeRange(one)),
  ],
];

const laterColumn = (later) => [
  "What came of it",
  "number.later",
  ({ story_id: id }) => (later[id] ? stacked(count(later[id].observed), outlook(later[id])) : "–"),
];

export const render = (page, status) => [
  heading(
    "Stories",
    "Posts about the same thing, counted together. The forecast includes the posts that will join within a day.",
  ),
  h(
    "section.card.flush",
    h("div.toolbar", search(), switcher("Sort by", "sort", SORTS)),
    narrowing({ ...status, stateless: true }),
    page.stories?.length
      ? table(
          [...COLUMNS, ...(page.later ? [laterColumn(page.later)] : [])],
          page.stories,
          (one) => one.story_id,
        )
      : (unknown(status) ??
          empty(
            "No stories",
            page.error ??
              (page.off
                ? `None are looked for with ${page.off}.`
                : "A story needs two posts that share their words, a link or a quote."),
          )),
    pager(page),
  ),
];

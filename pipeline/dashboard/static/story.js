// One story: its size and forecast over time, and its posts.

import { ages, band, chart, line, logarithmic } from "./charts.js";
import { h } from "./dom.js";
import { address, count, moment, name, sizeRange, span, visible } from "./format.js";
import {
  account,
  card,
  empty,
  heading,
  pager,
  stacked,
  table,
  tile,
  tiles,
  unknown,
} from "./parts.js";
import { backLink } from "./places.js";
import { get, lastPart, offset } from "./route.js";
import { label, makers, outlook, storyLink } from "./stories.js";

export const section = "Stories";
export const title = () => "Story";

const storyId = () => lastPart();

export const load = () =>
  get(`stories/${encodeURIComponent(storyId())}`, { offset: offset(), limit: 25 }, [404]);

/** The line on a post's page that leads to its story. */
export const partOf = (story) =>
  story &&
  h(
    "p.notice",
    { "data-key": "story" },
    `This is one of ${makers(story)} in the story `,
    storyLink(story, "a"),
    `, which has ${count(story.observed)} events and ${story.kind === "retired" ? "has" : "is"} ${outlook(story)}.`,
  );

function growth({ history, began }) {
  const at = (one) => Math.max(one.time - began, 0);
  const points = (field) => history.map((one) => [at(one), one[field]]);
  return chart({
    label: "The story's events and its forecast, by its age",
    x: ages(at(history.at(-1))),
    y: logarithmic(
      Math.max(history[0].observed, 1),
      Math.max(...history.map((one) => one.final_size_high)),
    ),
    marks: [
      band(history.map((one) => [at(one), one.final_size_low, one.final_size_high])),
      line(points("final_size")),
      line(points("observed"), "ink"),
    ],
    keys: [
      ["ink", "Seen"],
      ["", "The forecast then"],
      ["range", "80% range"],
    ],
    readings: history.map((one) => [
      at(one),
      one.observed,
      `At ${span(at(one))}: ${count(one.posts)} posts, ${count(one.observed)} seen, heading for ${count(one.final_size)}`,
    ]),
  });
}

function post({ cascade_id: id, text, author, time, latest, url }) {
  const words = visible(text) || name(id);
  const outside = url && { href: url, target: "_blank", rel: "noreferrer" };
  const link = latest ? { href: address(id), "data-row": true } : outside;
  return stacked(h(link ? "a.id" : "span.id", { ...link, dir: "auto" }, words), [
    author != null && [account(author), " · "],
    moment(latest ? latest.time - latest.age : time),
  ]);
}

const COLUMNS = [
  ["Post", "name", post],
  ["Seen", "number", ({ latest }) => (latest ? count(latest.observed) : "a few")],
  [
    "Forecast",
    "number.strong",
    ({ latest }) =>
      latest
        ? stacked(count(latest.final_size), latest.kind === "final" ? "closed" : sizeRange(latest))
        : "–",
  ],
];

export function render(story, status) {
  const back = backLink("/stories", "Stories");
  if (story.error) {
    const cause = "It may have ended long ago, or not have begun by this moment.";
    return [back, h("div.card", unknown(status) ?? empty("No such story", cause))];
  }
  const [ended, later] = [story.kind === "retired", story.later?.[story.story_id]];
  return [
    back,
    heading(h("bdi", label(story)), `As of ${moment(story.time)}.`),
    story.story_id !== storyId() &&
      h("p.notice", "The story that you asked for was merged into this one."),
    tiles(
      tile("Posts", count(story.posts), makers(story).replace(/^\S+ \S+ ?/, "")),
      tile("Seen", count(story.observed), `since ${moment(story.began)}`),
      ended
        ? tile("Ended", count(story.final_size), `last event ${moment(story.last_event)}`)
        : tile("Forecast", count(story.final_size), `80% range ${sizeRange(story)}`, "hot"),
      later && tile("What came of it", count(later.observed), outlook(later), "later"),
    ),
    card("Growth", "Each forecast counts the posts that join within a day of it.", growth(story)),
    h(
      "section.card.flush",
      { "aria-label": "The story's posts" },
      table(COLUMNS, story.members, (one) => one.cascade_id),
      pager(story),
    ),
  ];
}

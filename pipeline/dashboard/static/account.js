// One account: what it posted and what it reposted, and the groups that it is in.

import { h } from "./dom.js";
import { count, moment, visible } from "./format.js";
import { CAUTION, groupList } from "./groups.js";
import {
  account,
  byline,
  card,
  empty,
  heading,
  knownPost,
  pager,
  stacked,
  switcher,
  table,
  tile,
  tiles,
  unknown,
} from "./parts.js";
import { choice, get, lastPart, offset } from "./route.js";

const KINDS = { all: "All", posted: "Posted", shared: "Reposted" };

export const section = "Groups";
export const title = () => `@${visible(lastPart())}`;

export const load = () =>
  get(
    "accounts/",
    { id: lastPart(), kind: choice("kind", KINDS), offset: offset(), limit: 25, at: "" },
    [404],
  );

const COLUMNS = [
  [
    "Post",
    "name",
    (one) =>
      stacked(knownPost(one), [
        one.kind === "shared" && one.latest && byline(one.latest),
        `${KINDS[one.kind].toLowerCase()} ${moment(one.time)}`,
      ]),
  ],
  ["Seen", "number", ({ latest }) => count(latest?.observed)],
  ["Forecast", "number.strong", ({ latest }) => h("span.main", count(latest?.final_size))],
];

export const render = (own, status) =>
  own.error
    ? [
        heading(account(lastPart())),
        h(
          "div.card",
          unknown(status) ??
            empty("Nothing is known of this account", "It has no post or repost in the history."),
        ),
      ]
    : [
        heading(
          account(own.name),
          own.other_names.length
            ? ["Also seen as ", own.other_names.map((one, i) => [i > 0 && ", ", account(one)])]
            : null,
        ),
        tiles(
          tile("Posted", count(own.posted), "in the history"),
          tile("Reposted", count(own.shared), "in the history"),
        ),
        own.groups.length > 0 &&
          card("Shares together with others", CAUTION, groupList(own.groups)),
        h(
          "section.card.flush",
          { "data-key": "events" },
          h("div.toolbar", switcher("Show", "kind", KINDS)),
          own.total
            ? table(COLUMNS, own.events)
            : empty("None", "The history holds none of these."),
          pager(own),
        ),
      ];

// One group: who is linked with whom, and the posts that they shared together.

import { h } from "./dom.js";
import { count, moment, name, plural, span, visible } from "./format.js";
import { accountList, CAUTION } from "./groups.js";
import { network } from "./network.js";
import {
  accountLink,
  card,
  empty,
  heading,
  knownPost,
  quiet,
  table,
  tile,
  tiles,
  unknown,
} from "./parts.js";
import { backLink } from "./places.js";
import { get, lastPart } from "./route.js";

const MOST_PAIRS = 100;
const exactly = (seconds) => (seconds < 600 ? `${+seconds.toFixed(1)} s` : span(seconds));

export const section = "Groups";
export const title = () => "A group";

export const load = () => get(`groups/${encodeURIComponent(lastPart() || "-")}`, { at: "" }, [404]);

export function render(group, status) {
  const back = backLink("/groups", "Groups");
  if (group.status !== "active") {
    const instead = group.error
      ? (unknown(status) ?? empty("No such group", "It may be older than the history."))
      : empty("This group has ended", "Its evidence was deleted, or has grown too old to be kept.");
    return [back, heading("A group"), h("div.card", instead)];
  }
  const gaps = group.pairs.map((pair) => pair.seconds_apart).sort((a, b) => a - b);
  return [
    back,
    heading(
      `A group of ${count(group.size)} accounts`,
      `Two accounts are linked when they have shared ${plural(group.min_posts, "post")} or more within ${exactly(group.window)} of each other. ${CAUTION}`,
    ),
    tiles(
      tile("Accounts", count(group.size), `first linked ${moment(group.found_at)}`),
      tile("Shared together", count(group.posts), "posts and links"),
      gaps.length > 0 && tile("Time apart", exactly(gaps[gaps.length >> 1]), "for a typical pair"),
    ),
    group.shortened &&
      quiet("This group is large, so only its most active accounts and latest posts are shown."),
    h(
      "div.pairs.unequal",
      card("Network", "A heavier line means more posts shared together.", network(group.pairs)),
      card(
        "Linked pairs",
        group.pairs.length > MOST_PAIRS ? `The ${MOST_PAIRS} that shared most together.` : null,
        h("div.tall", table(PAIRS, group.pairs.slice(0, MOST_PAIRS))),
      ),
    ),
    card(
      "Evidence",
      "What they shared together, latest first. Open one to see who shared it, and when.",
      h(
        "ul.feed.evidence",
        group.evidence.map((one) => evidence(one, group.cascades)),
      ),
    ),
    card("Accounts", "The most active first.", accountList(group.accounts.slice(0, 500))),
  ];
}

const PAIRS = [
  ["Accounts", "name.both", (pair) => [accountLink(pair.a), " and ", accountLink(pair.b)]],
  ["Posts", "number", (pair) => count(pair.posts)],
  ["Apart", "number", (pair) => exactly(pair.seconds_apart)],
];

// The rows that the reader has opened stay open as the page is drawn anew.
const opened = new Set();

function evidence(one, cascades) {
  const key = `${one.cascade_id ?? one.link} ${one.first_time}`;
  const toggle = () => opened.delete(key) || opened.add(key);
  const columns = [
    [
      "Account",
      "name.both",
      (share) => [
        accountLink(share.account),
        share.cascade_id && h("small", `in ${name(share.cascade_id)}`),
      ],
    ],
    ["After the first", "number", (share) => exactly(share.time - one.first_time)],
    [
      "After the one before",
      "number",
      (share, i) => (i ? exactly(share.time - one.shares[i - 1].time) : "–"),
    ],
  ];
  return h(
    "li",
    { "data-key": key },
    one.cascade_id
      ? knownPost(cascades[one.cascade_id], "a")
      : h("bdi", one.link ? `The link ${visible(one.link)}` : "A post"),
    h(
      "details",
      { open: opened.has(key) },
      h(
        "summary",
        { click: toggle },
        `${plural(one.accounts, "account")} within ${exactly(one.last_time - one.first_time)}, from ${moment(one.first_time)}`,
      ),
      table(columns, one.shares),
    ),
  );
}

// The Groups page: accounts that repeatedly share together, and the search for an account.

import { h } from "./dom.js";
import { search } from "./filters.js";
import { count, moment, percent, plural } from "./format.js";
import {
  account,
  accountLink,
  empty,
  heading,
  pager,
  quiet,
  stacked,
  switcher,
  table,
  unknown,
} from "./parts.js";
import { choice, get, offset, parameter, rewoundTo } from "./route.js";

const SORTS = { latest: "Latest", size: "Accounts", posts: "Posts" };

export const CAUTION = "Sharing together is evidence, not guilt: fans and news feeds do it too.";

export const title = () => "Groups";

export const load = async () => ({
  page: await get("groups", { sort: choice("sort", SORTS), offset: offset(), limit: 25, at: "" }),
  found: await matching(parameter("q"), 50),
});

/** The accounts whose names start with a search's text, if that is one word. */
export const matching = async (typed, limit) =>
  /^\S+$/.test(typed.trim())
    ? (await get("accounts", { q: typed.trim(), limit, at: "" })).accounts
    : [];

export const accountList = (names) => h("p.names", names.map(accountLink));

const groupLink = ({ group_id: id, size, accounts }, tag = "a") =>
  h(
    tag,
    { href: `/groups/${encodeURIComponent(id)}`, "data-row": tag === "a.id" },
    accounts.slice(0, 3).map((one, i) => [i > 0 && ", ", account(one)]),
    size > 3 && ` and ${count(size - 3)} more`,
  );

export const groupList = (groups) =>
  h(
    "ul.feed",
    groups.map((one) =>
      h(
        "li",
        { "data-key": one.group_id },
        groupLink(one),
        h("small", `${plural(one.posts, "post")} together, the last on ${moment(one.last_time)}`),
      ),
    ),
  );

/** For a post's page: the share of its reposts that came from groups, and those that it is evidence of. */
export const groupsCard = ({ group_share: share, groups }) =>
  rewoundTo()
    ? h("small", "Groups of accounts are not rewound, so none is shown here.")
    : (share > 0 || groups.length > 0) &&
      h(
        "section.card.from-groups",
        { "data-key": "groups" },
        h(
          "header",
          h(
            "h2",
            share > 0 ? `${percent(share)} of its reposts came from groups` : "Shared by groups",
          ),
          h(
            "p",
            `These are accounts that repeatedly share the same posts within moments. ${CAUTION}`,
          ),
        ),
        groupList(groups),
      );

/** For an alert: the same share, as it was when the alert was raised. */
export const groupBadge = ({ group_share: share }) =>
  share > 0 &&
  h(
    "span.badge.warn",
    { title: `Accounts that repeatedly share together. ${CAUTION}` },
    `${percent(share)} from groups`,
  );

const COLUMNS = [
  ["Group", "name", (one) => stacked(groupLink(one, "a.id"), `found ${moment(one.found_at)}`)],
  ["Accounts", "number.strong", (one) => h("span.main", count(one.size))],
  ["Posts", "number", (one) => count(one.posts)],
  ["Last together", "number.wide", (one) => moment(one.last_time)],
];

export const render = ({ page, found }, status) => [
  heading(
    "Groups",
    `Accounts that repeatedly share the same posts or links within moments of each other. ${CAUTION}`,
  ),
  h(
    "section.card.flush",
    h("div.toolbar", search("Find an account  ( / )"), switcher("Sort by", "sort", SORTS)),
    parameter("q").trim() !== ""
      ? h("div.found", found.length ? accountList(found) : quiet("No account's name starts so."))
      : [
          page.total
            ? table(COLUMNS, page.groups, (one) => one.group_id)
            : (unknown(status) ??
              empty(
                "No groups so far",
                "They are found among events that name their author, unless the workers run with --groups off or --keep-text off.",
              )),
          pager(page),
        ],
  ),
];

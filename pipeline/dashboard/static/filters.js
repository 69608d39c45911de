// The search and the filters, which the lists of posts and of topics share.

import { dayBounds, ownZone } from "./days.js";
import { h } from "./dom.js";
import { visible } from "./format.js";
import { choice, get, go, here, parameter } from "./route.js";

const STATES = { all: "All", open: "Open", closed: "Closed" };
const NARROWING = ["day", "lang", "watchlist", "state", "topic"];
const LANGUAGES_EVERY_MS = 15_000;
const languageNames = new Intl.DisplayNames("en", { type: "language" });

const change = (changes) => go(here(changes), { replace: true });
const zone = () => parameter("zone") || ownZone;

/** The filters as the API takes them. */
export function filters() {
  // An address with a day names its zone, so that it can be passed on.
  if (parameter("day") && !parameter("zone"))
    history.replaceState(null, "", here({ zone: ownZone, offset: parameter("offset") }));
  return {
    q: parameter("q").trim(),
    lang: parameter("lang").trim(),
    watchlist: parameter("watchlist"),
    topic: parameter("topic"),
    state: choice("state", STATES),
    ...dayBounds(parameter("day"), zone()),
  };
}

/** The address of another list, with the same search and filters and then these changes. */
export function withFilters(path, changes) {
  const own = Object.fromEntries(["q", "zone", ...NARROWING].map((n) => [n, parameter(n)]));
  return `${path}?${new URLSearchParams(Object.entries({ ...own, ...changes }).filter(([, v]) => v))}`;
}

export const search = (placeholder = "Search words, @authors, ids  ( / )") =>
  h("input", {
    id: "search",
    type: "search",
    placeholder,
    "aria-label": "Search",
    value: parameter("q"),
    autocomplete: "off",
    spellcheck: "false",
    maxlength: 512,
    dir: "auto",
    input: ({ target }) => change({ q: target.value }),
  });

let languages = { codes: [], due: 0 };

/** Learn which languages the posts have, for the menu of `narrowing`. */
export async function loadLanguages() {
  if (performance.now() < languages.due) return;
  const { topics = [] } = await get("topics", { kind: "languages", by: "posts", limit: 200 });
  const due = performance.now() + (topics.length ? LANGUAGES_EVERY_MS : 0);
  languages = { codes: topics.map((one) => one.name), due };
}

function languageName(code) {
  try {
    return code === "und" ? "Undetermined" : languageNames.of(code);
  } catch {
    return code;
  }
}

/** A menu that sets one parameter. A value from the address is listed even if it is unknown. */
function menu(label, name, values, spell) {
  const chosen = parameter(name);
  const option = (value) =>
    h("option", { value, selected: value === chosen }, value ? visible(spell(value)) : "Any");
  return h(
    "label",
    { "data-key": name },
    label,
    h(
      "select",
      { input: ({ target }) => change({ [name]: target.value }) },
      [...new Set(["", ...values, chosen])].map(option),
    ),
  );
}

function day() {
  const chosen = parameter("day");
  const input = ({ target: { value } }) => change({ day: value, zone: value && zone() });
  return h(
    "label",
    { "data-key": "day" },
    "Posted on",
    h("input", { id: "day", type: "date", value: chosen, input }),
    chosen !== "" &&
      (dayBounds(chosen, zone())
        ? h("span.zone", `in ${visible(zone())}`)
        : h("span.problem", `Not used: ${visible(`${chosen} in ${zone()}`)} is no known day`)),
  );
}

const topic = (name) =>
  h(
    "a.button.chosen",
    { href: here({ topic: "" }), "data-key": "topic", title: "Remove this filter" },
    h("bdi", visible(name)),
    h("span", { "aria-hidden": "true" }, "×"),
  );

let unfolded = false;

/** The filters, and `more` after them. On a phone they fold away behind a button. */
export function narrowing({ watchlists, stateless = false }, ...more) {
  const used = NARROWING.filter((name) => parameter(name)).length;
  const toggle = (_, button) => (button.ariaExpanded = unfolded = !unfolded);
  return h(
    "div.toolbar.filters",
    h(
      "button.fold",
      { type: "button", "aria-expanded": `${unfolded}`, click: toggle },
      used ? `Filters (${used})` : "Filters",
    ),
    parameter("topic") !== "" && topic(parameter("topic")),
    day(),
    (languages.codes.length > 0 || parameter("lang") !== "") &&
      menu("Language", "lang", languages.codes, languageName),
    !stateless &&
      menu("State", "state", ["open", "closed"], (key) =>
        Object.hasOwn(STATES, key) ? STATES[key] : STATES.all,
      ),
    (watchlists.length > 0 || parameter("watchlist") !== "") &&
      menu("Watchlist", "watchlist", watchlists, (name) => name),
    h("div.actions", { "data-key": "actions" }, more),
  );
}
